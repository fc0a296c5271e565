"""CoAP as a provider, with aiocoap's and libcoap's servers, and a scripted one for what neither does."""

import base64
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiocoap import ACK, CON, CONTENT, EMPTY, GET, NON, POST, RST, Code, Message

from harness.coap import ask
from harness.process import Process, eventually, free_port


class Script:
    """A device that sends exactly what it is told to."""

    def __init__(self, hub):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(30)
        url = f"coap://127.0.0.1:{self.socket.getsockname()[1]}"
        with ThreadPoolExecutor(1) as pool:
            creating = pool.submit(hub.session, {"protocol": "coap", "url": url, "keepAlive": "1h"})
            self.send(RST, self.receive().mid)
            self.session = creating.result()

    def receive(self):
        datagram, self.peer = self.socket.recvfrom(1 << 16)
        return Message.decode(datagram)

    def send(self, kind, mid, code=EMPTY, token=b"", **more):
        message = Message(code=code, **more)
        message.mtype, message.mid, message.token = kind, mid, token
        self.socket.sendto(message.encode(), self.peer)

    def answer(self, request, code=CONTENT, **more):
        self.send(ACK, request.mid, code, request.token, **more)


@pytest.fixture
def script(hub):
    device = Script(hub)
    with device.socket, ThreadPoolExecutor(4) as device.pool:
        yield device


def test_libcoaps_server_is_browsed_read_written_in_blocks_and_observed(hub):
    port = free_port()
    with Process(["coap-server-notls", "-A", "127.0.0.1", "-p", port]):
        session = hub.session({"protocol": "coap", "url": f"coap://127.0.0.1:{port}"})
        children = {own["browseName"]: own for own in session.read("/")["references"]}
        assert children["time"]["displayName"] == "Internal Clock"
        body = bytes(range(256)) * 40
        assert (
            session.put(
                children["example_data"]["path"], body, content_type="application/octet-stream"
            ).status
            < 300
        )
        assert session.get("/example_data").body == body
        assert session.get("/async?1").body == b"done"
        with session.watch("/time") as changes:
            assert changes.next()["value"] != changes.next()["value"]


def test_discovery_gives_folders_titles_and_pages(hub, sensor):
    session, names, link = hub.session(sensor), {}, "/?limit=3"
    while link:
        page = session.read(link)
        names |= {own["browseName"]: own for own in page["references"]}
        link = page.get("next")
    assert set(names) == {"temp", "locked", "plain", "slow", "large", "sensors", "answer"}
    assert (names["temp"]["displayName"], names["sensors"]["nodeClass"]) == ('Room "A", north', "Object")
    assert [own["path"] for own in session.read("/sensors")["references"] if own["forward"]] == [
        "/sensors/cbor",
        "/sensors/pack",
    ]
    beneath = hub.session(sensor.settings(url=f"{sensor.settings()['url']}/sensors"))
    assert [own["path"] for own in beneath.read("/")["references"]] == ["/cbor", "/pack"]
    beneath.get("/%2E%2E/temp").expect(400, "lead out")
    with session.watch("/sensors") as changes:
        assert {changes.next()["path"] for _ in range(2)} == {"/sensors/cbor", "/sensors/pack"}


def test_codes_and_media_types_map_by_rfc_8075(hub, sensor):
    http, coap = hub.session(sensor), hub.session(sensor, "coap")
    statuses = {
        "2.01": 201,
        "2.02": 204,
        "2.04": 204,
        "4.00": 400,
        "4.01": 403,
        "4.02": 400,
        "4.05": 400,
        "4.12": 412,
    }
    for code, status in (
        statuses | {"4.15": 415, "5.00": 500, "5.01": 501, "5.03": 503, "5.05": 502}
    ).items():
        answer = http.post(f"/answer?{code}").expect(status, code)
        assert code != "5.03" or answer.headers["Retry-After"] == "7"
        assert code != "2.01" or answer.headers["Location"] == f"/s/{http.id}/made/1"
        assert code < "4" or ask(POST, f"{coap.url}/answer?{code}").code.dotted == code
    assert http.post("/answer?2.04", "x").status == 200

    formats = {
        "application/senml+cbor": 112,
        "application/ld+json": 50,
        "text/plain": 0,
        "application/coap-payload;cf=9999": 9999,
    }
    for media_type, number in formats.items():
        http.send("PATCH", "/plain?a=b%26c&d", b"\xff\x00", content_type=media_type).expect(204)
        assert sensor.ask("journal") == [["PATCH", "ff00", number, ["a=b&c", "d"]]]
    http.put("/plain", "x", content_type="video/mp4").expect(415, "video/mp4")
    assert http.get("/sensors/cbor").headers["Content-Type"] == "application/cbor"


def test_large_bodies_slow_answers_and_notifications_in_blocks(hub, sensor):
    session = hub.session(sensor)
    assert session.get("/slow").body == b"late"
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: session.get("/large").body, range(8))) == {bytes(range(256)) * 20}
    with session.watch("/large") as changes:
        assert base64.b64decode(changes.next()["value"]) == bytes(range(256)) * 20
        session.put("/large", b"ab" * 3000).expect(204)
        assert base64.b64decode(changes.next()["value"]) == b"ab" * 3000
    assert [bytes.fromhex(entry[1]) for entry in sensor.ask("journal")] == [b"ab" * 3000]
    assert ask(GET, f"{hub.session(sensor, 'coap').url}/large").payload == b"ab" * 3000


def test_a_resource_that_cannot_be_observed_is_polled_and_the_last_watcher_ends_an_observation(hub, sensor):
    session = hub.session(sensor)
    with (
        session.watch("/plain?interval=50") as polled,
        session.watch("/temp") as one,
        session.watch("/temp") as other,
    ):
        assert (polled.next()["value"], one.next()["value"], other.next()["value"]) == (1, 21.5, 21.5)
        sensor.ask("put", "plain", 2)
        assert polled.next()["value"] == 2 and sensor.ask("observers", "temp") == 1
    eventually(lambda: sensor.ask("put", "temp", 0) or sensor.ask("observers", "temp") == 0)


def test_a_device_that_restarts_in_silence_is_registered_with_again(hub, sensor):
    with hub.session(sensor.settings(keepAlive="3s")).watch("/temp") as changes:
        sensor.ask("put", "temp", 5)
        changes.until(lambda change: change["value"] == 5)
        sensor.kill()
        sensor.start()
        changes.until(lambda change: change["value"] == 21.5)


def test_a_lost_request_is_sent_again_unchanged_and_the_next_waits_for_it(script):
    writing = script.pool.submit(script.session.put, "/a", "1")
    lost = script.receive()
    reading = script.pool.submit(script.session.get, "/b")
    again = script.receive()
    assert (again.mid, again.token, again.payload) == (lost.mid, lost.token, b"1")
    script.send(ACK, again.mid)
    script.answer(script.receive(), payload=b"b")
    assert reading.result().body == b"b"
    for _ in range(2):
        script.send(CON, 7, Code.CHANGED, lost.token)
        assert script.receive().mtype == ACK
    assert writing.result().status == 204
    script.send(CON, 8, CONTENT, b"unknown")
    assert script.receive().mtype == RST


def test_an_upload_takes_the_devices_block_size_and_a_changing_download_starts_again(script):
    body, received = bytes(range(250)) * 5, b""
    writing = script.pool.submit(script.session.put, "/a", body)
    script.answer(script.receive(), Code.REQUEST_ENTITY_TOO_LARGE, block1=(0, False, 5))
    while len(received) < len(body):
        request = script.receive()
        assert request.opt.block1.start == len(received)
        received += request.payload
        script.answer(
            request,
            Code.CONTINUE if request.opt.block1.more else Code.CHANGED,
            block1=(0, request.opt.block1.more, 3),
        )
    assert (writing.result().status, received) == (204, body)

    reading = script.pool.submit(script.session.get, "/a")
    for version, number in ((b"1", 0), (b"2", 1), (b"2", 0), (b"2", 1)):
        script.answer(script.receive(), payload=version * 16, etag=version, block2=(number, number == 0, 0))
    assert reading.result().body == b"2" * 32


def test_lesson_18_stale_notifications_are_dropped_and_the_wrap_is_accepted(script):
    watching = script.pool.submit(script.session.watch, "/a")
    request = script.receive()
    script.answer(request, payload=b"5", observe=5)
    numbers = [7, 6, 0x7FFFFF, 0xFFFFF0, 0, 0xFFFFFF, 1]
    with watching.result() as changes:
        assert changes.next()["value"] == 5
        for mid, number in enumerate(numbers):
            script.send(NON, mid, CONTENT, request.token, payload=str(number).encode(), observe=number)
        assert [changes.next()["value"] for _ in range(5)] == [7, 0x7FFFFF, 0xFFFFF0, 0, 1]

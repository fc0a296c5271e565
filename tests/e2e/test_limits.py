"""Ten times each limit is refused, under a cap on memory, and one session's trouble stays its own."""

import contextlib
import http.client
import json
import os
import re
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from aiocoap import CONTINUE, POST, SERVICE_UNAVAILABLE

from harness.coap import Socket
from harness.hub import Hub, connect, run
from harness.opcua import Plant
from harness.process import eventually

SPEED = "/2/Speed/13"
# The kernel refuses the hub more heap and stacks than this, and the hub would abort.
CAPPED = ("prlimit", f"--data={(384 + 16 * os.cpu_count()) << 20}")


@pytest.fixture
def hub(request, tmp_path):
    with Hub(tmp_path, prefix=CAPPED, **getattr(request, "param", {})) as started:
        yield started


def limited(**limits):
    return pytest.mark.parametrize("hub", [limits], indirect=True)


def test_size_and_nesting_at_their_defaults(hub, rest, plant):
    def refusal(url, headers, chunks):
        connection, target = connect(url)
        with contextlib.closing(connection):
            with contextlib.suppress(OSError):
                connection.request("POST", target, chunks, headers)
            with contextlib.suppress(ConnectionResetError):
                return connection.getresponse().status
        # The answer may be lost with a connection that is closed while its client still sends.
        return None

    for url in (rest.url + SPEED, f"{hub.url}/sessions"):
        for headers in ({"Content-Length": 40 << 20}, {}):
            with ThreadPoolExecutor(8) as pool:
                bodies = [(b" " * (1 << 20) for _ in range(40)) for _ in range(8)]
                assert set(pool.map(refusal, [url] * 8, [headers] * 8, bodies)) <= {413, None}
    rest.post(SPEED, b" " * ((4 << 20) + 1)).expect(413, "4194304")
    for depth in (320, 500_000):
        bodies = {
            "json": "[" * depth + "]" * depth,
            "xml": "<a>" * depth + "</a>" * depth,
            "cbor": b"\x81" * depth + b"\0",
        }
        for kind, body in bodies.items():
            rest.post(SPEED, body, content_type=f"application/{kind}").expect(400, "deeper than 32")
        hub.post("/sessions", bodies["json"]).expect(400, "deeper than 32")
    rest.post("/2/Bearing", value=[{"v": 1}] * 400_000).expect(413, "50000 records")
    rest.post("/$batch", value={"read": ["/2/A"] * 100_000}).expect(413, "10000")
    assert plant.writes() == [] and rest.get(SPEED).status == 200


@limited(MAX_DEPTH=64, MAX_BODY=1000)
def test_size_and_nesting_are_settings(hub, rest, tmp_path):
    rest.post(SPEED, "[" * 65 + "1" + "]" * 65, content_type="application/json").expect(400, "deeper than 64")
    assert (
        "deeper"
        not in rest.post(SPEED, "[" * 60 + "1" + "]" * 60, content_type="application/json").json["detail"]
    )
    rest.post(SPEED, "1" * 10_000).expect(413, "1000 bytes")
    assert "maxDepth" in run("serve", DATA_DIR=tmp_path, MAX_DEPTH=1000).stderr


@limited(MAX_SESSIONS=10, MAX_WATCHERS=15, MAX_SESSION_WATCHERS=10)
def test_sessions_and_watchers(hub, plant):
    spec = {"consumer": {"protocol": "http"}, "provider": plant.settings()}
    greedy, other = hub.session(plant), hub.session(plant)
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda _: hub.post("/sessions", value=spec).status, range(100)))
    assert set(statuses) == {201, 429} and len(hub.read("/sessions")) == 2 + statuses.count(201) <= 10
    with contextlib.ExitStack() as stack:
        for session, room, setting in ((greedy, 10, "maxSessionWatchers"), (other, 5, "maxWatchers")):
            for _ in range(room):
                stack.enter_context(session.watch(SPEED))
            for _ in range(100):
                session.get(SPEED, accept="text/event-stream").expect(429, setting)


@limited(MAX_RATE=50)
def test_a_greedy_consumer_uses_up_its_own_rate_only(hub, plant):
    greedy, slowed, other = hub.session(plant), hub.session(plant, maxRate=1), hub.session(plant)
    for session, rate in ((greedy, 50), (slowed, 1)):
        results = session.post("/$batch", value={"read": [SPEED] * 500}).json["results"]
        refused = [own["error"] for own in results if "error" in own]
        assert 0 < len(refused) <= 500 - rate
        assert all(own["status"] == 429 and f"{rate} requests a second" in own["detail"] for own in refused)
        other.read(SPEED)
    eventually(lambda: greedy.get(SPEED).status == 200)


@limited(MAX_PENDING=20, REQUEST_TIMEOUT="2m")
def test_a_stuck_provider_holds_up_its_own_session_only(hub, plant):
    with Plant() as stuck, contextlib.ExitStack() as stack:
        session, other = hub.session(stuck), hub.session(plant)
        stuck.quirks(writeDelay=600)
        parts = urlsplit(session.url)
        for _ in range(200):
            own = stack.enter_context(socket.create_connection((parts.hostname, parts.port)))
            own.sendall(
                f"POST {parts.path}{SPEED} HTTP/1.1\r\nHost: hub\r\nContent-Length: 1\r\n\r\n1".encode()
            )
        eventually(
            lambda: (
                hub.metric('spokewise_requests_total{consumer="http",operation="update",outcome="overloaded"')
                == 180
            )
        )
        session.get(SPEED).expect(429, "maxPending")
        other.write(SPEED, 2)
        assert other.value(SPEED) == 2


@limited(MAX_TRANSFERS=20)
def test_unfinished_transfers(hub, plant):
    session, codes = hub.session(plant, "coap"), []
    with contextlib.ExitStack() as stack:
        for _ in range(200):
            sensor = stack.enter_context(Socket(session.url))
            codes.append(sensor.ask(POST, "/2/String/13", b"x" * 1024, block1=(0, True, 6)).code)
        assert codes == [CONTINUE] * 20 + [SERVICE_UNAVAILABLE] * 180
        assert sensor.ask(POST, SPEED, b"3").code.is_successful()


def test_unfinished_http_bodies(hub, rest):
    parts = urlsplit(rest.url)
    head = f"POST {parts.path}{SPEED} HTTP/1.1\r\nHost: hub\r\nContent-Length: {4 << 20}\r\n\r\n".encode()
    with contextlib.ExitStack() as stack:
        senders = [
            stack.enter_context(socket.create_connection((parts.hostname, parts.port), 60))
            for _ in range(320)
        ]
        answers = set()
        for own in senders:
            with contextlib.suppress(ConnectionError):
                own.sendall(head + b" " * ((4 << 20) - 1))
        for own in select.select(senders, [], [], 30)[0]:
            with contextlib.suppress(ConnectionError):
                answers.add(own.recv(12))
        assert b"HTTP/1.1 429" in answers
        rest.write(SPEED, 1)


@pytest.mark.timeout(600)
def test_ten_thousand_sessions_leave_nothing_behind(tmp_path, plant):
    with Hub(tmp_path, LOG_LEVEL="error") as hub:
        process, keeper = Path(f"/proc/{hub.process.child.pid}"), hub.session(plant)

        def footprint():
            resident = int(re.search(r"RssAnon:\s+(\d+)", (process / "status").read_text())[1])
            return hub.metric("spokewise_tasks"), len(list((process / "fd").iterdir())), resident

        def churn(worker, count):
            connection = http.client.HTTPConnection(urlsplit(hub.url).netloc, timeout=60)
            for number in range(count):
                rules = {"outbox": {}} if number % 4 == 0 else {}
                spec = {"consumer": {"protocol": ("http", "coap")[number % 2]}, "provider": plant.settings()}
                for method, body, status in (("PUT", json.dumps(spec | rules), 201), ("DELETE", None, 204)):
                    connection.request(method, f"/sessions/{worker}-{count}-{number}", body)
                    answer = connection.getresponse()
                    assert (answer.status, answer.read())[0] == status
            connection.close()

        def after(total):
            with ThreadPoolExecutor(25) as pool:
                list(pool.map(churn, range(25), [total // 25] * 25))
            eventually(lambda: footprint()[:2] <= idle[:2] and footprint()[1] <= idle[1])
            return footprint()[2]

        keeper.read(SPEED)
        idle = footprint()
        warm, end = after(1000), after(10_000)
        print(f"\n{idle[2]} kB at rest, {warm} after 1,000 sessions, {end} after 10,000 more")
        # A leak of 300 bytes a session would show.
        assert end - warm < 3000 and len(hub.read("/sessions")) == 1

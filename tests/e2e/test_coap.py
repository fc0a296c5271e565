"""The CoAP face as a server of RFC 7252 and RFC 7959."""

import json
import random
import time

import aiocoap
import pytest
from aiocoap import ACK, CHANGED, CON, CONTENT, CONTINUE, EMPTY, GET, NON, POST, PUT, RST
from aiocoap.optiontypes import OpaqueOption
from aiocoap.util import linkformat

from harness.coap import Socket, ask, libcoap
from harness.hub import Hub

PLANT = {"many": 100}
TEXT = "".join(f"{number:04} " for number in range(200)).encode()


@pytest.fixture
def coap(hub, plant):
    return hub.session(plant, "coap")


@pytest.fixture
def sensor(coap):
    with Socket(coap.url) as opened:
        yield opened


def block(sensor, number, more, data, doublings=2, **options):
    return sensor.ask(
        POST, "/2/String/13", data, block1=(number, more, doublings), content_format=0, **options
    )


def test_confirmable_and_not(sensor, plant):
    request = sensor.build(GET, "/2/Speed/13", token=b"12345678", accept=0)
    response = sensor.exchange(request)
    assert (response.code, response.token, response.payload, response.opt.max_age) == (
        CONTENT,
        b"12345678",
        b"21.5",
        0,
    )
    assert (response.mtype, response.mid) == (ACK, request.mid) or response.mtype == CON

    response = sensor.ask(POST, "/2/Double/13", b"2.5", kind=NON, token=b"")
    assert (response.mtype, response.code, response.token) == (NON, CHANGED, b"")
    assert plant.value("Double") == 2.5


def test_libcoap_reads_writes_and_is_told_of_errors(coap, plant):
    assert libcoap("-N", "-m", "put", "-e", "7", f"{coap.url}/2/Int16/13") == ("", "")
    assert plant.value("Int16") == json.loads(libcoap(f"{coap.url}/2/Int16/13")[0])["value"] == 7
    for arguments, code, cause in (
        ([f"{coap.url}/2/Absent/13"], "4.04", "BadNodeIdUnknown"),
        (["-m", "post", "-e", "70000", f"{coap.url}/2/Int16/13"], "4.00", "Int16"),
        (["-m", "post", "-e", "x", f"{coap.url}/2/Serial/13"], "4.03", "BadUserAccessDenied"),
        (["-m", "post", "-t", 9999, "-e", "1", f"{coap.url}/2/Int16/13"], "4.15", "coap-payload"),
        (["-A", 23, f"{coap.url}/2/Int16/13"], "4.06", "application/json"),
        (["-m", "fetch", f"{coap.url}/2/Int16/13"], "4.05", "0.05"),
    ):
        _, error = libcoap(*arguments)
        assert error.startswith(code) and cause in error, error


def test_a_slow_provider_gets_a_separate_response_that_is_retransmitted(coap, sensor, plant):
    plant.quirks(readDelay=1.5)
    sensor.send(request := sensor.build(GET, "/2/Speed/13", accept=0))
    promise = sensor.receive()
    assert (promise.mtype, promise.code, promise.mid) == (ACK, EMPTY, request.mid)
    first = sensor.receive_bytes()
    assert sensor.receive_bytes() == first
    response = aiocoap.Message.decode(first)
    assert (response.mtype, response.code, response.token, response.payload) == (CON, CONTENT, b"t", b"21.5")
    sensor.answer(response)
    assert libcoap("-A", 0, f"{coap.url}/2/Speed/13")[0] == "21.5"
    assert ask(GET, f"{coap.url}/2/Speed/13", accept=0).payload == b"21.5"
    time.sleep(3)
    sensor.assert_quiet()


def test_lesson_17_a_repeated_request_is_acted_on_once_with_the_same_reply(coap, sensor, plant):
    request = sensor.build(POST, "/2/Double/13", b"1", mid=77)
    sensor.send(request)
    reply = sensor.receive_bytes()
    if reply[1] == 0:
        sensor.answer(sensor.receive())
    for _ in range(3):
        sensor.send(request)
        assert sensor.receive_bytes() == reply
    assert plant.writes() == [("Double", "1.0")]

    with Socket(coap.url) as other:
        assert other.exchange(request).code == CHANGED
    unconfirmed = sensor.build(POST, "/2/Double/13", b"2", kind=NON)
    assert sensor.exchange(unconfirmed).code == CHANGED
    sensor.send(unconfirmed)
    sensor.assert_quiet()
    assert plant.writes() == [("Double", "1.0"), ("Double", "2.0")]


def test_lesson_17_also_while_the_first_is_still_at_the_plc(sensor, plant):
    plant.quirks(writeDelay=2)
    request = sensor.build(POST, "/2/Double/13", b"3")
    sensor.send(request)
    sensor.send(request)
    assert sensor.receive().code == EMPTY
    sensor.send(request)
    while (response := sensor.receive()).code == EMPTY:
        pass
    assert response.code == CHANGED and plant.writes() == [("Double", "3.0")]


def test_options_that_cannot_be_honoured(sensor, plant):
    def with_option(number, *values, kind=CON):
        request = sensor.build(POST, "/2/Double/13", b"9", kind=kind)
        for value in values:
            request.opt.add_option(OpaqueOption(aiocoap.OptionNumber(number), value))
        return sensor.exchange(request)

    refusal = with_option(65001, b"x")
    assert refusal.code == aiocoap.BAD_OPTION and b"65001" in refusal.payload
    assert with_option(65001, b"x", kind=NON).mtype == RST
    assert with_option(17, b"\0", b"\0").code == with_option(17, b"\1\2\3").code == aiocoap.BAD_OPTION
    assert with_option(35, b"coap://127.0.0.1/").code == aiocoap.PROXYING_NOT_SUPPORTED
    assert with_option(5, b"").code == with_option(1, b"tag").code == aiocoap.PRECONDITION_FAILED
    assert with_option(11, b"\xff").code == with_option(27, b"\x07").code == aiocoap.BAD_REQUEST
    assert plant.writes() == []
    assert with_option(65000, b"elective").code == with_option(1, b"").code == CHANGED


def test_a_reader_that_holds_the_content_is_told_that_it_is_valid(sensor):
    tag = sensor.ask(GET, "/2/Speed/13", accept=0, etags=[b"old"]).opt.etag
    response = sensor.ask(GET, "/2/Speed/13", accept=0, etags=[b"old", tag])
    assert (response.code, response.opt.etag, response.payload) == (aiocoap.VALID, tag, b"")


def test_a_malformed_packet_is_reset_or_ignored_and_writes_nothing(hub, sensor, plant):
    write = sensor.build(POST, "/2/String/13", mid=5).encode()
    for datagram in (
        b"\x49\x01\0\5" + b"t" * 9,
        b"\x40\x01\0\5\xf0",
        b"\x40\x01\0\5\xb5a",
        b"\x41\0\0\5t",
        write + b"\xff",
        b"\x40\x45\0\5",
    ):
        sensor.send(datagram)
        assert sensor.receive_bytes() == b"\x70\0\0\5", datagram
    for datagram in (b"", b"\x40", b"\x80" + write[1:], b"\x50\x01\0\5\xf0", b"\x60\x45\0\5", b"\x70\0\0\5"):
        sensor.send(datagram)
        sensor.assert_quiet()
    assert hub.metric('spokewise_coap_unserved_total{reason="malformed"}') == 9

    noise = random.Random(7252)
    read = sensor.build(GET, "/2/Speed/13", block2=(0, False, 2), observe=1).encode()
    with Socket(f"coap://127.0.0.1:{hub.coap_port}") as noisy:
        for _ in range(2000):
            mangled = bytearray(read[:2] + noise.randbytes(2) + read[4:])
            mangled[noise.randrange(4, len(read))] = noise.randrange(256)
            noisy.send(noise.choice([bytes(mangled), b"\x40\x01" + noise.randbytes(noise.randrange(30))]))
    assert sensor.ask(GET, "/2/Speed/13", accept=0).payload == b"21.5" and plant.writes() == []


def test_lesson_16_an_upload_in_small_blocks_is_acted_on_once(sensor, plant):
    for number in range(15):
        response = block(sensor, number, True, TEXT[number * 64 :][:64])
        assert (response.code, tuple(response.opt.block1)) == (CONTINUE, (number, True, 2))
    assert block(sensor, 14, True, TEXT[14 * 64 :][:64]).code == CONTINUE and plant.writes() == []
    response = block(sensor, 15, False, TEXT[15 * 64 :])
    assert (response.code, tuple(response.opt.block1)) == (CHANGED, (15, False, 2))
    assert len(plant.writes()) == 1 and plant.value("String") == TEXT.decode()


def test_lesson_16_blocks_are_placed_by_their_own_size_and_kept_apart_by_tag(sensor, plant):
    block(sensor, 0, True, b"a" * 64)
    block(sensor, 0, True, b"z" * 16, doublings=0, request_tag=[b"2"])
    block(sensor, 4, True, b"b" * 16, doublings=0)
    assert block(sensor, 5, False, b"c", doublings=0).code == CHANGED
    assert plant.value("String") == "a" * 64 + "b" * 16 + "c"
    assert block(sensor, 1, False, b"y", doublings=0, request_tag=[b"2"]).code == CHANGED
    assert plant.value("String") == "z" * 16 + "y"


def test_lesson_16_a_gap_or_a_short_block_writes_nothing(sensor, plant):
    block(sensor, 0, True, TEXT[:64])
    assert block(sensor, 2, False, TEXT[:10]).code == aiocoap.REQUEST_ENTITY_INCOMPLETE
    assert block(sensor, 1, False, TEXT[:10]).code == aiocoap.REQUEST_ENTITY_INCOMPLETE
    assert block(sensor, 0, True, TEXT[:63]).code == aiocoap.BAD_REQUEST
    codes = [block(sensor, 0, True, TEXT[:64], request_tag=[bytes([tag])]).code for tag in range(17)]
    assert codes == [CONTINUE] * 16 + [aiocoap.SERVICE_UNAVAILABLE] and plant.writes() == []


def test_a_body_over_the_limit_is_refused_with_the_limit(tmp_path, plant):
    with Hub(tmp_path, MAX_BODY=120) as hub, Socket(hub.session(plant, "coap").url) as sensor:
        refusals = [sensor.ask(PUT, "/2/String/13", TEXT), block(sensor, 0, True, TEXT[:64], size1=1000)]
        block(sensor, 0, True, TEXT[:64])
        for refusal in (*refusals, block(sensor, 1, True, TEXT[:64])):
            assert (refusal.code, refusal.opt.size1) == (aiocoap.REQUEST_ENTITY_TOO_LARGE, 120)
    assert plant.writes() == []


def test_large_bodies_travel_both_ways_with_both_clients(coap, plant, tmp_path):
    url, text = f"{coap.url}/2/String/13", TEXT.decode() * 30
    (tmp_path / "body").write_text(text)
    assert libcoap("-m", "post", "-t", 0, "-b", 64, "-f", tmp_path / "body", url) == ("", "")
    assert plant.value("String") == text == ask(GET, url, accept=0).payload.decode()
    assert ask(POST, url, text[::-1], content_format=0).code == CHANGED
    assert plant.value("String") == text[::-1] == libcoap("-A", 0, "-b", 32, url)[0]


def test_all_blocks_of_a_download_come_from_one_reading(coap, sensor):
    ask(POST, f"{coap.url}/2/String/13", TEXT, content_format=0)
    first = sensor.ask(GET, "/2/String/13", accept=0, block2=(0, False, 5))
    ask(POST, f"{coap.url}/2/String/13", b"x" * 1000, content_format=0)
    second = sensor.ask(GET, "/2/String/13", accept=0, block2=(1, False, 5))
    assert (first.payload + second.payload, first.opt.size2, second.opt.block2.more) == (TEXT, 1000, False)
    assert (
        first.opt.etag
        == second.opt.etag
        != sensor.ask(GET, "/2/String/13", accept=0, block2=(1, False, 5)).opt.etag
    )
    assert sensor.ask(GET, "/2/String/13", accept=0, block2=(2, False, 5)).code == aiocoap.BAD_OPTION


def test_a_large_answer_to_a_large_request_runs_it_once(coap, plant):
    writes = [{"path": f"/2/v{number}/13", "value": 1} for number in range(100)]
    answer = ask(POST, f"{coap.url}/$batch", json.dumps({"write": writes}), content_format=50)
    assert len(json.loads(answer.payload)["results"]) == len(plant.writes()) == 100


def test_discovery_and_browsing_as_links(hub, coap, plant):
    def links(url):
        answer = ask(GET, url, accept=40)
        assert answer.opt.content_format == 40
        return {link.href: dict(link.attr_pairs) for link in linkformat.parse(answer.payload.decode()).links}

    root, base = f"coap://127.0.0.1:{hub.coap_port}", f"/s/{coap.id}"
    assert libcoap(f"{root}/.well-known/core")[0] == f'<{base}>;rt="spokewise.session"'
    assert links(f"{coap.url}/2/Pump")[f"{base}/2/Speed"] == {"rt": "Variable", "title": "Speed"}
    assert "obs" in links(f"{coap.url}/2/Speed")[f"{base}/2/Speed/13"]
    assert all(ask(GET, root + href).code == CONTENT for href in links(f"{coap.url}/2/Awkward"))
    [following] = [
        href for href, attributes in links(f"{coap.url}/2/Many?limit=60").items() if "rel" in attributes
    ]
    assert f"{base}/2/v99" in links(root + following)

    own = hub.session(plant, {"protocol": "coap", "listen": "127.0.0.1:0"})
    assert "/2/Line1" in links(f"{own.url}/.well-known/core")
    assert list(links(f"{own.url}/.well-known/core?rt=Variable")) == ["/2/wheelsensordata0x"]
    assert list(links(f"{own.url}/.well-known/core?href=/2/Be*")) == ["/2/Bearing"]
    assert ask(GET, f"{root}/elsewhere").code == aiocoap.NOT_FOUND

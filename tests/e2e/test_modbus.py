"""A Modbus device at a known address: requests, their order, scanning and outages."""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.modbus import COILS, HOLDING, INPUTS, MEASURED, Plc
from harness.process import eventually, free_port

REGISTER = "/plc/HoldingRegisters/200"
QUIET = {"keepAlive": "1h"}


@pytest.fixture
def plc():
    with Plc() as started:
        yield started


def quiet(hub, plc, **more):
    """A session that sends nothing unasked, once it has connected."""
    session = hub.session(plc.settings(**QUIET | more))
    plc.journal()
    return session


def pack(**values):
    return [{"n": name.lstrip("_"), "vb" if isinstance(v, bool) else "v": v} for name, v in values.items()]


def test_every_function_code_and_read_only_inputs(hub, plc):
    rest = quiet(hub, plc)
    plc.put(INPUTS, 101, [True])
    plc.put(MEASURED, 309, [65535])
    rest.write("/plc/Coils/3", True)
    rest.write(REGISTER, 4660)
    rest.write("/plc/Coils", pack(_5=True, _6=False, _7=True))
    rest.write("/plc", pack(_201=1, _202=2))
    paths = ["Coils/3", "DiscreteInputs/101", "HoldingRegisters/200", "InputRegisters/309"]
    assert [rest.value(f"/plc/{path}") for path in paths] == [True, True, 4660, 65535]
    written, read = [[5, 3, 1], [6, 200, 1], [15, 5, 3], [16, 201, 2]], [[1, 3, 1], [2, 101, 1]]
    assert plc.journal() == [*written, *read, [3, 200, 1], [4, 309, 1]]
    assert plc.get(COILS, 3, 5) == [True, False, True, False, True]
    assert plc.get(HOLDING, 200, 3) == [4660, 1, 2]

    rest.post("/plc/InputRegisters/300", value=1).expect(403, "BadNotWritable")
    rest.post("/plc/DiscreteInputs/100", value=True).expect(403, "BadNotWritable")
    rest.post(f"{REGISTER}/Address", value=1).expect(403, "BadNotWritable")
    for unfit in (65536, -1, 1.5, True):
        rest.post(REGISTER, value=unfit).expect(400, "UInt16")
    rest.get("/plc/HoldingRegisters/210").expect(404, "blocks")
    assert rest.value(f"{REGISTER}/Address") == 200 and plc.journal() == []


def test_a_pack_is_checked_whole_and_written_in_order(hub):
    with Plc(["1:0:10", "3:0:200"]) as plc:
        rest = quiet(hub, plc, blocks=["1:0:10", "3:0:200", "3:500:1"])
        rest.post("/plc", value=pack(_20=1, _21=70000)).expect(400, "record 1", "nothing was written")
        rest.post("/plc", value=pack(_20=1, _999=1)).expect(404, "record 1", "nothing was written")
        rest.post("/plc", value=pack(_1=1)).expect(400, "several tables")
        rest.post("/plc", value=5).expect(400, "SenML")
        assert plc.journal() == []

        timed = [{"bn": "HoldingRegisters/", "n": "1", "v": 2, "t": -1}, {"n": "1", "v": 1, "t": -2}]
        rest.write("/plc", timed)
        assert plc.journal() == [[6, 1, 1]] * 2 and plc.get(HOLDING, 1) == [2]
        rest.write("/plc/HoldingRegisters", [{"n": str(at), "v": at} for at in range(200)])
        assert plc.journal() == [[16, 0, 123], [16, 123, 77]]
        assert plc.get(HOLDING, 0, 200) == list(range(200))

        rest.post("/plc", value=pack(_500=1, _30=7)).expect(403, "1 of 2", '"500"', "IllegalDataAddress")
        assert plc.get(HOLDING, 30) == [7]


def test_scanning_keeps_to_the_limits_and_out_of_gaps_and_ends_with_the_watchers(hub):
    with Plc(["1:0:2016", "3:0:300", "3:301:10"]) as plc:
        rest = quiet(hub, plc, blocks=["1:0:2016", "3:0:100", "3:100:200", "3:301:10"])
        with rest.watch("/plc") as events:
            assert len({events.next()["path"] for _ in range(2326)}) == 2326
            plc.put(HOLDING, 305, [9])
            change = events.next()
            assert (change["path"], change["value"]) == ("/plc/HoldingRegisters/305", 9)
            scan = [(1, 0, 2000), (1, 2000, 16), (3, 0, 125), (3, 125, 125), (3, 250, 50), (3, 301, 10)]
            assert sorted(set(map(tuple, plc.journal()))) == scan
        with rest.watch("/plc/HoldingRegisters/7"):
            eventually(lambda: set(map(tuple, plc.journal())) == {(3, 7, 1)})
        eventually(lambda: rest.read("/plc/Coils/1") and plc.journal() == [[1, 1, 1]])


def test_a_point_that_the_device_lacks_spoils_no_other(hub, plc):
    rest = quiet(hub, plc, blocks=["3:200:12"])
    rest.get("/plc/HoldingRegisters/211").expect(502, "IllegalDataAddress")
    expected = ["Good"] * 10 + ["BadDeviceFailure"] * 2
    with rest.watch("/plc") as events:
        assert [events.next()["status"] for _ in range(12)] == expected
    batch = {"read": [f"/plc/HoldingRegisters/{at}" for at in range(200, 212)]}
    results = rest.post("/$batch", value=batch).expect(200).json["results"]
    assert ["value" in result for result in results] == [True] * 10 + [False] * 2
    assert rest.show()["state"] == "connected"


def test_waiting_reads_are_merged_and_never_answered_by_an_earlier_request(hub, plc):
    rest = quiet(hub, plc)
    plc.put(HOLDING, 200, list(range(10)))
    plc.ask("hold")
    with ThreadPoolExecutor() as pool:
        first = pool.submit(rest.value, REGISTER)
        eventually(plc.journal)
        # The last part is refused at once, which shows that the others are waiting.
        paths = [REGISTER, "/plc/HoldingRegisters/204", "/plc/HoldingRegisters/209", "/absent"]
        before = hub.metric("spokewise_requests_total")
        batch = pool.submit(rest.post, "/$batch", value={"read": paths})
        eventually(lambda: hub.metric("spokewise_requests_total") > before)
        plc.ask("release")
        assert first.result() == 0
        assert [result.get("value") for result in batch.result().json["results"]] == [0, 4, 9, None]
    assert plc.journal() == [[3, 200, 10]]


def test_writes_keep_their_order(hub, plc):
    rest, places = quiet(hub, plc), [200 + number * 7 % 10 for number in range(100)]
    writes = [{"path": f"/plc/HoldingRegisters/{at}", "value": value} for value, at in enumerate(places)]
    results = rest.post("/$batch", value={"write": writes}).json["results"]
    assert {result["status"] for result in results} == {"Good"}
    assert plc.journal() == [[6, at, 1] for at in places] and plc.get(HOLDING, places[-1]) == [99]


def test_a_late_reply_answers_nothing_and_an_unanswered_write_is_not_repeated(hub, plc):
    rest = quiet(hub, plc, timeout="1500ms")
    plc.put(HOLDING, 200, [111, 222])
    eventually(lambda: rest.get(REGISTER).status == 200)
    plc.ask("hold")
    rest.get(REGISTER).expect(504, "did not answer")
    eventually(lambda: plc.ask("tell", "holds") == 0)
    # The held request is answered just before the next one.
    plc.ask("release_before_next")
    answer = eventually(lambda: (own := rest.get("/plc/HoldingRegisters/201")).status == 200 and own)
    assert answer.json["value"] == 222

    plc.ask("hold")
    rest.post(REGISTER, value=333).expect(504, "may or may not")
    eventually(lambda: plc.ask("tell", "holds") == 0)
    plc.ask("release")
    eventually(lambda: rest.get(REGISTER).json.get("value") == 333)
    assert plc.writes() == [[6, 200, 1]]


def test_exceptions_are_named_and_a_closed_connection_loses_no_write(hub, plc):
    rest = quiet(hub, plc)
    for code, status, name in [
        (1, 403, "IllegalFunction"),
        (3, 400, "IllegalDataValue"),
        (4, 502, "Failure"),
    ]:
        plc.ask("refuse", code)
        rest.post(REGISTER, value=1).expect(status, name)
    plc.ask("refuse", 11)
    rest.post(REGISTER, value=1).expect(504, "GatewayTargetNoResponse")
    plc.ask("refuse", None)
    plc.ask("hang_up")
    eventually(lambda: plc.ask("census") == 0)
    rest.write(REGISTER, 2)
    assert plc.get(HOLDING, 200) == [2] and plc.ask("tell", "connections") == 2


def test_sessions_and_units_share_a_connection_and_an_absent_device_harms_no_other(hub):
    with Plc(units=[1, 7]) as plc:
        gone = f"modbus://127.0.0.1:{free_port()}"
        listed = [("one", plc.url, 1), ("seven", plc.url, 7), ("nine", plc.url, 9), ("gone", gone, 1)]
        devices = [{"name": n, "url": url, "unitId": unit, "blocks": ["3:200:1"]} for n, url, unit in listed]
        several = hub.session({"protocol": "modbus", "devices": devices, "timeout": "8s"})
        single = hub.session(plc.settings(unitId=7))
        several.write("/seven/HoldingRegisters/200", 7)
        assert (single.value(REGISTER), several.value("/one/HoldingRegisters/200")) == (7, 0)
        several.get("/nine/HoldingRegisters/200").expect(504, "GatewayTargetNoResponse")
        several.post("/gone/HoldingRegisters/200", value=1).expect(503, "cannot connect")
        eventually(lambda: [own[:4] for own in several.show().get("warnings", [])] == ["gone", "nine"])
        assert plc.ask("tell", "connections") == 1
        several.end()
        single.end()
        eventually(lambda: plc.ask("census") == 0)


def test_a_silent_device_shows_bad_quality_and_returns_by_itself(hub, plc):
    rest = hub.session(
        plc.settings(timeout="500ms", blocks=["3:200:1", *(f"1:{at}:1" for at in range(0, 10, 2))])
    )
    with rest.watch(REGISTER) as events:
        events.until(lambda change: change["status"] == "Good")
        plc.ask("hold", 1000)
        assert events.next()["status"] == "BadNoCommunication"
        # Its waiting reads do not each take their time-out.
        batch = {"read": [f"/plc/Coils/{at}" for at in range(0, 10, 2)]}
        assert "not sent" in str(rest.post("/$batch", value=batch).json)
        plc.ask("release")
        plc.put(HOLDING, 200, [5])
        events.until(lambda change: change.get("value") == 5)
    plc.kill()
    assert "plc" in rest.reach("down")["lastError"]


@pytest.mark.parametrize(
    ("value", "pdu", "status"),
    [(None, "030400010002", 503), (None, "0300", 503), (None, "04020001", 503), (1, "0600c80002", 504)],
)
def test_an_answer_that_does_not_fit_its_request_is_not_believed(hub, value, pdu, status):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(30)

        def answer(body):
            with listener.accept()[0] as connection:
                request, body = connection.recv(256), bytes.fromhex(body)
                connection.sendall(request[:4] + struct.pack(">HB", len(body) + 1, 1) + body)

        url, probe = f"modbus://127.0.0.1:{listener.getsockname()[1]}", pool.submit(answer, "03020000")
        settings = {"protocol": "modbus", "url": url, "name": "plc", "blocks": ["3:200:1"], "timeout": "8s"}
        rest = hub.session(settings | QUIET)
        probe.result()
        pool.submit(answer, pdu)
        sent = rest.post(REGISTER, value=value) if value else rest.get(REGISTER)
        sent.expect(status, "something other than the answer")


def test_bad_settings_are_refused_by_name(hub):
    device = {"url": "modbus://127.0.0.1:1", "blocks": ["3:0:1"]}
    for settings, phrase in [
        ({}, "one of url"),
        ({"url": device["url"]}, "one of blocks"),
        (device | {"blocks": ["5:0:1"]}, "the table is 1"),
        (device | {"blocks": ["3:65535:2"]}, "past 65535"),
        (device | {"unitId": 256}, "unitId"),
        (device | {"scanrate": "1s"}, "scanrate"),
        (device | {"wordOrder": "little"}, "need a map"),
        (device | {"writeFunctions": [7]}, "writeFunctions"),
        ({"url": device["url"], "map": "maps/plc.csv"}, "opens no file"),
        ({"devices": [device, device]}, "devices[1]"),
        ({"discover": True}, "interfaces or addresses"),
        ({"discover": {}}, "interfaces or addresses"),
    ]:
        spec = {"consumer": {"protocol": "http"}, "provider": {"protocol": "modbus"} | settings}
        hub.post("/sessions", value=spec).expect(400, phrase)

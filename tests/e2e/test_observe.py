"""Changes as server-sent events and over WebSocket."""

import asyncio
import json
import socket
import time
from contextlib import ExitStack
from urllib.parse import quote, urlsplit

import cbor2
import pytest
import websockets
from websockets.sync.client import connect

from harness.hub import Hub
from harness.opcua import PLANT_URI, Factory, Plant
from harness.process import eventually
from harness.relay import Relay

NOTHING_HELD = {"subscriptions": 0, "items": 0}


def holds(server, **counts):
    return counts.items() <= server.census().items()


def websocket(session, path):
    return connect(session.url.replace("http", "ws") + path, proxy=None)


def test_every_change_arrives_in_order_in_the_shape_of_a_read(rest, plant):
    plant.ask("put", "Speed", [0.0])
    with rest.watch("/2/Speed/13") as events, websocket(rest, "/2/Speed/13") as frames:
        first = events.next()
        assert first == json.loads(frames.recv(30)) == rest.read("/2/Speed/13") | {"path": "/2/Speed/13"}
        plant.ask("put", "Speed", [float(number) for number in range(1, 51)])
        assert [events.next()["value"] for _ in range(50)] == list(range(1, 51))
        assert [json.loads(frames.recv(30))["value"] for _ in range(50)] == list(range(1, 51))


def test_a_stream_can_be_senml_with_units_text_or_cbor(rest, plant):
    rest.write("/2/Bearing.temperature/13", 60)
    rest.write("/2/String/13", "two\nlines\n\nevent: forged")
    with rest.watch(
        "/2/Bearing.temperature/13", accept="text/event-stream, application/senml+json"
    ) as events:
        [record] = events.next()
        assert (record["n"], record["v"], record["u"]) == ("2/Bearing.temperature/13", 60, "Cel")
    with rest.watch("/2/String/13?accept=text/plain") as events:
        assert events.raw() == ("message", "two\nlines\n\nevent: forged")
    with websocket(rest, "/2/Bearing.temperature?accept=application/cbor") as frames:
        assert cbor2.loads(frames.recv(30))["value"] == 60


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/2/Absent/13", 404, "BadNodeIdUnknown"),
        ("/2/Absent", 404, "BadNodeIdUnknown"),
        ("/2/Speed/13?interval=soon", 400, "interval"),
        ("/2/Speed/13?deadband=-1", 400, "deadband"),
        ("/2/Speed/13?severity=1", 400, "severity"),
        ("/2/Speed/13?accept=application/cbor", 406, "WebSocket"),
    ],
)
def test_a_bad_watch_is_refused_and_leaves_nothing_behind(rest, plant, path, status, cause):
    rest.get(path, accept="text/event-stream").expect(status, cause)
    eventually(lambda: holds(plant, **NOTHING_HELD))


def test_watchers_share_one_item_which_goes_with_the_last_of_them(hub, rest, plant):
    other = hub.session(plant)
    spellings = [
        "/2/Speed/13",
        "/2/Speed",
        f"/{quote(PLANT_URI, safe=':')}/Speed/value",
        "/Objects/Line1/Pump/Speed",
    ]
    with other.watch("/2/Speed/13") as last:
        with ExitStack() as stack:
            watchers = [stack.enter_context(rest.watch(path)) for path in spellings * 10]
            plant.ask("put", "Speed", [77.0])
            assert [
                watcher.until(lambda change: change["value"] == 77)["path"] for watcher in watchers
            ] == spellings * 10
            assert holds(plant, items=1) and hub.metric("spokewise_watchers") == 41
        eventually(lambda: hub.metric("spokewise_watchers") == 1)
        plant.ask("put", "Speed", [78.0])
        last.until(lambda change: change["value"] == 78)
    eventually(lambda: holds(plant, **NOTHING_HELD))


def test_an_object_follows_the_variables_beneath_it(rest, plant):
    with (
        rest.watch("/2/Line1") as by_id,
        rest.watch("/Objects/Line1") as by_name,
        rest.watch("/2/Bearing") as bearing,
    ):
        names = {"Speed", "Running", "Serial"}
        assert {by_id.next()["path"] for _ in names} == {f"/2/{name}/13" for name in names}
        assert {by_name.next()["path"] for _ in names} == {f"/Objects/Line1/Pump/{name}/13" for name in names}
        # The unit is a property of a variable, and is not followed.
        assert holds(plant, items=3 + 7)
        rest.write("/2/Bearing.rotation/13", 41)
        assert bearing.until(lambda change: change["value"] == 41)["path"] == "/2/Bearing.rotation/13"


def test_an_object_s_variables_come_in_the_server_s_order_and_each_under_its_first_path(hub):
    with Plant(admin=True) as plant:
        session = hub.session(plant)
        rooms = [f"Room{number}" for number in range(12, 0, -1)]
        session.put("/2/Hall", value={"node": {"parent": "/0/85", "nodeclass": "Object"}}).expect(201)
        for room in rooms:
            level = {"parent": f"/2/{room}", "nodeclass": "Variable", "datatype": "Double", "value": 1}
            shared = {"type": "Organizes", "target": "/2/Speed", "nodeclass": "Variable"}
            session.put(f"/2/{room}", value={"node": {"parent": "/2/Hall", "nodeclass": "Object"}}).expect(
                201
            )
            session.put(f"/2/Level{room}", value={"node": level}).expect(201)
            session.post(f"/2/{room}", value={"addReference": shared}).expect(204)
        expected = [f"/Objects/Hall/{room}/Level{room}/13" for room in rooms]
        expected.insert(1, "/Objects/Hall/Room12/Speed/13")
        with session.watch("/Objects/Hall") as changes:
            assert [changes.next()["path"] for _ in expected] == expected


def test_an_element_is_reported_only_when_it_changes(rest):
    rest.write("/2/Int32s/13", [1, 2])
    with rest.watch("/2/Int32s/13/1") as changes:
        assert changes.next()["value"] == 2
        rest.write("/2/Int32s/13", [5, 2])
        rest.write("/2/Int32s/13", [5, 3])
        assert changes.next()["value"] == 3


@pytest.mark.parametrize(("deadband", "small", "large"), [("5", 23, 30), ("10%25", 35, 45)])
def test_the_sampling_interval_and_the_deadband_reach_the_server(hub, factory, deadband, small, large):
    factory.ask("put", "Heat", 20)
    with hub.session(factory).watch(f"/2/Heat/13?interval=70ms&deadband={deadband}") as changes:
        assert changes.next()["value"] == 20
        assert 70 in factory.census()["sampling"]
        factory.ask("put", "Heat", small)
        time.sleep(0.5)
        factory.ask("put", "Heat", large)
        assert changes.next()["value"] == large


def test_a_slow_watcher_delays_nobody_and_is_told_what_it_missed(rest, plant):
    count, size = 300, 100_000
    parts = urlsplit(rest.url)
    rest.write("/2/String/13", "-1")
    with socket.socket() as slow, rest.watch("/2/String/13") as quick:
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        slow.connect((parts.hostname, parts.port))
        slow.sendall(f"GET {parts.path}/2/String/13 HTTP/1.0\r\nAccept: text/event-stream\r\n\r\n".encode())
        lines = (line for line in slow.makefile() if line.startswith("data: "))
        assert json.loads(next(lines)[6:])["value"] == quick.next()["value"] == "-1"
        for number in range(count):
            rest.post("/2/String/13", str(number).ljust(size), content_type="text/plain").expect(204)
            if number % 5 == 4:
                assert [int(quick.next()["value"]) for _ in range(5)] == list(range(number - 4, number + 1))

        received = [json.loads(next(lines)[6:])]
        while int(received[-1]["value"]) != count - 1:
            received.append(json.loads(next(lines)[6:]))
        missed = sum(change.get("missed", 0) for change in received)
        assert missed > 0 and missed + len(received) == count


def test_changes_that_the_server_drops_are_reported_as_missed(hub, factory):
    factory.ask("quirks", {"stingy": True})
    with hub.session(factory).watch("/2/Speed/13?interval=50") as changes:
        changes.next()
        factory.ask("quirks", {"stingy": False})
        factory.ask("burst", "Speed", 30)
        assert changes.until(lambda change: "missed" in change)["status"] == "Good"
        changes.until(lambda change: change["value"] == 29)


def test_a_notification_that_goes_astray_is_asked_for_again(rest, plant):
    with rest.watch("/2/Speed/13") as changes:
        changes.next()
        plant.quirks(losePublish=True)
        plant.ask("put", "Speed", [91.0, 92.0])
        eventually(lambda: plant.journal("PublishLost"))
        plant.ask("put", "Speed", [93.0])
        assert [(change["value"], "missed" in change) for change in (changes.next() for _ in range(3))] == [
            (91, False),
            (92, False),
            (93, False),
        ]


def test_a_value_that_cannot_be_decoded_spoils_no_other_watch(hub):
    with Plant() as plant:
        rest = hub.session(plant)
        with rest.watch("/2/Latin1/13") as spoilt, rest.watch("/2/Speed/13") as sound:
            assert spoilt.next()["status"] == sound.next()["status"] == "Good"
            plant.ask("put_latin1")
            plant.ask("put", "Speed", [5.0])
            assert spoilt.next()["status"] == "BadDecodingError"
            assert sound.next()["value"] == 5
            rest.write("/2/Latin1/13", "café")
            assert spoilt.next()["value"] == "café"
        assert len(plant.journal("CreateSession")) == 1


def test_a_node_that_goes_and_comes_back_is_followed(hub, factory):
    factory.ask("addVariable", "Visitor", 1)
    with hub.session(factory).watch("/2/Visitor/13") as changes:
        assert changes.next()["value"] == 1
        factory.ask("remove", "Visitor")
        assert changes.next()["status"] == "BadNodeIdUnknown"
        factory.ask("addVariable", "Visitor", 2)
        assert changes.until(lambda change: change["status"] == "Good")["value"] == 2


def test_a_subscription_that_is_full_is_joined_by_another(hub, tmp_path):
    with Factory(folder=tmp_path, capabilities={"maxMonitoredItemsPerSubscription": 4}) as factory:
        with (
            hub.session(factory).watch("/2/Wide") as nothing,
            hub.session(factory).watch("/2/Cell") as changes,
        ):
            census = factory.census()
            assert census["subscriptions"] > 1 and nothing.response.status == 200
            assert len({changes.next()["path"] for _ in range(census["items"])}) == census["items"] > 10


def test_lesson_8_a_restart_of_the_server_needs_nothing_from_the_watchers(hub):
    with Plant() as plant:
        rest = hub.session(plant)
        with rest.watch("/2/Speed/13") as speed, rest.watch("/2/Pump") as pump:
            plant.ask("put", "Speed", [1.0])
            speed.until(lambda change: change["value"] == 1)
            for _ in range(2):
                plant.kill()
                lost = speed.next()
                assert (lost["status"], lost["value"]) == ("BadNoCommunication", None)
                rest.reach("down")
                plant.start(monitorDelay=1.5)
                # Healthy only once the items are back, each exactly once.
                rest.reach("connected")
                assert holds(plant, sessions=1, subscriptions=1, items=3)
                back = speed.next()
                assert (back["status"], back["value"]) == ("Good", 21.5)
            plant.ask("put", "Speed", [2.0])
            assert speed.next()["value"] == 2 and pump.until(lambda change: change["value"] == 2)


def test_a_watch_may_begin_while_the_server_is_away(hub):
    with Plant() as plant:
        plant.kill()
        with hub.session(plant, state="down").watch("/2/Speed/13?accept=application/senml%2Bjson") as changes:
            assert changes.next() == [{"n": "2/Speed/13", "status_": "BadNoCommunication"}]
            plant.start()
            assert changes.next()[0]["v"] == 21.5


def test_lesson_12_a_pulled_cable_is_noticed_and_the_old_session_is_cleared_away(hub):
    with Plant() as plant, Relay(plant.port) as relay:
        rest = hub.session(plant.settings(url=f"opc.tcp://127.0.0.1:{relay.port}/", silenceTimeout="3s"))
        plant.ask("put", "Speed", [4.0])
        with rest.watch("/2/Speed/13") as changes:
            before = changes.next()
            relay.pull()
            rest.get("/2/Speed/13").expect(503)
            assert changes.next() == {
                "value": None,
                "type": "Null",
                "status": "BadNoCommunication",
                "path": "/2/Speed/13",
            }
            assert "silent for 3s" in rest.reach("down")["lastError"]
            relay.plug_in()
            assert changes.next() == before
            assert holds(plant, sessions=1, subscriptions=1, items=1)


def test_streams_end_with_their_session_and_are_limited_in_number(tmp_path, plant):
    with Hub(tmp_path, MAX_WATCHERS=2) as hub:
        rest = hub.session(plant)
        with rest.watch("/2/Serial/13") as events, websocket(rest, "/2/Serial/13") as frames:
            rest.get("/2/Serial/13", accept="text/event-stream").expect(429, "maxWatchers")
            assert events.next() == json.loads(frames.recv(30))
            rest.end()
            name, problem = events.raw()
            assert name == "end" and "was deleted" in json.loads(problem)["detail"]
            with pytest.raises(websockets.ConnectionClosed, match="was deleted"):
                frames.recv(30)


def test_a_websocket_says_that_it_takes_no_writes(rest):
    async def write():
        async with websockets.connect(rest.url.replace("http", "ws") + "/2/Speed/13", proxy=None) as frames:
            await (await frames.ping())
            await frames.send("1")
            await frames.wait_closed()
            return frames.close_reason

    assert "POST" in asyncio.run(asyncio.wait_for(write(), 30))

"""Where waiting writes may go, what is said of them, and what an operator can do with them."""

import json

import pytest

from harness.hub import run
from harness.ledger import Historian
from harness.modbus import HOLDING, Plc
from harness.process import eventually
from harness.relay import Relay

MAP = "name,table,address,type,scale,access\nSpeed,holding,{},uint16,{},rw\nLimit,holding,201,uint16,,rw\n"


@pytest.fixture
def plant(tmp_path):
    with Historian(tmp_path) as started:
        yield started


def change(session, provider, **rules):
    spec = {"consumer": {"protocol": "http"}, "provider": provider, "outbox": {}}
    session.hub.put(f"/sessions/{session.id}", value=spec | rules).expect(200)


def letters(session, kind):
    return session.hub.read(f"/sessions/{session.id}/outbox/{kind}")["letters"]


def test_a_changed_map_holds_back_only_the_writes_to_the_points_that_moved(hub):
    with Plc() as plc:
        session = hub.session(plc.settings(map=MAP.format(205, 0.1)), outbox={})
        plc.kill()
        session.reach("down")
        session.post("/plc/HoldingRegisters/Speed", value=20).expect(202)
        session.post("/plc", value=[{"n": "Speed", "v": 21}], content_type="application/senml+json").expect(
            202
        )
        session.post("/plc/HoldingRegisters/Limit", value=7).expect(202)
        change(session, plc.settings(map=MAP.format(206, ""), url=f"{plc.url}/"))
        plc.start()
        eventually(lambda: session.outbox()["waiting"] == 0)
        assert plc.writes() == [[6, 201, 1]]
        route = f"/sessions/{session.id}/outbox/dead"
        assert [(own["redirected"], own["mayHaveArrived"]) for own in letters(session, "dead")] == [
            (True, False)
        ] * 2
        hub.post(f"{route}/retry").expect(409, "nothing was retried", plc.url, "to=")
        listing = hub.read(route)
        answer = hub.post(f"{route}/retry?through={listing['last']}&to={listing['destination']}")
        assert answer.expect(200).json == {"count": 2, "mayHaveArrived": 0}
        eventually(lambda: plc.get(HOLDING, 205, 2) == [0, 21])


def test_a_dead_modbus_device_holds_back_only_its_own_writes(hub):
    with Plc() as dead, Plc() as alive:
        devices = [
            {"url": plc.url, "name": name, "blocks": ["3:200:10"]}
            for name, plc in (("a", dead), ("b", alive))
        ]
        dead.kill()
        session = hub.session({"protocol": "modbus", "devices": devices}, outbox={"order": "perPath"})
        for value in (1, 2):
            session.post("/a/HoldingRegisters/200", value=value).expect(202)
            session.write("/b/HoldingRegisters/200", value)
        assert alive.get(HOLDING, 200, 1) == [2] and session.outbox()["waiting"] == 2
        dead.start()
        eventually(lambda: session.outbox()["waiting"] == 0)
        assert dead.get(HOLDING, 200, 1) == [2]


def test_per_path_keeps_the_order_of_a_variable_however_it_is_named(hub, plant):
    session = hub.session(plant, outbox={"order": "perPath"})
    assert session.show()["outbox"]["order"] == "perPath"
    plant.kill()
    session.reach("down")
    links = ["/2/Bearing.rotation/13"] * 3 + ["/Objects/Bearing/rotation/value", None]
    for number in range(40):
        if link := links[number % 5]:
            session.post(link, value=number).expect(202)
        else:
            pack = [{"n": "rotation", "v": number}]
            session.post("/2/Bearing", value=pack, content_type="application/senml+json").expect(202)
    for number in range(40):
        session.post("/2/Speed/13", value=number).expect(202)
    plant.start()
    eventually(lambda: session.outbox()["bytes"] == 0)
    assert plant.received("Bearing.rotation") == plant.received("Speed") == list(range(40))
    names = [name for name, _ in plant.writes()]
    assert "Speed" in names[:40], "the second variable did not wait for the first"


def test_a_write_whose_answer_was_lost_may_have_arrived_also_after_a_crash(hub, plant):
    with Relay(plant.port) as link:
        provider = plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/")
        plant.kill()
        session = hub.session(provider, state="down", outbox={})
        for value in (1, 2):
            session.post("/2/Speed/13", value=value).expect(202)
        assert [own["mayHaveArrived"] for own in letters(session, "waiting")] == [False, False]
        with link.held:
            plant.start()
            plant.quirks(holdWrites=True)
        eventually(lambda: plant.received("Speed") == [1])
        hub.process.kill()
        plant.kill()
        hub.start()
        change(session, provider, readOnly=True)
        eventually(lambda: session.outbox()["deadLetters"] == 2)
        dead = letters(session, "dead")
        assert [(own["kind"], own["mayHaveArrived"]) for own in dead] == [("denied", True), ("denied", False)]
        hub.post(f"/sessions/{session.id}/outbox/dead/retry").expect(403, "read-only")


def test_the_commands_list_cancel_retry_and_discard(hub, web, plant):
    def outbox(*words):
        return run("outbox", *words, "--hub", hub.url)

    web.kill()
    session = hub.session(web, id="line", state="down", outbox={})
    for value in range(1, 6):
        session.post("/2/Speed/13", value=value).expect(202)
    assert [line.split()[3] for line in outbox("list", "line").stdout.splitlines()] == ["BODY", *"12345"]
    assert outbox("cancel", "line", "2").stdout == "cancelled 1 waiting write\n"
    assert "no such waiting write" in outbox("cancel", "line", "2").stderr
    assert outbox("cancel", "line").returncode == 2
    for query, cause in (("", "number or through"), ("?after=1", "either"), ("?through=x", "whole number")):
        hub.delete(f"/sessions/line/outbox/waiting{query}").expect(400, cause)
    change(session, plant.settings())
    eventually(lambda: session.outbox()["waiting"] == 0)
    refused = outbox("retry", "line", "1")
    assert refused.returncode and all(own in refused.stderr for own in (plant.url, f":{web.port}", "--to "))
    destination = json.loads(outbox("list", "line", "--dead", "--json").stdout)["destination"]
    assert f"--to {destination}" in outbox("list", "line", "--dead").stderr
    assert outbox("retry", "line", "4", "--to", destination).stdout == "retried 1 dead letter\n"
    assert outbox("discard", "line", "--after", "1", "--through", "9").stdout == "discarded 2 dead letters\n"
    eventually(lambda: plant.received("Speed") == [5])
    assert [own["body"] for own in letters(session, "dead")] == ["1"]

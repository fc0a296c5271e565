"""A name keeps its meaning when an OPC UA server renumbers its namespaces or changes its model."""

from urllib.parse import quote

import pytest
from asyncua import ua

from harness.hub import Client, Hub
from harness.nats import Nats
from harness.opcua import PLANT_URI, Plant
from harness.process import eventually
from harness.scada import Scada

SPEED = "/2/Speed/13"
# A shifted plant has this namespace at index 2, with a Speed of its own that holds -1.
OTHER = "urn:someone:else"


@pytest.fixture
def plant():
    with Plant() as started:
        yield started


def stop(plant, *sessions):
    plant.kill()
    for session in sessions:
        session.reach("down")


def restart(plant, *sessions, **changes):
    stop(plant, *sessions)
    plant.start(**changes)
    for session in sessions:
        session.reach("connected")


def speeds(plant):
    """The plant's and the other's, on a shifted server."""
    return plant.value("Speed", 3), plant.value("Speed", 2)


def test_an_index_in_a_path_a_body_or_an_answer_keeps_its_namespace(hub, plant):
    rest, confined = hub.session(plant), hub.session(plant, allow=["/2/Speed"])
    restart(plant, rest, confined, shifted=True)
    rest.write(SPEED, 5)
    assert speeds(plant) == (5, -1)
    confined.write(SPEED, 6)
    confined.post(f"/{quote(OTHER, safe='')}/Speed/13", value=7).expect(403)
    assert speeds(plant) == (6, -1)

    rest.write("/2/NodeId/13", "ns=2;s=Pump")
    assert plant.value("NodeId", 3) == ua.NodeId("Pump", 3)
    assert "/2/Speed" in [own["path"] for own in rest.read("/2/Pump")["references"]]
    table = rest.value("/0/2255/value")
    assert table[2] == PLANT_URI and rest.value(f"/{table.index(OTHER)}/Speed/13") == -1
    assert hub.session(plant).value(SPEED) == -1, "a new session has the numbers of today"


def test_a_waiting_write_and_a_face_keep_theirs_while_both_sides_restart(hub, plant):
    rest, face = hub.session(plant, outbox={}), hub.session(plant, "opcua")
    stop(plant, rest, face)
    rest.post(SPEED, value=220).expect(202)
    hub.process.kill()
    plant.start(shifted=True)
    hub.start()
    eventually(lambda: rest.outbox()["waiting"] == 0)
    assert speeds(plant) == (220, -1)
    face.reach("connected")
    with Scada(face.url) as scada:
        scada.node("/2/Speed").write_value(221.0)
    assert speeds(plant) == (221, -1)


def test_a_namespace_that_is_gone_is_refused_by_its_uri(hub):
    with Plant(shifted=True) as plant:
        rest = hub.session(plant)
        restart(plant, rest, shifted=False)
        rest.post(SPEED, value=5).expect(404, OTHER)
        rest.get(SPEED).expect(404, OTHER)
        assert rest.value("/3/Speed/13") == plant.value("Speed") == 21.5


def test_a_watch_follows_a_namespace_that_the_server_loads_late(hub, plant):
    plant.ask("add_namespace", "urn:late")
    rest = hub.session(plant)
    with rest.watch("/2/NodeId/13") as changes:
        restart(plant, rest, shifted=True)
        changes.until(lambda change: change["status"] != "Good")
        changes.until(lambda change: change["status"] == "Good")
        plant.ask("add_namespace", "urn:late")
        eventually(lambda: rest.get("/3/Absent/13").json["detail"].count("urn:late") == 0)
        rest.write("/2/NodeId/13", "ns=3;s=Late")
        assert plant.value("NodeId", 3) == ua.NodeId("Late", 4)
        changes.until(lambda change: change["value"] == "ns=3;s=Late")


def test_a_session_can_state_its_numbers(hub):
    with Plant(shifted=True) as plant:
        rest = hub.session(plant.settings(namespaces={"2": PLANT_URI, "7": OTHER}))
        rest.write(SPEED, 5)
        assert rest.read("/7/Speed")["path"] == "/7/Speed"
        assert speeds(plant) == (5, -1)
        spec = {"consumer": {"protocol": "http"}, "provider": plant.settings(namespaces={"0": OTHER})}
        hub.post("/sessions", value=spec).expect(400, "namespaces")


def test_a_hub_that_joins_later_has_the_sessions_numbers(tmp_path, plant):
    with Nats(tmp_path) as nats, Hub(tmp_path / "a", NATS=nats.url) as first:
        rest = first.session(plant)
        restart(plant, rest, shifted=True)
        with Hub(tmp_path / "b", NATS=nats.url) as second:
            eventually(lambda: second.get(f"/sessions/{rest.id}").json.get("state") == "connected")
            Client(f"{second.url}/s/{rest.id}").write(SPEED, 5)
        assert speeds(plant) == (5, -1)


def test_a_structure_that_changes_is_learned_again(hub, plant):
    plant.ask("define_recipe", {"Speed": 10, "Heat": 200})
    rest = hub.session(plant)
    with rest.watch("/2/Recipe/13") as changes:
        assert changes.next()["value"] == {"Speed": 10, "Heat": 200}
        plant.ask("define_recipe", {"Heat": 201, "Speed": 11})
        assert changes.next()["value"] == rest.value("/2/Recipe/13") == {"Speed": 11, "Heat": 201}
    plant.ask("define_recipe", {"Speed": 11, "Heat": 201})
    rest.write("/2/Recipe/13", {"Heat": 202, "Speed": 12})
    assert plant.ask("recipe") == [12, 202]


def test_a_unit_and_arguments_are_as_they_are_now(hub, plant):
    rest, pack = hub.session(plant), [{"n": "temperature", "u": "Cel", "v": 20}]
    call = {"call": {"arguments": {"steps": 1, "gain": 2, "curve": []}}}
    rest.post("/2/Bearing", value=pack, content_type="application/senml+json").expect(204)
    assert rest.post("/2/Tune", value=call).json["outputs"][0].startswith("Int32=1 Float=2")
    plant.ask("use_fahrenheit")
    plant.ask("swap_arguments")
    rest.post("/2/Bearing", value=pack, content_type="application/senml+json").expect(400, "Cel")
    assert rest.post("/2/Tune", value=call).json["outputs"][0].startswith("Int32=2 Float=1")


def test_a_unit_that_is_added_counts_at_once(hub, plant):
    rest, pack = hub.session(plant), [{"n": "Speed", "u": "Cel", "v": 20}]
    rest.post("/2/Pump", value=pack, content_type="application/senml+json").expect(204)
    plant.ask("add_unit", "Speed")
    rest.post("/2/Pump", value=pack, content_type="application/senml+json").expect(400, "Cel")


def test_a_type_that_could_not_be_learned_is_asked_for_again(hub, plant):
    plant.ask("define_recipe", {"Speed": 10})
    rest = hub.session(plant)
    plant.quirks(refuses={"Browse": "BadInternalError"})
    rest.get("/2/Recipe/13")
    plant.quirks()
    assert rest.value("/2/Recipe/13") == {"Speed": 10}


def test_a_unit_that_cannot_be_looked_up_is_not_taken_as_right(hub, plant):
    rest, wrong = hub.session(plant), [{"n": "temperature", "u": "Pa", "v": 20}]
    plant.quirks(lacks=["TranslateBrowsePathsToNodeIds"])
    rest.post("/2/Bearing", value=wrong, content_type="application/senml+json").expect(400, "Pa")
    plant.quirks(lacks=["TranslateBrowsePathsToNodeIds", "Browse"])
    assert rest.post("/2/Bearing", value=wrong, content_type="application/senml+json").status >= 400
    assert plant.writes() == []

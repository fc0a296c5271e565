"""Any session's nodes through the management API."""

import re

import pytest

from harness.hub import Client, Hub
from harness.nats import Nats
from harness.process import eventually, free_port

PLANT = {"admin": True}


def nodes_of(session):
    return Client(f"{session.hub.url}/sessions/{session.id}/nodes", session.hub.headers)


@pytest.mark.parametrize("face", ["http", "coap", "opcua", "mqtt"])
def test_browses_reads_writes_and_watches_whatever_the_face(hub, plant, broker, face):
    consumer = broker.face(prefix="plant") if face == "mqtt" else face
    nodes = nodes_of(hub.session(plant, consumer, token="own"))
    assert nodes.read("") == nodes.read("/")
    assert "/2/Speed" in [own["path"] for own in nodes.read("/2/Pump")["references"]]
    nodes.write("/2/Int16/13", 1)
    with nodes.watch("/2/Int16/13") as events:
        assert events.next()["value"] == 1
        nodes.write("/2/Int16/13", len(face))
        assert events.next()["value"] == len(face) == plant.value("Int16")
    nodes.get("/2/Absent/13").expect(404, "BadNodeIdUnknown")


def test_answers_as_an_http_face_does(hub, plant, rest):
    nodes = nodes_of(rest)
    for path in (
        "/2/Awkward",
        "/2/Samples?limit=2",
        "/2/100%25%20of%20it",
        "/2/a%3Bb:c%2Fd",
        "/2/%zz",
        "/2/Pump?x",
    ):
        assert nodes.get(path).body == rest.get(path).body, path
    assert nodes.get("/2/Serial/13", accept="text/plain").body == b"P-1"
    assert (
        f"</sessions/{rest.id}/nodes/2/Speed>"
        in nodes.get("/2/Pump", accept="application/link-format").body.decode()
    )
    call = {"call": {"arguments": [2, 1, [1]]}}
    assert nodes.post("/2/Tune", value=call).expect(200).json["outputs"][1] == "4"
    made = nodes.put("/2/Made", value={"node": {"parent": "/0/85", "nodeclass": 1}}).expect(201)
    hub.delete(made.headers["Location"]).expect(204)
    hub.get("/sessions/absent/nodes/").expect(404, "no session")
    hub.get(f"/sessions/{rest.id}/nodesX").expect(404)
    nodes.get("/", headers={"Origin": "http://other.example"}).expect(403, "origin")


def test_no_token_reaches_the_device(tmp_path, web):
    with Hub(tmp_path, TOKEN="manager") as hub:
        assert nodes_of(hub.session(web, token="own")).read("/temp?token=own&a=%2f") == 21.5
        [seen] = web.ask("journal")
        assert seen["target"] == "/api/temp?a=%2f" and "authorization" not in seen["headers"]


def test_the_sessions_limits_outbox_and_audit_hold(tmp_path, plant):
    with Hub(tmp_path, AUDIT_WRITES="true") as hub:
        nodes = nodes_of(hub.session(plant, "coap", maxRate=1))
        eventually(lambda: nodes.get("/2/Speed/13").status == 429)
        nodes = nodes_of(hub.session(plant, token="own", tokenExpires="2020-01-01T00:00:00Z"))
        nodes.get("/").expect(403, "expired")
        away = {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}/"}
        session = hub.session(away, "coap", state="down", outbox={})
        nodes_of(session).post("/2/Speed/13", value=1).expect(202)
        assert session.outbox()["waiting"] == 1
        eventually(lambda: re.search(f"{session.id}.*/2/Speed/13.*accepted", hub.process.log()))
        with nodes_of(watched := hub.session(plant, "coap")).watch("/2/Speed/13") as events:
            events.next()
            watched.end()
            assert "deleted" in events.raw()[1]


def test_an_opc_ua_faces_users_do_not_bind_the_operator(hub, plant):
    users = [{"name": "ann", "password": "secret", "roles": ["Observer"]}]
    nodes_of(hub.session(plant, {"protocol": "opcua", "users": users})).write("/2/Int32/13", 9)
    assert plant.value("Int32") == 9


def test_a_hub_that_does_not_run_the_session_passes_requests_on(tmp_path, plant):
    with Nats(tmp_path) as nats, Hub(tmp_path / "a", NATS=nats.url) as owner:
        eventually(lambda: owner.metric("spokewise_owner"))
        with Hub(tmp_path / "b", NATS=nats.url) as other:
            session = other.session(plant, "opcua", token="own", allow=["/2/Byte"])
            nodes = nodes_of(session)
            with nodes.watch("/2/Byte/13/$plain") as events:
                assert events.next() == 0
                nodes.write("/2/Byte/13", 4)
                assert events.next() == 4 == plant.value("Byte")
            nodes.get("/2/Speed/13").expect(403, "outside")
            assert list(other.read(f"/sessions/{session.id}/td")["properties"]) == ["Byte"]

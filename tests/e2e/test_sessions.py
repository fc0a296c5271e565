"""The session API, and sessions over restarts."""

import json
import os
import socket
import time
from urllib.parse import urlsplit

import pytest
from aiocoap import CONTENT, GET, NOT_FOUND

from harness.coap import ask
from harness.hub import Hub, Session
from harness.process import eventually, free_port

OWN_PORTS = [
    ({"protocol": "http", "listen": "127.0.0.1:0"}, socket.SOCK_STREAM),
    ({"protocol": "coap", "listen": "127.0.0.1:0"}, socket.SOCK_DGRAM),
]


def spec(plant, **changes):
    return {"consumer": {"protocol": "http"}, "provider": plant.settings()} | changes


def serves(session):
    if session.url.startswith("coap"):
        return ask(GET, f"{session.url}/2/Speed/13").code == CONTENT
    return session.get("/2/Speed/13").status == 200


def occupy(port, kind):
    holder = socket.socket(type=kind)
    if kind == socket.SOCK_STREAM:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", port))
    if kind == socket.SOCK_STREAM:
        holder.listen()
    return holder


def test_a_session_is_created_shown_listed_and_deleted(hub, plant):
    answer = hub.post(
        "/sessions", json.dumps(spec(plant)), content_type="application/x-www-form-urlencoded"
    ).expect(201)
    created, location = answer.json, answer.headers["Location"]
    assert location == f"/sessions/{created['id']}" and created["endpoint"] == f"{hub.url}/s/{created['id']}"
    assert (spec(plant) | {"state": "connected"}).items() <= created.items()
    assert hub.read("/sessions") == [hub.read(location)] == [created]

    hub.delete(location).expect(204)
    for gone in (hub.get(location), hub.delete(location), hub.get(f"/s/{created['id']}/2/Speed/13")):
        gone.expect(404, created["id"])
    assert ask(GET, f"coap://127.0.0.1:{hub.coap_port}/s/{created['id']}/0/85").code == NOT_FOUND


def test_an_unreachable_provider_still_gives_a_session(hub, plant):
    created = hub.post(
        "/sessions", value=spec(plant, provider=plant.settings(url=f"opc.tcp://127.0.0.1:{free_port()}"))
    )
    assert created.expect(201).json["state"] == "down" and "refused" in created.json["lastError"]


def test_put_is_idempotent_and_a_refused_replacement_leaves_the_old_session(hub, plant):
    own = spec(plant, consumer=OWN_PORTS[0][0])
    first = hub.put("/sessions/line-1", value=own).expect(201).json
    assert hub.put("/sessions/line-1", value=own).expect(200).json == first
    hub.post("/sessions", value=own | {"id": "line-1"}).expect(409, "exists")

    replaced = hub.put("/sessions/line-1", value=own | {"readOnly": True}).expect(200).json
    assert replaced == first | {"readOnly": True}
    hub.put("/sessions/line-1", value=spec(plant, consumer={"protocol": "http", "port": 1})).expect(
        400, "port"
    )
    assert hub.read("/sessions") == [replaced]
    assert serves(Session(hub, replaced))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"readonly": True}, "readonly"),
        ({"consumer": {"protocol": "coap", "lsten": "x"}}, "lsten"),
        ({"consumer": {"protocol": "coap", "listen": "nowhere"}}, "listen"),
        ({"consumer": {"protocol": "gopher"}}, "gopher"),
        ({"consumer": "coap"}, "consumer"),
        ({"consumer": {}}, "protocol"),
        ({"provider": {"protocol": "opcua"}}, "url"),
        ({"provider": {"protocol": "opcua", "url": "http://127.0.0.1/"}}, "opc.tcp://"),
        ({"provider": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:99999/"}}, "port"),
        ({"provider": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:1/", "secure": 1}}, "secure"),
        ({"idleTimeout": "soon"}, "idleTimeout"),
        ({"idleTimeout": "0s"}, "above zero"),
        ({"readOnly": "yes"}, "readOnly"),
        ({"allow": "/2"}, "allow"),
        ({"allow": [""]}, "empty"),
        ({"id": "../x"}, "the id"),
    ],
)
def test_a_bad_session_is_refused_by_name(hub, plant, change, cause):
    hub.post("/sessions", value=spec(plant) | change).expect(400, cause)
    assert hub.read("/sessions") == []


def test_a_bad_request_leaves_the_hub_serving(tmp_path, plant):
    with Hub(tmp_path, MAX_BODY=1000, MAX_SESSIONS=1) as hub:
        rest = hub.session(plant)
        hub.post("/sessions", "{").expect(400, "malformed JSON")
        hub.post("/sessions", '{"readOnly": true, "readOnly": false}').expect(400, "twice")
        hub.post("/sessions", "[]").expect(400, "an object")
        hub.post("/sessions", "<a/>", content_type="application/xml").expect(415, "JSON")
        hub.post("/sessions", " " * 1001).expect(413, "1000 bytes")
        hub.post("/sessions", value=spec(plant)).expect(429, "maxSessions")
        assert hub.delete("/sessions").expect(405).headers["Allow"] == "GET, POST"
        hub.get("/nowhere").expect(404, "/nowhere")
        rest.post("/2/String/13", "x" * 1001).expect(413, "1000 bytes")
        rest.post("/2/String/13", iter([b"x" * 600] * 2)).expect(413)
        rest.post("/2/String/13", "x", headers={"Content-Encoding": "gzip"}).expect(415, "gzip")
        for raw in (
            b"\x00\xff nonsense\r\n\r\n",
            f"POST /s/{rest.id}/2/String/13 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\ncut".encode(),
        ):
            with socket.create_connection(("127.0.0.1", urlsplit(hub.url).port)) as client:
                client.sendall(raw)
                client.shutdown(socket.SHUT_WR)
                assert client.recv(100)[:12] in (b"HTTP/1.1 400", b"")
        assert plant.writes() == [] and serves(rest)


@pytest.mark.parametrize(("consumer", "kind"), OWN_PORTS)
def test_a_port_in_use_is_refused(hub, plant, consumer, kind):
    with occupy(port := free_port(), kind):
        listen = f"127.0.0.1:{port}"
        hub.post("/sessions", value=spec(plant, consumer=consumer | {"listen": listen})).expect(
            409, listen, "in use"
        )
    assert hub.read("/sessions") == []


def test_deleting_frees_the_port_the_tasks_and_the_connection(hub, plant):
    def footprint():
        process = f"/proc/{hub.process.child.pid}"
        return hub.metric("spokewise_tasks"), len(os.listdir(f"{process}/fd"))

    eventually(lambda: plant.census()["sessions"] == 0)
    before = footprint()
    for consumer, kind in OWN_PORTS * 3:
        session = hub.session(plant, consumer)
        assert serves(session)
        session.end()
        occupy(urlsplit(session.url).port, kind).close()
        assert plant.census()["sessions"] == 0
    eventually(lambda: all(now <= then for now, then in zip(footprint(), before, strict=True)))


def test_sessions_are_back_after_kill_9_with_the_same_endpoints(hub, plant):
    sessions = [hub.session(plant, consumer) for consumer in ("http", "coap", *(own for own, _ in OWN_PORTS))]
    guarded = hub.session(plant, readOnly=True, allow=["/2/Speed"], token="t0ken", idleTimeout="1h")
    hub.session(plant).end()
    before = hub.read("/sessions")
    hub.restart()
    assert all(map(serves, sessions)) and hub.read("/sessions") == before
    guarded.get("/2/Speed/13").expect(401)
    guarded.post("/2/Speed/13?token=t0ken", value=1).expect(403, "read-only")


def test_a_session_whose_port_is_taken_during_a_restart_waits_for_it(hub, plant):
    session = hub.session(plant, {"protocol": "coap", "listen": f"127.0.0.1:{(port := free_port())}"})
    hub.process.kill()
    with occupy(port, socket.SOCK_DGRAM):
        hub.start()
        assert "in use" in session.reach("down")["lastError"]
    session.reach("connected")
    assert serves(session)


def test_an_idle_session_expires_and_a_used_or_watched_one_does_not(hub, plant):
    used, watched = (hub.session(plant, idleTimeout="4s") for _ in range(2))
    with watched.watch("/2/Speed/13"):
        idle = hub.session(plant, idleTimeout="4s")
        eventually(lambda: serves(used) and hub.get(f"/sessions/{idle.id}").status == 404)
        time.sleep(0.5)
        assert {shown["id"] for shown in hub.read("/sessions")} == {used.id, watched.id}
    eventually(lambda: hub.read("/sessions") == [] and plant.census()["sessions"] == 0)
    hub.restart()
    assert hub.read("/sessions") == []


def test_health_metrics_and_logs(hub, rest):
    assert hub.read("/healthz") == hub.read("/readyz") == {"status": "ok"}
    rest.get("/2/Speed/13")
    rest.get("/2/Absent/13")
    series = 'spokewise_requests_total{consumer="http",operation="read",outcome="%s",provider="opcua"}'
    assert (hub.metric(series % "ok"), hub.metric(series % "notFound")) == (1, 1)
    assert hub.metric('spokewise_sessions{state="connected"}') == 1
    assert hub.metric("spokewise_request_duration_seconds_count") == 2
    lines = [json.loads(line) for line in hub.process.log().splitlines()]
    assert any(line["message"] == "session created" and line["session"] == rest.id for line in lines)

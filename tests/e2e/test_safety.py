"""Safe by default, and the rules of a session."""

from urllib.parse import quote

import pytest
from aiocoap import CONTENT, FORBIDDEN, GET, POST, UNAUTHORIZED

from harness.coap import ask
from harness.hub import Client, Hub, run
from harness.opcua import PLANT_URI
from harness.process import free_port

PLANT = {"admin": True}
URI = quote(PLANT_URI, safe="")
CHANGES = [
    ("POST", "/2/Speed/13", 1),
    ("PUT", "/2/Speed/13", 1),
    ("POST", "/2/Bearing", [{"n": "rotation", "v": 1}]),
    ("PUT", "/2/New", {"node": {"parent": "/0/85", "nodeclass": 1}}),
    ("POST", "/2/Bearing", {"addReference": {"type": "/0/35", "target": "/2/Speed"}}),
    ("POST", "/2/Jam", {"call": {}}),
    ("DELETE", "/2/Speed", None),
]


@pytest.mark.parametrize("flag", ["--listen", "--coap-listen"])
def test_the_hub_does_not_leave_loopback_without_a_token(tmp_path, flag):
    done = run("serve", flag, "0.0.0.0:0", DATA_DIR=tmp_path, LISTEN="127.0.0.1:0", COAP_LISTEN="127.0.0.1:0")
    assert done.returncode == 1 and "SPOKEWISE_TOKEN" in done.stderr


@pytest.mark.parametrize("protocol", ["http", "coap"])
def test_nor_does_a_session(hub, plant, protocol):
    consumer = {"protocol": protocol, "listen": "0.0.0.0:0"}
    hub.post("/sessions", value={"consumer": consumer, "provider": plant.settings()}).expect(
        403, "beyond loopback"
    )


def test_the_management_token_guards_all_but_health(tmp_path, plant):
    with Hub(tmp_path, TOKEN="0123") as hub:
        session = hub.session(plant)
        routes = [("GET", path) for path in ("/sessions", "/metrics", "/certificates", "/certificates/own")]
        routes += [(method, f"/sessions/{session.id}") for method in ("GET", "PUT", "DELETE")]
        routes += [("POST", "/sessions"), ("POST", "/certificates/a/trust"), ("DELETE", "/certificates/a")]
        for headers in ({}, {"Authorization": "Bearer 123"}, {"Authorization": "Basic 0123"}):
            for method, path in routes:
                assert (
                    Client(hub.url, headers).send(method, path).expect(401).headers["WWW-Authenticate"]
                    == "Bearer"
                )
        assert Client(hub.url).get("/healthz").status == Client(hub.url).get("/readyz").status == 200
        assert session.show()["state"] == "connected"


def test_the_allow_list_bounds_the_providers(tmp_path, plant):
    with Hub(tmp_path, ALLOW_PROVIDERS=f"127.0.0.1:{plant.port}") as hub:
        assert hub.session(plant).value("/2/Speed/13") == 21.5
        other = f"127.0.0.1:{free_port()}"
        for spec in (
            {"consumer": {"protocol": "http"}, "provider": plant.settings(url=f"opc.tcp://{other}")},
            {"consumer": {"protocol": "mqtt", "broker": f"mqtt://{other}"}, "provider": plant.settings()},
        ):
            hub.post("/sessions", value=spec).expect(403, other, "allowProviders")


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
    ],
)
def test_a_page_from_another_origin_can_neither_drive_nor_read(hub, rest, plant, headers):
    own_port = hub.session(plant, {"protocol": "http", "listen": "127.0.0.1:0"})
    spec = {"consumer": {"protocol": "http"}, "provider": plant.settings()}
    upgrade = {
        "Upgrade": "websocket",
        "Connection": "Upgrade",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "a" * 22 + "==",
    }
    answers = [
        hub.post("/sessions", value=spec, content_type="text/plain", headers=headers),
        hub.get("/sessions", headers=headers),
    ]
    for session in (rest, own_port):
        answers += [session.post("/2/Speed/13", "1", content_type="text/plain", headers=headers)]
        answers += [session.send(method, "/2/Speed/13", headers=headers) for method in ("GET", "OPTIONS")]
        answers += [session.get("/2/Speed/13", headers=headers | upgrade)]
    assert all("Access-Control-Allow-Origin" not in answer.expect(403).headers for answer in answers)
    assert plant.writes() == [] and len(hub.read("/sessions")) == 2
    hub.get("/sessions", headers={"Origin": hub.url, "Sec-Fetch-Site": "same-origin"}).expect(200)


def test_a_read_only_session_changes_nothing(hub, plant):
    session = hub.session(plant, readOnly=True)
    for method, path, value in CHANGES:
        session.send(method, path, value=value).expect(403, "read-only")
    batch = session.post("/$batch", value={"write": [{"path": "/2/Speed/13", "value": 1}]})
    assert batch.json["results"][0]["error"]["status"] == 403
    assert ask(POST, f"{hub.session(plant, 'coap', readOnly=True).url}/2/Speed/13", "1").code == FORBIDDEN
    assert plant.writes() == []
    assert (
        session.post("/$batch", value={"read": ["/2/Speed/13"]}).json["results"][0]["value"]
        == plant.value("Speed")
        == 21.5
    )


def test_allow_holds_however_a_path_is_spelt(hub, plant):
    session = hub.session(plant, allow=["/2/Int16", f"/{URI}/Double/value", "/2/Bearing", "/2/New", "/2/Jam"])
    for path in (
        "/2/Int16/13",
        "/2/s=Int16/value",
        f"/{URI}/Int16/13",
        "/Objects/Samples/Int16/13",
        "/2/Double/13",
    ):
        session.write(path, 3)
    session.post("/2/Bearing", value=[{"n": "rotation", "v": 3}]).expect(204)
    assert len(plant.writes()) == 6

    outside = [
        "/2/Int16s/13",
        "/2/Speed/13",
        "/2/Int16%2F../13",
        "/Objects/Line1/Pump/Speed/13",
        "/2/Double/4",
        "/2/Absent/13",
    ]
    for path in outside:
        session.post(path, value=[1]).expect(403, "outside")
        session.get(path).expect(403)
        session.get(path, accept="text/event-stream").expect(403)
    session.get("/").expect(403)
    session.post("/2/Int16/../Speed/13", value=1).expect(400)
    for method, path, value in [*CHANGES[3:5], ("POST", "/2/Jam", {"call": {"object": "/2/Pump"}})]:
        session.send(method, path, value=value).expect(403, "outside")
    assert (
        session.post("/$batch", value={"read": ["/2/Speed/13"]}).json["results"][0]["error"]["status"] == 403
    )
    assert plant.writes() == []
    hub.session(plant, allow=[]).get("/2/Speed/13").expect(403)


def test_a_sessions_token_is_needed_and_no_secret_is_ever_shown(tmp_path, plant):
    secrets = ["s3ssion-t0ken", "m4nagement-t0ken", "pa55word"]
    with Hub(tmp_path, TOKEN=secrets[1], LOG_LEVEL="debug") as hub:
        rest, coap = (hub.session(plant, face, token=secrets[0]) for face in ("http", "coap"))
        answers = [
            rest.get("/2/Speed/13", headers={"Authorization": f"Bearer {secret}"}) for secret in secrets
        ]
        answers += [
            rest.get(f"/2/Absent?token={secrets[0]}"),
            rest.get("/2/Speed/13", accept="text/event-stream"),
        ]
        assert [answer.status for answer in answers] == [200, 401, 401, 404, 401]
        assert [ask(GET, f"{coap.url}/2/Speed/13?token={secret}").code for secret in secrets[:2]] == [
            CONTENT,
            UNAUTHORIZED,
        ]

        hub.session(plant.settings(username="operator", password=secrets[2], securityMode="None"))
        for provider in (
            plant.settings(url=f"opc.tcp://me:{secrets[2]}@127.0.0.1:1"),
            plant.settings(username="a", password=[secrets[2]]),
        ):
            answers += [
                hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": provider}).expect(
                    400
                )
            ]
        answers += [hub.get(path) for path in ("/sessions", "/metrics")]
        shown = hub.process.log() + "".join(answer.body.decode() for answer in answers)
        assert "operator" in shown and not [secret for secret in secrets if secret in shown]

"""One table of who and what must be refused, over every route and every face."""

import itertools
import json
import re
import ssl
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from aiocoap import DELETE, GET, POST, PUT
from asyncua import ua

from harness.certificates import Identity
from harness.coap import Socket
from harness.dtdl import Azure
from harness.hub import Client, Hub
from harness.mqtt import Listener
from harness.opcua import PLANT_URI
from harness.process import eventually
from harness.scada import Scada, status_of

PLANT = {"admin": True}
OPEN_ROUTES = {"/healthz", "/readyz", "/openapi.json"}
PAST = "2020-01-01T00:00:00Z"
ALLOW = ["/2/Int16", "/2/Bearing", "/2/New", "/2/Jam"]
SPELLINGS = [
    "/2/Speed/13",
    "/2/Speed/value",
    "/2/s=Speed/13",
    "/2/%53peed/13",
    f"/{quote(PLANT_URI, safe='')}/Speed/13",
    "/Objects/Line1/Pump/Speed/13",
    "/2/Int16%2F..%2FSpeed/13",
    "/2/Int16s/13",
]
IN_BODIES = [
    ("PUT", "/2/New", {"node": {"parent": "/0/85", "nodeclass": 1}}),
    ("POST", "/2/Bearing", {"addReference": {"type": "/0/35", "target": "/2/Speed"}}),
    ("POST", "/2/Jam", {"call": {"object": "/2/Pump"}}),
]
READS = [("GET", "/2/Speed/13", None), ("GET", "/", None), ("GET", "/2/Speed/$browse", None)]
CHANGES = [("POST", "/2/Speed/13", 1), ("PUT", "/2/Speed/13", 1), ("DELETE", "/2/Speed", None), *IN_BODIES]
OUTSIDE = [(method, path, value) for path in SPELLINGS for method, value in (("GET", None), ("POST", 1))]
# The session's rules, the token that is shown, the requests, and the status of each.
TABLE = {
    "no token": ({}, None, READS + CHANGES, 401),
    "a wrong one": ({}, "righ", READS + CHANGES, 401),
    "another session's": ({}, "other", READS + CHANGES, 401),
    "the management token": ({}, "manager", READS + CHANGES, 401),
    "an expired one": ({"tokenExpires": PAST}, "right", READS + CHANGES, 401),
    "read-only": ({"readOnly": True}, "right", CHANGES, 403),
    "outside allow": ({"allow": ALLOW}, "right", OUTSIDE + IN_BODIES, 403),
    "the right one": ({}, "right", READS, 200),
}


def over_http(session, method, path, body, token, **_):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    status = session.send(method, path, body, content_type="application/json", headers=headers).status
    if method == "GET" and status != 200:
        assert session.get(path, accept="text/event-stream", headers=headers).status == status
    return status


def over_coap(session, method, path, body, token, **_):
    code = {"GET": GET, "POST": POST, "PUT": PUT, "DELETE": DELETE}[method]
    options = {"uri_query": [f"token={token}"] if token else []} | ({"content_format": 50} if body else {})
    with Socket(session.url) as sensor:
        message = sensor.build(code, path.rstrip("/"), body.encode(), mid=next(MESSAGE_IDS), **options)
        answer = sensor.exchange(message)
    return 200 if answer.code.is_successful() else int(answer.code.dotted.replace(".", ""))


def over_mqtt(session, method, path, body, token, *, replies):
    properties = {"UserProperty": ("token", token)} if token else {}
    replies.publish(
        f"{session.id}/{method.lower()}{path.rstrip('/')}", body, ResponseTopic="mine", **properties
    )
    return int(dict(replies.next().properties.UserProperty)["status"])


MESSAGE_IDS = itertools.count(1)


@pytest.fixture
def hub(tmp_path, plant):
    with Hub(tmp_path / "hub", TOKEN="manager") as started:
        started.session(plant, token="other")
        yield started
    changes = ("Write", "Call", "AddNodes", "DeleteNodes", "AddReferences")
    assert [own for own in plant.ask("journal") if own["service"] in changes] == []


@pytest.mark.parametrize("face", ["http", "http port", "coap", "coap port", "mqtt"])
def test_faces_that_take_paths(hub, plant, broker, face):
    protocol, _, own_port = face.partition(" ")
    send = {"http": over_http, "coap": over_coap, "mqtt": over_mqtt}[protocol]
    with Listener(broker, "mine") as replies:
        for number, (case, (rules, token, requests, status)) in enumerate(TABLE.items()):
            consumer = {"protocol": protocol} | ({"listen": "127.0.0.1:0"} if own_port else {})
            consumer = broker.face(prefix=f"s{number}") if protocol == "mqtt" else consumer
            session = hub.session(plant, consumer, id=f"s{number}", token="right", **rules)
            for method, path, value in requests:
                body = "" if value is None else json.dumps(value)
                assert send(session, method, path, body, token, replies=replies) == status, (
                    case,
                    method,
                    path,
                )
            if status != 200:
                # A batch reports each part by itself, so the device's journal is the judge.
                batch = {"write": [{"path": path, "value": 1} for path in SPELLINGS]}
                send(session, "POST", "/$batch", json.dumps(batch), token, replies=replies)


def test_the_nodes_route_takes_the_management_token_alone(hub, plant):
    cases = [({}, token, READS + CHANGES, 401) for token in (None, "right", "manage")]
    cases += [(rules, "manager", *rest) for rules, token, *rest in TABLE.values() if token == "right"]
    for rules, token, requests, status in cases:
        nodes = Client(f"{hub.url}/sessions/{hub.session(plant, 'coap', token='right', **rules).id}/nodes")
        # The management token is not at fault if the session has expired.
        expected = 403 if "tokenExpires" in rules else status
        for method, path, value in requests:
            body = "" if value is None else json.dumps(value)
            assert over_http(nodes, method, path, body, token) == expected, (rules, token, method, path)
    nodes.get("/?token=manager").expect(401)


def test_the_opc_ua_face(hub, plant, tmp_path):
    def session(**rules):
        return hub.session(plant, {"protocol": "opcua", "unsecured": False}, token="right", **rules)

    known, stranger = (Identity(tmp_path, name, uri=f"urn:{name}") for name in ("known", "stranger"))

    def attempt(url, token, work, identity=known):
        def connected():
            security = ("Basic256Sha256", "SignAndEncrypt", identity)
            with Scada(url, user=token and ("anyone", token), security=security) as scada:
                work(scada.node("/2/Speed"))

        return status_of(connected)

    def write(node):
        node.write_value(ua.Variant(1.0))

    def read(node):
        node.read_value()

    url = session().url
    assert attempt(url, "right", read) != "Good"
    hub.post(f"/certificates/{known.thumbprint}/trust").expect(204)
    assert attempt(url, "right", read) == "Good"
    assert attempt(url, "right", write, stranger) in ("BadSecurityChecksFailed", "BadCertificateUntrusted")
    for token in (None, "righ", "other", "manager"):
        assert attempt(url, token, write).startswith(("BadIdentityToken", "BadUserAccessDenied"))
    assert attempt(session(readOnly=True).url, "right", write) in ("BadNotWritable", "BadUserAccessDenied")
    for rules in ({"tokenExpires": PAST}, {"allow": ALLOW}):
        url = session(**rules).url
        assert attempt(url, "right", read) == attempt(url, "right", write) == "BadUserAccessDenied"


@pytest.mark.parametrize(
    "rules", [{"readOnly": True}, {"allow": ALLOW}, {"token": "a", "tokenExpires": PAST}]
)
def test_faces_that_keep_a_copy_elsewhere(hub, plant, cse, rules):
    """Who may write to the copy is for the CSE or Azure to say. The session's rules still hold."""
    publish = ["/2/Speed/13"]
    with Azure() as azure:
        sides = [
            cse.settings(originator="Cface", publish=publish),
            azure.settings(publish=publish, prefix="face"),
        ]
        sessions = [hub.session(plant, side, state=None, **rules) for side in sides]
        if "readOnly" not in rules:
            cause = "outside" if "allow" in rules else "expired"
            for session in sessions:
                eventually(lambda own=session: cause in str(own.show()))
            assert not cse.send("GET", "cse-in?fu=1&ty=4")[1].get("m2m:uril")
            return
        container = "cse-in/Cface/2.Speed.13"
        eventually(lambda: cse.send("GET", f"{container}/la")[0] == 2000)
        cse.register("Cphone")
        assert cse.create(container, "cin", origin="Cphone", con="1", cnf="text/plain:0")[0] == 4103
        [name] = eventually(lambda: [key for key, own in azure.twin("face").items() if own == 21.5])
        azure.set("face", name, 1)
        eventually(lambda: azure.twin("face")[name] == 21.5)


def test_every_route_of_the_management_api(tmp_path, pki, plant):
    files = {
        "TLS_CERTIFICATE": pki.server.pem,
        "TLS_KEY": pki.server.key_file,
        "TLS_CLIENT_CA": pki.authority.pem,
    }
    with Hub(tmp_path, tls=pki.authority.trusted_by(pki.client), TOKEN="manager", **files) as hub:
        session = hub.session(plant, token="own")
        paths = hub.read("/openapi.json")["paths"]
        routes = [
            (method.upper(), re.sub(r"\{\w+}", session.id, path))
            for path in paths.keys() - OPEN_ROUTES
            for method in paths[path]
            if not path.startswith("/s/") and method not in ("parameters", "description")
        ]
        assert len(routes) > 12
        for method, path in routes:
            for token in ("", "manage", "own"):
                answer = Client(hub.url, {"Authorization": f"Bearer {token}"}, hub.tls).send(method, path)
                # A bridge has a token of its own, and this session is no bridge.
                assert answer.status == (400 if "/dynamic/" in path else 401), path
            answer = Client(hub.url, hub.headers, pki.authority.trusted_by()).send(method, path)
            assert answer.status == 401 and b"certificate" in answer.body, path
            with pytest.raises((ssl.SSLError, ConnectionError)):
                Client(hub.url, hub.headers, pki.authority.trusted_by(pki.stranger)).send(method, path)
        assert session.show()["state"] == "connected"


def test_a_stream_ends_when_its_token_expires(hub, plant):
    hub.session(plant)
    soon = (datetime.now(UTC) + timedelta(seconds=8)).isoformat()
    with hub.session(plant, token="right", tokenExpires=soon).watch("/2/Speed/13?token=right") as events:
        assert events.next()["value"] == 21.5
        assert "expired" in events.raw()[1]

"""Local clouds with mutual TLS: Arrowhead 4's secure mode, and Arrowhead 5's certificate policy."""

import base64
import json
import subprocess

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from websockets.sync.client import connect

from harness.arrowhead import ALLOWED, Authority, member, refused, send, standing
from harness.arrowhead4 import Application, Core4
from harness.arrowhead5 import SERVICE, Core5, Thermometry, interface
from harness.devices import Web
from harness.hub import run
from harness.mqtt import Broker
from harness.process import Process, eventually, free_port

ABORT = "/interface/translator/bridge/mgmt/abort-bridge/0b0e6a52-5c1d-4c57-9a53-3f0f4f1d7a10"
ROOM = {"get-temp": {"method": "GET", "path": "/temp"}}


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("cloud"))


def files(authority, own):
    """As Arrowhead hands them out."""
    return {
        "TLS_CERTIFICATE": own.pkcs12("123456"),
        "TLS_PASSWORD": "123456",
        "TLS_CLIENT_CA": authority.own.pem,
    }


def secured(folder, authority, own, table, **more):
    return member(
        folder, table, tls=authority.client("sysop", "op"), TOKEN="operator", **files(authority, own) | more
    )


def public_key(own):
    return base64.b64encode(
        own.key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    ).decode()


def over_dtls(authority, own, *arguments):
    command = [
        "coap-client-openssl",
        "-B",
        30,
        "-c",
        own.pem,
        "-j",
        own.key_file,
        "-C",
        authority.own.pem,
        *arguments,
    ]
    return subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=60
    ).stdout.strip()


def hub_to(web, protocol):
    return {"in": {"protocol": protocol}, "out": {"ip": "127.0.0.1", "port": web.port, "protocol": "HTTP"}}


def test_version_4_serves_its_own_cloud_only_and_its_hubs_have_tls(tmp_path, authority, web):
    own, panel = authority.issue("translator"), authority.issue("panel")
    as_panel = authority.own.trusted_by(panel)
    with Core4(authority.server("serviceregistry")) as core:
        with secured(tmp_path, authority, own, core.settings(identity="certificate")) as hub:
            standing(hub)
            (entry,) = core.entries.values()
            assert (entry["secure"], entry["interfaces"][0]["interfaceName"]) == (
                "CERTIFICATE",
                "HTTP-SECURE-JSON",
            )
            assert entry["provider"]["authenticationInfo"] == public_key(own)

            with Application(core, authority.own.pem, panel.pem, panel.key_file) as client:
                status, made = client.ask("translation-service", "POST", hub_to(web, "HTTP"))
            url = f"https://127.0.0.1:{made['in']['port']}/api/temp"
            assert (status, send("GET", url, tls=as_panel).json) == (201, 21.5)
            assert send("GET", url, tls=authority.own.trusted_by()).status == 401

            socket, coap = (
                hub.post("/translator", value=hub_to(web, name)).json["in"]["port"] for name in ("WS", "COAP")
            )
            with connect(f"wss://127.0.0.1:{socket}/api/temp", ssl=as_panel) as consumer:
                assert consumer.recv(30) == b"21.5"
            assert over_dtls(authority, panel, f"coaps://127.0.0.1:{coap}/api/temp") == "21.5"

            for tls in (
                authority.own.trusted_by(),
                authority.client("panel", cloud="other.acme"),
                authority.client("a.b"),
            ):
                refused(send("GET", f"{hub.url}/translator/all", token="operator", tls=tls), 401, "AUTH")
            assert send("GET", f"{hub.url}/sessions", tls=as_panel).status == 401
            assert "panel.plant.acme.arrowhead.eu" in hub.process.log()
        assert (core.entries, core.refusals) == ({}, [])

        # Those hubs again, for consumers that were written for Arrowhead's own translator.
        with secured(tmp_path, authority, own, core.settings(identity="certificate", plainConsumers=True)):
            assert send("GET", url.replace("https", "http")).json == 21.5
            with connect(f"ws://127.0.0.1:{socket}/api/temp") as consumer:
                assert consumer.recv(30) == b"21.5"


def test_version_5_is_managed_by_the_managers_certificate_and_bridges_with_tls(tmp_path, authority):
    own, room, panel = (authority.issue(name) for name in ("spokewise", "room", "panel"))
    as_panel, device = authority.own.trusted_by(panel), {"certificate": room.pem, "key": room.key_file}
    mutual = [
        f"cafile {authority.own.pem}",
        f"certfile {room.pem}",
        f"keyfile {room.key_file}",
        "require_certificate true",
    ]
    core = Core5(
        "certificate",
        tls=authority.server("ServiceRegistry"),
        as_manager=authority.client("TranslationManager"),
    )
    with core, Broker(tmp_path, *mutual) as broker, Web(authority=authority.own.pem, **device) as web:
        core.add_shipped_templates()
        table = core.settings(broker={"url": f"mqtts://127.0.0.1:{broker.port}"})
        with secured(tmp_path, authority, own, table, COAPS_LISTEN=f"127.0.0.1:{free_port()}") as hub:
            standing(hub)
            assert core.systems["Spokewise"]["metadata"] == {"x509PublicKey": public_key(own)}
            (offer, *_) = core.of(SERVICE)
            assert offer["interfaces"][0]["policy"] == "CERT_AUTH"
            assert offer["metadata"]["interfaceBridge"]["from"] == [
                "generic_https",
                "generic_mqtts",
                "generic_coaps",
            ]

            refused(send("DELETE", hub.url + ABORT, tls=authority.own.trusted_by()), 401, "AUTH")
            for tls in (
                as_panel,
                authority.client("TranslationManager", "de"),
                authority.client("TranslationManager", cloud="other.acme"),
            ):
                refused(send("DELETE", hub.url + ABORT, token="operator", tls=tls), 403, "FORBIDDEN")
            assert send("DELETE", hub.url + ABORT, tls=authority.client("translation-manager")).status == 204

            models = {"get-temp": {"output": "celsius"}}
            core.add(
                "Room",
                "climate",
                interface(
                    "generic_https",
                    web.port,
                    "CERT_AUTH",
                    basePath="/api",
                    operations=ROOM,
                    dataModels=models,
                ),
            )
            with Thermometry(authority.server("Thermometry")) as translator:
                translator.join(core)
                bridge = core.pull("climate", "get-temp", "generic_https", output="fahrenheit")
                assert bridge.call(tls=as_panel).json == {"fahrenheit": 70.7}
            assert bridge.call(tls=authority.own.trusted_by()).status == 401
            eventually(lambda: bridge.state == "USED")

            bridge = core.pull("climate", "get-temp", "generic_coaps")
            assert over_dtls(authority, panel, "-m", "post", f"{bridge.url}?token={bridge.id}") == "21.5"

            bridge = core.pull("climate", "get-temp", "generic_mqtts")
            eventually(lambda: {own["state"] for own in hub.read("/sessions")} == {"connected"})
            asking = json.dumps(
                {"authentication": bridge.id, "responseTopic": "panel/in", "qosRequirement": 1}
            )
            login = ["--cafile", authority.own.pem, "--cert", panel.pem, "--key", panel.key_file, "-V", 311]
            answer = broker.tool("rr", *login, "-t", bridge.topic, "-e", "panel/in", "-m", asking, "-W", 30)
            assert json.loads(answer)["payload"] == 21.5

            port = free_port()
            keys = ["-c", room.pem, "-j", room.key_file, "-C", authority.own.pem]
            # It serves DTLS on the port after the one that it is given.
            with Process(["coap-server-openssl", "-A", "127.0.0.1", "-p", port - 1, *keys]):
                clock = {"get-time": {"method": "GET", "path": "/time"}}
                core.add(
                    "Room",
                    "clock",
                    interface("generic_coaps", port, "CERT_AUTH", basePath="", operations=clock),
                )
                bridge = core.pull("clock", "get-time", "generic_https")
                assert b":" in eventually(
                    lambda: (answer := bridge.call(tls=as_panel)).status == 200 and answer.body
                )
            assert b"PRIVATE" not in hub.get("/sessions").body
        assert (core.of(SERVICE), core.refusals) == ([], [])


def test_outside_a_cloud_no_caller_can_borrow_the_hubs_certificate(tmp_path, authority):
    room = authority.issue("room")
    with Web(authority=authority.own.pem, certificate=room.pem, key=room.key_file) as web:
        with secured(tmp_path, authority, authority.issue("spokewise"), {}) as hub:
            provider = {"protocol": "arrowhead", "url": f"https://127.0.0.1:{web.port}"}
            hub.session(provider, state=None).get("/api/temp").expect(503)
            assert web.ask("journal") == []


def test_a_certificate_cloud_needs_the_right_name_and_a_management_token(tmp_path, authority):
    table = {"registry": f"https://127.0.0.1:{ALLOWED}", "identity": "certificate"}
    (tmp_path / "a.json").write_text(json.dumps({"arrowhead": table}))
    flags = [
        "--config",
        tmp_path / "a.json",
        "--data-dir",
        tmp_path,
        "--listen",
        "127.0.0.1:0",
        "--coap-listen",
        "127.0.0.1:0",
    ]
    for name, cause in (("other", "must be Spokewise.<cloud>"), ("spokewise", "management token")):
        done = run("serve", *flags, **files(authority, authority.issue(name)))
        assert done.returncode == 1 and cause in done.stderr, done.stderr

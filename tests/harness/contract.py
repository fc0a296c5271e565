"""Runs schemathesis against a hub that can reach nothing but its own two peers.

python -m harness.contract FOLDER [further arguments for schemathesis]
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from harness.certificates import Identity
from harness.devices import Web
from harness.dtdl import held, interface, setting, twin
from harness.hub import Hub
from harness.opcua import Plant
from harness.process import PEERS, ROOT
from harness.scada import Scada, status_of

BRIDGES = "/interface/translator/bridge/mgmt"
CHECKS = "not_a_server_error status_code_conformance content_type_conformance response_headers_conformance response_schema_conformance unsupported_method allow_header_conformance"
# Names are looked up in files alone, since a name service's socket would lead out of the namespace.
ISOLATE = """ip link set lo up && mount --bind "$0" /etc/nsswitch.conf &&
    { ! test -d /run/nscd || mount -t tmpfs none /run/nscd; } && ISOLATED=1 exec "$@" """


def isolation(folder):
    """Returns a prefix that runs a command in a loopback-only network. It is empty if that is not allowed."""
    (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    prefix = ["unshare", "--map-root-user", "--net", "--mount", "sh", "-c", ISOLATE, folder / "nsswitch.conf"]
    return prefix if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0 else []


def check_the_fences(hub):
    if os.environ.get("ISOLATED"):
        links = json.loads(subprocess.check_output(["ip", "-json", "link", "show", "up"]))
        assert [link["ifname"] for link in links] == ["lo"]
        assert "dns" not in Path("/etc/nsswitch.conf").read_text()
    # Without a token or an opt-out, the hub listens on loopback alone.
    assert hub.variables.keys() == {"ALLOW_PROVIDERS"}
    with socket.create_server(("127.0.0.1", 0)) as unlisted:
        provider = {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{unlisted.getsockname()[1]}/"}
        hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": provider}).expect(
            403, "allowProviders"
        )


def set_the_stage(hub, plant, folder):
    """Sets up what the hooks need in order to steer requests to things that exist."""
    hub.session(plant, id="plant")
    hub.session(plant, id="stored", outbox={})
    hub.session(
        held([interface("Oven", setting("note", "string"))], [twin("oven", "Oven", note="")]), id="twins"
    )
    face, thumbprints = hub.session(plant, {"protocol": "opcua", "unsecured": False}).url, []
    for name in ("trusted", "forgotten"):
        identity = Identity(folder, name, uri=f"urn:{name}")
        security = ("Basic256Sha256", "SignAndEncrypt", identity)
        assert status_of(lambda chosen=security: Scada(face, security=chosen)) != "Good"
        thumbprints.append(identity.thumbprint)
    translator = {
        "in": {"protocol": "HTTP"},
        "out": {"ip": "127.0.0.1", "port": plant.port, "protocol": "OPC_UA"},
    }
    route = {"speed": {"method": "READ", "path": "/2/Speed"}}
    bridge = {
        "bridgeId": "00000000-0000-4000-8000-000000000001",
        "operation": "speed",
        "inputInterface": "generic_http",
        "targetInterface": "generic_opcua",
        "targetInterfaceProperties": {
            "accessAddresses": ["127.0.0.1"],
            "accessPort": plant.port,
            "operations": route,
        },
    }
    built = hub.post(f"{BRIDGES}/initialize-bridge", value=bridge).expect(200).json
    return {
        "hub": hub.url,
        "port": plant.port,
        "journal": str(folder / "journal"),
        "kept": ["plant", "stored", "twins", "web"],
        "session": {"consumer": {"protocol": "http"}, "provider": plant.settings()},
        "thumbprints": thumbprints,
        "translator": translator,
        "translatorId": hub.post("/translator", value=translator).expect(201).json["id"],
        "bridges": BRIDGES,
        "bridgeId": bridge["bridgeId"],
        "endpointId": built["properties"]["operations"]["speed"]["path"].strip("/"),
        "doomedBridge": bridge | {"bridgeId": "00000000-0000-4000-8000-000000000002"},
    }


def main(folder, *arguments):
    with (
        Plant(admin=True) as plant,
        Web() as web,
        Hub(folder / "hub", ALLOW_PROVIDERS=f"127.0.0.1:{plant.port},127.0.0.1:{web.port}") as hub,
    ):
        check_the_fences(hub)
        hub.session(web, id="web")
        stage = json.dumps(set_the_stage(hub, plant, folder))
        command = [ROOT / "target/peers/schemathesis/bin/schemathesis", "run", ROOT / "openapi/openapi.json"]
        command += ["--url", hub.url, "--checks", CHECKS.replace(" ", ","), "--max-redirects", "0"]
        command += ["--generation-database", "none", "--suppress-health-check", "all", "--no-color"]
        # No other variables are inherited, so no proxy setting is either.
        variables = {
            "STAGE": stage,
            "PYTHONPATH": PEERS,
            "SCHEMATHESIS_HOOKS": "schemathesis_hooks",
            "LANG": "C.UTF-8",
        }
        code = subprocess.run([*command, *arguments], cwd=folder, env=variables).returncode
        # A session that named anything but the peer would have been refused, or be down.
        assert {session["state"] for session in hub.read("/sessions")} == {"connected"}
        return code


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))

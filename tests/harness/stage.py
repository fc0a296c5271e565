"""Sets up what the manual's commands need. Use it only in an isolated test, which has its own ports."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from harness.certificates import Identity
from harness.devices import Sensor, Web
from harness.dtdl import interface, setting
from harness.hub import BINARY, Hub
from harness.manual import blocks
from harness.modbus import HOLDING, Plc
from harness.mqtt import Broker
from harness.onem2m import Cse
from harness.opcua import Plant
from harness.process import PEERS, ROOT, free_port

# Each example host becomes a peer's loopback address before a command is run.
EXAMPLE_HOSTS = {
    "plc:4840": "127.0.0.1:4840",
    "press:502": "127.0.0.1:502",
    "boiler": "127.0.0.1:502",
    "broker:1883": "127.0.0.1:1883",
    "meter": "127.0.0.1:8081",
    "sensor:5683": "127.0.0.1:5685",
    "nats:4222": "127.0.0.1:4222",
}
URL_HOST = re.compile(r"(?<=://)[\w.:\[\]-]+")
# These settings only make curl's exit code report a refusal, and keep progress out of its output.
CURL_SETTINGS = "fail-with-body\nsilent\nshow-error\n"
FAULTY_SETTINGS = """
maxDepth = 100

[[sessions]]
consumer = { protocol = "http" }
provider = { protocol = "opcua", url = "opc.tcp://127.0.0.1:4840/" }

[[sessions]]
id = "line2"
consumer = { protocol = "mqtt" }
provider = { protocol = "opcua", url = "opc.tcp://127.0.0.1:4840/" }
"""
LINE = '{"consumer": {"protocol": "http"}, "provider": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840/"}}'


@dataclass
class Scene:
    """Holds the setup for one page."""

    home: Path
    # These are the commands that the reader has typed before a command needs a hub.
    opening: list
    variables: dict
    hosts: dict = field(default_factory=EXAMPLE_HOSTS.copy)

    def on_loopback(self, text):
        return URL_HOST.sub(lambda host: self.hosts.get(host[0], host[0]), text)


def first_block(page, language):
    return next(
        text
        for block_language, text, _ in blocks((ROOT / "docs" / page).read_text())
        if block_language == language
    )


def foreign_hosts(command):
    named = URL_HOST.findall(command) + re.findall(r"mosquitto_\w+ .*?(?:-h|--host) (\S+)", command)
    return [host for host in named if host.split(":")[0] not in ("127.0.0.1", "localhost")]


class Stage:
    def __init__(self, folder):
        self.folder = folder
        # A command that installs something must fail, not succeed on this machine.
        for system in ("/etc", "/usr", "/var"):
            subprocess.run(["mount", "--rbind", system, system], check=True)
            subprocess.run(["mount", "-o", "remount,bind,ro", system], check=True)
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/var/lib"], check=True)
        tempfile.tempdir = str(folder)
        self.plant, self.web, self.sensor = Plant(4840), Web(8081), Sensor(5685)
        self.press = Plc(["1:0:10", "2:0:10", "3:0:20", "4:0:10"], port=502)
        self.broker = Broker(folder, "listener 1883 127.0.0.1")

    def set_for(self, page):
        """Makes a new home folder for the page. A method named `_for_<page>` may add more."""
        home = self.folder / page.stem
        home.mkdir()
        (home / ".curlrc").write_text(CURL_SETTINGS)
        self.plant.ask("put", "Speed", [21.5])
        self.web.ask("put", "temp", 21.5)
        self.press.put(HOLDING, 0, [215])
        variables = dict.fromkeys(["HOME", "PWD", "TMPDIR"], str(home))
        variables |= {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}", "LANG": "C.UTF-8"}
        hub = "demo" if "`spokewise demo` running" in page.read_text() else "serve"
        scene = Scene(home, [f"spokewise {hub}"], variables)
        getattr(self, f"_for_{page.stem.replace('-', '_')}", lambda _: None)(scene)
        return scene

    def _for_cluster(self, _):
        with Hub("/var/lib/spokewise") as hub:
            hub.session(self.plant)

    def _for_commands(self, scene):
        authority = Identity(scene.home, "plant-ca", authority=True)
        identity = Identity(scene.home, "own", issuer=authority)
        tls = {"tls": authority.trusted_by(), "TLS_CERTIFICATE": identity.pem, "TLS_KEY": identity.key_file}
        scene.hosts["gateway:8462"] = Hub(scene.home / "gateway", **tls).url.removeprefix("https://")
        secured = Plant(policies=["Basic256Sha256_SignAndEncrypt"], **identity.for_plant())
        scene.hosts["plc:4840"] = f"127.0.0.1:{secured.port}"
        (scene.home / "hub.toml").write_text(FAULTY_SETTINGS)
        (scene.home / "line1.yaml").write_text(f"{LINE[:-1]}, id: line1}}")
        (scene.home / ".local/share/bash-completion/completions").mkdir(parents=True)
        scene.variables["SPOKEWISE_MAX_BODY"] = "big"
        scene.opening = ["SPOKEWISE_MAX_BODY= spokewise serve", "unset SPOKEWISE_MAX_BODY"]

    def _for_deployment(self, scene):
        # The demo stands in for the compose file's hub. test_deploy.py requests the same path from that hub.
        scene.opening = ["spokewise demo"]

    def _for_dtdl_models(self, scene):
        (scene.home / "models").mkdir()
        (scene.home / "models/room.json").write_text(json.dumps(interface("Room", setting("on", "boolean"))))
        for name in ("Opc.Ua.Di.NodeSet2.xml", "Opc.Ua.Robotics.NodeSet2.xml"):
            shutil.copy(PEERS / "node_modules/node-opcua-nodesets/nodesets" / name, scene.home)

    def _for_modbus(self, scene):
        (scene.home / "boiler.csv").write_text(first_block("modbus.md", "csv"))

    def _for_onem2m(self, scene):
        cse = Cse(scene.home, port=8080)
        cse.register("Cpump", "pump")
        rights = [cse.policy((["Cspokewise"], 63))]
        cse.send("PUT", "cse-in/pump", {"m2m:ae": {"acpi": rights}}, origin="Cpump")
        cse.container("cse-in/pump", "speed", "0", acpi=rights)

    def _for_operations(self, scene):
        (scene.home / "hub.toml").write_text(
            first_block("settings.md", "toml").replace("10.1.0.", "127.0.0.")
        )

    def _for_store(self, scene):
        hub = Hub(scene.home / ".local/state/spokewise")
        away = {"protocol": "http", "url": f"http://127.0.0.1:{free_port()}"}
        session = hub.session(away, state=None, outbox={})
        for value in (1, 2):
            session.post("/setpoint", value=value).expect(202)

    def _for_wot(self, scene):
        scene.opening.append(f"curl -X PUT http://127.0.0.1:8462/sessions/plc -d '{LINE}'")

    _for_sessions = _for_wot

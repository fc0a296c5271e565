"""The demo, and the commands that it prints."""

import json
import subprocess

from harness.coap import libcoap
from harness.hub import Client, Hub
from harness.opcua import with_client
from harness.process import eventually, free_port


def printed_by(command):
    return subprocess.run(command, shell=True, capture_output=True, text=True, timeout=30).stdout.strip()


def test_the_sensors_really_report_and_every_printed_command_works(tmp_path):
    with Hub(tmp_path, command="demo") as hub:
        lines = list(iter(hub.process.line, "Ctrl-C stops the demo."))
        historian = hub.read("/sessions/plant")["provider"]["url"]

        def held(name):
            return with_client(historian, lambda client: client.get_node(f"ns=2;s={name}").read_value())

        eventually(lambda: held("RearLeft.rotation") > 0)
        assert json.loads(eventually(lambda: held("wheelsensordata01")))[1]["n"] == "temperature"

        commands = [line.strip() for line in lines if line.startswith("  ")]
        assert len(commands) == 12
        local = hub.read("/sessions/loader")["fallbacks"][0]["url"]
        eventually(lambda: json.loads(libcoap(f"{local}/bearing1")[0])["packs"])
        before = held("wheelsensordata01")
        eventually(lambda: held("wheelsensordata01") != before)
        for command in commands:
            if " -N " in command:
                # It ends after some seconds, whether or not a value has come.
                eventually(lambda command=command: '"value"' in printed_by(command))
            else:
                printed = printed_by(command)
                assert "detail" not in printed and bool(printed) != ("-m post" in command), command
        assert held("Spare.temperature") == 61.5 and len(hub.read("/sessions")) == 6
        assert Client(f"{hub.url}/s/plant").read(
            "/2/FrontLeft.temperature/13?from=2020-01-01T00:00:00Z&limit=1"
        )["next"]

        hub.process.child.terminate()
        assert hub.process.child.wait(30) == 0


def test_the_demo_leaves_a_real_hubs_store_alone(tmp_path, plant):
    line = {"consumer": {"protocol": "http"}, "provider": plant.settings()}
    with Hub(tmp_path) as hub:
        hub.put("/sessions/plant", value=line).expect(201)
    with Hub(tmp_path, command="demo", NATS=f"nats://127.0.0.1:{free_port()}") as demo:
        assert demo.read("/sessions/plant")["provider"]["url"] != plant.url
    with Hub(tmp_path) as hub:
        assert [own["provider"]["url"] for own in hub.read("/sessions")] == [plant.url]

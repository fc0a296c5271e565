"""What format 1 stored opens whole. The fixture is never made anew; a new format adds its own.

It has a hub's data folder, and the JetStream folder into which that was migrated. Its devices are at
addresses that the hub here is not allowed to reach.
"""

import contextlib
import json
import tarfile

import pytest

from harness.hub import Client, Hub
from harness.ledger import Historian
from harness.mqtt import Listener
from harness.nats import Nats
from harness.process import ROOT, eventually


@pytest.mark.parametrize("kind", ["embedded", "nats"])
def test_format_1(tmp_path, broker, kind):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected = json.loads((tmp_path / "sessions.json").read_text())
    with contextlib.ExitStack() as stack:
        plant = stack.enter_context(Historian(tmp_path))
        variables = {"NATS": stack.enter_context(Nats(tmp_path)).url} if kind == "nats" else {}
        allowed = f"127.0.0.1:{plant.port},127.0.0.1:{broker.port}"
        hub = stack.enter_context(Hub(tmp_path / "hub", ALLOW_PROVIDERS=allowed, **variables))
        shown = eventually(lambda: hub.get("/readyz").status == 200 and hub.read("/sessions"))
        assert [
            {key: own[key] for key in kept} for own, kept in zip(shown, expected, strict=True)
        ] == expected

        twins = Client(f"{hub.url}/s/twins")
        twins.get("/oven").expect(401)
        assert twins.value("/oven/Contents/Properties/note?token=t0ken") == "Grüße"

        held = hub.read("/sessions/line/outbox")
        assert (held["waiting"], held["deadLetters"]) == (3, 1)
        spec = {
            "consumer": {"protocol": "http"},
            "provider": plant.settings(writeTimestamps=True),
            "outbox": {},
        }
        hub.put("/sessions/line", value=spec).expect(200)
        eventually(lambda: hub.read("/sessions/line/outbox")["waiting"] == 0)
        assert "BadNodeIdUnknown" in hub.read("/sessions/line/outbox/dead")["letters"][0]["detail"]
        hub.post("/sessions/line/outbox/dead/retry").expect(204)
        eventually(lambda: plant.received("Bearing.rotation") == [7])
        assert plant.received("Speed") == [1.5] and plant.received("Int64") == [2**62 + 1]
        assert plant.data_value("Bearing.rotation").SourceTimestamp.isoformat().startswith("2026-12-20")

        with Listener(broker, "plant/data/#") as data:
            spec |= {"consumer": broker.face(publish=["/2/Float/13"])}
            hub.put("/sessions/feed", value=spec).expect(200)
            assert data.until(lambda change: change["path"] == "/2/Double/13")["value"] == 12.25

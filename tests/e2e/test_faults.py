"""Seeded faults under numbered writes. FAULTS=100 FAULT_SEED=7 tests/run -n0 -s -k faults is the long form."""

import os
import random
import resource
import time
from collections import Counter

import pytest

from harness.hub import Hub
from harness.ledger import Historian, Writer, over_http
from harness.mqtt import Listener
from harness.process import eventually
from harness.relay import Relay

FAULTS, SEED = int(os.environ.get("FAULTS", 10)), int(os.environ.get("FAULT_SEED", 1))
# Beyond its limit on file size, a write of the hub fails instead of killing it.
BEARS_A_FULL_DISK = ("sh", "-c", "trap '' XFSZ; exec \"$@\"", "sh")


def over_mqtt(broker):
    """The hub's answer counts, not the broker's. A new client is made whenever there is none."""
    clients = []

    def send(number):
        try:
            clients[:] = clients or [Listener(broker, "mine", patience=2)]
            clients[0].publish(
                "plant/post/2/Int32/13",
                str(number),
                qos=0,
                ResponseTopic="mine",
                CorrelationData=b"%d" % number,
            )
            while int((reply := clients[0].messages.get(timeout=2)).properties.CorrelationData) != number:
                pass
            return int(dict(reply.properties.UserProperty)["status"])
        except Exception:
            while clients:
                clients.pop().__exit__()

    return send


@pytest.mark.timeout(120 + 30 * FAULTS)
def test_no_acknowledged_write_is_lost_or_out_of_order(tmp_path, broker):
    chance = random.Random(SEED)
    options = {"prefix": BEARS_A_FULL_DISK, "REQUEST_TIMEOUT": "2s"}
    with Historian(tmp_path) as plant, Relay(plant.port) as link, Hub(tmp_path / "hub", **options) as hub:
        provider = plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/")
        sessions = [hub.session(provider, face, outbox={}) for face in ("http", broker.face())]
        writers = {node: Writer(over_http(f"{sessions[0].url}/2/{node}/13")) for node in ("Speed", "Double")}
        writers["Int32"] = Writer(over_mqtt(broker))

        def limit_files(size):
            resource.prlimit(hub.process.child.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        def kill_hub():
            assert hub.process.child.poll() is None and "panicked" not in hub.process.log(), hub.process.log()
            hub.process.kill()

        def fill_disk():
            """The link goes too, so that the disk is needed."""

            def refusals():
                return list(writers["Speed"].statuses.values()).count(500)

            before = refusals()
            link.pull()
            link.cut()
            limit_files(0)
            eventually(lambda: refusals() > before)

        def free_disk():
            limit_files(resource.RLIM_INFINITY)
            link.mend()

        kinds = {
            "hub": (kill_hub, hub.start),
            "server": (plant.kill, plant.start),
            "broker": (broker.kill, broker.start),
            "link": (link.pull, link.mend),
            "disk": (fill_disk, free_disk),
        }
        eventually(lambda: all(204 in list(own.statuses.values()) for own in writers.values()))
        plan = [
            kind for _ in range(-(-FAULTS // len(kinds))) for kind in chance.sample(list(kinds), len(kinds))
        ]
        for kind in plan:
            begin, end = kinds[kind]
            begin()
            time.sleep(chance.uniform(0.2, 3 if kind == "link" else 1))
            end()
            # Often too short to recover in, so that faults also meet a backlog.
            time.sleep(chance.uniform(0, 2.5))
        marks = {node: len(own.acknowledged()) for node, own in writers.items()}
        eventually(
            lambda: all(len(own.acknowledged()) > marks[node] + 5 for node, own in writers.items()), 90
        )
        for writer in writers.values():
            writer.stop()
        eventually(lambda: all(own.outbox()["bytes"] == 0 for own in sessions), 90 + 5 * FAULTS)
        counts = sum((own.audit(plant.received(node)) for node, own in writers.items()), Counter())
    print(f"\n{len(plan)} faults, seed {SEED}: {dict(sorted(counts.items()))}")
    assert counts["status 202"]

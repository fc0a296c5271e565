"""Seeded faults under numbered writes. docs/delivery.md has the command for the long form."""

import contextlib
import os
import random
import shutil
import subprocess
import time
from collections import Counter

import pytest
from aiocoap import POST

from harness.coap import Socket
from harness.hub import Hub, environment
from harness.isolation import isolated
from harness.ledger import Historian, Writer, over_http
from harness.mqtt import Broker, Listener
from harness.process import Process, eventually, free_port
from harness.relay import Relay

FAULTS, SEED = int(os.environ.get("FAULTS", 10)), int(os.environ.get("FAULT_SEED", 1))
# Most of a run is waiting, so the faults can be shared among runs that go side by side.
RUNS = int(os.environ.get("FAULT_RUNS", 1))
COAP_STATUSES = {"2.01": 202, "2.04": 204}


def over_coap(url, path):
    """Sends each write once, confirmable, and gives the status as HTTP has it."""
    # Two writers may get the same port, and only the token then tells a new request from a repeat.
    token = os.urandom(8)

    def send(number):
        # A socket for each write keeps a late answer from being taken for the next one's.
        with contextlib.suppress(OSError), Socket(url) as sensor:
            sensor.socket.settimeout(2.5)
            code = sensor.ask(POST, path, b"%d" % number, mid=number % 65536, token=token).code.dotted
            return COAP_STATUSES.get(code, int(code.replace(".", "")))

    return send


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


class Site:
    """The hub, on a small disk of its own, with writers on three faces and in both orders."""

    def __init__(self, folder, stack, chance):
        self.chance, self.disk, self.spare = chance, folder / "disk", folder / "spare"
        self.disk.mkdir()
        # A longer run can build up a larger backlog.
        size = f"size={96 + FAULTS // RUNS}m"
        subprocess.run(["mount", "-t", "tmpfs", "-o", size, "tmpfs", self.disk], check=True)
        self.plant, self.broker = stack.enter_context(Historian(folder)), stack.enter_context(Broker(folder))
        self.link = stack.enter_context(Relay(self.plant.port))
        self.hub = stack.enter_context(Hub(self.disk / "hub", REQUEST_TIMEOUT="2s"))
        provider = self.plant.settings(url=f"opc.tcp://127.0.0.1:{self.link.port}/")
        faces = [({"protocol": name}, order) for name in ("http", "coap") for order in ("session", "perPath")]
        self.sessions = [
            self.hub.session(provider, face, outbox={"order": order})
            for face, order in (*faces, (self.broker.face(), "session"))
        ]
        http, http_per_path, coap, coap_per_path = (own.url for own in self.sessions[:4])
        senders = {
            "Speed": over_http(f"{http}/2/Speed/13"),
            "Double": over_http(f"{http}/2/Double/13"),
            "Int64": over_http(f"{http_per_path}/2/Int64/13", f"{http_per_path}/2/Int64/value"),
            "Bearing.rotation": over_http(
                f"{http_per_path}/2/Bearing.rotation/13", f"{http_per_path}/Objects/Bearing/rotation/13"
            ),
            "UInt32": over_coap(coap, "/2/UInt32/13"),
            "UInt64": over_coap(coap_per_path, "/2/UInt64/13"),
            "Int32": over_mqtt(self.broker),
        }
        self.writers = {node: Writer(send) for node, send in senders.items()}
        self.damage = Counter()

    def kill_hub(self):
        process = self.hub.process
        assert process.child.poll() is None and "panicked" not in process.log(), process.log()
        process.kill()

    def fill_disk(self):
        """The link goes too, so that the disk is needed. Another outbox takes what room the store has."""
        self.link.pull()
        self.link.cut()
        nowhere = {"protocol": "http", "url": f"http://127.0.0.1:{free_port()}"}
        greedy = self.hub.session(nowhere, id="greedy", state="down", outbox={})
        with contextlib.suppress(OSError), open(self.disk / "ballast", "wb", buffering=0) as ballast:
            while ballast.write(bytes(1 << 20)):
                pass
        for size in (200_000, 10_000, 300):
            while (status := greedy.post("/x", bytes(size)).status) == 202:
                pass
            # A commit that fails at its last step is in doubt.
            assert status in (500, 504)

    def free_disk(self):
        """What waits must be delivered, and a session deleted, while the disk is still full."""
        waiting = self.sessions[0].outbox()["waiting"]
        self.link.mend()
        eventually(lambda: self.sessions[0].outbox()["waiting"] < max(waiting, 1))
        self.hub.delete("/sessions/greedy?force=true").expect(204)
        (self.disk / "ballast").unlink()

    def damage_store(self):
        self.kill_hub()
        shutil.copytree(self.disk / "hub", self.spare)
        stored = (file := self.disk / "hub" / "store.redb").read_bytes()
        kind = self.chance.choice(["writes", "sessions", "bit", "cut"])
        if kind == "bit":
            at = self.chance.randrange(len(stored.rstrip(b"\0")))
            at = len(stored) - len(stored[at:].lstrip(b"\0"))
            stored = stored[:at] + bytes([stored[at] ^ 1 << self.chance.randrange(8)]) + stored[at + 1 :]
        elif kind == "cut":
            stored = stored[: self.chance.randrange(len(stored))]
        else:
            stored = stored.replace(*((b"Int64", b"Int32") if kind == "writes" else (b"perPath", b"perPatH")))
        file.write_bytes(stored)

    def start_on_damaged_store(self):
        """The hub must refuse it, or else have lost nothing, which the audit shows."""
        process = self.hub.process = Process(self.hub.command, env=environment(self.hub.variables))
        if process.child.stdout.readline().startswith(b"Spokewise is ready"):
            self.damage["damage to unused room"] += 1
        else:
            assert process.child.wait() != 0 and "damaged" in process.log(), process.log()
            self.damage["damage refused"] += 1
            shutil.rmtree(self.disk / "hub")
            shutil.copytree(self.spare, self.disk / "hub")
            self.hub.start()
        shutil.rmtree(self.spare)

    def change_sessions(self):
        """Nothing here makes another device of the provider, so every waiting write must still go."""
        for session in self.chance.sample(self.sessions, 3):
            provider = session.created["provider"]
            url = provider["url"].rstrip("/") + self.chance.choice(["", "/"])
            outbox = session.created["outbox"] | {"maxAge": f"{self.chance.randrange(1, 1000)}h"}
            spec = {"consumer": session.created["consumer"], "provider": provider | {"url": url}}
            self.hub.put(f"/sessions/{session.id}", value=spec | {"outbox": outbox}).expect(200)

    def faults(self):
        return {
            "hub": (self.kill_hub, self.hub.start),
            "server": (self.plant.kill, self.plant.start),
            "broker": (self.broker.kill, self.broker.start),
            "link": (self.link.pull, self.link.mend),
            "disk": (self.fill_disk, self.free_disk),
            "store": (self.damage_store, self.start_on_damaged_store),
            "sessions": (self.change_sessions, self.change_sessions),
        }


@pytest.mark.timeout(180 + 30 * FAULTS // RUNS)
@pytest.mark.parametrize("seed", range(SEED, SEED + RUNS))
@isolated
def test_no_acknowledged_write_is_lost_or_out_of_order(tmp_path, seed):
    chance, count = random.Random(seed), FAULTS // RUNS
    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack, chance)
        kinds, writers = site.faults(), site.writers
        eventually(lambda: all(204 in list(own.statuses.values()) for own in writers.values()))
        plan = [kind for _ in range(count) for kind in chance.sample(list(kinds), len(kinds))][:count]
        for kind in plan:
            begin, end = kinds[kind]
            begin()
            # A silent link must sometimes outlast the hub's wait for an answer.
            time.sleep(chance.uniform(0.1, 2.5 if kind == "link" else 0.5))
            end()
            # Often too short to recover in, so that faults also meet a backlog.
            time.sleep(chance.uniform(0, 1.5))
        marks = {node: len(own.acknowledged()) for node, own in writers.items()}
        eventually(
            lambda: all(len(own.acknowledged()) > marks[node] + 5 for node, own in writers.items()), 90
        )
        for writer in writers.values():
            writer.stop()
        eventually(lambda: all(own.outbox()["bytes"] == 0 for own in site.sessions), 90 + 5 * count)
        counts = sum((own.audit(site.plant.received(node)) for node, own in writers.items()), site.damage)
    print(f"\n{count} faults, seed {seed}: {dict(sorted(counts.items()))}", flush=True)
    assert counts["status 202"]

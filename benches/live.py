"""Live data at size: many nodes to MQTT, and many watchers of one node."""

import json
import resource
import time
from contextlib import ExitStack
from pathlib import Path

from harness.hub import Hub
from harness.mqtt import Broker, Listener
from harness.opcua import Plant
from measure import MEASURED, PEERS, Figure, peak_megabytes

NODES, ROUNDS, WATCHERS = 10_000, 5, 1000


def to_mqtt(scratch: Path) -> list[Figure]:
    with (
        Plant(prefix=PEERS, plain=True, many=NODES) as plant,
        Broker(scratch, "max_queued_messages 0", prefix=PEERS) as broker,
        Listener(broker, "plant/data/#") as listener,
        Hub(scratch, prefix=MEASURED) as hub,
    ):
        hub.session(plant, broker.face(publish=["/2/Many"]))
        seen: dict[str, list[float]] = {}

        def collect(count: int) -> None:
            for _ in range(count):
                message = listener.next()
                seen.setdefault(message.topic, []).append(json.loads(message.payload)["value"])

        collect(NODES)
        rounds = [-1.0 - number for number in range(ROUNDS)]
        began = time.monotonic()
        for value in rounds:
            plant.ask("put_many", NODES, value)
        collect(NODES * ROUNDS)
        seconds = time.monotonic() - began
        whole = sum(seen.get(f"plant/data/2/v{number}/13") == [number, *rounds] for number in range(NODES))
        return [
            Figure("Monitored items on the server", plant.census()["items"], at_least=NODES, at_most=NODES),
            Figure("Nodes with a change missing or out of order", NODES - whole, at_most=0),
            Figure("Changes a second, as fast as asyncua makes them", NODES * ROUNDS / seconds),
            Figure("Peak resident memory in MB", peak_megabytes(hub.process.child.pid)),
        ]


def watchers(scratch: Path) -> list[Figure]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with Plant(prefix=PEERS, plain=True) as plant, Hub(scratch, prefix=MEASURED) as hub, ExitStack() as stack:
        session = hub.session(plant)
        streams = [stack.enter_context(session.watch("/2/Speed/13")) for _ in range(WATCHERS)]
        values = [float(number) for number in range(20)]
        plant.ask("put", "Speed", values)
        whole = sum([stream.next()["value"] for _ in range(21)] == [21.5, *values] for stream in streams)
        return [
            Figure("Monitored items on the server", plant.census()["items"], at_least=1, at_most=1),
            Figure("Watchers that got every change", whole, at_least=WATCHERS),
            Figure("Peak resident memory in MB", peak_megabytes(hub.process.child.pid)),
        ]

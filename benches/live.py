"""Measures live data at scale: many nodes sent to MQTT, and many watchers of one node."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from harness.hub import Hub
from harness.mqtt import Broker
from harness.opcua import Plant
from harness.process import Process
from measure import MEASURED, PEERS, Figure, cpu_seconds, peak_megabytes, ratio
from rig import RIG, FastServer, pid_of
from rival import NodeRed

NODES, ROUNDS, WATCHERS = 10_000, 20, 1000
# The broker drops nothing. It merges small packets, as it does by default.
BROKER = ("max_queued_messages 0", "max_inflight_messages 0", "set_tcp_nodelay false")


@contextmanager
def through_hub(scratch: Path, server: FastServer, broker: Broker) -> Iterator[int]:
    with Hub(scratch, prefix=MEASURED) as hub:
        session = hub.session(server, broker.face(publish=["/2/Many?interval=10"]))
        yield pid_of(hub)
        session.end()


@contextmanager
def through_node_red(scratch: Path, server: FastServer, broker: Broker) -> Iterator[int]:
    with NodeRed(scratch, "changes", OPCUA_URL=server.url, MQTT_PORT=broker.port, NODES=NODES) as rival:
        yield pid_of(rival)


def changes(scratch: Path, is_hub: bool) -> tuple[float, ...]:
    """Returns changes a second, peak MB, and µs per change in the gateway, the server and the broker."""
    with (
        FastServer(many=NODES) as server,
        Broker(scratch, *BROKER, prefix=PEERS) as broker,
        Process([*PEERS, RIG, "subscribe", broker.port, "plant/data/#", NODES]) as subscriber,
    ):
        assert subscriber.line() == "ready"
        with (through_hub if is_hub else through_node_red)(scratch, server, broker) as gateway:

            def change_all(rounds: range) -> None:
                # Node-RED's items queue only one value, so a round waits until the last has left
                # the server. The gateway still always has a round to work on.
                for number in rounds:
                    server.ask("change", -number)
                    assert number == rounds[0] or subscriber.line() == "whole"
                    assert subscriber.line() == "begun"
                assert subscriber.line() == "whole"

            assert (subscriber.line(), subscriber.line()) == ("begun", "whole")
            change_all(range(1, 3))
            pids = (gateway, pid_of(server), pid_of(broker))
            began, before = time.monotonic(), [cpu_seconds(pid) for pid in pids]
            change_all(range(3, 3 + ROUNDS))
            rate = NODES * ROUNDS / (time.monotonic() - began)
            costs = [
                (cpu_seconds(pid) - used) * 1e6 / NODES / ROUNDS
                for pid, used in zip(pids, before, strict=True)
            ]
            return rate, peak_megabytes(gateway), *costs


def to_mqtt(scratch: Path) -> list[Figure]:
    pairs = [(changes(scratch, True), changes(scratch, False)) for _ in range(3)]
    figures = []
    for name, runs in zip(("Spokewise", "Node-RED"), zip(*pairs, strict=True), strict=True):
        labels = ("a second", "peak MB", "µs each", "server's µs each", "broker's µs each")
        for label, values in zip(labels, zip(*runs, strict=True), strict=True):
            figures.append(Figure(f"{name}, {label}", median(values)))
    times = ratio((ours[0] for ours, _ in pairs), (theirs[0] for _, theirs in pairs))
    return [*figures, Figure("Times Node-RED", times, at_least=5)]


def watchers(scratch: Path) -> list[Figure]:
    with Plant(prefix=PEERS, plain=True) as plant, Hub(scratch, prefix=MEASURED) as hub, ExitStack() as stack:
        session = hub.session(plant)
        streams = [stack.enter_context(session.watch("/2/Speed/13")) for _ in range(WATCHERS)]
        values = [float(number) for number in range(20)]
        plant.ask("put", "Speed", values)
        whole = sum([stream.next()["value"] for _ in range(21)] == [21.5, *values] for stream in streams)
        return [
            Figure("Monitored items on the server", plant.census()["items"], at_least=1, at_most=1),
            Figure("Watchers that got every change", whole, at_least=WATCHERS),
            Figure("Peak resident memory in MB", peak_megabytes(pid_of(hub))),
        ]

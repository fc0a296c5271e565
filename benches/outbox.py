"""Measures HTTP writes that pass straight through, are stored in an outbox, or are drained from it."""

import os
import time
from pathlib import Path
from statistics import median

from harness.hub import Hub, Session
from harness.opcua import Plant, Server, with_client
from harness.process import eventually, free_port
from measure import MEASURED, PEERS, Figure, written_bytes
from rig import CALLERS, FastServer, Race, Run, load, pid_of

TERMS = {"maxSize": 1 << 30}
BACKLOG = int(os.environ.get("BACKLOG", 100_000))


def check_last_values(plant: Server, run: Run) -> None:
    nodes = [f"ns=2;s=v{number}" for number in range(CALLERS)]
    held = with_client(
        plant.url, lambda client: client.read_values([client.get_node(node) for node in nodes])
    )
    assert held == run.counts, (held, run.counts)


def run(scratch: Path) -> list[Figure]:
    with Plant(prefix=PEERS, plain=True, many=CALLERS) as plant, Hub(scratch, prefix=MEASURED) as hub:
        direct, passing = hub.session(plant), hub.session(plant, outbox=TERMS)

        def delivered(session: Session) -> Run:
            run = load("post", session.url, "--status=204", gateway=hub, server=plant)
            check_last_values(plant, run)
            return run

        def stored() -> Run:
            absent = plant.settings(url=f"opc.tcp://127.0.0.1:{free_port()}/")
            session = hub.session(absent, state="down", outbox=TERMS)
            run = load("post", session.url, "--status=202", gateway=hub)
            assert session.outbox()["waiting"] == sum(run.counts)
            hub.delete(f"/sessions/{session.id}?force=true").expect(204)
            return run

        def drained() -> float:
            plant.kill()
            passing.reach("down")
            run = load("post", passing.url, "--status=202", seconds=0.2)
            plant.start()
            eventually(lambda: passing.outbox()["waiting"] < sum(run.counts), 60)
            began, waiting = time.monotonic(), passing.outbox()["waiting"]
            eventually(lambda: passing.outbox()["waiting"] == 0, 600)
            rate: float = waiting / (time.monotonic() - began)
            check_last_values(plant, run)
            return rate

        race = Race(
            {
                "Passing through": lambda: delivered(passing),
                "No outbox": lambda: delivered(direct),
                "Stored": stored,
            }
        )
        return [
            *race.figures(),
            Figure(
                "Passing through, times the rate with no outbox",
                race.ratio("Passing through", "No outbox"),
                at_least=0.5,
            ),
            Figure("Stored, times the rate with no outbox", race.ratio("Stored", "No outbox"), at_least=0.5),
            Figure("Drained, a second", median(drained() for _ in range(3))),
        ]


def drain(hub: Hub, server: Server, order: str, size: int) -> tuple[float, float]:
    """Stores at least `size` writes, to a variable for each caller, and lets the server return.

    Returns the writes delivered a second, and the bytes that the hub wrote to disk for each.
    """
    session = hub.session(server, outbox=TERMS | {"order": order})
    server.kill()
    session.reach("down")
    stored, delivered = 0, 'spokewise_outbox_total{event="delivered"}'
    while stored < size:
        run = load("post", session.url, "--status=202", seconds=0.1)
        stored += sum(run.counts)
    assert session.outbox()["waiting"] == stored
    counted, written = hub.metric(delivered), written_bytes(pid_of(hub))
    server.start()
    # The clock starts at the last look that found the server away, so no write is left out of the time.
    began = time.monotonic()
    while (now := time.monotonic()) and session.show()["state"] != "connected":
        began = now
        time.sleep(0.01)
    eventually(lambda: session.outbox()["waiting"] == 0, 600)
    seconds, written = time.monotonic() - began, written_bytes(pid_of(hub)) - written
    assert hub.metric(delivered) - counted == stored and session.outbox()["deadLetters"] == 0
    check_last_values(server, run)
    session.end()
    return stored / seconds, written / stored


def backlog(scratch: Path) -> list[Figure]:
    figures = []
    with FastServer(many=CALLERS) as server, Hub(scratch, prefix=MEASURED) as hub:
        for order, size, target in (("perPath", BACKLOG, 10_000), ("session", BACKLOG // 20, None)):
            rates, costs = zip(*(drain(hub, server, order, size) for _ in range(3)), strict=True)
            name = f"{size:,} writes to {CALLERS} paths, order {order}"
            figures += [
                Figure(f"{name}, a second", median(rates), at_least=target),
                Figure(f"{name}, disk bytes each", median(costs)),
            ]
    return figures

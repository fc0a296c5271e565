"""Measures HTTP writes that pass straight through, are stored in an outbox, or are drained from it."""

import time
from pathlib import Path
from statistics import median

from harness.hub import Hub, Session
from harness.opcua import Plant, with_client
from harness.process import eventually, free_port
from measure import MEASURED, PEERS, Figure
from rig import CALLERS, Race, Run, load

TERMS = {"maxSize": 1 << 30}


def check_last_values(plant: Plant, run: Run) -> None:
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

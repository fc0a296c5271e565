"""Runs the Rust half of the benchmarks: the fast server, and loads that fail on any wrong answer."""

import json
import resource
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from harness.hub import BINARY
from harness.opcua import Server
from harness.process import Process
from measure import MEASURED, PEERS, RUNS, Figure, cpu_seconds, ratio

RIG = Path(BINARY).parent / "rig"
CALLERS, SECONDS = 64, 3


class FastServer(Server):
    command = (RIG, "server")

    def __init__(self, **options: int) -> None:
        super().__init__(prefix=PEERS, **options)


@contextmanager
def cores_awake() -> Iterator[None]:
    """Spins on both cores whenever they have nothing else to do. Waking a virtual core that has gone
    to sleep takes the host longer than a request takes, and a different time for every run."""
    with ExitStack() as stack:
        for core in (MEASURED, PEERS):
            stack.enter_context(Process([*core, "chrt", "--idle", 0, RIG, "spin"]))
        yield


def pid_of(peer: Any) -> int:
    return int(peer.process.child.pid)


@dataclass(frozen=True)
class Run:
    seconds: float
    counts: list[int]
    """Of each caller's requests. A writer's values are 1, 2 and so on up to its count."""
    p50: float
    p99: float
    cpu: dict[str, float]
    """Seconds, of each process."""

    @property
    def rate(self) -> float:
        return sum(self.counts) / self.seconds


def load(
    kind: str, url: str, *flags: str, callers: int = CALLERS, seconds: float = SECONDS, **timed: Any
) -> Run:
    """Runs a load.

    A native client counts as the gateway and uses its core. `timed` are the other processes.
    """
    core, role = (MEASURED, "gateway") if kind == "native" else (PEERS, "load")
    command = [*core, RIG, kind, url, f"--callers={callers}", f"--seconds={seconds}", *flags]

    def clocks() -> dict[str, float]:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        others = {name: cpu_seconds(pid_of(peer)) for name, peer in timed.items()}
        return {role: children.ru_utime + children.ru_stime} | others

    before = clocks()
    report = json.loads(subprocess.check_output([str(word) for word in command]))
    return Run(**report, cpu={name: used - before[name] for name, used in clocks().items()})


def senml(url: str, server: FastServer, gateway: Any, *flags: str, **size: Any) -> Run:
    """Runs a SenML load, and checks that the server got exactly the writes that were confirmed."""
    server.ask("tally")
    run = load("senml", f"{url}/2/Sensors", *flags, gateway=gateway, server=server, **size)
    confirmed = {"writes": sum(run.counts), "sum": sum(count * (count + 1) // 2 for count in run.counts)}
    assert (tally := server.ask("tally")) == confirmed, (tally, confirmed)
    return run


class Race:
    """Contenders run in turn, after a round that warms them up."""

    def __init__(self, contenders: Mapping[str, Callable[[], Run]]) -> None:
        rounds = [{name: run() for name, run in contenders.items()} for _ in range(1 + RUNS)]
        self.runs = {name: [results[name] for results in rounds[1:]] for name in contenders}

    def ratio(self, first: str, second: str, of: Callable[[Run], float] = lambda run: run.rate) -> float:
        return ratio(map(of, self.runs[first]), map(of, self.runs[second]))

    def figures(self) -> list[Figure]:
        figures = []
        for name, runs in self.runs.items():
            figures += [
                Figure(f"{name}, a second", median(run.rate for run in runs)),
                Figure(f"{name}, median ms", median(run.p50 for run in runs)),
                Figure(f"{name}, 99th percentile ms", median(run.p99 for run in runs)),
            ]
            for process in sorted(runs[0].cpu):
                cost = median(run.cpu[process] * 1e6 / sum(run.counts) for run in runs)
                whose = "" if process == "gateway" else f"{process}'s "
                figures.append(Figure(f"{name}, {whose}µs each", cost))
        return figures

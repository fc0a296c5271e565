"""The benchmarks share these helpers to pin cores, read memory use and compare figures with targets."""

import os
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from harness.process import ROOT

RESULTS = ROOT / "target" / "benchmarks"
RUNS = 5
# The measured program has one core. The server and the load share another.
MEASURED_CORE, PEERS_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
MEASURED = ("taskset", "-c", str(MEASURED_CORE))
PEERS = ("taskset", "-c", str(PEERS_CORE))
BOTH = ("taskset", "-c", f"{MEASURED_CORE},{PEERS_CORE}")


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_missed(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return too_low or (self.at_most is not None and self.value > self.at_most)

    def __str__(self) -> str:
        shown = f"{self.value:,.0f}" if self.value >= 100 or self.value % 1 == 0 else f"{self.value:.3g}"
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        target = " and ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
        verdict = f"  ({target}: {'MISSED' if self.is_missed else 'met'})" if target else ""
        return f"  {self.name:<62}{shown:>10}{verdict}"


def peak_megabytes(pid: int) -> float:
    return _megabytes(pid, "VmHWM")


def resident_megabytes(pid: int) -> float:
    return _megabytes(pid, "VmRSS")


def cpu_seconds(pid: int) -> float:
    """Returns the processor time of all the process's threads, including time in the kernel."""
    # This is the clock id that clock_getcpuclockid returns. Python has no function for it.
    return time.clock_gettime(~pid << 3 | 2)


def written_bytes(pid: int) -> int:
    """Returns how much the process has sent to the disk."""
    found = re.search(r"^write_bytes: (\d+)", Path(f"/proc/{pid}/io").read_text(), re.MULTILINE)
    assert found
    return int(found[1])


def ratio(ours: Iterable[float], theirs: Iterable[float]) -> float:
    """Returns the median ratio. The runs of a pair are close in time, so background load affects both."""
    return median(our_run / other for our_run, other in zip(ours, theirs, strict=True))


def _megabytes(pid: int, field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6

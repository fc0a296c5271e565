"""What the benchmarks share: pinned cores, memory readings, and figures held against their targets."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

RUNS = 5
_cores = sorted(os.sched_getaffinity(0))
# What is measured has one core. The server and the load share another.
MEASURED = ("taskset", "-c", str(_cores[0]))
PEERS = ("taskset", "-c", str(_cores[-1]))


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
        shown = f"{self.value:,.0f}" if self.value >= 100 or self.value % 1 == 0 else f"{self.value:.2f}"
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        target = " and ".join(f"{word} {bound:g}" for word, bound in bounds if bound is not None)
        verdict = f"  ({target}: {'MISSED' if self.is_missed else 'met'})" if target else ""
        return f"  {self.name:<58}{shown:>10}{verdict}"


def peak_megabytes(pid: int) -> float:
    found = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6

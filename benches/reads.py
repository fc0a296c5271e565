"""HTTP reads through the hub, beside a native client that reads one node a call."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from harness.hub import BINARY, Hub
from harness.opcua import Plant
from measure import MEASURED, PEERS, RUNS, Figure, peak_megabytes

CALLERS, SECONDS, NODES = 64, 5, 1000


def native(url: str) -> float:
    command = [*MEASURED, Path(BINARY).parent / "examples" / "native-client", url, CALLERS, SECONDS, NODES]
    return float(subprocess.check_output([str(word) for word in command]))


def through_hub(url: str) -> dict[str, float]:
    script = Path(__file__).with_suffix(".lua")
    command = [*PEERS, "wrk", "-t1", f"-c{CALLERS}", f"-d{SECONDS}s", "-s", str(script), url]
    result: dict[str, float] = json.loads(subprocess.check_output(command).splitlines()[-1])
    return result


def run(scratch: Path) -> list[Figure]:
    with Plant(prefix=PEERS, plain=True, many=NODES) as plant, Hub(scratch, prefix=MEASURED) as hub:
        session = hub.session(plant)
        runs = [(native(plant.url), through_hub(session.url)) for _ in range(RUNS)]
        memory = peak_megabytes(hub.process.child.pid)
        # wrk cannot pair answers with requests, so the values are checked apart, as concurrently.
        with ThreadPoolExecutor(CALLERS) as pool:
            mixed_up = sum(pool.map(lambda number: session.value(f"/2/v{number}/13") != number, range(NODES)))
    native_rate, hub_rate = median(rate for rate, _ in runs), median(load["rate"] for _, load in runs)
    return [
        Figure("Native client, reads a second", native_rate),
        Figure("Through the hub, reads a second", hub_rate),
        # Each pair of runs is next to each other in time, so that a noisy neighbour hits both.
        Figure("Ratio", median(load["rate"] / rate for rate, load in runs), at_least=3),
        Figure("Through the hub, 99th percentile in ms", median(load["p99"] for _, load in runs) / 1000),
        Figure("Failed or wrong answers", mixed_up + sum(load["failed"] for _, load in runs), at_most=0),
        Figure("Peak resident memory in MB", memory, at_most=25),
    ]

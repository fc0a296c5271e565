"""Compares cached reads of a CSE with direct reads, and measures the hub's memory as resources grow."""

import re
import subprocess
from pathlib import Path
from statistics import median

from harness.hub import Hub
from harness.onem2m import Cse
from harness.process import eventually
from measure import MEASURED, PEERS, Figure, peak_megabytes
from rig import pid_of

CONTAINER_SIZE = 100


def rate(url: str) -> float:
    report = subprocess.check_output(
        [*PEERS, "wrk", "-t1", "-c16", "-d3s", "--timeout", "10s", url], text=True
    )
    found = re.search(r"Requests/sec:\s+(\S+)", report)
    assert found and "Non-2xx" not in report and "Socket errors" not in report, report
    return float(found[1])


def reads(scratch: Path) -> list[Figure]:
    with Cse(scratch, prefix=PEERS) as cse, Hub(scratch, prefix=MEASURED) as hub:
        cse.device("dev")
        cse.container("cse-in/dev", "temp", "21.5")
        sessions = [hub.session(cse.settings(mode=mode)) for mode in ("cache", "direct")]
        path = "/cse-in/dev/temp/latest"
        assert all(session.value(path) == 21.5 for session in sessions)
        cached, direct = (median(rate(session.url + path) for _ in range(3)) for session in sessions)
    return [
        Figure("Cached reads a second", cached),
        Figure("Direct reads a second", direct),
        Figure("Ratio", cached / direct, at_least=20),
    ]


def memory(scratch: Path) -> list[Figure]:
    megabytes, made = {}, 0
    with Cse(scratch, prefix=PEERS) as cse:
        cse.device("dev")
        rights = cse.rights()
        for size in (CONTAINER_SIZE, 1000, 10_000):
            while made < size:
                cse.container("cse-in/dev", f"c{made}", *map(str, range(CONTAINER_SIZE - 1)), acpi=rights)
                made += CONTAINER_SIZE
            with Hub(scratch / str(size), prefix=MEASURED) as hub:
                session = hub.session(cse.settings(), state=None)
                eventually(lambda: session.show()["state"] == "connected", 600)  # noqa: B023
                for first in range(0, size, CONTAINER_SIZE):
                    assert session.value(f"/cse-in/dev/c{first}/CI1/content") == 0
                megabytes[size] = peak_megabytes(pid_of(hub))
    early = (megabytes[1000] - megabytes[CONTAINER_SIZE]) / (1000 - CONTAINER_SIZE)
    late = (megabytes[10_000] - megabytes[1000]) / 9000
    return [
        *(
            Figure(f"Peak resident memory in MB, {size:,} resources", peak)
            for size, peak in megabytes.items()
        ),
        Figure("Bytes for each resource up to 1,000", early * 1e6),
        Figure("Bytes for each resource from there to 10,000", late * 1e6, at_most=1.5 * early * 1e6),
    ]

"""Measures time and memory at ten times the size, and speed on twice the cores."""

import json
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from footprint import create_and_read
from harness.hub import Hub, Session
from measure import (
    BOTH,
    MEASURED,
    PEERS_CORE,
    RUNS,
    Figure,
    cpu_seconds,
    peak_megabytes,
    ratio,
    resident_megabytes,
)
from rig import FastServer, pid_of

# Linear growth gives a factor of 10, and quadratic growth 100. The margin allows for caches and noise.
LINEAR = 15
Work = Callable[[Session, FastServer, int], None]


def browse(session: Session, _: FastServer, size: int) -> None:
    names, page = set(), "/2/Many"
    while page:
        node = session.read(page)
        names |= {reference["browseName"] for reference in node["references"]}
        page = node.get("next")
    assert names >= {f"v{number}" for number in range(size)}


def array(session: Session, _: FastServer, size: int) -> None:
    values = [-index / 8 for index in range(size)]
    session.write("/2/Array/13", values)
    assert session.value("/2/Array/13") == values


def pack(session: Session, server: FastServer, size: int) -> None:
    records = json.dumps([{"n": f"s{number}", "v": number} for number in range(size)])
    session.post("/2/Sensors", records, content_type="application/senml+json").expect(204)
    assert server.ask("tally") == {"writes": size, "sum": size * (size - 1) // 2}


def batch(session: Session, _: FastServer, size: int) -> None:
    paths = [f"/2/v{number}/13" for number in range(size)]
    results = session.post("/$batch", value={"read": paths}).expect(200).json["results"]
    assert [result["value"] for result in results] == list(range(size))


def sessions(session: Session, server: FastServer, size: int) -> None:
    create_and_read(session.hub, server, size)


WORKS: list[tuple[str, Work, str, int]] = [
    ("Browsing {:,} children", browse, "many", 2000),
    ("Writing and reading {:,} numbers", array, "array", 20_000),
    ("A pack of {:,} records", pack, "sensors", 1000),
    ("A batch of {:,} reads", batch, "many", 1000),
    ("Creating {:,} sessions", sessions, "", 1000),
]


def cost(work: Work, server: FastServer, size: int) -> tuple[float, ...]:
    """Returns the elapsed milliseconds, processor milliseconds and added megabytes, in a fresh hub."""
    # The store is in memory, since a virtual disk is throttled after some thousand syncs.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as data, Hub(data, prefix=MEASURED) as hub:
        session = hub.session(server)
        assert session.value("/2/v7/13") == 7
        pid = pid_of(hub)
        held, used, began = resident_megabytes(pid), cpu_seconds(pid), time.perf_counter()
        work(session, server, size)
        seconds = time.perf_counter() - began
        return seconds * 1000, (cpu_seconds(pid) - used) * 1000, peak_megabytes(pid) - held


def sizes(_scratch: Path) -> list[Figure]:
    figures = []
    for title, work, option, usual in WORKS:
        costs = []
        for size in (usual, 10 * usual):
            with FastServer(**{"many": 10} | ({option: size} if option else {})) as server:
                runs = [cost(work, server, size) for _ in range(3)]
            costs.append([median(samples) for samples in zip(*runs, strict=True)])
        for unit, small, large in zip(("ms", "processor ms", "MB"), *costs, strict=True):
            figures += [
                Figure(f"{title.format(usual)}, {unit}", small),
                Figure(f"{title.format(10 * usual)}, {unit}", large),
                Figure(f"{title.format(10 * usual)}, growth in {unit}", large / small, at_most=LINEAR),
            ]
    return figures


def cores(scratch: Path) -> list[Figure]:
    """Reads an array as JSON, because that costs the hub far more than it costs its peers."""
    readers, reads = 32, 400

    def measure(session: Session) -> tuple[float, float]:
        expected = session.get("/2/Array/13", accept="text/plain").expect(200).body
        assert json.loads(expected) == [index / 8 for index in range(50_000)]
        began, used = time.monotonic(), cpu_seconds(pid_of(session.hub))
        with ThreadPoolExecutor(
            readers, initializer=os.sched_setaffinity, initargs=(0, [PEERS_CORE])
        ) as pool:
            assert all(
                pool.map(
                    lambda _: session.get("/2/Array/13", accept="text/plain").body == expected, range(reads)
                )
            )
        seconds = time.monotonic() - began
        return reads / seconds, (cpu_seconds(pid_of(session.hub)) - used) / seconds

    with (
        FastServer(array=50_000) as server,
        Hub(scratch / "one", prefix=MEASURED) as narrow,
        Hub(scratch / "two", prefix=BOTH) as wide,
    ):
        on_one, on_two = narrow.session(server), wide.session(server)
        one, two = zip(*((measure(on_one), measure(on_two)) for _ in range(RUNS)), strict=True)
    return [
        Figure("Given one core, reads a second", median(rate for rate, _ in one)),
        Figure("Given its peers' core too, reads a second", median(rate for rate, _ in two)),
        Figure("Given its peers' core too, cores used", median(used for _, used in two), at_least=1),
        Figure(
            "Times the rate on one core",
            ratio((rate for rate, _ in two), (rate for rate, _ in one)),
            at_least=1.1,
        ),
    ]

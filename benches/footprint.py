"""Measures how soon the hub is ready, and how much memory it takes."""

import json
import time
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from harness.hub import Hub, connect
from harness.opcua import Server
from measure import MEASURED, Figure, peak_megabytes, ratio, resident_megabytes
from rig import FastServer, pid_of, senml
from rival import NodeRed

CROWD, REST_SECONDS = 10_000, 5


def exchange(connection: HTTPConnection, method: str, path: str, document: object = None) -> Any:
    connection.request(method, path, None if document is None else json.dumps(document).encode())
    response = connection.getresponse()
    body = response.read()
    assert response.status < 300, body
    return json.loads(body) if body else None


def create_and_read(hub: Hub, server: Server, sessions: int) -> list[float]:
    """Returns the milliseconds that each new session takes to give its first value."""
    connection, times = connect(hub.url)[0], []
    wanted = {"consumer": {"protocol": "http"}, "provider": server.settings()}
    for _ in range(sessions):
        began = time.perf_counter()
        created = exchange(connection, "POST", "/sessions", wanted)
        assert exchange(connection, "GET", f"/s/{created['id']}/2/v7/13")["value"] == 7
        times.append((time.perf_counter() - began) * 1000)
    connection.close()
    return times


def first_read(scratch: Path) -> list[Figure]:
    with FastServer(many=10) as server, Hub(scratch, prefix=MEASURED) as hub:
        hub.session(server)
        times = create_and_read(hub, server, 500)
    return [
        Figure("Median ms", median(times), at_most=5),
        Figure("99th percentile ms", quantiles(times, n=100)[-1]),
    ]


def time_to_ready(data: Path) -> float:
    began = time.perf_counter()
    with Hub(data, prefix=MEASURED) as hub:
        hub.get("/readyz").expect(200)
        return (time.perf_counter() - began) * 1000


def start(scratch: Path) -> list[Figure]:
    folders = [scratch / str(number) for number in range(9)]
    first = median(map(time_to_ready, folders))
    with FastServer(many=10) as server:
        with Hub(folders[0]) as hub:
            hub.session(server)
        again = median(time_to_ready(folders[0]) for _ in folders)
    return [
        Figure("With an empty data folder, ms", first, at_most=100),
        Figure("With a stored session, ms", again, at_most=100),
    ]


def at_rest(scratch: Path) -> list[Figure]:
    def measure(folder: Path) -> tuple[float, float]:
        with Hub(folder, prefix=MEASURED) as hub, NodeRed(scratch, "reads", OPCUA_URL=server.url) as rival:
            assert hub.session(server).value("/2/v7/13") == 7
            rival.wait_until_it_answers("get", rival.url)
            time.sleep(REST_SECONDS)
            return resident_megabytes(pid_of(hub)), resident_megabytes(pid_of(rival))

    with FastServer(many=10) as server:
        ours, theirs = zip(*(measure(scratch / str(number)) for number in range(3)), strict=True)
    return [
        Figure("Spokewise, MB", median(ours), at_most=30),
        Figure("Node-RED, MB", median(theirs)),
        Figure("Share of Node-RED's", ratio(ours, theirs)),
    ]


def crowds(scratch: Path) -> list[Figure]:
    def sessions(folder: Path) -> tuple[float, float]:
        with Hub(folder, prefix=MEASURED) as hub:
            create_and_read(hub, server, CROWD)
            peak = peak_megabytes(pid_of(hub))
        return peak, time_to_ready(folder)

    def sensors(folder: Path, period: float, seconds: float) -> tuple[float, float]:
        with Hub(folder, prefix=MEASURED) as hub:
            url = hub.session(server, "coap").url
            run = senml(url, server, hub, f"--period={period}", callers=CROWD, seconds=seconds)
            return peak_megabytes(pid_of(hub)), run.rate

    folders = (scratch / str(number) for number in count())
    with FastServer(many=10, sensors=CROWD) as server:
        held, restart = zip(*(sessions(next(folders)) for _ in range(3)), strict=True)
        # The run is long enough to fill the table of recent messages, which is the part that grows.
        steady = [sensors(next(folders), 1, 55)[0] for _ in range(3)]
        flooded, rates = zip(*(sensors(next(folders), 0, 15) for _ in range(3)), strict=True)
    return [
        Figure("10,000 sessions, peak MB", median(held), at_most=100),
        Figure("10,000 stored sessions, start to ready ms", median(restart)),
        Figure("10,000 sensors, each sending every second, peak MB", median(steady), at_most=100),
        Figure("10,000 sensors sending without a pause, peak MB", median(flooded)),
        Figure("10,000 sensors sending without a pause, writes a second", median(rates)),
    ]

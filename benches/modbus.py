"""Measures how soon a newly plugged-in Modbus PLC can be read, and what scanning a whole plant costs."""

import random
import threading
import time
from pathlib import Path
from statistics import median

from harness.hub import Events, Hub
from harness.modbus import MEASURED as INPUT_REGISTERS
from harness.modbus import Network, Plc
from harness.process import eventually, free_port
from harness.scada import Scada, status_of
from measure import MEASURED, PEERS, Figure, cpu_seconds, peak_megabytes
from rig import pid_of

HELLO, SCAN = 1.0, 0.3
PLUG_INS = 20
DEVICES, SECONDS = 100, 15
BLOCKS = [f"{table}:0:250" for table in (1, 2, 3, 4)]
READS_IN_A_SCAN, CHANGING = 6, 100


def discovering(network: Network) -> dict[str, object]:
    """Returns discovery settings that leave every interval and timeout at its default."""
    return {"protocol": "modbus", "discover": {"interfaces": ["127.0.0.1"], "port": network.port}}


def plug_in(scratch: Path) -> list[Figure]:
    network, delays = Network(), []
    with Hub(scratch, prefix=MEASURED) as hub, Scada(hub.session(discovering(network), "opcua").url) as scada:
        for number in range(PLUG_INS):
            with network.plug_in(f"PLC{number}", f"127.0.0.{number + 2}", mute=True, prefix=PEERS) as plc:
                node = scada.node(f"/{plc.title}/InputRegisters/300")
                # Every second run is the worst case, which starts just after a hello.
                if number % 2:
                    hellos = plc.ask("tell", "hellos")
                    while plc.ask("tell", "hellos") == hellos:
                        time.sleep(0.001)
                else:
                    time.sleep(random.uniform(0, HELLO))
                began = time.monotonic()
                plc.ask("change", {"mute": False})
                while status_of(node.read_value) != "Good":
                    assert time.monotonic() - began < 30
                    time.sleep(0.005)
                delays.append(1000 * (time.monotonic() - began))
    return [
        Figure("Milliseconds to a good read in OPC UA, median", median(delays)),
        Figure(f"The slowest of {PLUG_INS}", max(delays), at_most=1000 * (HELLO + SCAN)),
    ]


class Counter(threading.Thread):
    """Counts a stream's good values, until it ends."""

    def __init__(self, events: Events) -> None:
        super().__init__(daemon=True)
        self.events, self.count = events, 0
        self.start()

    def run(self) -> None:
        for line in self.events.response:
            self.count += b'"Good"' in line


def scan(scratch: Path) -> list[Figure]:
    network = Network()
    many = [{"host": f"127.0.0.{number + 2}", "name": f"PLC{number}"} for number in range(DEVICES)]
    ports = {"port": free_port(), "group_port": network.port, "hello_port": network.port}
    with Plc(BLOCKS, many=many, prefix=PEERS, **ports) as plcs, Hub(scratch, prefix=MEASURED) as hub:
        session, pid = hub.session(discovering(network)), pid_of(hub)
        eventually(lambda: len(session.read("/")["references"]) == DEVICES)
        counter = Counter(session.watch("/"))
        eventually(lambda: counter.count >= DEVICES * 1000, 120)

        def measure(changing: int) -> tuple[float, float, float]:
            plcs.journal()
            began, used, count = time.monotonic(), cpu_seconds(pid), counter.count
            for turn in range(1, round(SECONDS / SCAN) + 1):
                if changing:
                    plcs.put(INPUT_REGISTERS, 0, [turn] * changing)
                time.sleep(max(0, began + turn * SCAN - time.monotonic()))
            reads, took = sum(map(len, plcs.journal())), time.monotonic() - began
            period = 1000 * took * DEVICES * READS_IN_A_SCAN / reads
            return (cpu_seconds(pid) - used) / took, period, (counter.count - count) / took

        (still, still_period, _), (busy, busy_period, changes) = measure(0), measure(CHANGING)
        megabytes = peak_megabytes(pid)
        session.end()
        counter.join(30)
    return [
        Figure("Cores, all watched and none changing", still, at_most=0.5),
        Figure("Milliseconds between scans", still_period, at_most=1100 * SCAN),
        Figure("Cores, a tenth changing at each scan, streamed over HTTP", busy, at_most=0.5),
        Figure("Milliseconds between scans", busy_period, at_most=1100 * SCAN),
        Figure("Changes delivered a second", changes),
        Figure("Peak resident memory in MB", megabytes),
    ]

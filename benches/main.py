"""Runs the benchmarks that are named, or all. Exits with 1 if a target is missed."""

import json
import logging
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import console
import dtdl
import footprint
import growth
import live
import modbus
import onem2m
import outbox
import plot
import rates
from measure import RESULTS, Figure
from rig import cores_awake

BENCHMARKS: dict[str, tuple[str, Callable[[Path], list[Figure]]]] = {
    "reads": ("HTTP reads at 64 connections, async-opcua server", rates.fast_reads),
    "slow-reads": ("HTTP reads at 64 connections, asyncua server", rates.slow_reads),
    "sensors": ("Confirmable SenML from 64 sensors, async-opcua server", rates.sensors),
    "latency": ("HTTP reads by one caller, async-opcua server", rates.fast_latency),
    "slow-latency": ("HTTP reads by one caller, asyncua server", rates.slow_latency),
    "mqtt": ("10,000 monitored nodes to MQTT at QoS 1, async-opcua server", live.to_mqtt),
    "outbox": ("HTTP writes at 64 connections, asyncua server", outbox.run),
    "backlog": ("An outbox's backlog drains, async-opcua server", outbox.backlog),
    "first-read": ("A session is created and read", footprint.first_read),
    "start": ("Start to ready", footprint.start),
    "rest": ("Resident memory with one session at rest", footprint.at_rest),
    "crowds": ("Many sessions, and many sensors", footprint.crowds),
    "encryption": ("HTTP reads with SignAndEncrypt to the server", rates.sign_and_encrypt),
    "dtls": ("SenML from 64 sensors over DTLS", rates.dtls),
    "growth": ("Ten times the size", growth.sizes),
    "cores": ("Reads of 50,000 numbers on one core and on two", growth.cores),
    "watchers": ("1,000 watchers of one node", live.watchers),
    "console": ("The console's tree at 10,000 children", console.tree),
    "onem2m": ("HTTP reads of a oneM2M container, ACME CSE", onem2m.reads),
    "onem2m-memory": ("A growing oneM2M tree", onem2m.memory),
    "dtdl": ("Validating RealEstateCore", dtdl.validate),
    "modbus-plug": ("A PLC is plugged in, pymodbus", modbus.plug_in),
    "modbus-scan": ("100 Modbus devices of 1,000 points at 300 ms, pymodbus", modbus.scan),
}


def main(names: list[str]) -> int:
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"unknown: {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    RESULTS.mkdir(exist_ok=True)
    any_missed = False
    for name in names or BENCHMARKS:
        title, run = BENCHMARKS[name]
        print(f"{name}: {title}", flush=True)
        # This avoids /tmp, which may be in memory, where a write to the store would cost nothing.
        with tempfile.TemporaryDirectory(dir=RESULTS) as scratch, cores_awake():
            figures = run(Path(scratch))
        print(*figures, sep="\n", flush=True)
        (RESULTS / f"{name}.json").write_text(json.dumps({result.name: result.value for result in figures}))
        any_missed |= any(figure.is_missed for figure in figures)
    if not names:
        plot.draw()
    return int(any_missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

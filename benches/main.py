"""Runs the benchmarks that are named, or all. Exits with 1 if a target is missed."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import dtdl
import live
import modbus
import onem2m
import reads
from measure import Figure

BENCHMARKS: dict[str, tuple[str, Callable[[Path], list[Figure]]]] = {
    "reads": ("HTTP reads at 64 connections, asyncua server", reads.run),
    "mqtt": ("10,000 monitored nodes to MQTT, QoS 1", live.to_mqtt),
    "watchers": ("1,000 watchers of one node", live.watchers),
    "onem2m": ("HTTP reads of a oneM2M container, ACME CSE", onem2m.reads),
    "onem2m-memory": ("A growing oneM2M tree", onem2m.memory),
    "dtdl": ("Validating RealEstateCore", dtdl.validate),
    "modbus-plug": ("A PLC is plugged in, pymodbus", modbus.plug_in),
    "modbus-scan": ("100 Modbus devices of 1,000 points at 300 ms, pymodbus", modbus.scan),
}


def main(names: list[str]) -> int:
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"unknown: {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    any_missed = False
    for title, run in (BENCHMARKS[name] for name in names or BENCHMARKS):
        print(title, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            figures = run(Path(scratch))
        print(*figures, sep="\n", flush=True)
        any_missed |= any(figure.is_missed for figure in figures)
    return int(any_missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Remakes packaging/code-order.ld from the functions that a release hub runs under Valgrind."""

import re
import tempfile
from collections import Counter
from pathlib import Path

from harness.hub import Hub
from harness.process import ROOT
from measure import MEASURED
from rig import FastServer, load, senml

SCRIPT = ROOT / "packaging" / "code-order.ld"
HEAD = "/* Made by benches/run --code-order; build.rs says why. */\nSECTIONS { .text.usual : {\n"
TAIL = "} } INSERT BEFORE .text;\n"
# A function that is called this often runs for each request.
OFTEN = 200


def calls(scratch: Path) -> Counter[str]:
    """By each function's name without its hash, which differs from build to build."""
    record = scratch / "calls"
    flags = ["--tool=callgrind", "--demangle=no", "--compress-strings=no", f"--callgrind-out-file={record}"]
    with (
        FastServer(many=1000, sensors=4) as server,
        Hub(scratch, prefix=[*MEASURED, "valgrind", *flags]) as hub,
    ):
        load("get", hub.session(server).url, callers=4)
        senml(hub.session(server, "coap").url, server, hub, callers=4)
    counts: Counter[str] = Counter()
    for name, count in re.findall(r"^cfn=(_ZN\S+17h)[0-9a-f]{16}E\S*\ncalls=(\d+)", record.read_text(), re.M):
        counts[name] += int(count)
    return counts


with tempfile.TemporaryDirectory() as folder:
    counted = calls(Path(folder))
names = sorted(counted, key=lambda name: (counted[name] < OFTEN, name))
SCRIPT.write_text(HEAD + "".join(f"*(.text*.{name}*)\n" for name in names) + TAIL)

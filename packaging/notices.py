"""Prints the licences and notices of the crates that are linked into the hub."""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

Crate = dict[str, Any]

ROOT = Path(__file__).resolve().parents[1]
NOTICE_FILE = re.compile(r"(?i)(licen[cs]e|copying|copyright|notice|unlicense)([-_.].*)?(?<!\.rs)")
# These licences require no more of a binary than this script prints. Read a licence before adding it.
UNDERSTOOD = {
    *("Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "BSL-1.0", "ISC", "LLVM-exception"),
    *("MIT", "MPL-2.0", "Unicode-3.0", "Unlicense", "Zlib"),
}
# These texts are used for crates that are published without their licence's text.
STANDARD_TEXTS = {"Apache-2.0": ROOT / "LICENSE", "MPL-2.0": ROOT / "packaging/licences/MPL-2.0.txt"}
PREFACE = """\
Spokewise is under the Apache License 2.0. Its binary also holds Rust's standard library (MIT OR
Apache-2.0) and the crates below, all unmodified. The source of each, including those under the
Mozilla Public License 2.0, can be had from the repository named beside it, and from Cargo by its
name and version. OpenSSL and the C library are the system's own, and are not included.
"""


def linked_crates() -> list[Crate]:
    command = ["cargo", "metadata", "--locked", "--format-version=1", "--filter-platform=host-tuple"]
    metadata = json.loads(subprocess.check_output(command, cwd=ROOT))
    edges = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    reached, waiting = set(), [metadata["resolve"]["root"]]
    while waiting:
        if (crate := waiting.pop()) not in reached:
            reached.add(crate)
            waiting += [
                edge["pkg"] for edge in edges[crate] if any(not use["kind"] for use in edge["dep_kinds"])
            ]
    return [crate for crate in metadata["packages"] if crate["id"] in reached and crate["source"]]


def texts_of(crate: Crate) -> list[str]:
    licences = set(re.findall(r"[\w.+-]+", crate["license"] or "unstated")) - {"AND", "OR", "WITH"}
    if unknown := licences - UNDERSTOOD:
        sys.exit(f"{crate['name']} is under {', '.join(sorted(unknown))}, which {__file__} does not know")
    folder = Path(crate["manifest_path"]).parent
    files = sorted(file for file in folder.rglob("*") if NOTICE_FILE.fullmatch(file.name) and file.is_file())
    files = files or [file for name, file in STANDARD_TEXTS.items() if name in licences]
    if not files:
        sys.exit(f"{crate['name']} comes without the text of its licence")
    return [file.read_text(encoding="utf-8", errors="replace").strip() for file in files]


def main() -> None:
    lines, users = [PREFACE], defaultdict(list)
    for crate in linked_crates():
        title = f"{crate['name']} {crate['version']}"
        lines.append(f"{title}: {crate['license']}; {crate['repository'] or 'no repository named'}")
        for text in dict.fromkeys(texts_of(crate)):
            users[text].append(title)
    for text, titles in users.items():
        lines += ["", "=" * 100, *titles, "-" * 100, text]
    sys.stdout.buffer.write("\n".join([*lines, ""]).encode())


if __name__ == "__main__":
    main()

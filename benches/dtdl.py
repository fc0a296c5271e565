"""Times the validation of RealEstateCore, and compares it with the reference parser."""

import json
import subprocess
import time
from pathlib import Path
from statistics import median

from harness.dtdl import CORPORA, Reference, corpus
from harness.hub import BINARY
from measure import MEASURED, RUNS, Figure


def validate(scratch: Path) -> list[Figure]:
    if not CORPORA.exists():
        print(f"  Skipped: the ontology is not in {CORPORA}")
        return []
    ontology, file = max(corpus("ontologies"), key=lambda entry: entry["interfaces"]), scratch / "model.json"
    file.write_text(json.dumps(ontology["documents"]))

    def ours() -> float:
        began = time.perf_counter()
        said = subprocess.check_output([*MEASURED, BINARY, "dtdl", "check", file], text=True)
        assert said == f"valid: {ontology['interfaces']} Interfaces\n"
        return time.perf_counter() - began

    with Reference(MEASURED) as reference:
        runs = [reference.parse(file) for _ in range(3)]
    assert all(run["interfaces"] == ontology["interfaces"] for run in runs)
    theirs, our_seconds = median(run["seconds"] for run in runs), median(ours() for _ in range(RUNS))
    return [
        Figure("Reference parser as WebAssembly, the call alone, ms", 1000 * theirs),
        Figure("spokewise dtdl check, the whole process, ms", 1000 * our_seconds),
        Figure("Ratio", theirs / our_seconds, at_least=10),
    ]

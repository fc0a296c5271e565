"""schemathesis against the published description."""

import json
import os
import runpy
import subprocess
import sys

import pytest

from harness.contract import isolation
from harness.process import PEERS, ROOT

QUICK = "--seed 1 --max-examples 10 --phases examples,coverage,fuzzing"


def test_the_fence_leaves_no_foreign_place_in_a_request():
    """Nothing is sent here."""
    fence = runpy.run_path(str(PEERS / "fence.py"))
    far = "far.invalid"
    sides = [
        {"protocol": own, "url": far, "listen": far, "discover": far}
        for own in ("modbus", "MQTT", "dtdl", "http")
    ]
    for side in sides * 3:
        side = side | {"salt": len(sides)}
        sides.append(side)
        mended = fence["body"]({"consumer": side, "provider": side, "fallbacks": [side]}, 1)
        for own in (mended["consumer"], mended["provider"], *mended["fallbacks"]):
            assert own["protocol"] == "unknown" or far not in str(own)
    properties = {"accessAddresses": [far]}
    for body in [
        {"out": {"ip": far, "protocol": "MQTT"}},
        {"out": [far, 80, "HTTP"]},
        {"targets": [{"interfaces": [{"properties": properties}]}, ["id", [{"properties": properties}]]]},
        {
            "targetInterfaceProperties": properties,
            "inputDataModelTranslator": {"interfaceProperties": properties},
        },
        json.dumps({"out": {"ip": far}}),
        json.dumps({"out": {"ip": far}}).encode("utf-16"),
    ]:
        assert "far" not in str(fence["body"](body, 1)).replace("\\x00", "")
    assert far not in str(fence["query"]({"url": [far]}, 1))


@pytest.mark.timeout(600)
def test_no_answer_is_a_server_error_or_breaks_the_description(tmp_path):
    arguments = os.environ.get("SCHEMATHESIS_ARGUMENTS", QUICK).split()
    command = [*isolation(tmp_path), sys.executable, "-m", "harness.contract", tmp_path, *arguments]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    answers = [json.loads(line) for line in (tmp_path / "journal").read_text().splitlines()]
    paths = json.loads((ROOT / "openapi/openapi.json").read_text())["paths"]
    operations = {
        (method.upper(), path)
        for path in paths
        for method in paths[path]
        if method not in ("parameters", "description")
    }
    assert operations - {(method, path) for method, path, status in answers if status < 300} == set()


def test_a_flag_is_true_or_false(hub, rest):
    hub.get(f"/sessions/{rest.id}/nodeset?instances=no").expect(400, "instances", "true or false")

"""browse, read, write and watch, with no hub running."""

import json

import pytest

from harness.hub import BINARY, environment, run
from harness.process import Process, free_port


@pytest.fixture
def tool(tmp_path, plant):
    return lambda verb, *arguments, **options: run(verb, plant.url, *arguments, DATA_DIR=tmp_path, **options)


def test_browse_read_and_write(tool, plant):
    assert ["Object", "Line1", "/2/Line1"] in [line.split() for line in tool("browse").stdout.splitlines()]
    assert len(tool("browse", "/Objects/Line1/Pump?limit=2").stdout.splitlines()) == 6
    assert json.loads(tool("browse", "/2/Pump", "--json").stdout)["nodeId"] == "ns=2;s=Pump"

    assert tool("write", "Objects/Line1/Pump/Speed", "-2.5").returncode == 0
    assert tool("write", "/2/String/13", "-", stdin="from \x1b[2J a pipe").returncode == 0
    assert (plant.value("Speed"), plant.value("String")) == (-2.5, "from \x1b[2J a pipe")
    assert (tool("read", "/2/Speed").stdout, tool("read", "/2/String").stdout) == (
        "-2.5\n",
        "from \\u{1b}[2J a pipe\n",
    )
    assert json.loads(tool("read", "/2/Speed/13", "--json").stdout)["type"] == "Double"
    assert plant.census()["sessions"] == 0


def test_a_failure_has_an_exit_code_and_a_cause(tool, plant, tmp_path):
    plant.ask("put", "Double", [1.0], "BadSensorFailure")
    for done, cause in (
        (tool("write", "/2/Int16", "70000"), "Int16"),
        (tool("read", "/2/Absent"), "BadNodeIdUnknown"),
        (tool("read", "/2/Double"), "BadSensorFailure"),
        (tool("read", "/2/Speed", "--set", "securityMode=Sign"), "offers None"),
        (tool("read", "/2/Speed", "--username", "operator"), "SPOKEWISE_PASSWORD"),
        (run("browse", f"opc.tcp://127.0.0.1:{free_port()}", DATA_DIR=tmp_path), "cannot connect"),
        (run("browse", "plc", DATA_DIR=tmp_path), "opc.tcp://"),
    ):
        assert done.returncode == 1 and cause in done.stderr, done.stderr


def test_watch(plant, tmp_path):
    plant.ask("put", "Speed", [1.0])
    with Process(
        [BINARY, "watch", plant.url, "/2/Speed", "--count", 2], env=environment({"DATA_DIR": tmp_path})
    ) as watch:
        assert watch.line().split()[2:] == ["Good", "1.0"]
        plant.ask("put", "Speed", [2.0])
        assert watch.line().split()[2:] == ["Good", "2.0"] and watch.child.wait(30) == 0

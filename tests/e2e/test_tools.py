"""browse, read, write and watch, with no hub running."""

import json
import signal

import pytest

from harness.hub import BINARY, environment, run
from harness.process import Process, eventually, free_port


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


def test_detailed_exit_codes_tell_failures_apart(tool, plant, tmp_path):
    plant.ask("put", "Double", [1.0], "BadSensorFailure")
    asked = ("--detailed-exit-codes", "--json")
    for done, code, kind in (
        (tool("write", "/2/Int16", "70000", *asked), 1, "invalid"),
        (tool("read", "/2/Speed", "--set", "Sign", *asked), 2, "invalid"),
        (tool("read", "/2/Absent", *asked), 3, "notFound"),
        (tool("read", "/2/Speed", *asked, ALLOW_PROVIDERS="127.0.0.2"), 4, "denied"),
        (run("browse", f"opc.tcp://127.0.0.1:{free_port()}", *asked, DATA_DIR=tmp_path), 5, "unavailable"),
        (tool("read", "/2/Double", *asked), 8, "failed"),
    ):
        assert (done.returncode, json.loads(done.stderr)["kind"]) == (code, kind), done.stderr
    assert json.loads(done.stdout)["status"] == json.loads(done.stderr)["nativeStatus"] == "BadSensorFailure"
    assert json.loads(tool("write", "/2/Speed", "1", "--json").stdout)["outcome"] == "changed"


def test_a_write_in_doubt_never_looks_like_a_failure(tool, plant, tmp_path):
    plant.quirks(writeDelay=600)
    command = [BINARY, "write", plant.url, "/2/Speed", 7]
    with Process(command, env=environment({"DATA_DIR": tmp_path, "REQUEST_TIMEOUT": "5m"})) as write:
        eventually(plant.writes)
        write.child.send_signal(signal.SIGINT)
        assert write.child.wait(60) == 6 and "may or may not" in write.log()


def test_set_gives_digits_the_type_that_their_key_takes(broker, tmp_path):
    settings = ["--set", "maxTopics=5", "--set", "clientId=007", "--set", "username=12"]
    done = run("write", broker.url, "/speed", "1", *settings, DATA_DIR=tmp_path)
    assert done.returncode == 0, done.stderr


def test_watch(plant, tmp_path):
    plant.ask("put", "Speed", [1.0])
    with Process(
        [BINARY, "watch", plant.url, "/2/Speed", "--count", 2], env=environment({"DATA_DIR": tmp_path})
    ) as watch:
        assert watch.line().split()[2:] == ["Good", "1.0"]
        plant.ask("put", "Speed", [2.0])
        assert watch.line().split()[2:] == ["Good", "2.0"] and watch.child.wait(30) == 0

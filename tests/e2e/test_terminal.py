"""The command line at a terminal and in a pipe: progress, completions, help and readers that leave."""

import contextlib
import json
import os
import pty
import re
import subprocess

import pytest

from harness.dtdl import interface, setting
from harness.hub import BINARY, environment, run
from harness.nats import Nats
from harness.process import ROOT

ERASE = "\r\x1b[K"


def drain(terminal):
    seen = b""
    # Linux ends a terminal with an error.
    with contextlib.suppress(OSError):
        while chunk := os.read(terminal, 1 << 16):
            seen += chunk
    os.close(terminal)
    return seen.decode()


def at_terminal(folder, *arguments, shares_it=False, term="xterm", **variables):
    """What the terminal got, and the output."""
    terminal, end = pty.openpty()
    with (folder / "output").open("w+") as output:
        child = subprocess.Popen(
            [BINARY, *arguments],
            stdout=end if shares_it else output,
            stderr=end,
            env=environment({"DATA_DIR": folder} | variables) | {"TERM": term},
        )
        os.close(end)
        seen = drain(terminal)
        assert child.wait() == 0, seen
        output.seek(0)
        return seen, output.read()


def screen(seen):
    """The lines that are left once all erasing is done."""
    return [own for line in seen.split("\r\n") if (own := line.split(ERASE)[-1])]


@pytest.fixture
def models(tmp_path):
    (folder := tmp_path / "models").mkdir()
    for number in range(40):
        (folder / f"{number}.json").write_text(json.dumps(interface(f"M{number}", setting("on", "boolean"))))
    return folder


def test_long_work_shows_progress_and_leaves_no_trace(tmp_path, models, plant):
    (nodeset := tmp_path / "model.xml").write_text(run("dtdl", "to-nodeset", models).stdout)
    for command, progress in (
        (["dtdl", "check", models], "Files read: 40 of 40"),
        (["dtdl", "to-nodeset", models], r"Nodes read: \d\d+"),
        (["dtdl", "from-nodeset", nodeset], r"(?s)Files read: 1 of 1.*Nodes read: \d\d+"),
        (["dtdl", "from-live", plant.url, "/2/Pump"], r"Nodes read: \d+"),
        (["browse", plant.url, "/2/Pump?limit=2"], "Children listed: 6"),
    ):
        seen, output = at_terminal(tmp_path, *command)
        piped = run(*command, DATA_DIR=tmp_path)
        assert re.search(progress, seen), seen
        assert (screen(seen), output) == (piped.stderr.splitlines(), piped.stdout)
    seen, _ = at_terminal(tmp_path, *command, shares_it=True)
    assert screen(seen) == piped.stdout.splitlines()


def test_migrate_shows_progress_and_reports_in_json(tmp_path, hub):
    hub.session({"protocol": "dtdl", "set": "plant"})
    hub.process.child.terminate()
    hub.process.child.wait(60)
    with Nats(tmp_path) as nats:
        asked = ["migrate", "--json", "--progress", "always"]
        seen, output = at_terminal(tmp_path, *asked, DATA_DIR=tmp_path / "hub", NATS=nats.url)
        assert json.loads(output) == {"sessions": 1, "outboxEntries": 0}
        assert [json.loads(own) for own in screen(seen) if '"progress"' in own][-1]["done"] >= 1
        assert run("migrate", DATA_DIR=tmp_path / "hub", NATS=nats.url).returncode == 7


def test_progress_elsewhere_is_only_for_those_who_ask(tmp_path, models):
    check = ["dtdl", "check", models]
    assert run(*check).stderr == at_terminal(tmp_path, *check, term="dumb")[0] == ""
    assert at_terminal(tmp_path, *check, "--progress", "never")[0] == ""
    assert at_terminal(tmp_path, *check, "--json")[0] == ""
    done = run(*check, "--progress", "always")
    assert done.stderr.splitlines()[-2:] == ["Files read: 40 of 40", "Validating..."]
    assert done.stdout == "valid: 40 Interfaces\n" and "\x1b" not in done.stderr


def test_bash_completes_commands_flags_values_and_files(tmp_path):
    (tmp_path / "completions").write_text(run("completions", "bash").stdout)
    (tmp_path / "plant.toml").touch()
    terminal, end = pty.openpty()
    shell = subprocess.Popen(
        ["bash", "--norc", "--noprofile", "-i"],
        stdin=end,
        stdout=end,
        stderr=end,
        cwd=tmp_path,
        env={"PATH": os.environ["PATH"], "TERM": "dumb", "HOME": tmp_path, "INPUTRC": os.devnull},
        start_new_session=True,
    )
    os.close(end)
    typed = ["sess\tcre\t--rep\t--format ya\t", "check-c\t--config pla\t", "dtdl from-l\t--dtdl-v\t"]
    lines = [
        'source ./completions; spokewise() { echo "$*" >> got; }',
        *(f"spokewise {own}" for own in typed),
    ]
    os.write(terminal, "\n".join([*lines, "exit\n"]).encode())
    seen = drain(terminal)
    assert shell.wait() == 0 and (tmp_path / "got").read_text().splitlines() == [
        "sessions create --replace --format yaml",
        "check-config --config plant.toml",
        "dtdl from-live --dtdl-version",
    ], seen
    for other in ("zsh", "fish", "elvish", "powershell"):
        assert "client-certificate" in run("completions", other).stdout


def test_a_closed_pipe_is_no_failure_and_hides_none(tmp_path, models, plant, hub):
    for command, code in (
        (["--help"], 0),
        (["schema"], 0),
        (["completions", "bash"], 0),
        (["sessions", "list", "--hub", hub.url], 0),
        (["dtdl", "to-nodeset", models, "--progress", "always"], 0),
        (["watch", plant.url, "/2/Speed"], 0),
        (["check-config", "--json", "--listen", "nowhere"], 1),
        (["dtdl", "check", tmp_path / "absent"], 2),
        (["unheard-of"], 2),
    ):
        reader, writer = os.pipe()
        os.close(reader)
        variables = environment({"DATA_DIR": tmp_path})
        done = subprocess.run([BINARY, *command], stdout=writer, stderr=writer, env=variables, timeout=60)
        os.close(writer)
        assert done.returncode == code, command
    with open("/dev/full", "w") as full:
        done = subprocess.run([BINARY, "schema"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and "cannot be written" in done.stderr


def test_bad_usage_is_a_problem_in_json_too():
    done = run("sessions", "show", "--json")
    problem = json.loads(done.stderr)
    assert (done.returncode, problem["status"], problem["kind"]) == (2, 400, "invalid")
    assert "<ID>" in problem["detail"]


def test_the_manual_has_every_command_flag_and_exit_code():
    page = (ROOT / "docs" / "commands.md").read_text()

    def visit(*words):
        told = run(*words, "-h").stdout
        assert " ".join(["spokewise", *words]) in page
        flags = set(re.findall(r"^ +(--[\w-]+)", told, re.MULTILINE))
        assert flags <= set(re.findall(r"--[\w-]+", page)), words
        listed = "".join(re.findall(r"Commands:\n(.*?)\n\n", told, re.DOTALL))
        return 1 + sum(visit(*words, own) for own in re.findall(r"^  (?!help)(\S+)", listed, re.MULTILINE))

    assert visit() > 20
    codes = re.findall(r"^  (\d+) ", run("--help").stdout, re.MULTILINE)
    assert codes == re.findall(r"^\| (\d+) \|", page, re.MULTILINE) and len(codes) == 10

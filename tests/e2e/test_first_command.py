"""./demo, on a path that has only the programs that each test gives it. Cargo is a stand-in."""

import shutil
import subprocess

import pytest

from harness.process import ROOT

BUILDS = """
[ "$1" = --version ] && echo 'cargo 1.100.0 (0 2027-01-01)' && exit
mkdir -p "$CARGO_TARGET_DIR/quick" && ln -s "$(command -v echo-arguments)" "$CARGO_TARGET_DIR/quick/spokewise"
"""
COMPLETE = {"cargo": BUILDS, "cc": "true", "pkg-config": "true", "echo-arguments": 'echo "ran $*"'}


def run_demo(folder, programs, *arguments):
    for name in ("bash", "dirname", "realpath", "sed", "sort", "uname", "mkdir", "ln"):
        (folder / name).symlink_to(shutil.which(name))
    for name, script in programs.items():
        if script:
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)
    variables = {"PATH": str(folder), "CARGO_TARGET_DIR": str(folder / "a target")}
    return subprocess.run([ROOT / "demo", *arguments], env=variables, capture_output=True, text=True, cwd="/")


def test_it_builds_and_runs_the_demo_with_its_arguments(tmp_path):
    done = run_demo(tmp_path, COMPLETE, "--listen", "127.0.0.1:0")
    assert (done.returncode, done.stdout) == (0, "ran demo --listen 127.0.0.1:0\n")
    assert "a\\ target/quick" in done.stderr


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"cargo": None}, ["rustup.rs"]),
        ({"cargo": "echo 'cargo 1.63.0'"}, ["this is 1.63.0"]),
        ({"pkg-config": "false"}, ["libssl-dev"]),
        ({"cargo": None, "cc": None, "pkg-config": None}, ["rustup.rs", "C compiler", "pkg-config"]),
    ],
)
def test_it_names_all_that_is_missing_and_builds_nothing(tmp_path, changes, named):
    done = run_demo(tmp_path, COMPLETE | changes)
    needs = done.stderr.splitlines()[1:]
    assert done.returncode == 1 and not (tmp_path / "a target").exists()
    assert len(needs) == len(named) and all(word in line for word, line in zip(named, needs, strict=True))

"""Starts child processes, finds free ports and waits for conditions."""

import json
import os
import random
import select
import socket
import subprocess
import tempfile
import time
from collections import deque
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PEERS = ROOT / "tests" / "peers"
# A worker has 1,500 ports. Only those handed out most recently may still be waiting for their server.
_handed_out = deque(maxlen=1000)


def free_port():
    """Returns a port below the ephemeral range, so that nothing takes it while its server restarts."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    for _ in range(1000):
        port = 20000 + 8 * random.randrange(1500) + worker % 8
        try:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port))
        except OSError:
            continue
        if port not in _handed_out:
            _handed_out.append(port)
            return port
    raise RuntimeError("no free port")


def eventually(check, seconds=30):
    """Returns the first true result of `check`. The limit is long, since only a failing test reaches it."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(0.05)
    return result


def output(*command, **options):
    """Returns what a command prints. The command must succeed."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{done.args}\n{done.stdout}{done.stderr}"
    return done.stdout


class Process:
    """A child whose standard error is kept, and whose output is read line by line."""

    def __init__(self, command, **options):
        self._errors = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self._pending = b""
        self.child = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            **options,
        )

    def line(self, seconds=120):
        deadline = time.monotonic() + seconds
        while b"\n" not in self._pending:
            ready, _, _ = select.select([self.child.stdout], [], [], max(0, deadline - time.monotonic()))
            assert ready, f"no output within {seconds} s:\n{self.log()}"
            chunk = os.read(self.child.stdout.fileno(), 1 << 16)
            assert chunk, f"{self.child.args[0]} ended:\n{self.log()}"
            self._pending += chunk
        line, self._pending = self._pending.split(b"\n", 1)
        return line.decode()

    def ask(self, *command):
        self.child.stdin.write(json.dumps(command).encode() + b"\n")
        self.child.stdin.flush()
        return json.loads(self.line())

    def log(self):
        return Path(self._errors.name).read_text(errors="replace")

    def kill(self):
        self.child.kill()
        self.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

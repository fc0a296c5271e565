"""Types a page's commands as its reader would."""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from harness.manual import gives

PATIENCE = 40
STARTS_HUB = re.compile(r"\bspokewise (serve|demo)\b(?!.* --help)")
NEEDS_HUB = re.compile(r"(http|coap)://127\.0\.0\.1|spokewise (sessions|health)")
SERVER = re.compile(rf"{STARTS_HUB.pattern}|^nats-server")
STREAM = re.compile(r"spokewise watch|curl.* -N|mosquitto_sub(?!.* -C)|coap-client.* -s ")
CHANGES = re.compile(r" (-d|--data\S*|--json|-X|-m|-e) |spokewise (write|migrate|sessions (create|delete))")
SHOWS_ERROR = re.compile(r'"kind":|^spokewise: |^[45]\.\d\d ', re.MULTILINE)
# libcoap's client exits with 0 after a refusal, and a session is made even if its device is absent.
QUIET_FAILURE = re.compile(r'^[45]\.\d\d|"state": ?"down"| is down, ', re.MULTILINE)


class Job:
    def __init__(self, text, variables):
        folder = Path(tempfile.mkdtemp())
        self.printed, self.left = folder / "output", folder / "variables"
        # The variables that one command sets are passed on to the next.
        script = f"set -a -o pipefail\ntrap 'env -0 >{self.left}' EXIT\n{text.rstrip(' &')}"
        with self.printed.open("a") as output:
            self.child = subprocess.Popen(
                ["bash", "-c", script],
                env=variables,
                cwd=variables["PWD"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )

    @property
    def output(self):
        return self.printed.read_text(errors="replace")

    def variables(self):
        return dict(
            assignment.split("=", 1) for assignment in self.left.read_text().split("\0") if assignment
        )

    def wait(self, is_enough):
        """Waits until the job ends or has printed enough."""
        deadline = time.monotonic() + PATIENCE
        while self.child.poll() is None and not is_enough(self.output) and time.monotonic() < deadline:
            time.sleep(0.02)

    def stop(self):
        # Orphans pass to this process, which is the first of its namespace.
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.killpg(self.child.pid, signal.SIGTERM)
            self.child.wait()
            while os.waitpid(-self.child.pid, 0):
                pass


class Shell:
    def __init__(self, variables, opening):
        self.variables, self.opening, self.hub, self.servers = variables, opening, None, []

    def run(self, text, shown):
        line = " ".join(text.split())
        if STARTS_HUB.search(line) or "spokewise migrate" in line:
            self._stop_hub()
        elif not self.hub and NEEDS_HUB.search(line):
            for command in self.opening:
                self.run(command, "")
        if SERVER.search(line):
            self._serve(text, shown)
        elif STREAM.search(line):
            self._watch(text, shown)
        else:
            self._finish(text, shown, may_repeat=not CHANGES.search(line))

    def _serve(self, text, shown):
        job = Job(text, self.variables)
        self.servers.append(job)
        self.hub = job if STARTS_HUB.search(text) else self.hub
        job.wait(lambda output: " is ready" in output and gives(shown, output))
        assert job.child.poll() is None and " is ready" in job.output and gives(shown, job.output), job.output

    def _watch(self, text, shown):
        def is_enough(output):
            return gives(shown, output) if shown else re.search(r'"value"|\bGood\b', output)

        job = Job(text, self.variables)
        job.wait(is_enough)
        job.stop()
        assert is_enough(job.output), job.output

    def _finish(self, text, shown, may_repeat):
        """A reader is slower than this test, so a command that only reads is repeated until the hub
        catches up."""
        deadline = time.monotonic() + PATIENCE / 2
        while True:
            job = Job(text, self.variables)
            job.wait(lambda _: False)
            job.stop()
            has_failed = job.child.returncode != 0 or QUIET_FAILURE.search(job.output)
            is_meant = SHOWS_ERROR.search(shown) or QUIET_FAILURE.search(shown)
            if gives(shown, job.output) and (not has_failed or is_meant):
                self.variables = job.variables()
                return
            assert may_repeat and time.monotonic() < deadline, f"exit {job.child.returncode}: {job.output}"
            time.sleep(0.2)

    def _stop_hub(self):
        if self.hub:
            self.servers.remove(self.hub)
            self.hub.stop()
            self.hub = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for job in reversed(self.servers):
            job.stop()

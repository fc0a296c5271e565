"""Runs a test in a network that has only a private loopback, so that the test may use the usual ports."""

import ctypes
import functools
import os
import signal
import subprocess
import tempfile
import traceback
from pathlib import Path

import pytest

NEW_MOUNTS, NEW_USERS, NEW_PROCESSES, NEW_NETWORK = 0x20000, 0x10000000, 0x20000000, 0x40000000
SET_PARENT_DEATH_SIGNAL = 1
LIBC = ctypes.CDLL(None, use_errno=True)


def _enter():
    """Returns in the first process of the new namespaces. When that process ends, all others in them end."""
    user, group = os.getuid(), os.getgid()
    if LIBC.unshare(NEW_USERS | NEW_MOUNTS | NEW_PROCESSES | NEW_NETWORK):
        raise OSError(ctypes.get_errno(), "this test needs user namespaces; see CONTRIBUTING.md")
    for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
        Path("/proc/self", name).write_text(text)
    if first := os.fork():
        os._exit(os.waitpid(first, 0)[1] != 0)
    LIBC.prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ["PATH"] += ":/usr/sbin"
    subprocess.run(["mount", "-t", "proc", "proc", "/proc"], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def isolated(test):
    """Isolates a test. Fixtures are made outside the namespaces, so the test must start its own peers."""

    @functools.wraps(test)
    def outside(**fixtures):
        with tempfile.TemporaryFile("w+") as report:
            if not (child := os.fork()):
                try:
                    _enter()
                    test(**fixtures)
                    os._exit(0)
                except BaseException:
                    traceback.print_exc(file=report)
                    report.flush()
                finally:
                    os._exit(1)
            try:
                status = os.waitpid(child, 0)[1]
            except BaseException:
                os.kill(child, signal.SIGKILL)
                raise
            if status:
                report.seek(0)
                pytest.fail(report.read() or "the isolated process died", pytrace=False)

    return outside

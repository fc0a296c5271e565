"""Reloading the file, and a hub among stalled log readers and greedy consumers."""

import json
import os
import resource
import signal
import socket
import subprocess
from contextlib import ExitStack

import pytest

from harness.hub import BINARY, Client, Hub, environment
from harness.process import eventually, free_port


def session(name, provider, **rules):
    return {"id": name, "consumer": {"protocol": "http"}, "provider": provider} | rules


class Configured(Hub):
    def __init__(self, folder, **settings):
        self.file = folder / "hub.json"
        self.file.write_text(json.dumps(settings))
        super().__init__(folder / "hub", "--config", self.file)

    def reload(self, text=None, **settings):
        """Returns the line of the log that tells the outcome."""

        def outcomes():
            return [line for line in self.process.log().splitlines() if "reloaded" in line]

        earlier = len(outcomes())
        self.file.write_text(json.dumps(settings) if text is None else text)
        self.process.child.send_signal(signal.SIGHUP)
        return eventually(lambda: outcomes()[earlier:])[0]

    def ids(self):
        return sorted(listed["id"] for listed in self.read("/sessions"))


def test_a_reload_restarts_only_the_sessions_that_changed(tmp_path, web):
    device = web.settings(pollInterval="50ms")
    same, changed, gone, new = (session(name, device) for name in ("same", "changed", "gone", "new"))
    with Configured(tmp_path, sessions=[same, changed, gone]) as hub, hub.watch("/s/same/temp") as stream:
        hub.put("/sessions/api", value=session("api", device)).expect(201)
        assert "not reloaded" not in hub.reload(sessions=[same, changed | {"readOnly": True}, new])
        assert hub.ids() == ["api", "changed", "new", "same"]
        hub.post("/s/changed/temp", value=1).expect(403)
        hub.write("/s/new/temp", 7)
        stream.until(lambda change: change["value"] == 7)


def test_a_bad_file_changes_nothing(tmp_path, web):
    kept, new = session("kept", web.settings()), session("new", web.settings())
    with Configured(tmp_path, sessions=[kept]) as hub:
        for text, cause in [
            ("{}", "is empty"),
            ('{"sessions": [', "hub.json"),
            (json.dumps({"token": "t", "sessions": [new, session("odd", {"protocol": "htp"})]}), "htp"),
        ]:
            outcome = hub.reload(text)
            assert "not reloaded" in outcome and cause in outcome
            assert hub.ids() == ["kept"]


def test_a_reload_takes_a_new_token_and_allow_list_and_names_what_needs_a_restart(tmp_path, web):
    with Configured(tmp_path, token="old", allowProviders=["127.0.0.1:1"]) as hub:
        allowed, sessions = [f"127.0.0.1:{web.port}"], [session("s", web.settings())]
        hub.reload(token="new", allowProviders=allowed, sessions=sessions, maxBody=1000)
        hub.get("/sessions", headers={"Authorization": "Bearer old"}).expect(401)
        hub.get("/sessions/s", headers={"Authorization": "Bearer new"}).expect(200)
        hub.reload(allowProviders=allowed, sessions=sessions)
        hub.get("/sessions").expect(401)
        warnings = [json.loads(line) for line in hub.process.log().splitlines() if "need a restart" in line]
        assert [warning["settings"] for warning in warnings] == ["maxBody", "token"]


def test_a_log_that_nobody_reads_holds_up_nothing(tmp_path, web):
    address, (unread, log) = f"127.0.0.1:{free_port()}", os.pipe()
    flags = ["--listen", address, "--coap-listen", "127.0.0.1:0", "--data-dir", tmp_path]
    variables = environment({"AUDIT_WRITES": "true"})
    child = subprocess.Popen([BINARY, "serve", *flags], stdout=subprocess.PIPE, stderr=log, env=variables)
    try:
        assert child.stdout.readline().startswith(b"Spokewise is ready")
        hub = Client(f"http://{address}")
        hub.put("/sessions/s", value=session("s", web.settings())).expect(201)
        # The audit lines of these are several times what a pipe holds.
        for _ in range(100):
            hub.post("/s/s/echo/" + "x" * 3000, value=1).expect(200)
        child.terminate()
        assert child.wait(60) == 0
    finally:
        child.kill()
        os.close(unread)
        os.close(log)


@pytest.mark.parametrize(("limits", "are_all_served"), [("128:1024", True), ("256:256", False)])
def test_watchers_never_lock_out_the_operator_or_another_session(tmp_path, web, limits, are_all_served):
    assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 400
    with Hub(tmp_path, prefix=["prlimit", f"--nofile={limits}"]) as hub, ExitStack() as held:
        greedy, other = hub.session(web), hub.session(web)
        statuses = set()
        for _ in range(300):
            link = held.enter_context(
                socket.create_connection(("127.0.0.1", int(hub.url.split(":")[-1])), 60)
            )
            link.sendall(
                f"GET /s/{greedy.id}/temp HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n".encode()
            )
            statuses.add(int(link.recv(12, socket.MSG_WAITALL)[9:]))
        assert statuses == ({200} if are_all_served else {200, 429})
        assert other.read("/temp") == 21.5
        greedy.end()
        assert hub.metric("spokewise_watchers") == 0

"""Runs the built binary, and talks to it as a plain HTTP client."""

import http.client
import json
import os
import re
import subprocess
from dataclasses import dataclass
from urllib.parse import urlsplit

from harness.process import ROOT, Process, eventually, free_port

BINARY = os.environ.get("SPOKEWISE_BINARY", ROOT / "target" / "debug" / "spokewise")
NOTHING = object()


def environment(variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("SPOKEWISE_")}
    return inherited | {f"SPOKEWISE_{name}": str(value) for name, value in variables.items()}


def run(*arguments, stdin=None, **variables):
    command = [str(word) for word in (BINARY, *arguments)]
    return subprocess.run(
        command, input=stdin, env=environment(variables), capture_output=True, text=True, timeout=60
    )


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def expect(self, status, *phrases):
        """Checks the status. An error must also be a problem document that names its cause."""
        assert self.status == status, self.body
        if status >= 400:
            assert self.headers["Content-Type"] == "application/problem+json"
            told = f"{self.json['detail']} {self.json.get('nativeStatus')}"
            assert all(phrase in told for phrase in phrases), told
        return self


def connect(url, tls=None):
    parts = urlsplit(url)
    target = url.removeprefix(f"{parts.scheme}://{parts.netloc}") or "/"
    if parts.scheme == "https":
        return http.client.HTTPSConnection(parts.netloc, timeout=60, context=tls), target
    return http.client.HTTPConnection(parts.netloc, timeout=60), target


def request(method, url, body=None, *, value=NOTHING, content_type=None, accept=None, headers=None, tls=None):
    if value is not NOTHING:
        body, content_type = json.dumps(value), content_type or "application/json"
    named = {"Content-Type": content_type, "Accept": accept} | (headers or {})
    connection, target = connect(url, tls)
    try:
        body = body.encode() if isinstance(body, str) else body
        connection.request(method, target, body, {name: text for name, text in named.items() if text})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


class Events:
    """A stream of server-sent events."""

    def __init__(self, url, accept="text/event-stream"):
        self.connection, target = connect(url)
        self.connection.request("GET", target, headers={"Accept": accept})
        self.response = self.connection.getresponse()
        assert self.response.status == 200, self.response.read()
        assert self.response.headers["Content-Type"] == "text/event-stream"

    def raw(self):
        name, data, heartbeats = "message", [], 0
        while (line := self.response.readline().decode()) != "\n":
            assert line, "the stream ended"
            heartbeats += line.startswith(":")
            assert heartbeats < 25, "no event came"
            name = line[7:-1] if line.startswith("event: ") else name
            data += [line[6:-1]] if line.startswith("data: ") else []
        return name, "\n".join(data)

    def next(self):
        name, data = self.raw()
        assert name == "message", data
        return json.loads(data)

    def until(self, wanted):
        while not wanted(change := self.next()):
            pass
        return change

    def close(self):
        self.response.close()
        self.connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Client:
    """Sends requests to paths under one URL."""

    def __init__(self, url, headers=None, tls=None):
        self.url, self.headers, self.tls = url, headers or {}, tls

    def send(self, method, path, body=None, headers=None, **options):
        return request(
            method, self.url + path, body, headers=self.headers | (headers or {}), tls=self.tls, **options
        )

    def get(self, path, **options):
        return self.send("GET", path, **options)

    def post(self, path, body=None, **options):
        return self.send("POST", path, body, **options)

    def put(self, path, body=None, **options):
        return self.send("PUT", path, body, **options)

    def delete(self, path, **options):
        return self.send("DELETE", path, **options)

    def read(self, path):
        return self.get(path).expect(200).json

    def value(self, path):
        return self.read(path)["value"]

    def write(self, path, value):
        self.post(path, value=value).expect(204)

    def watch(self, path, **options):
        return Events(self.url + path, **options)


class Session(Client):
    def __init__(self, hub, created):
        super().__init__(created["endpoint"], tls=hub.tls)
        self.hub, self.id, self.created = hub, created["id"], created

    def show(self):
        return self.hub.read(f"/sessions/{self.id}")

    def outbox(self):
        return self.hub.read(f"/sessions/{self.id}/outbox")

    def reach(self, state):
        return eventually(lambda: (shown := self.show())["state"] == state and shown)

    def end(self):
        self.hub.delete(f"/sessions/{self.id}").expect(204)


class Hub(Client):
    def __init__(self, data, *arguments, command="serve", prefix=(), tls=None, **variables):
        self.coap_port, self.variables = free_port(), variables
        address = f"127.0.0.1:{free_port()}"
        flags = ["--listen", address, "--coap-listen", f"127.0.0.1:{self.coap_port}", "--data-dir", data]
        self.command = [*prefix, BINARY, command, *flags, *arguments]
        token = variables.get("TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(f"{'https' if tls else 'http'}://{address}", headers, tls)
        self.start()

    def start(self):
        self.process = Process(self.command, env=environment(self.variables))
        assert self.process.line().startswith("Spokewise is ready")

    def restart(self):
        self.process.kill()
        self.start()

    def session(self, provider, consumer="http", *, state="connected", **rules):
        """Creates a session.

        Give each side as settings, or give a peer as provider and a protocol name as consumer.
        """
        provider = provider if isinstance(provider, dict) else provider.settings()
        consumer = consumer if isinstance(consumer, dict) else {"protocol": consumer}
        created = self.post("/sessions", value={"consumer": consumer, "provider": provider} | rules)
        session = Session(self, created.expect(201).json)
        if state:
            session.reach(state)
        return session

    def metric(self, name):
        """Returns the sum of the series whose names start with `name`."""
        lines = re.findall(rf"^{re.escape(name)}\S* (\S+)$", self.get("/metrics").body.decode(), re.MULTILINE)
        return sum(map(float, lines))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.child.terminate()
        try:
            code = self.process.child.wait(60)
        finally:
            self.process.kill()
        assert code == 0 and "panicked" not in self.process.log(), self.process.log()

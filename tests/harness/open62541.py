"""Runs open62541's server and client, which tests/setup builds."""

import json

from asyncua import ua

from harness.opcua import Server
from harness.process import ROOT, Process, eventually

POLICIES = "http://opcfoundation.org/UA/SecurityPolicy#"


class Program(Process):
    def __init__(self, name, options):
        folder = ROOT / "target" / "peers" / "open62541"
        super().__init__([folder / name, *(f"{key}={value}" for key, value in options.items())])

    def ask(self, *words):
        self.child.stdin.write("\t".join(map(str, words)).encode() + b"\n")
        self.child.stdin.flush()
        return json.loads(self.line())


class Controller(Server):
    """Runs the open62541 server."""

    def launch(self):
        return Program("server", {"uri": "urn:example:controller"} | self.options)


class Panel(Program):
    """Runs the open62541 client. A node is named by its path on the face."""

    def __init__(self, url=None, **options):
        super().__init__("client", {"url": url} | options)
        self.changes = []

    def __enter__(self):
        try:
            assert self.line() == "ready", self.log()
        except BaseException:
            self.kill()
            raise
        return self

    def read(self, path, *index_range):
        variant, status = self.ask("read", f"ns=2;s={path}", *index_range)
        return variant.get("Value"), status

    def write(self, path, kind, value, *index_range):
        variant = json.dumps({"UaType": ua.VariantType[kind].value, "Value": value})
        return self.ask("write", f"ns=2;s={path}", variant, *index_range)

    def find(self, *names):
        reference = {"NodeId": "i=85"}
        for name in names:
            references = self.ask("browse", reference["NodeId"])["References"]
            [reference] = [candidate for candidate in references if candidate["BrowseName"] == f"2:{name}"]
        return reference

    def subscribe(self, path):
        assert self.ask("subscribe", f"ns=2;s={path}") == "Good"

    def next(self):
        self.changes = self.changes or eventually(lambda: self.ask("changes"), 40)
        variant, status = self.changes.pop(0)
        return variant.get("Value"), status

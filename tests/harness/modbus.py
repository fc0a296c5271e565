"""Runs pymodbus as a PLC, and mbpoll as an independent check of its registers."""

import re
import subprocess
import sys

from harness.opcua import Server
from harness.process import PEERS, free_port

COILS, INPUTS, HOLDING, MEASURED = 1, 2, 3, 4
# There are ten items of each kind, as in the auto-configuration paper.
FORTY = ["1:0:10", "2:100:10", "3:200:10", "4:300:10"]
# The timeout is long enough for a loaded machine, and shorter than the hub's own deadline.
PATIENT = {"timeout": "8s", "scanRate": "50ms"}


class Plc(Server):
    """The PLC starts with zeros, except for `values`. Each of those is a table, an address and a list."""

    command = (sys.executable, PEERS / "plc.py")

    def __init__(self, blocks=FORTY, host="127.0.0.1", **options):
        self.host = host
        super().__init__(blocks=blocks, host=host, **options)
        self.url = f"modbus://{host}:{self.port}"

    def settings(self, **more):
        has_points = more.keys() & {"map", "mapBase64"}
        blocks = {} if has_points else {"blocks": self.options["blocks"]}
        return {"protocol": "modbus", "url": self.url, "name": "plc"} | PATIENT | blocks | more

    @property
    def title(self):
        """Returns the name that the PLC's object gets when it is discovered."""
        return f"{self.options['name']}_{self.host}_{self.port}"

    def get(self, *where):
        return self.ask("get", *where)

    def put(self, *what):
        self.ask("put", *what)

    def journal(self):
        """Returns the function, address and count of each request since the journal was last read."""
        return self.ask("take", "journal")

    def writes(self):
        return [request for request in self.journal() if request[0] > 4]

    def mbpoll(self, address, *words, count=1):
        """Writes `words` to holding registers, or reads registers if there are none.

        Values are hexadecimal text.
        """
        work = [self.host, *(f"0x{word}" for word in words)] if words else ["-c", count, self.host]
        command = ["mbpoll", "-1", "-0", "-o", 10, "-t", "4:hex", "-p", self.port, "-r", address, *work]
        shown = subprocess.check_output([str(word) for word in command], text=True, timeout=60)
        return " ".join(re.findall(r"\]:\s+0x(\w{4})", shown))


class Network:
    """Stands for a network by using loopback with a multicast port of its own."""

    def __init__(self):
        self.port = free_port()

    def plug_in(self, name, host, **options):
        return Plc(name=name, host=host, group_port=self.port, **{"hello_port": self.port} | options)

    def settings(self, **discover):
        pace = {} if discover.get("onRequest") else {"interval": "100ms"}
        where = {} if "addresses" in discover else {"interfaces": ["127.0.0.1"]}
        return {"protocol": "modbus", "discover": {"port": self.port} | where | pace | discover} | PATIENT

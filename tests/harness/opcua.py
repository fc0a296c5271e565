"""Starts the OPC UA servers, and checks on them with asyncua's client."""

import asyncio
import json
import sys

from asyncua import Client, ua

from harness.process import PEERS, Process, free_port

PLANT_URI = "http://example.org/plant"
# By default, asyncua's watchdog gives up permanently on a server that takes a second to answer.
PATIENT = {"timeout": 60, "watchdog_intervall": 60}


def with_client(url, work, user=None):
    """Runs work with a connected asyncua client."""

    async def connected():
        client = Client(url, **PATIENT)
        if user:
            client.set_user(user)
        async with client:
            return await work(client)

    return asyncio.run(connected())


class Server:
    def __init__(self, port=None, *, prefix=(), **options):
        self.prefix = prefix
        self.options = options | {"port": port or free_port()}
        self.port = self.options["port"]
        self.url = f"opc.tcp://127.0.0.1:{self.port}/"
        self.start()

    def start(self, **changes):
        self.options |= changes
        self.process = self.launch()
        assert self.process.line() == "ready"

    def launch(self):
        return Process([*self.prefix, *self.command, json.dumps(self.options, default=str)])

    def kill(self):
        self.process.kill()

    def ask(self, *command):
        return self.process.ask(*command)

    def census(self):
        return self.ask("census")

    def settings(self, **more):
        return {"protocol": "opcua", "url": self.url} | more

    def data_value(self, name, namespace=2, attribute=ua.AttributeIds.Value):
        """Returns the value that the server holds, as asyncua reads it."""
        node = ua.NodeId(name, namespace)
        return with_client(
            self.url, lambda client: client.get_node(node).read_attribute(attribute, None, False)
        )

    def value(self, name, namespace=2):
        return self.data_value(name, namespace).Value.Value

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Plant(Server):
    """Runs the asyncua server."""

    command = (sys.executable, PEERS / "plant.py")

    def journal(self, service):
        """Returns the calls of one service since the journal was last read."""
        return [entry for entry in self.ask("journal") if entry["service"] == service]

    def writes(self):
        return [tuple(item) for entry in self.journal("Write") for item in entry["items"]]

    def quirks(self, **quirks):
        self.ask("quirks", quirks)


class Factory(Server):
    """Runs the node-opcua server."""

    command = ("node", PEERS / "factory.js")

"""Starts the HTTP and CoAP devices."""

import sys

from harness.opcua import Server
from harness.process import PEERS


class Web(Server):
    """Runs the aiohttp server."""

    command = (sys.executable, PEERS / "web.py")

    def settings(self, **more):
        return {"protocol": "http", "url": f"http://127.0.0.1:{self.port}/api"} | more


class Sensor(Server):
    """Runs the aiocoap server."""

    command = (sys.executable, PEERS / "sensor.py")

    def settings(self, **more):
        return {"protocol": "coap", "url": f"coap://127.0.0.1:{self.port}"} | more

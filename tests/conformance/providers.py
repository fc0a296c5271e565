"""Each provider has an independent device here, with one writable number and one read-only number."""

import json
import struct

from harness.devices import Sensor, Web
from harness.dtdl import Azure, content, interface, setting, twin
from harness.modbus import HOLDING, MEASURED, Plc
from harness.mqtt import Broker
from harness.onem2m import Cse
from harness.opcua import Plant
from harness.open62541 import Controller
from harness.process import eventually


class Device:
    """`number` starts at 21.5, and `names` lead to it from the root.

    `nodes` holds its node and the locked node.
    """

    number, locked, absent, names = "/temp", "/locked", "/absent", ("temp",)
    nodes = (number, locked)
    more = {}
    # The notes appear in the manual's table.
    notes = {}

    def settings(self):
        return self.peer.settings(**self.more)

    def get(self):
        return self.peer.ask("get", "temp")

    def put(self, value):
        self.peer.ask("put", "temp", value)

    def kill(self):
        self.peer.kill()

    def start(self):
        self.peer.start()
        self.fill()

    def fill(self):
        """Creates the values in a peer that starts empty."""


class OpcUa(Device):
    title = "OPC UA"
    number, locked, absent = "/2/Speed/13", "/2/Bearing.locked/13", "/2/Absent/13"
    nodes, names = ("/2/Speed", "/2/Bearing.locked"), ("Line1", "Pump", "Speed")

    def __init__(self, _folder):
        self.peer = Plant()

    def get(self):
        return self.peer.value("Speed")

    def put(self, value):
        self.peer.ask("put", "Speed", [value])


class Open62541(OpcUa):
    title = "OPC UA (open62541)"

    def __init__(self, _folder):
        self.peer = Controller()

    def put(self, value):
        self.peer.ask("put", "Speed", value)


class Http(Device):
    title = "HTTP"
    more = {"pollInterval": "100ms", "resources": [{"path": path, "writable": True} for path in Device.nodes]}
    notes = {"browse": "HTTP has no listing, so only what `resources` declares"}

    def __init__(self, _folder):
        self.peer = Web()


class Coap(Device):
    title = "CoAP"
    more = {"keepAlive": "1s"}

    def __init__(self, _folder):
        self.peer = Sensor()


class Mqtt(Device):
    title = "MQTT"
    notes = {"absent": "a topic is absent only to a read, since publishing creates it"}

    def __init__(self, folder):
        (folder / "acl").write_text("topic readwrite temp\ntopic read #\nuser device\ntopic readwrite #\n")
        self.peer = Broker(folder, f"acl_file {folder / 'acl'}")
        self.fill()

    def settings(self):
        return {"protocol": "mqtt", "url": self.peer.url, "retain": True}

    def fill(self):
        self.put(21.5)
        self.peer.tool("pub", "-u", "device", "-q", 1, "-r", "-t", "locked", "-m", 1)

    def get(self):
        return eventually(lambda: self.peer.retained("temp"))

    def put(self, value):
        self.peer.tool("pub", "-q", 1, "-r", "-t", "temp", "-m", json.dumps(value))


class OneM2m(Device):
    title = "oneM2M"
    number, locked, absent = (f"/cse-in/device/{name}/latest" for name in ("temp", "locked", "absent"))
    nodes, names = (number, locked), ("cse-in", "device", "temp", "latest")
    more = {"expose": ["device"]}

    def __init__(self, folder):
        self.peer = Cse(folder)
        self.fill()

    def fill(self):
        self.peer.device("device")
        self.peer.container("cse-in/device", "locked", "1", is_writable=False)
        self.peer.container("cse-in/device", "temp", "21.5")

    def get(self):
        return float(self.peer.latest("cse-in/device/temp"))

    def put(self, value):
        self.peer.add("cse-in/device/temp", str(value))


class Dtdl(Device):
    title = "DTDL"
    number, locked, absent = (f"/oven/Contents/Properties/{name}" for name in ("temp", "locked", "absent"))
    nodes, names = (number, locked), ("oven", "Contents", "Properties", "temp")

    def __init__(self, _folder):
        model = interface("Oven", setting("temp", "double"), content("Property", "locked", "double"))
        self.peer = Azure(models=[model], twins=[twin("oven", "Oven", temp=21.5, locked=1)])

    def get(self):
        return self.peer.twin("oven")["temp"]

    def put(self, value):
        self.peer.set("oven", "temp", value)


def words(number):
    return list(struct.unpack(">4H", struct.pack(">d", number)))


class Modbus:
    """The device's number is a double in four registers."""

    title = "Modbus"
    number, locked = "/plc/HoldingRegisters/temp", "/plc/InputRegisters/locked"
    absent = "/plc/HoldingRegisters/absent"
    nodes, names = (number, locked), ("plc", "HoldingRegisters", "temp")
    notes = {}

    def __init__(self, _folder):
        self.peer = Plc(["3:0:4", "4:0:4"], values=[(HOLDING, 0, words(21.5)), (MEASURED, 0, words(1))])
        self.kill, self.start = self.peer.kill, self.peer.start

    def settings(self):
        return self.peer.settings(map="name,table,address,type\ntemp,hr,0,float64\nlocked,ir,0,float64\n")

    def get(self):
        return struct.unpack(">d", struct.pack(">4H", *self.peer.get(HOLDING, 0, 4)))[0]

    def put(self, value):
        self.peer.put(HOLDING, 0, words(value))


PROVIDERS = [OpcUa, Open62541, Http, Coap, Mqtt, OneM2m, Dtdl, Modbus]

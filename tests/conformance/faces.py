"""Each face has an independent consumer here. A request returns its value, or a word for how it failed."""

import json

from aiocoap import GET, POST
from asyncua import ua

from harness.coap import ask
from harness.dtdl import Azure
from harness.mqtt import Broker, Listener
from harness.onem2m import Cse
from harness.open62541 import Panel
from harness.process import Process, eventually
from harness.scada import Scada

DOWN = "BadNoCommunication"


def said(payload):
    """Returns the number in a reading or a device's payload, or the status if that is not good."""
    if payload.startswith("Bad"):
        return payload
    document = json.loads(payload)
    if not isinstance(document, dict):
        return document
    return document["value"] if document["status"] == "Good" else document["status"]


class Consumer:
    """This is the base for faces that take paths.

    `send` returns an HTTP status code and the answer's text.
    """

    def __init__(self, hub, device, stack, folder):
        self.device, self.stack = device, stack
        self.session = hub.session(device.settings(), self.settings(folder))

    def settings(self, _folder):
        return self.title.lower()

    def outcome(self, status, text):
        failures = {403: "refused", 404: "absent", 503: "down"}
        return text if status < 300 else failures.get(status, f"{status} {text}")

    def read(self, which="number"):
        status, text = self.send(getattr(self.device, which))
        return self.outcome(status, said(text) if status < 300 else text)

    def write(self, value, which="number"):
        status, text = self.send(getattr(self.device, which), str(value))
        return self.outcome(status, "done" if status < 300 else text)

    def browse(self):
        """Returns the class of the node that the device's names lead to."""
        node = {"path": ""}
        for name in self.device.names:
            references = json.loads(self.send(node["path"] or "/")[1])["references"]
            [node] = [
                reference
                for reference in references
                if reference["forward"] and reference["browseName"] == name
            ]
        return node["nodeClass"]


class Http(Consumer):
    title = "HTTP"

    def send(self, path, body=None):
        answer = self.session.send("POST" if body else "GET", path, body)
        return answer.status, answer.body.decode()

    def watch(self):
        events = self.stack.enter_context(self.session.watch(self.device.number))
        return lambda: said(events.raw()[1])


class Coap(Consumer):
    title = "CoAP"

    def send(self, path, body=None):
        response = ask(POST if body else GET, self.session.url + path, body or "")
        return int(response.code.dotted.replace(".", "")), response.payload.decode()

    def watch(self):
        command = [
            "stdbuf",
            "-o0",
            "coap-client-notls",
            "-w",
            "-s",
            170,
            "-B",
            170,
            self.session.url + self.device.number,
        ]
        client = self.stack.enter_context(Process(command))
        return lambda: said(client.line(40))


class Mqtt(Consumer):
    title = "MQTT"

    def settings(self, folder):
        self.broker = self.stack.enter_context(Broker(folder))
        self.data = self.stack.enter_context(Listener(self.broker, "plant/data/#"))
        return self.broker.face(publish=[self.device.number])

    def send(self, path, body=None):
        topic = f"plant/{'post' if body else 'get'}{path}"
        message = ["-m", body] if body else ["-n"]
        answer = self.broker.tool("rr", "-W", 30, "-q", 1, "-t", topic, "-e", "mine", "-F", "%P %p", *message)
        status, text = answer.removeprefix("status:").split(" ", 1)
        return int(status), text

    def watch(self):
        return lambda: said(self.data.next().payload.decode())


class OpcUa(Consumer):
    title, client = "OPC UA", Scada
    failures = {
        "BadNodeIdUnknown": "absent",
        DOWN: "down",
        "BadNotWritable": "refused",
        "BadUserAccessDenied": "refused",
    }

    def __init__(self, hub, device, stack, _folder):
        self.device, self.session = device, hub.session(device.settings(), "opcua")
        self.scada = stack.enter_context(self.client(self.session.url))
        self.paths = dict(
            zip(("number", "locked", "absent"), (*device.nodes, device.nodes[0] + "x"), strict=True)
        )

    def attempt(self, work):
        try:
            return work()
        except ua.UaStatusCodeError as error:
            return self.failures[ua.StatusCode(error.code).name]

    def read(self, which="number"):
        return self.attempt(self.scada.node(self.paths[which]).read_value)

    def write(self, value, which="number"):
        return self.attempt(lambda: self.scada.node(self.paths[which]).write_value(value) or "done")

    def browse(self):
        node = self.scada.client.nodes.objects
        for name in self.device.names:
            [node] = [child for child in node.get_children() if child.read_browse_name().Name == name]
        return node.read_node_class().name

    def watch(self):
        self.scada.subscribe(self.scada.find(*self.device.names))
        return self.next_change

    def next_change(self):
        value, status = self.scada.next()
        return value if status == "Good" else status


class Open62541(OpcUa):
    title, client = "OPC UA (open62541)", Panel

    def read(self, which="number"):
        value, status = self.scada.read(self.paths[which])
        return value if status == "Good" else self.failures[status]

    def write(self, value, which="number"):
        status = self.scada.write(self.paths[which], "Double", value)
        return "done" if status == "Good" else self.failures[status]

    def browse(self):
        return ua.NodeClass(self.scada.find(*self.device.names)["NodeClass"]).name

    def watch(self):
        self.scada.subscribe(self.paths["number"])
        return self.next_change


class Published:
    """This is the base for faces that keep a copy elsewhere. It watches the copy by polling it."""

    def watch(self):
        seen = [None]

        def change():
            seen.append(eventually(lambda: (value := self.read()) != seen[-1] and value))
            return DOWN if seen[-1] == "down" else seen[-1]

        return change


class OneM2m(Published):
    """Acts as another AE of the CSE that the hub publishes into."""

    title = "oneM2M"
    notes = {
        "refused": "the CSE refuses where the hub knows that the variable is read-only; else a label says so"
    }

    def __init__(self, hub, device, stack, folder):
        self.device, self.cse = device, stack.enter_context(Cse(folder, "face"))
        self.cse.register("Cphone")
        publish = [device.number, device.locked, device.absent]
        self.session = hub.session(device.settings(), self.cse.settings(originator="Cface", publish=publish))
        eventually(
            lambda: self.labels("number").get("Status") == self.labels("locked").get("Status") == "Good"
        )

    def address(self, which):
        return "cse-in/Cface/" + getattr(self.device, which)[1:].replace(".", "~2E").replace("/", ".")

    def labels(self, which):
        container = self.cse.send("GET", self.address(which), origin="Cphone")[1].get("m2m:cnt", {})
        return dict(label.split(":", 1) for label in container.get("lbl", []))

    def read(self, which="number"):
        failures = {None: "absent", DOWN: "down"}
        return failures.get(self.labels(which).get("Status")) or float(
            # ACME may fail to give the latest instance while it stores a new one.
            eventually(lambda: self.cse.latest(self.address(which), "Cphone"))
        )

    def write(self, value, which="number"):
        code, made = self.cse.create(
            self.address(which), "cin", origin="Cphone", con=str(value), cnf="text/plain:0"
        )
        if code == 4103:
            return "refused"
        told = eventually(lambda: self.labels(which).get("Last-Write", "").partition(f"{made['rn']}:")[2])
        return {"denied": "refused", "unavailable": "down"}.get(told, told)

    def browse(self):
        found = self.cse.send("GET", "cse-in/Cface?fu=1&ty=3", origin="Cphone")[1]["m2m:uril"]
        return "Variable" if self.address("number") in found else found


class Dtdl(Published):
    """Acts as another client of the Azure instance that the hub publishes into."""

    title = "DTDL"
    notes = {"refused": "Azure takes any write; the hub puts the device's value back"}

    def __init__(self, hub, device, stack, _folder):
        self.device, self.azure = device, stack.enter_context(Azure())
        publish = [device.number, device.locked, device.absent]
        self.session = hub.session(device.settings(), self.azure.settings(publish=publish, prefix="face"))
        eventually(lambda: list(self.azure.twin("face").values()).count("Good") == 2)
        model = self.azure.twin("face")["$metadata"]["$model"]
        [model] = [
            stored.model
            for stored in self.azure.list_models(include_model_definition=True)
            if stored.id == model
        ]
        self.schemas = {content["name"]: content["schema"] for content in model["contents"]}
        values = [name for name in self.schemas if f"{name}_status" in self.schemas]
        self.names = dict(zip(("number", "locked"), values, strict=False))

    def read(self, which="number"):
        twin, name = self.azure.twin("face"), self.names.get(which, which)
        status = twin.get(f"{name}_status")
        return twin[name] if status == "Good" else {None: "absent", DOWN: "down"}.get(status, status)

    def write(self, value, which="number"):
        name, before = self.names[which], self.read(which)
        self.azure.set("face", name, value := round(value) if self.schemas[name] == "integer" else value)
        if f"{name}_write" not in self.schemas:
            return eventually(lambda: self.read(which) == before) and "refused"
        told = eventually(lambda: self.azure.twin("face").get(f"{name}_write", "").partition(f"{value}:")[2])
        return {"denied": "refused", "unavailable": "down"}.get(told, told)

    def browse(self):
        return "Variable" if self.schemas[self.names["number"]] == "double" else self.schemas


FACES = [Http, Coap, Mqtt, OpcUa, Open62541, OneM2m, Dtdl]

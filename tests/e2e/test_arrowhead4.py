"""Arrowhead 4.6's `/translator`, and the traffic through its hubs."""

import json
import socket
import sys
import xml.etree.ElementTree as xml

import cbor2
import pytest
from asyncua import ua
from websockets.sync.client import connect

from harness.arrowhead import ALLOWED, OTHER, member, refused, send, standing
from harness.arrowhead4 import Application, Core4
from harness.coap import libcoap
from harness.hub import Client
from harness.mqtt import Listener
from harness.opcua import Server, with_client
from harness.process import PEERS, eventually


class SocketDevice(Server):
    command = (sys.executable, PEERS / "arrowhead_socket.py")


def asking(inward, outward, port, /, *types, **more):
    body = {"in": {"protocol": inward} | more, "out": {"ip": "127.0.0.1", "port": port, "protocol": outward}}
    for side, name in zip(("in", "out"), types, strict=False):
        body[side]["contentType"] = name
    return body


def java_hash(text):
    hashed = sum(ord(letter) * 31**place for place, letter in enumerate(reversed(text)))
    return (hashed + 2**31) % 2**32 - 2**31


def open_hub(hub, *arguments, **more):
    """The consumer's port, once both sides are connected."""
    made = hub.post("/translator/", value=asking(*arguments, **more)).expect(201).json
    eventually(lambda: hub.read(f"/sessions/translator.{made['id']}")["state"] == "connected")
    return made["in"]["port"]


def over_http(hub, *arguments):
    return Client(f"http://127.0.0.1:{open_hub(hub, 'HTTP', *arguments)}")


def test_the_routes_have_the_bodies_ids_and_statuses_that_clients_know(hub, sensor, web):
    assert b"Translator" in hub.get("/translator/").expect(200).body == hub.get("/translator").body
    assert hub.get("/translator/echo").body == b"Got it!"
    body = asking("HTTP", "COAP", sensor.port, "JSON", "XML", ip="192.0.2.9", port=1)
    made = hub.post("/translator", value=body | {"id": 7}).expect(201).json
    port = made["in"]["port"]
    assert (
        made
        == {
            "id": java_hash(f"HTTP127.0.0.1{sensor.port}COAP"),
            "in": body["in"] | {"port": port},
            "out": body["out"],
        }
        and port > 1
    )
    refused(
        hub.post("/translator/", value=asking("HTTP", "COAP", sensor.port, None)), 409, "ARROWHEAD", "exists"
    )

    by_position = hub.post("/translator/", value=asking(4, 1, web.port, 0, None)).expect(201).json
    assert by_position["id"] == java_hash(f"WS127.0.0.1{web.port}HTTP")
    assert (
        by_position["in"]["contentType"] == "ANY"
        and by_position["out"] == asking("WS", "HTTP", web.port)["out"]
    )

    hub.session(web)
    hub.restart()
    assert sorted(hub.read("/translator/all"), key=str) == sorted([made, by_position], key=str)
    for own in (made, by_position):
        assert hub.read(f"/translator/{own['id']}") == own
        assert hub.delete(f"/translator/{own['id']}").expect(202).body == b""
        refused(hub.get(f"/translator/{own['id']}"), 409, "ARROWHEAD")
        refused(hub.delete(f"/translator/{own['id']}"), 409, "ARROWHEAD")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


def test_a_bad_hub_is_refused_by_name(tmp_path):
    good = asking("HTTP", "COAP", ALLOWED)
    with member(tmp_path, {}, TOKEN="operator", ALLOW_PROVIDERS=f"127.0.0.1:{ALLOWED}") as hub:
        for body, cause in (
            ({"out": good["out"]}, "`in`"),
            ({"in": good["in"]}, "`out`"),
            (good | {"in": {}}, "protocol"),
            (good | {"out": {"protocol": "COAP", "port": ALLOWED}}, "ip"),
            (good | {"out": good["out"] | {"ip": f"127.0.0.1:{ALLOWED}/"}}, "not an address"),
            (asking("HTTP", "UNKOWN", ALLOWED), "UNKOWN"),
            (asking("http", "COAP", ALLOWED), "in.protocol"),
            (asking("HTTP", "COAP", 0), "port"),
            (asking("HTTP", "COAP", 65536 + ALLOWED), "port"),
            (asking("HTTP", "COAP", ALLOWED, "YAML"), "contentType"),
            (good | {"in": {"protocol": "HTTP", "port": 65536}}, "in.port"),
        ):
            refused(hub.post("/translator/", value=body), 400, "ARROWHEAD", cause)
        refused(hub.get("/translator/seven"), 400, "ARROWHEAD", "seven")
        for protocol in ("HTTP", "COAP", "WS", "OPC_UA"):
            refused(
                hub.post("/translator/", value=asking("HTTP", protocol, OTHER)), 403, "AUTH", "allowProviders"
            )
        for method, path in (
            ("GET", ""),
            ("GET", "/echo"),
            ("GET", "/all"),
            ("GET", "/1"),
            ("DELETE", "/1"),
            ("POST", "/"),
        ):
            refused(send(method, f"{hub.url}/translator{path}", good), 401, "AUTH")
        assert hub.read("/sessions") == []


def test_the_real_client_finds_the_translator_and_gets_a_hub_to_opcua(tmp_path, plant):
    with Core4() as core, member(tmp_path, core.settings()) as hub, Application(core) as panel:
        standing(hub)
        status, made = panel.ask("translation-service", "POST", asking("HTTP", "OPC_UA", plant.port))
        assert status == 201 and core.refusals == []
        through = Client(f"http://127.0.0.1:{made['in']['port']}", {"Connection": "keep-alive"})
        eventually(lambda: through.get("/2/Speed/13").status == 200)
        through.write("/2/Speed/13", 44.5)
        assert plant.value("Speed") == through.value("/2/Speed/13") == 44.5


def test_http_and_coap_keep_paths_queries_and_statuses(hub, sensor, web):
    through = over_http(hub, "COAP", sensor.port)
    assert through.get("/temp").body == b"21.5"
    through.put("/temp?a=1", "22", content_type="text/plain").expect(204)
    assert sensor.ask("journal") == [["PUT", b"22".hex(), 0, ["a=1"]]]
    assert (through.get("/nothing").status, through.put("/locked", "2").status) == (404, 403)

    beneath = asking("COAP", "HTTP", web.port)
    beneath["out"]["path"] = "/api"
    port = hub.post("/translator", value=beneath).json["in"]["port"]
    assert libcoap("-m", "post", "-t", 0, "-e", "hello", f"coap://127.0.0.1:{port}/echo/x?b=2")[0] == "hello"
    assert [own["target"] for own in web.ask("journal")] == ["/api/echo/x?b=2"]


def test_replies_and_notifications_come_in_the_consumers_content_type(hub, sensor, web, plant):
    through = over_http(hub, "COAP", sensor.port, "JSON", "CBOR")
    assert through.read("/sensors/cbor") == {"level": 3, "raw": "AP8="}
    assert through.read("/plain") == 1
    unconverted = through.get("/large")
    assert (unconverted.body, unconverted.headers["Content-Type"]) == (
        bytes(range(256)) * 20,
        "application/octet-stream",
    )

    as_xml = xml.fromstring(over_http(hub, "HTTP", web.port, "XML", "JSON").get("/api/env").body)
    assert (as_xml.findtext("count"), as_xml.findtext("fan/rpm")) == ("9007199254740993", "900")
    through = over_http(hub, "OPC_UA", plant.port, "TEXT")
    assert through.get("/2/Serial/13").body == b"P-1"
    assert through.get("/2/Serial/13", accept="application/json").json["value"] == "P-1"

    with connect(
        f"ws://127.0.0.1:{open_hub(hub, 'WS', 'COAP', sensor.port, 'CBOR', 'JSON')}/temp"
    ) as consumer:
        assert cbor2.loads(consumer.recv(30)) == 21.5
        sensor.ask("put", "temp", {"t": 3})
        while cbor2.loads(consumer.recv(30)) != {"t": 3}:
            pass
    echo = f"coap://127.0.0.1:{open_hub(hub, 'COAP', 'HTTP', web.port, 'JSON', 'XML')}/api/echo"
    assert json.loads(libcoap("-m", "post", "-t", 41, "-e", "<r><on>a</on></r>", echo)[0]) == {
        "r": {"on": "a"}
    }


def test_a_websocket_consumer_observes_and_writes_and_hears_of_a_refusal(hub, plant):
    url = f"ws://127.0.0.1:{open_hub(hub, 'WS', 'OPC_UA', plant.port)}/2/Speed/13"
    with connect(url) as consumer:
        assert json.loads(consumer.recv(30))["value"] == plant.value("Speed")
        consumer.send("61.5")
        assert json.loads(consumer.recv(30))["value"] == plant.value("Speed") == 61.5
        consumer.send(b"fast")
        complaint = consumer.recv(30)
        assert isinstance(complaint, str) and json.loads(complaint)["status"] == 400
    with pytest.raises(Exception, match="403"):
        connect(url, origin="http://other.example")


def test_a_websocket_consumer_hears_the_fate_of_its_write_before_the_end_of_the_stream(hub, plant):
    url = f"ws://127.0.0.1:{open_hub(hub, 'WS', 'OPC_UA', plant.port)}/2/Speed/13"
    with connect(url) as consumer:
        consumer.recv(30)
        plant.quirks(holdWrites=True, faultAfterWrite=True)
        consumer.send("9")
        eventually(plant.writes)
        hub.process.child.terminate()
        eventually(lambda: "stopping" in hub.process.log())
        plant.quirks(faultAfterWrite=True)
        first, second = (json.loads(own) for own in consumer if isinstance(own, str))
    assert first["nativeStatus"] == "BadInternalError" and "the stream has ended" in second["detail"]


def test_a_websocket_provider_is_read_written_and_observed_across_a_restart(hub):
    with SocketDevice() as device:
        through = over_http(hub, "WS", device.port)
        assert through.read("/line/1?x=1") == {"at": "/line/1?x=1"}
        through.post("/valve", "open").expect(202)
        assert eventually(lambda: device.ask("journal")) == [["/valve", "open"]]
        through.delete("/valve").expect(405)
        with through.watch("/valve") as events:
            assert events.next()["value"] == {"at": "/valve"}
            device.ask("send", "7")
            assert events.next()["value"] == 7
            device.kill()
            events.until(lambda change: change["status"] != "Good")
            through.post("/valve", "close").expect(503)
            device.start()
            events.until(lambda change: change["status"] == "Good")
        assert device.ask("journal") == []


def test_mqtt_hubs_use_the_topic_that_their_port_names(tmp_path, broker, sensor):
    with member(tmp_path, {"broker": {"url": broker.url}}) as hub, Listener(broker, "+/out") as listener:
        number = open_hub(hub, "MQTT", "COAP", sensor.port, path="/temp")
        assert 0 < number < 10000
        for value in (23.5, 24.5):
            sensor.ask("put", "temp", value)
            while (message := listener.next()).payload != b"%.1f" % value:
                pass
            assert message.topic == f"{number}/out"
            hub.restart()

        through = over_http(hub, "MQTT", 10001)
        broker.tool("pub", "-t", "10001/out", "-m", "3.5", "-q", 1)
        eventually(lambda: through.get("/").body == b"3.5")
        with through.watch("/any/path") as events:
            broker.tool("pub", "-t", "10001/out", "-m", "4.5", "-q", 1)
            events.until(lambda change: change["value"] == 4.5)
        through.post("/", "1").expect(403)


def test_an_opcua_client_writes_to_a_coap_device(hub, sensor):
    async def write(client):
        node = await client.nodes.objects.get_child("2:temp")
        assert await node.read_value() == 21.5
        await node.write_value(ua.DataValue(ua.Variant(19.25)))

    with_client(f"opc.tcp://127.0.0.1:{open_hub(hub, 'OPC_UA', 'COAP', sensor.port)}/", write)
    assert sensor.ask("get", "temp") == 19.25

"""Arrowhead 5's bridges, from orchestration to abort. The core is a stand-in; the devices are real."""

import json
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from aiocoap import CHANGED, FORBIDDEN, GET, METHOD_NOT_ALLOWED, POST, UNAUTHORIZED

from harness.arrowhead import ALLOWED, OTHER, member, refused, send, standing
from harness.arrowhead5 import Core5, Thermometry, interface
from harness.coap import ask, libcoap
from harness.mqtt import Broker, Listener
from harness.process import eventually

MANAGEMENT = "/interface/translator/bridge/mgmt"
PUMP = {
    "get-speed": {"method": "READ", "path": "/2/Speed"},
    "set-speed": {"method": "WRITE", "path": "/2/Speed"},
    "store": {"method": "WRITE", "path": "/2/wheelsensordata0x"},
    "tune": {"method": "CALL", "path": "/2/Tune"},
}
ROOM = {"get-temp": {"method": "GET", "path": "/temp"}, "set-temp": {"method": "PUT", "path": "/temp"}}
ORDER = {
    "bridgeId": "0b0e6a52-5c1d-4c57-9a53-3f0f4f1d7a10",
    "operation": "get-temp",
    "inputInterface": "generic_http",
    "targetInterface": "generic_http",
    "targetInterfaceProperties": interface("generic_http", ALLOWED, basePath="/api", operations=ROOM)[
        "properties"
    ],
}


@contextmanager
def cloud(folder, hub=None, **settings):
    with Core5() as core:
        core.add_shipped_templates()
        with member(folder, core.settings(**settings), hub=hub) as core.hub:
            standing(core.hub)
            yield core
        # A report may be under way while its bridge is aborted.
        assert [own for own in core.refusals if "is not active" not in own[2]] == []


@pytest.fixture
def core(tmp_path):
    with cloud(tmp_path) as started:
        yield started


def add_room(core, web, **more):
    core.add("Room", "climate", interface("generic_http", web.port, basePath="/api", operations=ROOM, **more))


def envelope(bridge, payload=None, **changes):
    usual = {"traceId": "t1", "authentication": bridge.id, "responseTopic": "panel/in", "qosRequirement": 1}
    return json.dumps(usual | {"params": None, "payload": payload} | changes)


def test_an_http_consumer_reads_writes_and_calls_an_opcua_provider_until_the_abort(core, plant):
    core.add("Plant", "pump", interface("generic_opcua", plant.port, operations=PUMP))
    write, read, tune = (
        core.pull("pump", name, "generic_http") for name in ("set-speed", "get-speed", "tune")
    )
    assert write.call(33.25).status == 204
    assert plant.value("Speed") == read.call().json["value"] == 33.25
    assert read.call(accept="text/plain").body == b"33.25"
    assert tune.call([3, 0.5, [2]]).json == {"outputs": ["Int32=3 Float=0.5 Float[]=[2.0]", "6"]}
    assert tune.call({"steps": 4, "gain": 1, "curve": []}).json["outputs"][1] == "8"
    assert tune.call([3.5, 0.5, [2]]).body.startswith(b"400 /2/Tune: argument steps")
    assert write.call("fast").status == 400
    eventually(lambda: {write.state, read.state, tune.state} == {"USED"})

    assert len(core.hub.read("/sessions")) == 3
    assert (write.abort(), write.abort()) == (200, 204)
    assert write.call(1).body == b"400 there is no such bridge"
    audited = [line for line in core.hub.process.log().splitlines() if "session deleted" in line]
    assert len(audited) == 1 and "the hub" not in audited[0]
    assert len(core.hub.read("/sessions")) == 2 and plant.value("Speed") == 33.25


def test_the_papers_coap_sensor_reaches_the_opcua_historian(core, plant):
    core.add("HeadOffice", "historian", interface("generic_opcua", plant.port, operations=PUMP))
    bridge, pack = core.pull("historian", "store", "generic_coap"), '{"e":[{"n":"rotation","v":1}]}'
    assert libcoap("-m", "post", "-t", 50, "-e", pack, f"{bridge.url}?token={bridge.id}") == ("", "")
    assert plant.value("wheelsensordata0x") == pack
    for code, rest, expected in (
        (POST, "", UNAUTHORIZED),
        (POST, f"?token={uuid.uuid4()}", FORBIDDEN),
        (GET, f"?token={bridge.id}", METHOD_NOT_ALLOWED),
        (POST, f"/2/Speed/13?token={bridge.id}", METHOD_NOT_ALLOWED),
    ):
        assert ask(code, bridge.url + rest, "1").code == expected
    assert plant.value("wheelsensordata0x") == pack
    assert ask(POST, f"{bridge.url}?token={bridge.id}", "again").code == CHANGED


def test_only_the_bridges_own_token_opens_it_and_that_is_shown_nowhere(core, sensor):
    core.add("Room", "climate", interface("generic_coap", sensor.port, basePath="", operations=ROOM))
    bridge, other = (core.pull("climate", "set-temp", "generic_http") for _ in range(2))
    for token, status in ((None, 401), ("words", 401), (other.id, 403)):
        answer = bridge.call(5, token=token)
        assert (answer.status, answer.body[:4]) == (status, b"%d " % status)
    assert bridge.call(5, headers={"Origin": "http://other.example"}).status == 403
    assert sensor.ask("journal") == []
    assert bridge.call(19.5).status == 204
    assert sensor.ask("journal") == [["PUT", b"19.5".hex(), 50, []]]

    other.state = "ABORTED"
    assert other.call(1).status == 204
    eventually(lambda: "refuses this bridge's report" in core.hub.process.log())
    shown = str([core.hub.get(path).body for path in ("/sessions", "/metrics", "/arrowhead")])
    assert all(own.id not in shown + core.hub.process.log() + own.url for own in (bridge, other))


def test_a_provider_that_fails_or_is_away_costs_only_that_call(core, web):
    echo = {
        "echo": {"method": "POST", "path": "/echo/"},
        "fail": {"method": "POST", "path": "/echo?status=500"},
    }
    core.add("Room", "echo", interface("generic_http", web.port, basePath="/api", operations=echo))
    bridge, failing = (core.pull("echo", name, "generic_coap", provider_token="for-room") for name in echo)
    for _ in range(2):
        assert ask(POST, f"{failing.url}?token={failing.id}", "why").code.dotted == "5.00"
    web.kill()
    # The second is "unconfirmed", for a call that met the old connection as it closed.
    assert ask(POST, f"{bridge.url}?token={bridge.id}", "x").code.dotted in ("5.03", "5.04")
    web.start()
    eventually(
        lambda: (
            ask(POST, f"{bridge.url}?token={bridge.id}", b"\x00\xff", content_format=42).payload
            == b"\x00\xff"
        )
    )
    (seen,) = web.ask("journal")
    assert (seen["target"], seen["headers"]["authorization"]) == ("/api/echo/", "Bearer for-room")
    eventually(lambda: bridge.state == failing.state == "USED")
    assert b"for-room" not in core.hub.get("/sessions").body


def test_a_bridge_and_the_managers_token_outlive_the_hub(core, sensor):
    core.add("Room", "climate", interface("generic_coap", sensor.port, basePath="/", operations=ROOM))
    bridge, earlier = core.pull("climate", "get-temp", "generic_http"), core.keys["Spokewise"]
    core.hub.restart()
    assert bridge.call().body == b"21.5"
    standing(core.hub)
    assert core.keys["Spokewise"] != earlier
    assert bridge.abort() == 200


def test_a_bridge_that_idles_out_or_is_deleted_is_reported_even_to_a_manager_that_was_away(tmp_path, web):
    with cloud(tmp_path) as core:
        add_room(core, web)
        bridge = core.pull("climate", "get-temp", "generic_coap")
        (session,) = core.hub.read("/sessions")
        assert (session["idleTimeout"], session["readOnly"], session["allow"]) == ("1h", True, ["/api/temp"])
        core.stop()
        core.hub.delete(f"/sessions/{session['id']}").expect(204)
        eventually(lambda: "reports wait" in core.hub.process.log())
        core.start()
        eventually(lambda: bridge.state == "INTERNAL_CLOSED")
    with cloud(tmp_path, bridgeIdleTimeout="500ms") as core:
        add_room(core, web)
        bridge = core.pull("climate", "get-temp", "generic_coap")
        eventually(lambda: bridge.state == "INTERNAL_CLOSED")
        assert core.hub.read("/sessions") == []


def test_a_call_that_was_still_arriving_does_not_hide_a_bridges_end(core, plant):
    core.add("Plant", "pump", interface("generic_opcua", plant.port, operations=PUMP))
    bridge = core.pull("pump", "set-speed", "generic_http")
    (session,) = core.hub.read("/sessions")
    url = urlsplit(bridge.url)
    core.stop()
    with socket.create_connection((url.hostname, url.port), 30) as consumer:
        head = f"POST {url.path} HTTP/1.1\r\nHost: {url.netloc}\r\nAuthorization: Bearer {bridge.id}\r\n"
        consumer.sendall(f"{head}Content-Length: 1\r\nExpect: 100-continue\r\n\r\n".encode())
        assert b" 100 " in consumer.recv(1000)
        core.hub.delete(f"/sessions/{session['id']}").expect(204)
        consumer.sendall(b"1")
        assert not consumer.recv(1000).startswith(b"HTTP/1.1 2")
    core.start()
    eventually(lambda: bridge.state == "INTERNAL_CLOSED")


def test_orders_that_are_repeated_at_once_get_one_bridge(hub):
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda _: hub.post(f"{MANAGEMENT}/initialize-bridge", value=ORDER), range(8))
        assert len({own.expect(200).body for own in answers}) == len(hub.read("/sessions")) == 1


def test_an_mqtt_consumer_is_served_in_envelopes_and_in_order(tmp_path, broker, web):
    with (
        cloud(tmp_path, broker={"url": broker.url}) as core,
        Listener(broker, "panel/#", "plant/reply/#") as panel,
    ):
        add_room(core, web)
        write, read = (core.pull("climate", name, "generic_mqtt") for name in ("set-temp", "get-temp"))
        assert write.topic.startswith("arrowhead/interface/translator/dynamic/")
        core.hub.session(web, broker.face())
        for state in core.hub.read("/sessions"):
            eventually(lambda own=state["id"]: core.hub.read(f"/sessions/{own}")["state"] == "connected")

        # None of these can be answered, and none is acted on.
        panel.publish(write.topic, "not JSON")
        for topic in (read.topic, "plant/post/temp", "2476/out", "panel/#"):
            panel.publish(write.topic, envelope(write, -1, responseTopic=topic))
        for token, status in ((None, 401), (read.id, 403)):
            panel.publish(write.topic, envelope(write, -1, authentication=token))
            answer = json.loads(panel.next().payload)
            assert (answer["status"], answer["payload"][:3]) == (status, str(status))

        numbers = [*range(40), 9007199254740993]
        for number in numbers:
            panel.publish(write.topic, envelope(write, number, traceId=str(number), qosRequirement=2))
        answers = [json.loads(panel.next().payload) for _ in numbers]
        assert answers == [{"status": 204, "traceId": str(number), "payload": ""} for number in numbers]
        assert [int(bytes.fromhex(own["body"])) for own in web.ask("journal")] == numbers
        panel.publish(read.topic, envelope(read), qos=2)
        assert json.loads(panel.next().payload) == {"status": 200, "traceId": "t1", "payload": numbers[-1]}


def test_an_mqtt_consumer_cannot_have_its_answer_sent_to_a_device(tmp_path, broker, web):
    with cloud(tmp_path, broker={"url": broker.url}) as core, Listener(broker, "panel/#", "site/#") as panel:
        add_room(core, web)
        read = core.pull("climate", "get-temp", "generic_mqtt")
        core.hub.session({"protocol": "mqtt", "url": f"{broker.url}/site"}, readOnly=True)
        eventually(lambda: all(state["state"] == "connected" for state in core.hub.read("/sessions")))
        for token in (None, read.id):
            panel.publish(read.topic, envelope(read, authentication=token, responseTopic="site/pump"))
        panel.publish(read.topic, envelope(read))
        assert panel.next().topic == "panel/in" and core.hub.metric("spokewise_mqtt_shed_total") == 2


def test_an_mqtt_provider_gets_envelopes_and_its_status_is_passed_on(core, broker):
    core.add(
        "Room",
        "climate",
        interface("generic_mqtt", broker.port, baseTopic="room/x-", operations=["set-temp"]),
    )
    bridge, seen = core.pull("climate", "set-temp", "generic_http", provider_token="for-room"), []
    with Listener(broker, "room/x-set-temp") as room:

        def provide(_client, _data, message):
            seen.append(asked := json.loads(message.payload))
            status = 409 if asked["payload"] == "busy" else 200
            for trace in ("another call's", asked["traceId"]):
                answer = {
                    "status": status,
                    "traceId": trace,
                    "receiver": None,
                    "payload": [trace == asked["traceId"], asked["payload"]],
                }
                room.publish(asked["responseTopic"], json.dumps(answer), asked["qosRequirement"])

        room.client.on_message = provide
        assert bridge.call({"count": 2**64 - 1}).json == [True, {"count": 2**64 - 1}]
        assert bridge.call(body="<t>1</t>", content_type="application/xml").json == [True, "<t>1</t>"]
        assert bridge.call(body=b"\x00\xff", content_type="image/png").json == [True, "AP8="]
        assert [bridge.call(body=text, content_type="text/plain").status for text in ("busy", "free")] == [
            409,
            200,
        ]
    assert {own["authentication"] for own in seen} == {"for-room"}
    assert len({own["traceId"] for own in seen}) == 5


def test_the_brokers_login_goes_to_that_broker_only(tmp_path, broker):
    login = {"username": "hub", "password": "hunter2"}
    with Broker(tmp_path) as other, cloud(tmp_path, broker={"url": broker.url} | login) as core:
        for name, own in (("near", broker), ("far", other)):
            core.add("Room", name, interface("generic_mqtt", own.port, baseTopic="room/", operations=["get"]))
            core.pull(name, "get", "generic_http")
            eventually(lambda own=own: " as spokewise" in own.process.log())
        assert "u'hub'" in broker.process.log() and "u'hub'" not in other.process.log()
        assert b"hunter2" not in core.hub.get("/sessions").body


def test_data_models_are_translated_both_ways(tmp_path, web):
    operations = ROOM | {
        "echo": {"method": "POST", "path": "/echo"},
        "env": {"method": "GET", "path": "/env"},
    }
    both = {name: {"input": "celsius", "output": "celsius"} for name in operations}
    with cloud(tmp_path) as core, Thermometry() as models:
        models.join(core)
        core.add(
            "Room",
            "climate",
            interface("generic_http", web.port, basePath="/api", operations=operations, dataModels=both),
        )
        echo = core.pull("climate", "echo", "generic_http", input="fahrenheit", output="fahrenheit")
        assert echo.interface["properties"]["dataModels"] == {
            "echo": {"input": "fahrenheit", "output": "fahrenheit"}
        }
        assert echo.call({"fahrenheit": 212}).json == {"fahrenheit": 212}
        assert [bytes.fromhex(own["body"]) for own in web.ask("journal")] == [b"100.0"]

        assert echo.call().status == 400
        answer = echo.call({"kelvin": 1})
        assert (
            answer.status == 502
            and b"nothing was done" in answer.body
            and b"not a temperature" in answer.body
        )
        assert web.ask("journal") == []
        answer = core.pull("climate", "echo", "generic_http", output="fahrenheit").call("warm")
        assert answer.status == 502 and b"was carried out" in answer.body
        assert echo.call({"fahrenheit": 32}).status == 200 and models.refusals == []


def test_a_translation_that_never_ends_is_aborted_and_nothing_is_written(tmp_path, web):
    with cloud(tmp_path, hub={"requestTimeout": "3s"}) as core, Thermometry() as models:
        models.join(core)
        add_room(core, web, dataModels={"set-temp": {"input": "celsius"}})
        bridge, models.stalls = core.pull("climate", "set-temp", "generic_http", input="fahrenheit"), True
        assert bridge.call({"fahrenheit": 50}).status == 503
        eventually(lambda: models.aborted)
        assert web.ask("journal") == []


def test_check_targets_keeps_what_can_be_bridged(tmp_path):
    usable = [
        interface(
            "generic_http", ALLOWED, basePath="/", operations=ROOM, dataModels={"get-temp": {"input": None}}
        ),
        interface(
            "generic_mqtt", ALLOWED, "TIME_LIMITED_TOKEN_AUTH", baseTopic="a/", operations=["get-temp"]
        ),
    ]
    unusable = [
        interface("generic_http", ALLOWED, basePath="/"),
        interface("generic_http", 0, basePath="/", operations=ROOM),
        interface("generic_http", OTHER, basePath="/", operations=ROOM),
        interface("generic_http", ALLOWED, operations=ROOM),
        interface("generic_mqtt", ALLOWED, baseTopic="a/#/", operations=["get-temp"]),
        interface("generic_mqtt", ALLOWED, baseTopic="a/", operations=["other"]),
        interface("generic_coap", ALLOWED, "TIME_LIMITED_TOKEN_AUTH", basePath="/", operations=ROOM),
        interface("generic_opcua", ALLOWED, operations=ROOM),
        usable[0] | {"templateName": "carrier_pigeon"},
        {"templateName": "generic_http", "properties": None},
    ]
    targets = [
        {"instanceId": "A|a|1.0.0", "interfaces": unusable + usable},
        {"instanceId": "B|a|1.0.0", "interfaces": unusable},
    ]
    with member(tmp_path, {}, ALLOW_PROVIDERS=f"127.0.0.1:{ALLOWED}") as hub:

        def check(rest="", **changes):
            return hub.post(
                f"{MANAGEMENT}/check-targets{rest}",
                value={"targetOperation": "get-temp", "targets": targets} | changes,
            )

        assert check().json == {"targets": [{"instanceId": "A|a|1.0.0", "interfaces": usable}]}
        assert check("/generic_mqtt").json["targets"][0]["interfaces"] == usable[1:]
        refused(check(targets=[]), 400, "INVALID_PARAMETER", "targets")
        refused(check(targetOperation=" "), 400, "INVALID_PARAMETER", "targetOperation")


def test_a_bad_order_is_refused_by_name_and_leaves_nothing(tmp_path):
    properties = ORDER["targetInterfaceProperties"]
    elsewhere = {
        "fromModelId": "a",
        "toModelId": "b",
        "interfaceProperties": properties | {"accessPort": OTHER},
    }
    with member(tmp_path, {}, ALLOW_PROVIDERS=f"127.0.0.1:{ALLOWED}") as hub:
        for changes, status, cause in (
            ({"bridgeId": "7"}, 400, "UUID"),
            ({"operation": None}, 400, "operation"),
            ({"operation": "other"}, 400, "other is not listed"),
            ({"inputInterface": "generic_mqtt"}, 400, "inputInterface"),
            ({"targetInterface": "generic_ftp"}, 400, "targetInterface"),
            ({"targetInterfaceProperties": {}}, 400, "accessAddresses"),
            ({"targetInterfaceProperties": properties | {"accessAddresses": ["a@b"]}}, 400, "not an address"),
            ({"targetInterface": "generic_coap", "authorizationToken": "x"}, 400, "carries none"),
            ({"inputDataModelTranslator": {"fromModelId": "a"}}, 400, "toModelId"),
            ({"targetInterfaceProperties": properties | {"accessPort": OTHER}}, 403, "allowProviders"),
            ({"resultDataModelTranslator": elsewhere}, 403, "allowProviders"),
        ):
            answer = hub.post(f"{MANAGEMENT}/initialize-bridge", value=ORDER | changes)
            refused(answer, status, "FORBIDDEN" if status == 403 else "INVALID_PARAMETER", cause)
        for body in ("", "[]", '{"operation": "a", "operation": "b"}'):
            refused(hub.post(f"{MANAGEMENT}/initialize-bridge", body), 400, "INVALID_PARAMETER")
        refused(hub.delete(f"{MANAGEMENT}/abort-bridge/7"), 400, "INVALID_PARAMETER", "UUID")
        assert hub.read("/sessions") == []


def test_without_a_registry_the_management_token_guards_the_routes(tmp_path, web):
    order = ORDER | {
        "targetInterfaceProperties": ORDER["targetInterfaceProperties"] | {"accessPort": web.port}
    }
    with member(tmp_path, {}, TOKEN="operator") as hub:
        start, end = f"{MANAGEMENT}/initialize-bridge", f"{MANAGEMENT}/abort-bridge/{ORDER['bridgeId']}"
        for method, path in (("POST", f"{MANAGEMENT}/check-targets"), ("POST", start), ("DELETE", end)):
            refused(answer := send(method, hub.url + path, order, token="other"), 401, "AUTH")
            assert ORDER["bridgeId"].encode() not in answer.body
        first = hub.post(start, value=order).expect(200).json
        assert hub.post(start, value=order).json == first
        refused(
            hub.post(start, value=order | {"operation": "set-temp"}),
            400,
            "INVALID_PARAMETER",
            "another bridge",
        )
        url = (
            hub.url + first["properties"]["basePath"] + first["properties"]["operations"]["get-temp"]["path"]
        )
        assert send("POST", url, token="operator").status == 401
        assert send("POST", url, token=ORDER["bridgeId"]).json == 21.5
        hub.delete(end).expect(200)


def test_an_mqtt_bridge_outlives_its_broker_and_runs_no_retained_request(tmp_path, broker, web):
    with cloud(tmp_path, broker={"url": broker.url}) as core:
        add_room(core, web)
        bridge = core.pull("climate", "set-temp", "generic_mqtt")

        def reach(state):
            eventually(lambda: core.hub.read("/sessions")[0]["state"] == state)

        broker.kill()
        reach("down")
        broker.start()
        reach("connected")
        broker.tool("pub", "-r", "-q", 1, "-t", bridge.topic, "-m", envelope(bridge, 1))
        eventually(lambda: web.ask("get", "temp") == 1)
        core.hub.restart()
        eventually(lambda: core.hub.metric("spokewise_mqtt_shed_total") == 1)
        answer = broker.tool(
            "rr", "-V", 311, "-t", bridge.topic, "-e", "panel/in", "-m", envelope(bridge, 2), "-W", 30
        )
        assert json.loads(answer)["status"] == 204
        assert [bytes.fromhex(own["body"]) for own in web.ask("journal")] == [b"1", b"2"]

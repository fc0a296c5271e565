"""Payloads as typed values, and their fields as variables."""

import json

import cbor2
from asyncua import ua

from harness.mqtt import Listener
from harness.scada import Scada, status_of

ENV = {
    "path": "/env",
    "fields": {"temperature": {"unit": "Cel"}, "fan/rpm": {"type": "UInt16", "writable": True}},
}


def test_senml_cbor_and_text_are_typed_variables_with_their_units(hub, sensor):
    with Scada(hub.session(sensor, "opcua").url) as scada:
        temperature = scada.find("sensors", "pack", "temperature")
        reading, unit = (
            temperature.read_data_value(),
            temperature.get_child("0:EngineeringUnits").read_value(),
        )
        assert (reading.Value, reading.SourceTimestamp.year) == (ua.Variant(21.0), 2026)
        assert (temperature.read_data_type(), unit.DisplayName.Text, unit.UnitId) == (
            ua.NodeId(11),
            "°C",
            4408652,
        )
        assert scada.find("sensors", "pack", "door").read_value() is True
        assert [scada.find("sensors", "cbor", name).read_value() for name in ("level", "raw")] == [
            3.0,
            b"\x00\xff",
        ]
        assert scada.find("temp").read_data_value().Value == ua.Variant(21.5)
        assert status_of(temperature.write_value, 1.0) == "BadNotWritable"

        scada.subscribe(temperature)
        assert scada.next() == (21, "Good")
        sensor.ask("put", "sensors/pack", [{"n": "temperature", "v": 22.5}])
        assert scada.next() == (22.5, "Good")
        sensor.ask("put", "sensors/pack", [{"n": "temperature", "vs": "warm"}])
        assert scada.next() == ("warm", "Good") and temperature.read_data_type() == ua.NodeId(12)


def test_json_fields_nest_and_only_a_declared_one_is_written(hub, web):
    session = hub.session(web.settings(resources=[ENV]))
    node = session.read("/env/$browse")
    assert (node["dataType"], node["access"]) == ("String", ["read"])
    fields = {own["browseName"]: own for own in node["references"] if own["forward"]}
    assert (fields["temperature"]["unit"]["symbol"], fields["fan"]["nodeClass"]) == ("°C", "Object")
    readings = [
        session.read(path)
        for path in (fields["temperature"]["path"], fields["count"]["path"], "/env/$value/fan/rpm")
    ]
    assert [(own["value"], own["type"]) for own in readings] == [
        (21, "Double"),
        ("9007199254740993", "Int64"),
        (900, "UInt16"),
    ]

    before = web.ask("get", "env")
    session.post("/env/$value/fan/rpm", "70000").expect(400, "UInt16")
    session.post("/env/$value/ok", "false").expect(403, "writable")
    session.put("/env", "{}").expect(403, "writable")
    session.get("/env/$value/absent").expect(404, "absent")
    web.ask("journal")
    session.write("/env/$value/fan/rpm", 1200)
    assert web.ask("get", "env") == before | {"fan": {"rpm": 1200, "mode": "auto"}}
    assert "if-match" in web.ask("journal")[-1]["headers"]


def test_a_typed_write_takes_the_form_that_the_device_uses(hub, sensor):
    resources = [
        {"path": "/temp", "type": "Int16", "writable": True, "method": "POST"},
        {"path": "/sensors/cbor", "fields": {"level": {"writable": True}}},
        {"path": "/sensors/pack", "fields": {"door": {"writable": True}}},
    ]
    with Scada(hub.session(sensor.settings(resources=resources), "opcua").url) as scada:
        assert status_of(scada.find("temp").read_value) == "BadTypeMismatch"
        assert [status_of(scada.find("temp").write_value, own) for own in (1.5, "2", 7)] == [
            "BadTypeMismatch"
        ] * 2 + ["Good"]
        scada.find("sensors", "cbor", "level").write_value(4.5)
        scada.find("sensors", "pack", "door").write_value(False)
    text, cbor, pack = [
        (method, bytes.fromhex(body), kind) for method, body, kind, _ in sensor.ask("journal")
    ]
    assert text == ("POST", b"7", 0)
    assert (cbor[0], cbor2.loads(cbor[1]), cbor[2]) == ("PUT", {"level": 4.5, "raw": b"\x00\xff"}, 60)
    assert (json.loads(pack[1]), pack[2]) == ([{"bn": "urn:dev:7:", "n": "door", "vb": False}], 110)


def test_a_payload_for_a_declared_resource_must_fit_its_type_and_unit(hub, web):
    session = hub.session(
        web.settings(resources=[{"path": "/temp", "type": "Byte", "unit": "Cel", "writable": True}])
    )
    session.put("/temp", "300").expect(400, "Byte")
    session.put("/temp", value=[{"n": "t", "u": "K", "v": 1}]).expect(400, "not rescaled")
    assert web.ask("journal") == []
    session.post("/$batch", value={"write": [{"path": "/temp", "value": 30}]}).expect(200)
    assert web.ask("get", "temp") == 30


def test_topics_come_and_go_with_model_change_events_and_a_declared_one_is_a_method(hub, broker):
    resources = [{"path": "/robot/park", "invoke": True}, {"path": "/later", "type": "Float"}]
    session = hub.session({"protocol": "mqtt", "url": broker.url, "resources": resources}, "opcua")
    with Scada(session.url) as scada, Listener(broker, "robot/park") as device:
        assert status_of(scada.find("later").read_value) == "BadWaitingForInitialData"
        scada.subscribe_to_model()
        for payload, verb, names in (
            ('{"temperature": 20}', 1, ["pump", "robot", "later"]),
            ("", 2, ["robot", "later"]),
        ):
            device.publish("pump", payload, retain=True)
            [change] = scada.events.get(timeout=40).Changes
            assert (change.Affected, change.Verb) == (ua.NodeId("/pump", 2), verb)
            assert sorted(scada.names()[-len(names) :]) == sorted(names)
            assert status_of(scada.node("/pump/$value/temperature").read_value) == (
                "Good" if payload else "BadNodeIdUnknown"
            )

        def answer(client, _data, asked):
            properties = asked.properties
            device.publish(
                properties.ResponseTopic, asked.payload.upper(), CorrelationData=properties.CorrelationData
            )

        device.client.on_message = answer
        assert scada.find("robot").call_method("2:park", "bay 1") == "BAY 1"


def test_field_writes_keep_their_query_their_integers_and_each_other(hub, web):
    fields = {name: {"writable": True} for name in "ab"}
    session = hub.session(web.settings(resources=[{"path": "/lagging/", "fields": fields}]))
    for name in "ab":
        session.post(f"/lagging/$value/{name}?id=2", value={"value": 1, "type": "Double"}).expect(202)
    last = bytes.fromhex(web.ask("journal")[-1]["body"])
    assert last == b'{"a":1,"b":1,"of":"id=2"}'


def test_a_polled_field_that_goes_missing_is_not_left_good(hub, web):
    with hub.session(web).watch("/env/$value/temperature?interval=50") as changes:
        assert changes.next()["value"] == 21
        web.ask("put", "env", {"error": "sensor fault"})
        assert changes.next()["status"] == "BadWaitingForInitialData"


def test_a_topics_fields_outlast_messages_that_lack_them(hub, broker):
    broker.tool("pub", "-r", "-t", "pump", "-m", '{"a": 1}')
    session = hub.session({"protocol": "mqtt", "url": broker.url})
    assert session.read("/pump/$value/a/$browse")["dataType"] == "Double"
    session.post("/pump", value={"b": 2}).expect(204)
    assert [own["browseName"] for own in session.read("/pump/$browse")["references"] if own["forward"]] == [
        "b",
        "a",
    ]


def test_no_other_spelling_or_method_gets_round_a_declaration_or_allow(hub, web):
    resources = [{"path": "/temp"}, {"path": "/reset", "invoke": True}]
    session = hub.session(web.settings(resources=resources))
    for path in ("//temp", "/temp;x"):
        session.put(path, "1").expect(400, "declared")
    session.put("/temp//", "1").expect(403, "writable")
    session.delete("/reset").expect(403, "writable")
    hub.session(web, allow=["/temp"]).get("/reboot/$browse").expect(403)
    assert web.ask("journal") == []


def test_a_command_goes_to_its_own_topic_and_only_the_device_changes_the_state(hub, broker):
    fields = {"state": {"type": "Boolean", "writable": True}}
    resources = [{"path": "/valve", "writeTo": "/valve/set", "fields": fields}]
    broker.tool("pub", "-r", "-t", "valve", "-m", '{"state": "OFF", "battery": 90}')
    session = hub.session({"protocol": "mqtt", "url": broker.url, "resources": resources})
    assert session.value("/valve/$value/battery") == 90
    with Listener(broker, "valve/set") as device, session.watch("/valve/$value/state") as changes:
        assert changes.next()["value"] is False
        session.write("/valve/$value/state", True)
        assert device.next().payload == b'{"state":"ON"}'
        assert session.value("/valve/$value/state") is False
        for _ in range(2):
            device.publish("valve", '{"state": "ON"}')
        assert [changes.next()["value"] for _ in range(2)] == [True, True]


def test_a_fields_preconditions_and_query_reach_the_device_as_they_were_sent(hub, web):
    session, field = hub.session(web.settings(resources=[ENV])), "/env/$value/fan/rpm"
    stale = session.get(field).headers["ETag"]
    session.put(field, "1000", headers={"If-Match": stale}).expect(204)
    session.put(field, "1100", headers={"If-Match": stale}).expect(412)
    assert web.ask("get", "env")["fan"]["rpm"] == 1000

    web.ask("journal")
    session.get(f"{field}?from=-1h").expect(400, "from")
    with session.watch(f"{field}?cmnd=Status+10&interval=1m&flag") as changes:
        assert changes.next()["value"] == session.value(f"{field}?cmnd=Status+10&flag")
    assert {seen["target"] for seen in web.ask("journal")} == {"/api/env?cmnd=Status+10&flag"}

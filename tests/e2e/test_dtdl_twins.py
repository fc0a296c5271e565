"""Twins that the hub holds, seen through OPC UA, HTTP and CoAP."""

import json

import pytest
from aiocoap import CHANGED, POST
from asyncua import ua

from harness.coap import ask
from harness.dtdl import content, dtmi, held, interface, record, setting, twin
from harness.process import eventually
from harness.scada import Scada, status_of

ROOM = interface("Room", setting("setlight", "boolean"), version=2, displayName="Room")
MEETING_ROOM = interface(
    "MeetingRoom",
    setting("occupied", "boolean"),
    setting("tempValue", "double"),
    version=2,
    extends=dtmi("Room"),
)
ROOMS = held(
    [MEETING_ROOM, ROOM], [twin("MeetingRoomA", "MeetingRoom", occupied=True, tempValue=22, setlight=False)]
)


def choice(schema, **values):
    all = [{"name": name, "enumValue": own} for name, own in values.items()]
    return {"@type": "Enum", "valueSchema": schema, "enumValues": all}


def array(schema):
    return {"@type": "Array", "elementSchema": schema}


MOTOR = interface("Motor", setting("hours", "unsignedLong"), content("Telemetry", "amps", "float"), version=4)
PUMP = interface(
    "Pump",
    setting("speed", "double", displayName={"en": "Speed", "de": "Drehzahl"}, comment="Of the shaft"),
    content("Property", "serial", "string"),
    setting("state", choice("integer", Off=0, On=5)),
    setting("mode", choice("string", Heating="heat", Cooling="cool")),
    setting("limits", record(low="short", mode=choice("string", Fast="f", Slow="s"), curve=array("float"))),
    setting("grid", array(array("integer"))),
    setting(
        "tags",
        {
            "@type": "Map",
            "mapKey": {"name": "key", "schema": "string"},
            "mapValue": {"name": "count", "schema": "byte"},
        },
    ),
    setting("due", "date"),
    content(["Telemetry", "Temperature"], "heat", "double", unit="degreeCelsius"),
    content(
        ["Property", "ValueAnnotation", "Override"],
        "heatUnit",
        "TemperatureUnit",
        annotates="heat",
        overrides="unit",
        writable=True,
    ),
    content("Component", "motor", dtmi("Motor")),
    content(
        "Relationship",
        "feeds",
        target=dtmi("Pump"),
        maxMultiplicity=1,
        properties=[setting("bore", "integer")],
    ),
    content(
        "Command",
        "tune",
        request={"name": "how", "schema": record(steps="integer", gain="float", curve=array("float"))},
        response={"name": "result", "schema": record(seen="string", doubled="long")},
    ),
    content("Command", "jam"),
    version=4,
    extensions=["quantitativeTypes;2", "annotation;2", "overriding;2"],
)
PUMPS = held(
    [PUMP, MOTOR, ROOM], [twin("p1", "Pump", serial="A", speed=1), twin("p2", "Pump"), twin("hall", "Room")]
)
OWN = "/p1/Contents/Properties"


def test_the_papers_meeting_room_is_read_written_and_subscribed_to(hub):
    with Scada(hub.session(ROOMS, "opcua").url) as scada:
        room = scada.find("MeetingRoomA")
        assert (
            scada.client.get_node(room.read_type_definition()).read_browse_name().Name == "DTDLInterfaceType"
        )
        assert scada.names(scada.find("MeetingRoomA", "Contents")) == [
            "Properties",
            "Telemetries",
            "Commands",
            "Relationships",
            "Components",
        ]
        [base] = scada.find("MeetingRoomA", "Extends").get_children(ua.ObjectIds.HasAddIn)
        assert base.read_browse_name().Name == "Room"
        heat = scada.find("MeetingRoomA", "Contents", "Properties", "tempValue")
        light = scada.find("MeetingRoomA", "Extends", "Room", "Contents", "Properties", "setlight")
        assert (heat.read_value(), heat.read_data_type_as_variant_type()) == (22, ua.VariantType.Double)
        assert (
            scada.client.get_node(heat.read_type_definition()).read_browse_name().Name == "DTDLPropertyType"
        )
        scada.subscribe(light)
        assert scada.next() == (False, "Good")
        light.write_value(True)
        assert scada.next() == (True, "Good")


def test_schemas_are_real_data_types_and_each_face_has_its_own_spelling(hub):
    rest, server = (
        hub.session(PUMPS | {"set": "pumps"} | more, face)
        for face, more in (("http", {}), ("opcua", {"language": "de-AT"}))
    )
    sent = {
        "state": 5,
        "mode": "cool",
        "limits": {"low": -3, "mode": "s"},
        "grid": [[1], [2, 3]],
        "tags": {"b": 2, "a": -1},
    }
    rest.post("/p1", value=sent | {"motor": {"hours": "18446744073709551615"}}).expect(204)
    assert {name: rest.value(f"{OWN}/{name}") for name in sent} == sent
    with Scada(server.url) as scada:
        scada.client.load_data_type_definitions()
        node = {name: scada.node(f"{OWN}/{name}") for name in (*sent, "speed", "serial")}
        kind = scada.client.get_node(node["mode"].read_data_type())
        assert [(own.Value, own.Name) for own in kind.read_data_type_definition().Fields] == [
            (0, "Heating"),
            (1, "Cooling"),
        ]
        assert (node["state"].read_value(), node["mode"].read_value()) == (5, 1)
        limits, grid, tags = (node[name].read_value() for name in ("limits", "grid", "tags"))
        assert (limits.low, limits.mode, [own.Items for own in grid]) == (-3, 1, [[1], [2, 3]])
        assert [(own.key, own.count) for own in tags] == [("a", -1), ("b", 2)]
        limits.mode, limits.curve, tags[0].key = 0, [0.5], "z"
        for name, value in (("limits", limits), ("tags", tags), ("grid", grid[::-1])):
            node[name].write_value(value)
        node["mode"].write_value(0, ua.VariantType.Int32)
        assert status_of(node["state"].write_value, 1, ua.VariantType.Int32) == "BadOutOfRange"
        assert status_of(node["serial"].write_value, "B") == "BadNotWritable"
        assert (
            ua.AccessLevel.CurrentWrite
            in node["speed"].get_access_level() - node["serial"].get_access_level()
        )
        assert node["speed"].read_display_name() == ua.LocalizedText("Drehzahl", "de")
        hours = scada.find(
            "p1", "Contents", "Components", "motor", "ComponentSchema", "Contents", "Properties", "hours"
        )
        assert hours.read_value() == 2**64 - 1
        heat = scada.find("p1", "Contents", "Telemetries", "heat")
        assert heat.get_child("2:Schema").read_value() == ua.NodeId(ua.ObjectIds.Double)
        unit = heat.get_child(["2:Value", "0:EngineeringUnits"])
        assert (unit.read_value().UnitId, unit.read_value().DisplayName.Text) == (4408652, "°C")
        rest.write("/p1/heatUnit", "kelvin")
        eventually(lambda: unit.read_value().DisplayName.Text == "K")
    stored = rest.read("/p1/$twin")
    assert (stored["limits"], stored["mode"]) == ({"low": -3, "mode": "f", "curve": [0.5]}, "heat")
    assert (stored["tags"], stored["grid"], stored["motor"]["hours"]) == (
        {"b": 2, "z": -1},
        [[2, 3], [1]],
        2**64 - 1,
    )
    assert rest.read("/p2/speed")["status"] == "BadWaitingForInitialData"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("speed", "NaN", "finite"),
        ("state", 1, "0, 5"),
        ("state", "Off_5", "0, 5"),
        ("mode", 1, "heat, cool"),
        ("limits", {"low": 40000}, "low"),
        ("limits", {"high": 1}, "no field"),
        ("grid", [[1], [1.5]], "element 1"),
        ("tags", {"a": 128}, '"a"'),
        ("due", "2026-02-30", "date"),
    ],
)
def test_a_value_outside_its_schema_is_refused_and_nothing_is_written(hub, name, value, cause):
    rest = hub.session(PUMPS)
    before = rest.read("/p1/$twin")
    rest.post(f"{OWN}/{name}", value=value).expect(400, cause)
    rest.post("/p1", value={"motor": {"hours": 1}, name: value}).expect(400, cause)
    assert rest.read("/p1/$twin") == before


def test_a_sensor_feeds_the_twin_that_scada_reads(hub):
    sensor = hub.session(PUMPS | {"set": "plant", "feed": True}, "coap")
    with Scada(hub.session({"protocol": "dtdl", "set": "plant"}, "opcua").url) as scada:
        scada.subscribe(scada.find("p1", "Contents", "Telemetries", "heat", "Value"))
        assert scada.next() == (None, "BadWaitingForInitialData")
        pack = [
            {"bn": "urn:dev:1:", "n": "heat", "u": "Cel", "v": 61, "t": 1.8e9},
            {"n": "heat", "v": 60, "t": 1.7e9},
        ]
        pack += [{"n": "serial", "vs": "B"}, {"n": "motor/amps", "v": 2.5}]
        assert ask(POST, f"{sensor.url}/p1", json.dumps(pack), content_format=110).code == CHANGED
        assert [scada.next(), scada.next()] == [(60, "Good"), (61, "Good")]
        assert scada.node(f"{OWN}/serial").read_value() == "B"
        refused = ask(POST, f"{sensor.url}/p1/heat", '[{"n": "heat", "u": "K", "v": 1}]', content_format=110)
        assert b"not rescaled" in refused.payload
    assert hub.session(PUMPS).value("/p1/serial") == "A"


def test_twins_come_and_go_and_a_restart_undoes_nothing(hub):
    rest = hub.session(PUMPS)
    rest.put("/p3", value=twin("p3", "Pump", serial="C")).expect(201)
    rest.put("/p3", value=twin("p3", "Pump")).expect(409, "exists")
    rest.put("/p4", value=twin("p4", "Valve")).expect(400, "no model")
    rest.post("/$models", value=interface("Valve", setting("open", "boolean"))).expect(201)
    rest.post("/$models", value=interface("Valve")).expect(409, "new version")
    rest.post("/$models", value=interface("Bad", setting("a b", "double"))).expect(
        400, "the body", dtmi("Bad"), "name"
    )
    rest.put("/p4", value=twin("p4", "Valve", open=True)).expect(201)
    with rest.watch("/p2/speed") as changes:
        changes.next()
        rest.delete("/p2").expect(204)
        assert changes.next()["status"] == "BadNodeIdUnknown"
    tag = rest.get("/p1/$twin").headers["ETag"]
    rest.post("/p1/speed", "7", headers={"If-Match": tag}).expect(204)
    rest.post("/p1/speed", "8", headers={"If-Match": tag}).expect(412)
    hub.restart()
    assert [own["browseName"] for own in rest.read("/")["references"]] == ["hall", "p1", "p3", "p4"]
    assert (rest.value("/p1/speed"), rest.value("/p3/serial"), rest.value("/p4/open")) == (7, "C", True)
    narrower = {
        "consumer": {"protocol": "http"},
        "provider": PUMPS | {"models": [interface("Pump")], "twins": []},
    }
    hub.put(f"/sessions/{rest.id}", value=narrower).expect(400, "p1", "no longer fit")
    rest.end()
    assert hub.session(PUMPS, id=rest.id).value("/p1/speed") == 1


def test_a_graph_with_a_loop_and_a_base_inherited_twice(hub):
    sides = [interface(name, extends=dtmi("Room")) for name in ("Left", "Right")]
    models = [*PUMPS["models"], *sides, interface("Both", extends=[dtmi("Left"), dtmi("Right")])]
    link = {
        "$sourceId": "p1",
        "$relationshipName": "feeds",
        "$targetId": "p2",
        "$relationshipId": "pipe",
        "bore": 50,
    }
    settings = PUMPS | {"set": "loop", "models": models, "relationships": [link]}
    rest, server = hub.session(settings), hub.session(settings, "opcua")
    feeds = "/Contents/Relationships/feeds"
    rest.put(f"/p2{feeds}/Links/x", value={"$targetId": "hall"}).expect(400, "leads to a")
    rest.post(f"/p2{feeds}", value={"addReference": {"target": "/p1"}}).expect(201)
    rest.put(f"/p1{feeds}/Links/x", value={"$targetId": "p1"}).expect(409, "maxMultiplicity")
    rest.delete("/p2").expect(409, "relationships")
    rest.write(f"/p1{feeds}/Links/pipe/Properties/bore", 80)
    hub.restart()
    assert rest.value(f"/p1{feeds}/Links/pipe/Properties/bore") == 80
    with Scada(server.url) as scada, rest.watch("/") as everything:
        has_target, own, way = scada.node("/$types/DTDLHasTarget").nodeid, scada.find("p1"), []
        for _ in range(3):
            [own] = own.get_child(["2:Contents", "2:Relationships", "2:feeds"]).get_referenced_nodes(
                has_target, ua.BrowseDirection.Forward
            )
            way.append(own.read_browse_name().Name)
        assert way == ["p2", "p1", "p2"]
        rest.put("/both", value=twin("both", "Both", setlight=True)).expect(201)
        everything.until(lambda change: change["path"].startswith("/both") and change["value"] is True)
        left, right = (scada.find("both", "Extends", side, "Extends", "Room") for side in ("Left", "Right"))
        assert left == right
    limited = hub.session({"protocol": "dtdl", "set": "loop"}, allow=[f"{OWN}/speed", "/p2"])
    assert limited.value("/p1/speed") == 1
    limited.get("/p1/serial").expect(403)
    limited.put(f"/p2{feeds}/Links/x", value={"$targetId": "hall"}).expect(403)


def test_bound_contents_are_the_devices_own(hub, plant):
    plant.ask("put", "Speed", [3.0])
    device = hub.session(plant, token="key")
    paths = {"speed": "/2/Speed", "heat": "/2/Speed/13", "tune": "/2/Tune", "jam": "/2/Jam"}
    bind = [{"twin": "p1", "name": name, "session": device.id, "path": path} for name, path in paths.items()]
    rest = hub.session(PUMPS | {"set": "bound", "bind": bind, "bindTokens": {device.id: "key"}})
    assert "key" not in json.dumps(rest.show()["provider"].get("bindTokens"))
    eventually(lambda: rest.read("/p1/$twin")["speed"] == rest.value("/p1/heat") == 3)
    rest.write("/p1/speed", 4.5)
    assert rest.value("/p1/speed") == 4.5
    eventually(lambda: rest.read("/p1/$twin")["speed"] == 4.5)
    assert plant.writes() == [("Speed", "4.5")]
    rest.post("/p1/heat", "1").expect(403, "bound")
    rest.post("/p2/jam", value={"call": {}}).expect(405, "bind it")
    with Scada(hub.session({"protocol": "dtdl", "set": "bound"}, "opcua").url) as scada:
        scada.client.load_data_type_definitions()
        tune = scada.find("p1", "Contents", "Commands", "tune")
        result = tune.call_method("2:Command", ua.Pump_tune_how(steps=3, gain=0.5, curve=[2.0]))
        assert (result.seen, result.doubled) == ("Int32=3 Float=0.5 Float[]=[2.0]", 6)
        scada.subscribe(scada.node(f"{OWN}/speed"))
        assert scada.next() == (4.5, "Good")
        device.end()
        eventually(lambda: scada.next()[1] == "BadNoCommunication")
    rest.post("/p1/speed", "1").expect(503, "no session")


def test_sessions_bound_in_a_circle_fail_and_do_no_harm(hub):
    for own, other in ("ab", "ba"):
        session = hub.session(
            PUMPS | {"bind": [{"twin": "p1", "name": "speed", "session": other, "path": "/p1/speed"}]}, id=own
        )
    session.get("/p1/speed").expect(400, "circle")
    assert session.value("/p1/serial") == "A"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"models": [PUMP]},
            'models[0]: dtmi:example:Pump;1 > contents "motor": schema: dtmi:example:Motor;1 is not defined',
        ),
        ({"twins": [twin("p", "Pump", speed="1")]}, 'twins[0]: "speed"'),
        ({"twins": [twin("p", "Pump"), twin("p", "Room")]}, "twice"),
        ({"bind": [{"twin": "p1", "name": "sped", "session": "x", "path": "/"}]}, "sped"),
        ({"url": "http://127.0.0.1:1"}, "models"),
        ({"twin": []}, "twin"),
    ],
)
def test_bad_settings_are_refused_by_name(hub, change, cause):
    hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": PUMPS | change}).expect(
        400, cause
    )

"""Every built-in type in both directions, in each encoding."""

import math
import uuid
from datetime import UTC, datetime
from xml.etree import ElementTree

import cbor2
import pytest
from asyncua import ua

GUID = "72962b91-fa75-4ae6-8d28-b404dc7daf63"
# The JSON spelling, and what asyncua must then find on the server.
CASES = {
    "Boolean": (True, True),
    "SByte": (-128, -128),
    "Byte": (255, 255),
    "Int16": (-32768, -32768),
    "UInt16": (65535, 65535),
    "Int32": (-(2**31), -(2**31)),
    "UInt32": (2**32 - 1, 2**32 - 1),
    "Int64": ("-9007199254740993", -9007199254740993),
    "UInt64": ("18446744073709551615", 2**64 - 1),
    "Float": (0.1, 0.10000000149011612),
    "Double": (0.1, 0.1),
    "String": ('Größe "1"\n', 'Größe "1"\n'),
    "DateTime": ("2026-03-01T08:00:00.123456Z", datetime(2026, 3, 1, 8, 0, 0, 123456, UTC)),
    "Guid": (GUID, uuid.UUID(GUID)),
    "ByteString": ("AP/+", b"\x00\xff\xfe"),
    "XmlElement": ("<b>1</b>", ua.XmlElement("<b>1</b>")),
    "NodeId": ("ns=2;s=a;b", ua.NodeId("a;b", 2)),
    "ExpandedNodeId": ("svr=1;nsu=urn:x;i=5", ua.ExpandedNodeId(5, NamespaceUri="urn:x", ServerIndex=1)),
    "StatusCode": ({"Code": 0x80340000, "Symbol": "BadNodeIdUnknown"}, ua.StatusCode(0x80340000)),
    "QualifiedName": ("2:Pump", ua.QualifiedName("Pump", 2)),
    "LocalizedText": ({"Locale": "de", "Text": "Pumpe"}, ua.LocalizedText("Pumpe", "de")),
    "ExtensionObject": ({"Low": -1.5, "High": 2.0}, ua.Range(-1.5, 2.0)),
    "DiagnosticInfo": (
        {"SymbolicId": 3, "AdditionalInfo": "x"},
        ua.DiagnosticInfo(SymbolicId=3, AdditionalInfo="x"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_built_in_type_alone_and_in_arrays(rest, plant, name):
    spelt, native = CASES[name]
    for node, sent, held in (
        (name, spelt, native),
        (f"{name}s", [spelt] * 2, [native] * 2),
        (f"{name}s", [], []),
    ):
        rest.write(f"/2/{node}/13", sent)
        variant = plant.data_value(node).Value
        assert (variant.Value, variant.VariantType.name) == (held, name)
        reading = rest.read(f"/2/{node}/13")
        shown = "Range" if name == "ExtensionObject" and sent else name
        assert (reading["value"], reading["type"], reading["status"]) == (sent, shown, "Good")


def test_the_built_in_types_that_nest(rest, plant):
    mixed = [{"value": 1, "type": "Byte"}, {"value": ["a"], "type": "String"}, None]
    rest.write("/2/Variants/13", mixed)
    assert [(each.VariantType.name, each.Value) for each in plant.value("Variants")] == [
        ("Byte", 1),
        ("String", ["a"]),
        ("Null", None),
    ]
    assert rest.value("/2/Variants/13") == mixed

    inner = {"Value": {"value": 5, "type": "Int16"}, "SourceTimestamp": "2026-01-01T00:00:00Z"}
    for node, sent in (("DataValue", inner), ("DataValues", [inner])):
        rest.write(f"/2/{node}/13", sent)
    assert (
        plant.value("DataValue").Value
        == plant.value("DataValues")[0].Value
        == ua.Variant(5, ua.VariantType.Int16)
    )
    assert inner.items() <= rest.value("/2/DataValue/13").items()


def test_lesson_3_64_bit_integers_are_exact_as_numbers_too(rest, plant):
    for node, number in (("UInt64", 2**64 - 2), ("Int64", -9007199254740995)):
        for body, content_type in (
            (str(number), "application/json"),
            (cbor2.dumps(number), "application/cbor"),
        ):
            rest.write(f"/2/{node}/13", 0)
            rest.post(f"/2/{node}/13", body, content_type=content_type).expect(204)
            assert (plant.value(node), rest.value(f"/2/{node}/13")) == (number, str(number))


def test_lesson_10_a_value_takes_the_declared_type_or_is_refused(rest, plant):
    for node in ("Float", "Int16", "Double"):
        rest.write(f"/2/{node}/13", 30)
        assert plant.data_value(node).Value == ua.Variant(30, ua.VariantType[node])
    plant.writes()
    for value in (70000, 1.5, True, None, "thirty", [30], {"speed": 30}):
        rest.post("/2/Int16/13", value=value).expect(400, "/2/Int16:", "Int16")
    rest.post("/2/Int16s/13", value=[1, 70000]).expect(400, "element 1")
    rest.post("/2/Int16s/13", value=1).expect(400, "an array")
    rest.post("/2/Float/13", value=1e39).expect(400, "range")
    rest.post("/2/DateTime/13", value="1500-01-01T00:00:00Z").expect(400, "1601")
    rest.post("/2/Int16/13").expect(400, "no body")
    rest.post("/2/Int16/13", b"1", content_type="image/png").expect(415, "image/png")
    assert plant.writes() == []


def test_special_floats_and_the_ends_of_time(rest, plant):
    for spelt, check in (("NaN", math.isnan), ("-Infinity", lambda held: held == -math.inf)):
        rest.write("/2/Double/13", spelt)
        assert check(plant.value("Double")) and rest.value("/2/Double/13") == spelt
    rest.write("/2/DateTime/13", "1601-01-01T00:00:00Z")
    assert rest.value("/2/DateTime/13") == "1601-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("body", "content_type"),
    [
        ("7.25", None),
        ("7.25", "application/x-www-form-urlencoded"),
        ("7.25\r\n", "text/plain"),
        ('{"value": 7.25}', "Application/JSON; charset=UTF-8"),
        ('{"value": 7.25}'.encode("utf-16"), "application/json"),
        ('[{"n": "any", "v": 7.25}]', "application/senml+json"),
        (cbor2.dumps({"value": 7.25}), "application/cbor"),
        ("<value>7.25</value>", "application/xml"),
    ],
)
def test_the_ways_to_send_one_number(rest, plant, body, content_type):
    rest.write("/2/Duration/13", 0)
    rest.put("/2/Duration/value/", body, content_type=content_type).expect(204)
    assert plant.value("Duration") == 7.25


@pytest.mark.parametrize(
    ("body", "content_type", "stored"),
    [
        ('{"value":  "x"}\n', "application/json", '{"value":  "x"}\n'),
        ('"lone"', "application/json", "lone"),
        ('"quoted"', "text/plain", '"quoted"'),
        ("1.50", None, "1.50"),
        ("<a><b></a>", "application/xml", "<a><b></a>"),
        ("", "text/plain", ""),
        (b"caf\xe9", "text/plain; charset=iso-8859-1", "café"),
        (cbor2.dumps({"a": [1, None]}), "application/cbor", '{"a":[1,null]}'),
    ],
)
def test_a_string_stores_the_text_as_sent(rest, plant, body, content_type, stored):
    rest.post("/2/String/13", body, content_type=content_type).expect(204)
    assert plant.value("String") == stored


def test_bytes_pass_as_they_are(rest, plant):
    data = bytes(range(256)) * 1000
    rest.post("/2/ByteString/13", data, content_type="application/octet-stream").expect(204)
    assert (
        plant.value("ByteString")
        == rest.get("/2/ByteString/13", accept="application/octet-stream").body
        == data
    )


def test_a_variable_of_open_type_keeps_its_type_or_takes_a_named_one(rest, plant):
    rest.write("/2/Any/13", 5)
    assert plant.data_value("Any").Value == ua.Variant(5, ua.VariantType.Int16)
    rest.post("/2/Any/13", value={"value": 300, "type": "Byte"}).expect(400, "Byte")


def test_a_type_that_changes_on_the_server_is_noticed(rest, plant):
    rest.write("/2/Running/13", False)
    plant.ask("replace", "Running", "Int16")
    rest.write("/2/Running/13", 7)
    plant.ask("replace", "Running", "Double")
    rest.write("/2/Running/13", 8)
    assert plant.data_value("Running").Value == ua.Variant(8.0, ua.VariantType.Double)


def test_content_negotiation(rest):
    rest.write("/2/Bearing.temperature/13", 60.5)

    def get(accept, content_type):
        answer = rest.get("/2/Bearing.temperature/13", accept=accept).expect(200)
        assert answer.headers["Content-Type"].split(";")[0] == content_type
        return answer

    reading = get("*/*", "application/json").json
    assert reading.keys() >= {"value", "type", "status", "serverTimestamp"} and reading["value"] == 60.5
    assert cbor2.loads(get("application/cbor", "application/cbor").body) == reading
    xml = ElementTree.fromstring(get("application/json;q=0.1, application/xml", "application/xml").body)
    assert {child.tag: child.text for child in xml} == reading | {"value": "60.5"}
    assert get("text/plain", "text/plain").body == b"60.5"
    [record] = get("application/senml+json", "application/senml+json").json
    assert (record["v"], record["u"]) == (60.5, "Cel")
    assert cbor2.loads(get("application/senml+cbor", "application/senml+cbor").body)[0][2] == 60.5
    assert (
        ElementTree.fromstring(get("application/senml+xml", "application/senml+xml").body)[0].get("v")
        == "60.5"
    )
    rest.get("/2/Speed/13", accept="image/png").expect(406, "application/json")
    rest.get("/2/Pump", accept="text/plain").expect(406)


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_a_value_that_is_not_good_is_never_shown_bare(rest, plant, status):
    plant.ask("put", "Speed", [3.0], status)
    assert rest.read("/2/Speed/13")["status"] == status
    for accept in ("text/plain", "application/senml+json"):
        rest.get("/2/Speed/13", accept=accept).expect(502, status)


@pytest.mark.parametrize("server", ["asyncua ignores index ranges", "node-opcua honours them"])
def test_elements_of_an_array(hub, plant, factory, server):
    peer, name = (plant, "Int32s") if server.startswith("asyncua") else (factory, "Levels")
    rest, path = hub.session(peer), f"/2/{name}/13"
    rest.write(path, [0, 1, 2, 3, 4])
    assert [rest.value(f"{path}/{index}") for index in ("2", "1:3", "3:9")] == [2, [1, 2, 3], [3, 4]]
    rest.write(f"{path}/0", 9)
    rest.write(f"{path}/2:3", [7, 8])
    rest.get(f"{path}/5").expect(404, "BadIndexRangeNoData")
    rest.post(f"{path}/4:5", value=[1, 2]).expect(404, "end of the array")
    rest.post(f"{path}/1:2", value=[1]).expect(400, "2 elements")
    rest.get(f"{path}/3:1").expect(400, "range")
    assert peer.value(name) == [9, 1, 7, 8, 4]


def test_a_matrix_keeps_its_shape(rest, plant):
    assert rest.value("/2/Matrix/13") == [[1, 2, 3], [4, 5, 6]]
    assert (rest.value("/2/Matrix/13/1,2"), rest.value("/2/Matrix/13/0:1,1")) == (6, [2, 5])
    rest.write("/2/Matrix/13", [[6, 5], [4, 3], [2, 1]])
    rest.write("/2/Matrix/13/2,0", 0)
    rest.post("/2/Matrix/13", value=[[1], [2, 3]]).expect(400, "same length")
    rest.post("/2/Matrix/13", value=[1, 2]).expect(400, "2 dimensions")
    assert plant.value("Matrix") == [[6, 5], [4, 3], [0, 1]]

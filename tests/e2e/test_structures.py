"""Vendor types, learned from the server at run time."""

import pytest

PLANT = {"dictionary": True}
RECIPE = {
    "Name": "Stout",
    "Mode": "Auto_4",
    "Batch": "4294967298",
    "Origin": {"X": 1.5, "Y": -2},
    "Route": [{"X": 1, "Y": 2}, {"X": 3, "Y": 4}],
    "Limits": {"Low": 0, "High": 9},
    "Extra": {"value": 5, "type": "Int16"},
}


@pytest.fixture
def cell(hub, factory):
    return hub.session(factory)


def test_lesson_9_nested_structures_are_read_watched_and_written_as_named_fields(cell, factory):
    reading = cell.read("/2/Recipe/13")
    assert (reading["value"], reading["type"]) == (RECIPE, "Recipe")
    changed = RECIPE | {
        "Mode": "Manual_1",
        "Route": [{"X": 5, "Y": 6}],
        "Extra": {"value": "x", "type": "String"},
    }
    with cell.watch("/2/Recipe/13") as changes:
        assert changes.next()["value"] == RECIPE
        cell.write("/2/Recipe/13", changed | {"Mode": "Manual"})
        assert changes.next()["value"] == changed
    held = factory.ask("value", "Recipe")
    assert (held["route"], held["extra"]["value"], held["batch"]) == ([{"x": 5, "y": 6}], "x", [1, 2])
    assert held["mode"] in (1, "Manual")

    cell.write("/2/Recipe/13", reading)
    assert cell.value("/2/Recipe/13") == RECIPE


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Colour": 1}, 'no field "Colour"'),
        ({"Origin": {"X": 1}}, "Origin: the field Y is missing"),
        ({"Route": [{"X": 1, "Y": "far"}]}, "Route: element 0: Y"),
        ({"Mode": 2}, "4 Auto"),
        ({"Batch": -1}, "UInt64"),
        ({"Extra": {"X": 1}}, "leaves the type open"),
    ],
)
def test_a_structure_that_does_not_fit_is_refused_with_the_field(cell, factory, change, cause):
    before = factory.ask("value", "Recipe")
    cell.post("/2/Recipe/13", value=RECIPE | change).expect(400, cause)
    assert factory.ask("value", "Recipe") == before


def test_optional_fields_unions_subtypes_and_arrays(cell, factory):
    for name, first, written, held in (
        ("Options", {"Id": 1, "Retries": 3}, {"Id": 2, "Note": "n"}, {"id": 2, "note": "n"}),
        ("Choice", {"Text": "left"}, {"Number": 7}, {"switchField": 1, "Number": 7}),
        ("Points", [{"X": 1, "Y": 2}, {"X": 3, "Y": 4}], [{"X": 9, "Y": 8}], [{"x": 9, "y": 8}]),
        ("Grid", [[1, 2], [3, 4]], [[5, 6], [7, 8]], [5, 6, 7, 8]),
    ):
        assert cell.value(f"/2/{name}/13") == first
        cell.write(f"/2/{name}/13", written)
        assert (factory.ask("value", name), cell.value(f"/2/{name}/13")) == (held, written)
    cell.post("/2/Choice/13", value={"Number": 1, "Text": "both"}).expect(400, "only one")

    solid = cell.read("/2/Solid/13")
    assert (solid["type"], solid["value"]) == ("Point3", {"X": 1, "Y": 2, "Z": 3})
    cell.write("/2/Solid/13", {"type": "Point3", "value": {"X": 4, "Y": 5, "Z": 6}})
    assert factory.ask("value", "Solid") == {"x": 4, "y": 5, "z": 6}


def test_an_enumeration_by_name_and_number(cell, factory):
    reading = cell.read("/2/Mode/13")
    assert (reading["value"], reading["symbol"]) == (4, "Auto")
    for sent, number in (("Manual", 1), (0, 0), ("Auto_4", 4)):
        cell.write("/2/Mode/13", sent)
        assert factory.ask("value", "Mode") == number
    cell.post("/2/Mode/13", value="Auto_1").expect(400, "Mode")


def test_a_structure_as_a_methods_argument(cell):
    answer = cell.post("/2/Mirror", value={"call": {"arguments": {"at": {"X": 1, "Y": 2}}}})
    assert answer.expect(200).json == {"outputs": [{"X": 2, "Y": 1}]}


def test_units_appear_in_a_browse_and_in_senml(cell):
    [heat] = [each for each in cell.read("/2/Cell")["references"] if each["browseName"] == "Heat"]
    assert heat["unit"] == cell.read("/2/Heat")["unit"] and heat["unit"]["code"] == "CEL"
    assert cell.get("/2/Heat/13", accept="application/senml+json").json[0]["u"] == "Cel"
    names = [record["n"] for record in cell.get("/2/Solid/13", accept="application/senml+json").json]
    assert names == ["2/Solid/13/X", "2/Solid/13/Y", "2/Solid/13/Z"]


def test_a_standard_structure_needs_no_definition_from_the_server(rest):
    status = rest.value("/0/2256/13")
    assert status["State"] == "Running_0" and "Python" in status["BuildInfo"]["ProductName"]


def test_an_older_servers_dictionary_is_understood(rest):
    assert rest.value("/2/OldRoute/13") == {"Length": 7, "Start": {"X": 1.5, "Tags": ["a", "b"]}}


def test_an_older_servers_structure_is_written(rest, plant):
    rest.write("/2/OldRoute/13", {"Length": 258, "Start": {"X": 1.0, "Tags": ["c"]}})
    assert plant.value("OldRoute").Body == bytes.fromhex("0201 000000000000f03f 01000000 01000000 63")


def test_lesson_9_with_no_definition_the_bytes_are_marked_as_undecoded(rest, plant):
    raw = {"undecoded": True, "typeId": "ns=2;i=777", "body": "AQID"}
    assert rest.value("/2/Mystery/13") == raw
    rest.post("/2/Mystery/13", value={"X": 1}).expect(400, "leaves the type open")
    rest.write("/2/Mystery/13", raw | {"body": "BAU="})
    assert plant.value("Mystery").Body == b"\x04\x05"

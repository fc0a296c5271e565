"""AddNodes, DeleteNodes, AddReferences and DeleteReferences, with the bodies of the translator paper."""

import json

import pytest
from aiocoap import CREATED, DELETE, DELETED, PUT
from asyncua import ua

from harness.coap import ask
from harness.opcua import with_client

PLANT = {"admin": True}
# Numbers come as strings, and the last member has a comma after it.
FIGURE_4 = """{"node": {
"parent": "/2/Pump",
"reference": "/0/47",
"browsename": "Made",
"nodeclass": "2",
"type": "/0/63",
}}"""


def targets(plant, name, kind):
    found = with_client(
        plant.url,
        lambda client: client.get_node(ua.NodeId(name, 2)).get_references(kind, ua.BrowseDirection.Forward),
    )
    return [each.NodeId.Identifier for each in found]


def test_a_node_is_added_written_and_deleted_with_its_references(rest, plant):
    created = rest.put("/2/New", FIGURE_4, content_type="application/json").expect(201)
    assert created.headers["Location"] == f"/s/{rest.id}/2/New"
    assert "New" in targets(plant, "Pump", 47)
    assert plant.data_value("New", attribute=ua.AttributeIds.BrowseName).Value.Value == ua.QualifiedName(
        "Made", 2
    )
    rest.put("/2/New", FIGURE_4).expect(409, "BadNodeIdExists")

    rest.post("/2/New/13", '{"e": [{"n": "a", "v": 1} {"n": "b"}]}').expect(204)
    assert plant.value("New") == '{"e": [{"n": "a", "v": 1} {"n": "b"}]}'
    rest.write("/2/New/description", "Made on request")
    assert (
        plant.data_value("New", attribute=ua.AttributeIds.Description).Value.Value.Text == "Made on request"
    )

    rest.delete("/2/New").expect(204)
    assert plant.data_value("New").StatusCode.name == "BadNodeIdUnknown" and "New" not in targets(
        plant, "Pump", 47
    )
    rest.delete("/2/New").expect(404, "BadNodeIdUnknown")


def test_over_coap_with_a_type_and_a_first_value(hub, plant):
    coap = hub.session(plant, "coap")
    node = {"parent": "/Objects/Line1", "nodeclass": "Variable", "datatype": "UInt16", "value": [1, 2]}
    created = ask(PUT, f"{coap.url}/2/i=900", json.dumps({"node": node}), content_format=50)
    assert (created.code, created.opt.location_path) == (CREATED, ("s", coap.id, "2", "i=900"))
    variant = plant.data_value(900).Value
    assert (variant.Value, variant.VariantType.name) == ([1, 2], "UInt16")
    assert ask(DELETE, f"{coap.url}/2/i=900").code == DELETED
    assert plant.data_value(900).StatusCode.name == "BadNodeIdUnknown"


def test_a_body_may_be_xml(rest, plant):
    body = "<node><parent>/0/85</parent><reference>/0/35</reference><nodeclass>1</nodeclass><type>/0/61</type></node>"
    rest.put("/2/Folder", body, content_type="application/xml").expect(201)
    assert targets(plant, "Folder", 40) == [61]


@pytest.mark.parametrize(("kind", "forward"), [("/0/35", "true"), ("Organizes", True)])
def test_a_reference_is_added_and_deleted(rest, plant, kind, forward):
    reference = {"type": kind, "target": "/2/Speed", "forward": forward}
    rest.post("/2/Bearing", value={"addReference": reference | {"nodeclass": "2"}}).expect(204)
    assert targets(plant, "Bearing", 35) == ["Speed"]
    rest.post("/2/Bearing", value={"deleteReference": reference}).expect(204)
    assert targets(plant, "Bearing", 35) == []


@pytest.mark.parametrize(
    ("node", "status", "cause"),
    [
        ({"nodeclass": 1}, 400, "parent is missing"),
        ({"parent": "/0/85", "nodeclass": 3}, 400, "node class"),
        ({"parent": "/0/85", "nodeclass": 1, "colour": "red"}, 400, "colour"),
        ({"parent": "/0/85", "nodeclass": 1, "reference": "Owns"}, 400, "Owns"),
        ({"parent": "/2/Speed/13", "nodeclass": 1}, 400, "not a node"),
        ({"parent": "/0/85", "nodeclass": 2, "datatype": "Byte", "value": 256}, 400, "Byte"),
        ({"parent": "/2/Absent", "nodeclass": 1}, 404, "BadParentNodeIdInvalid"),
    ],
)
def test_a_bad_body_adds_nothing(rest, plant, node, status, cause):
    rest.put("/2/Never", value={"node": node}).expect(status, cause)
    assert plant.data_value("Never").StatusCode.name == "BadNodeIdUnknown"

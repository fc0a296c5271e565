"""A crawl through the HTTP face finds what the peer's own client finds, in real companion models."""

import base64
import dataclasses
import enum
import struct
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from asyncua import ua

from harness.opcua import Plant, with_client
from harness.process import ROOT

NODESETS = ROOT.parent / "shared" / "corpora" / "nodesets"
MODELS = ["Di", "Machinery", "Machinery.Examples", "Robotics"]


def same(ours, theirs):
    """Whether a value in the hub's JSON is this value of asyncua's."""
    match theirs:
        case list():
            return len(ours or []) == len(theirs) and all(map(same, ours or [], theirs))
        case None | bool() | str():
            return ours == theirs
        case enum.Enum():
            return ours in (theirs.value, f"{theirs.name}_{theirs.value}")
        case int():
            return int(ours) == theirs
        case float():
            return theirs in (ours, struct.unpack("f", struct.pack("f", ours))[0])
        case bytes():
            return base64.b64decode(ours) == theirs
        case datetime():
            return datetime.fromisoformat(ours) == theirs
        case uuid.UUID():
            return ours == str(theirs)
        case ua.NodeId():
            return ours == theirs.to_string()
        case ua.QualifiedName():
            return ours in (theirs.to_string(), theirs.Name)
        case ua.LocalizedText():
            return (ours.get("Text"), ours.get("Locale")) == (theirs.Text, theirs.Locale)
    names = [field.name for field in dataclasses.fields(theirs)]
    return list(ours) == names and all(same(ours[name], getattr(theirs, name)) for name in names)


async def crawl_natively(client):
    await client.load_data_type_definitions()
    nodes, level = {}, [ua.NodeId(84)]
    while level:
        following = []
        for identifier in level:
            if identifier.to_string() not in nodes:
                node = client.get_node(identifier)
                children = await node.get_references(
                    ua.ObjectIds.HierarchicalReferences, ua.BrowseDirection.Forward
                )
                nodes[identifier.to_string()] = sorted({child.NodeId.to_string() for child in children})
                following += [
                    ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex) for child in children
                ]
        level = following
    described = {}
    for name in (name for name in nodes if name.startswith("ns=")):
        attributes = [ua.AttributeIds.BrowseName, ua.AttributeIds.NodeClass, ua.AttributeIds.Value]
        described[name] = [
            read.Value.Value for read in await client.get_node(name).read_attributes(attributes)
        ]
    return nodes, described


def crawl_through(rest):
    def visit(path):
        node = rest.read(f"{path}?limit=10000")
        is_ours = node["nodeId"].startswith("ns=") and "valuePath" in node
        return node, rest.value(node["valuePath"]) if is_ours else None

    nodes, described, seen, level = {}, {}, {"/0/84"}, {"/0/84"}
    with ThreadPoolExecutor(16) as pool:
        while level:
            visited, level = list(pool.map(visit, level)), set()
            for node, value in visited:
                children = [each for each in node["references"] if each["forward"] and each["hierarchical"]]
                nodes[node["nodeId"]] = sorted({child["nodeId"] for child in children})
                described[node["nodeId"]] = node["browseName"], node["nodeClass"], value
                level |= {child["path"] for child in children} - seen
            seen |= level
    return nodes, described


@pytest.mark.timeout(600)
@pytest.mark.skipif(not NODESETS.is_dir(), reason="the outside corpus ../shared/corpora/nodesets is absent")
def test_di_machinery_and_robotics(hub):
    with Plant(nodesets=[NODESETS / f"Opc.Ua.{name}.NodeSet2.xml.gz" for name in MODELS], bare=True) as plant:
        native_nodes, native = with_client(plant.url, crawl_natively)
        nodes, described = crawl_through(hub.session(plant))
    assert nodes == native_nodes
    assert len(native) > 800 and sum(value is not None for *_, value in native.values()) > 100
    for name, (browse_name, node_class, value) in native.items():
        kind = ua.NodeClass(node_class).name
        assert described[name][:2] == (browse_name.Name, kind)
        assert kind != "Variable" or same(described[name][2], value), (name, described[name][2], value)

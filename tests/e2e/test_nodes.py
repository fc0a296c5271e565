"""Any session's nodes through the management API."""

import pytest

from harness.hub import Client, Hub
from harness.process import eventually


def nodes_of(session, hub=None):
    hub = hub or session.hub
    return Client(f"{hub.url}/sessions/{session.id}/nodes", hub.headers)


@pytest.mark.parametrize("face", ["http", "coap", "opcua", "mqtt"])
def test_browses_reads_writes_and_watches_whatever_the_face(hub, plant, broker, face):
    consumer = broker.face(prefix="plant") if face == "mqtt" else face
    nodes = nodes_of(hub.session(plant, consumer, token="own"))
    assert nodes.read("") == nodes.read("/")
    assert "/2/Speed" in [own["path"] for own in nodes.read("/2/Pump")["references"]]
    nodes.write("/2/Int16/13", 1)
    with nodes.watch("/2/Int16/13") as events:
        assert events.next()["value"] == 1
        nodes.write("/2/Int16/13", len(face))
        assert events.next()["value"] == len(face) == plant.value("Int16")
    nodes.get("/2/Absent/13").expect(404, "BadNodeIdUnknown")

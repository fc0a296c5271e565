"""The OPC UA face, with asyncua's and node-opcua's clients."""

import json
import socket
from datetime import UTC, datetime

import pytest
from asyncua import ua

from harness.opcua import Plant
from harness.process import PEERS, Process, eventually
from harness.scada import Scada, status_of

PLANT = {"admin": True}
FACTORY = {"children": 2500}


@pytest.fixture
def scada(hub, plant):
    with Scada(hub.session(plant, "opcua").url) as client:
        yield client


@pytest.fixture
def cell(hub, factory):
    with Scada(hub.session(factory, "opcua").url) as client:
        yield client


def read(scada, node, max_age=0, **more):
    asked = ua.ReadValueId(NodeId=node.nodeid, AttributeId=ua.AttributeIds.Value, **more)
    parameters = ua.ReadParameters(
        MaxAge=max_age, NodesToRead=[asked], TimestampsToReturn=ua.TimestampsToReturn.Both
    )
    return scada.client.tloop.post(scada.client.aio_obj.uaclient.read(parameters))[0]


def browse(scada, node, most=0):
    asked = ua.BrowseDescription(NodeId=node.nodeid, ReferenceTypeId=ua.NodeId(35), ResultMask=63)
    parameters = ua.BrowseParameters(ua.ViewDescription(Timestamp=ua.get_win_epoch()), most, [asked])
    return scada.client.tloop.post(scada.client.aio_obj.uaclient.browse(parameters))[0]


@pytest.mark.parametrize(
    ("policy", "mode"),
    [("None", "None"), ("Basic256Sha256", "Sign"), ("Aes256_Sha256_RsaPss", "SignAndEncrypt")],
)
def test_node_opcuas_client_browses_reads_subscribes_and_writes(hub, factory, tmp_path, policy, mode):
    factory.ask("put", "Speed", 1)
    user = {"name": "ann", "password": "pa55", "roles": ["Operator"]}
    session = hub.session(factory, {"protocol": "opcua", "users": [user]})
    options = {
        "url": session.url,
        "policy": policy,
        "mode": mode,
        "folder": str(tmp_path / "pki"),
        "write": 8.5,
    }
    options |= {
        "names": ["Cell", "Speed"],
        "also": ["Cell", "Points"],
        "user": {"type": 1, "userName": "ann", "password": "pa55"},
    }
    with Process(["node", PEERS / "scada.js", json.dumps(options)]) as client:
        seen = json.loads(client.line())
    assert seen == {
        "read": 1,
        "type": "Double",
        "status": "Good",
        "notified": 8.5,
        "further": [{"x": 1, "y": 2}, {"x": 3, "y": 4}],
    }
    assert factory.ask("value", "Speed") == 8.5


def test_every_built_in_type_is_read_and_written_as_the_provider_has_it(scada, plant):
    for child in scada.find("Samples").get_children():
        name = child.read_browse_name().Name
        if name not in ("Mystery", "DataValue", "DataValues"):
            held = plant.data_value(name).Value
            assert child.read_data_value().Value == held, name
            child.write_value(ua.DataValue(held))
            assert plant.data_value(name).Value == held, name


def test_identifiers_are_paths_that_outlive_a_restart_and_the_port_is_freed(hub, plant):
    session = hub.session(plant, "opcua")
    hub.restart()
    assert session.reach("connected")["endpoint"] == session.url
    with Scada(session.url) as scada:
        assert scada.client.get_namespace_array()[2] == "urn:spokewise:provider"
        speed = scada.find("Line1", "Pump", "Speed")
        assert (speed.nodeid, speed.get_parent().get_parent().get_parent()) == (
            ua.NodeId("/2/Speed", 2),
            scada.client.nodes.objects,
        )
        assert [own.read_value() for own in scada.find("Awkward").get_children()] == list(range(12))
        for alias in (
            "/2/s=Speed",
            "/2/Speed/13",
            "/2/%53peed",
            "/Objects/Line1/Pump/Speed",
            "/2/Speed#x",
            "/",
            "%",
        ):
            assert status_of(scada.node(alias).read_browse_name) in (
                "BadNodeIdUnknown",
                "BadInvalidArgument",
            ), alias
        scada.subscribe(speed)
        sessions = plant.census()["sessions"]
        session.end()
        eventually(
            lambda: plant.census()["sessions"] == sessions - 1 and not hub.metric("spokewise_watchers")
        )
        socket.create_server(("127.0.0.1", int(session.url.split(":")[2].strip("/")))).close()


def test_a_wide_folder_comes_through_continuation_points(cell):
    wide = cell.find("Wide")
    first = browse(cell, wide, 7)
    assert len(first.References) == 7 and first.ContinuationPoint
    assert cell.names(wide) == [f"c{number}" for number in range(2500)]
    assert status_of(cell.find, "Wide", "c2500") == "BadNoMatch"


def test_the_providers_data_types_and_units_are_served(cell, factory):
    cell.client.load_data_type_definitions(overwrite_existing=True)
    node = cell.find("Cell", "Recipe")
    recipe = node.read_value()
    assert (recipe.Name, recipe.Mode.name, recipe.Route[1].Y, recipe.Extra) == (
        "Stout",
        "Auto",
        4,
        ua.Variant(5, ua.VariantType.Int16),
    )
    recipe.Origin.X = 9.0
    node.write_value(recipe)
    assert factory.ask("value", "Recipe")["origin"]["x"] == 9
    assert (cell.find("Cell", "Solid").read_value().Z, cell.find("Cell", "Options").read_value().Retries) == (
        3,
        3,
    )
    image = cell.find("Cell").call_method("2:Mirror", recipe.Origin)
    assert (image.X, image.Y) == (-2, 9)

    heat = cell.find("Cell", "Heat")
    assert heat.get_child("0:EngineeringUnits").read_value().DisplayName.Text == "°C"
    assert (heat.get_child("0:EURange").read_value().High, heat.read_type_definition()) == (
        200,
        ua.NodeId(ua.ObjectIds.AnalogItemType),
    )
    assert read(cell, cell.find("Cell", "Levels"), IndexRange="1:2").Value.Value == [1, 2]


def test_the_providers_object_variable_and_reference_types_keep_their_modelling_rules(scada, plant):
    plant.ask("add_model")
    types = scada.client.nodes
    mixer = types.base_object_type.get_child("2:MixerType")
    rules = {
        own.read_browse_name().Name: own.get_referenced_nodes(ua.ObjectIds.HasModellingRule)[
            0
        ].nodeid.Identifier
        for own in mixer.get_children()
    }
    assert rules == {
        "Blades": ua.ObjectIds.ModellingRule_Mandatory,
        "Colour": ua.ObjectIds.ModellingRule_Optional,
    }
    assert (mixer.get_parent(), scada.find("Mixer").read_type_definition()) == (
        types.base_object_type,
        mixer.nodeid,
    )
    assert scada.client.get_node(63).get_child("2:LevelType").read_data_type() == ua.NodeId(11)
    feeds = scada.client.get_node(32).get_child("2:Feeds")
    assert feeds.read_attribute(ua.AttributeIds.InverseName).Value.Value.Text == "FedBy"
    for kind in (feeds.nodeid, ua.ObjectIds.NonHierarchicalReferences):
        assert scada.node("/2/Pump") in scada.find("Mixer").get_referenced_nodes(kind)


def test_max_age_is_honoured_and_a_write_ends_it(scada, plant):
    speed = scada.node("/2/Speed")
    plant.ask("put", "Speed", [1.0])
    assert read(scada, speed, 600_000).Value.Value == 1
    plant.ask("put", "Speed", [2.0])
    assert [read(scada, speed, age).Value.Value for age in (600_000, 0, 600_000)] == [1, 2, 2]
    speed.write_value(3.0)
    assert read(scada, speed, 600_000).Value.Value == 3


def test_errors_and_quality_arrive_as_their_status_codes(scada, plant):
    speed, small = scada.node("/2/Speed"), scada.node("/2/Int16")
    bad = ua.DataValue(ua.Variant(1.0), ua.StatusCode(ua.StatusCodes.BadSensorFailure))
    for node, value, status in (
        (speed, "5", "BadTypeMismatch"),
        (speed, [1.0], "BadTypeMismatch"),
        (small, 70000, "BadTypeMismatch"),
        (scada.node("/2/String"), 5, "BadTypeMismatch"),
        (speed, bad, "BadWriteNotSupported"),
        (scada.node("/2/Serial"), "x", "BadNotWritable"),
        (scada.node("/2/Pump"), 1.0, "BadAttributeIdInvalid"),
    ):
        assert status_of(node.write_value, value) == status, value
    assert plant.writes() == []
    plant.quirks(clamp=True)
    asked = ua.WriteParameters(
        [ua.WriteValue(small.nodeid, ua.AttributeIds.Value, Value=ua.DataValue(ua.Variant(5)))]
    )
    assert scada.client.tloop.post(scada.client.aio_obj.uaclient.write(asked))[0].name == "GoodClamped"

    plant.ask("put_at", "Speed", 4.0, "2020-01-01T00:00:00Z")
    scada.subscribe(speed)
    assert scada.changes.get(timeout=40).SourceTimestamp == datetime(2020, 1, 1, tzinfo=UTC)
    for status in ("UncertainLastUsableValue", "Good", "BadSensorFailure", "BadOutOfService"):
        plant.ask("put", "Speed", [4.0], status)
        scada.until((None if status.startswith("Bad") else 4, status))
        assert read(scada, speed).StatusCode.name == status


def test_clients_share_one_item_at_the_provider_and_miss_no_change(hub, plant):
    url = hub.session(plant, "opcua").url
    plant.ask("put", "Speed", [0.0])
    with Scada(url) as one, Scada(url) as other:
        subscriptions = [client.subscribe(client.node("/2/Speed")) for client in (one, other)]
        plant.ask("put", "Speed", [float(number) for number in range(1, 50)])
        for client in (one, other):
            assert [client.next()[0] for _ in range(50)] == list(range(50))
        assert hub.metric("spokewise_watchers") == 1
        assert status_of(one.subscribe, one.node("/2/Absent")) == "BadNodeIdUnknown"
        for subscription in subscriptions:
            subscription.delete()
        eventually(lambda: hub.metric("spokewise_watchers") == 0)


def test_an_item_made_during_an_outage_comes_to_life(hub):
    with Plant() as plant:
        plant.kill()
        with Scada(hub.session(plant, "opcua", state="down").url) as scada:
            assert browse(scada, scada.client.nodes.objects).StatusCode.name == "BadNoCommunication"
            scada.subscribe(scada.node("/2/Speed"))
            assert scada.next() == (None, "BadNoCommunication")
            plant.start()
            scada.until((21.5, "Good"))


def test_methods_are_called_with_their_declared_arguments(scada):
    pump, types = scada.find("Line1", "Pump"), ua.VariantType
    assert [own.Name for own in pump.get_child(["2:Tune", "0:InputArguments"]).read_value()] == [
        "steps",
        "gain",
        "curve",
    ]
    assert pump.call_method("2:Tune", 3, 0.5, ua.Variant([1.0], types.Float)) == [
        "Int32=3 Float=0.5 Float[]=[1.0]",
        6,
    ]
    assert status_of(pump.call_method, "2:Tune", 3) == "BadArgumentsMissing"
    assert status_of(pump.call_method, "2:Tune", "3", 0.5, [1.0]) == "BadInvalidArgument"
    assert status_of(pump.call_method, "2:Jam") == "BadInvalidState"


def test_history_is_paged(cell, factory):
    for minute in range(5):
        factory.ask("put", "Speed", minute, f"2030-01-01T00:0{minute}:00Z")
    speed = cell.find("Cell", "Speed")
    details = ua.ReadRawModifiedDetails(
        False, datetime(2030, 1, 1, tzinfo=UTC), datetime(2031, 1, 1, tzinfo=UTC), 2, False
    )
    pages = [speed.history_read(details)]
    while pages[-1].ContinuationPoint:
        pages.append(speed.history_read(details, pages[-1].ContinuationPoint))
    assert [[own.Value.Value for own in page.HistoryData.DataValues] for page in pages] == [
        [0, 1],
        [2, 3],
        [4],
    ]
    assert cell.find("Cell", "Heat").history_read(details).StatusCode.name == "BadHistoryOperationUnsupported"


def test_nodes_and_references_are_managed_where_the_provider_can(hub, scada, plant, web):
    scada.subscribe_to_model()
    pump = scada.node("/2/Pump")
    named = pump.add_variable(ua.NodeId("/2/Flow", 2), "2:Flow", 1.5)
    assert plant.value("Flow") == pump.get_child("2:Flow").read_value() == 1.5
    assert scada.events.get(timeout=40).Changes[0].Affected == named.nodeid
    chosen = scada.client.nodes.objects.add_object(2, "Tank")
    assert scada.find("Tank") == chosen
    chosen.add_reference(named.nodeid, ua.ObjectIds.Organizes, bidirectional=False)
    assert scada.names(chosen) == ["Flow"]
    chosen.delete_reference(named.nodeid, ua.ObjectIds.Organizes, bidirectional=False)
    assert scada.names(chosen) == []
    scada.client.delete_nodes([named, chosen])
    assert status_of(named.read_value) == plant.data_value("Flow").StatusCode.name == "BadNodeIdUnknown"

    with Scada(hub.session(web, "opcua").url) as other:
        assert status_of(other.client.nodes.objects.add_object, 2, "Tank") == "BadNotSupported"
        assert other.client.delete_nodes([other.node("/temp")])[1][0].name == "BadNotSupported"
    assert {seen["method"] for seen in web.ask("journal")} == {"GET"}

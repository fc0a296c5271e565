"""The OPC UA face by Parts 4, 6 and 8, with clients that we did not write."""

import asyncio
import time

import pytest
from asyncua import Client, ua

from harness.certificates import Identity
from harness.opcua import PATIENT, Plant, with_client
from harness.open62541 import POLICIES, Panel
from harness.process import eventually
from harness.relay import Relay
from harness.scada import Scada, status_of


@pytest.fixture(scope="module")
def plant():
    with Plant() as started:
        started.ask("add_oddities")
        yield started


@pytest.fixture
def face(hub, plant):
    return hub.session(plant, "opcua")


def port_of(face):
    return int(face.url.rstrip("/").rpartition(":")[2])


def test_ranges_are_read_and_written(face, plant):
    with Panel(face.url) as panel, Scada(face.url) as scada:
        assert panel.write("/2/Int32s", "Int32", [0, 1, 2, 3]) == "Good"
        assert panel.write("/2/Int32s", "Int32", [8, 9], "1:2") == "Good"
        assert panel.write("/2/Int32s", "Int32", [7], "1:2") != "Good"
        assert plant.value("Int32s") == [0, 8, 9, 3]
        ranges = ["2", "2:9", "4", "2:1"]
        assert [panel.read("/2/Int32s", own) for own in ranges] == [
            ([9], "Good"),
            ([9, 3], "Good"),
            (None, "BadIndexRangeNoData"),
            (None, "BadIndexRangeInvalid"),
        ]
        part = scada.node("/2/Matrix").read_attribute(ua.AttributeIds.Value, "0:1,1:2")
        assert part.Value.Value == [[2, 3], [5, 6]]


def test_a_byte_string_stands_for_bytes_and_the_device_may_break_its_own_model(face, plant):
    with Scada(face.url) as scada:
        scada.node("/2/Bytes").write_value(b"\4\5\6", ua.VariantType.ByteString)
        assert list(plant.value("Bytes")) == [4, 5, 6]
        assert list(scada.node("/2/Packed").read_value()) == [1, 2, 3]
        assert scada.node("/2/Mistyped").read_value() == "n/a"


def test_calls_keep_their_order_and_an_empty_matrix_moves_no_argument(face, plant):
    plant.ask("add_log")

    async def call_all(client):
        pump, log = (client.get_node(ua.NodeId(path, 2)) for path in ("/2/Pump", "/2/Log"))
        empty = ua.Variant([], ua.VariantType.Double, [0, 0])
        numbers = [ua.Variant(number, ua.VariantType.Int32) for number in range(500, 520)]
        return await asyncio.gather(*(pump.call_method(log.nodeid, empty, number) for number in numbers))

    assert max(with_client(face.url, call_all), key=len) == list(range(500, 520))


def test_a_percent_deadband_needs_a_range_and_follows_it(face, plant):
    with Scada(face.url) as scada:
        subscription = scada.client.create_subscription(25, scada).aio_obj

        def watch(path):
            scada.client.tloop.post(subscription.deadband_monitor(scada.node(path).aio_obj, 10.0, 2, 10))

        assert status_of(watch, "/2/Double") == "BadDeadbandFilterInvalid"
        watch("/2/Level")
        assert scada.next() == (0, "Good")
        plant.ask("put", "Level", [19, 21, 40, 42])
        assert [scada.next()[0], scada.next()[0]] == [21, 42]


def test_a_change_of_status_alone_comes_with_the_value(face, plant):
    with Scada(face.url) as scada:
        scada.subscribe(scada.node("/2/Duration"))
        assert scada.next() == (0, "Good")
        for status in ("GoodLocalOverride", "Good"):
            plant.ask("put", "Duration", [0], status)
            assert scada.next() == (0, status)


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"])
def test_open62541_renews_its_token_while_it_works(hub, plant, tmp_path, policy):
    own = Identity(tmp_path, "panel")
    own.spell_out_defaults()
    users = [{"name": "panel", "password": "pässword", "roles": ["Operator"]}]
    face = hub.session(plant, {"protocol": "opcua", "users": users})
    options = {"policy": POLICIES + policy, "user": "panel", "password": "pässword", "lifetime": 4000}
    with Relay(port_of(face)) as relay:
        with Panel(f"opc.tcp://127.0.0.1:{relay.port}", **own.for_open62541(), **options) as panel:
            opened, greeted = relay.sent.count(b"OPNF"), relay.sent.count(b"HELF")
            while relay.sent.count(b"OPNF") < opened + 2:
                assert panel.read("/2/Serial") == ("P-1", "Good")
            assert relay.sent.count(b"HELF") == greeted


def test_a_client_that_comes_back_has_its_session_and_all_changes(face, plant):
    with Relay(port_of(face)) as relay, Panel(f"opc.tcp://127.0.0.1:{relay.port}") as panel:
        panel.subscribe("/2/Double")
        assert panel.next() == (0, "Good")
        with relay.held:
            relay.cut()
            time.sleep(0.5)
            plant.ask("put", "Double", [1, 2, 3])
        assert [panel.next()[0] for _ in range(3)] == [1, 2, 3]


def test_refused_logins_leave_room_for_the_right_one(hub, plant):
    users = [{"name": "panel", "password": "new", "roles": ["Observer"]}]
    face = hub.session(plant, {"protocol": "opcua", "users": users})

    async def log_in(password):
        client = Client(face.url, **PATIENT)
        await client.connect_sessionless()
        try:
            await client.create_session()
            await client.activate_session("panel", password)
        finally:
            client.disconnect_socket()

    assert "Good" not in {status_of(asyncio.run, log_in("old")) for _ in range(110)}
    asyncio.run(log_in("new"))


def test_a_client_that_vanishes_leaves_nothing_watched(hub, face):
    idle = hub.metric("spokewise_watchers")

    async def vanish():
        client = Client(face.url, **PATIENT)
        await client.connect()
        terms = ua.CreateSubscriptionParameters(100, 30, 10, PublishingEnabled=True)
        subscription = await client.create_subscription(terms, None)
        await subscription.subscribe_data_change(client.get_node("ns=2;s=/2/Speed"))
        assert hub.metric("spokewise_watchers") == idle + 1
        client.disconnect_socket()

    asyncio.run(vanish())
    eventually(lambda: hub.metric("spokewise_watchers") == idle)

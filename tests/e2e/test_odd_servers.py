"""OPC UA servers that are small, slow, crooked, or only unlike the friendly ones."""

import time

import pytest

from harness.certificates import Identity
from harness.opcua import Plant
from harness.open62541 import Controller
from harness.process import eventually
from harness.relay import Relay

SPEED = "/2/Speed/13"
SECURED = {"policies": ["Basic256Sha256_SignAndEncrypt"]}


def through(relay, **more):
    return {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{relay.port}/"} | more


def test_a_server_sends_its_chain_and_counts_from_anywhere(hub, tmp_path):
    authority = Identity(tmp_path, "authority", authority=True)
    own = Identity(tmp_path, "plc", issuer=authority)
    with Plant(chain=[authority.der], firstSequenceNumber=5000, **SECURED, **own.for_plant()) as plant:
        assert hub.session(plant).value(SPEED) == 21.5
    assert own.thumbprint in hub.get("/certificates").body.decode()


def test_a_discovery_url_leads_to_the_endpoints_own_path(hub, tmp_path):
    with Plant(path="milo", **SECURED, **Identity(tmp_path, "plc").for_plant()) as plant:
        assert hub.session(plant.settings(url=f"{plant.url}milo/discovery")).value(SPEED) == 21.5


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
def test_open62541_with_a_certificate_that_is_not_strict_der(hub, tmp_path, policy):
    own = Identity(tmp_path, "plc")
    own.spell_out_defaults()
    with Controller(**own.for_open62541()) as controller:
        hub.session(controller.settings(securityPolicy=policy)).write(SPEED, 5)
        assert controller.value("Speed") == 5
    assert own.thumbprint in hub.get("/certificates").body.decode()


def test_a_name_in_latin_1_costs_only_its_letter(rest, plant):
    plant.quirks(latin1Name="Running")
    names = {own["browseName"]: own["displayName"] for own in rest.read("/2/Pump")["references"]}
    assert (names["Running"], names["Speed"]) == ("L\ufffduft", "Speed")
    assert rest.value("/Objects/Line1/Pump/Running/value") is True


@pytest.mark.parametrize("quirks", [{"lacks": ["CreateSubscription"]}, {"publishFrom0": True}], ids=str)
def test_an_object_is_watched_without_subscriptions_or_with_wrong_numbers(rest, plant, quirks):
    plant.quirks(**quirks)
    with rest.watch("/2/Pump") as changes:
        assert len({changes.next()["path"] for _ in range(3)}) == 3
        for value in (1.5, 2.5, 21.5):
            plant.ask("put", "Speed", [value])
            assert changes.next()["value"] == value


def test_the_hub_applies_a_deadband_where_the_server_cannot(rest, plant):
    plant.ask("add_oddities")
    plant.quirks(lacks=["CreateSubscription"])
    for deadband in ("15", "10%25"):
        plant.ask("put", "Level", [0.0])
        with rest.watch(f"/2/Level/13?deadband={deadband}") as changes:
            changes.until(lambda change: change["value"] == 0)
            plant.ask("put", "Level", [10.0])
            time.sleep(1)
            plant.ask("put", "Level", [25.0])
            assert changes.next()["value"] == 25


def test_slow_set_up_holds_up_neither_the_first_values_nor_the_session(hub):
    with Plant(many=100) as plant:
        rest = hub.session(plant.settings(silenceTimeout="4s"))
        plant.quirks(monitorDelay=1.5)
        with rest.watch("/2/Many") as changes:
            seen = {changes.next()["path"]}
            assert plant.census()["items"] < 100
            while len(seen) < 100:
                assert (change := changes.next())["status"] == "Good"
                seen.add(change["path"])
        assert len(plant.journal("CreateSession")) == 1


@pytest.mark.parametrize("limits", [{"limit": 7}, {"messageSize": 16384}], ids=str)
def test_open62541_within_its_limits(hub, limits):
    with Controller(many=600, **limits) as controller:
        rest = hub.session(controller)
        assert len([own for own in rest.read("/2/Many")["references"] if "/2/v" in own["path"]]) == 600
        pack = [{"n": f"v{number}", "v": -number} for number in range(600)]
        rest.post("/2/Many", value=pack, content_type="application/senml+json").expect(204)
        with rest.watch("/2/Many") as changes:
            assert {changes.next()["value"] for _ in range(600)} == {-number for number in range(600)}


def test_open62541_takes_ranges_and_bytes(hub):
    with Controller() as controller:
        rest = hub.session(controller)
        rest.write("/2/Levels/13/1:2", [8, 9])
        assert controller.value("Levels") == [0, 8, 9, 3, 4]
        rest.write("/2/Bytes/13", rest.value("/2/Bytes/13")[::-1])
        assert controller.value("Bytes") == [3, 2, 1]


def test_events_come_from_a_server_without_alarm_types(hub):
    with Controller() as controller, hub.session(controller).watch("/0/2253/events") as events:
        controller.ask("raise", "Jam")
        assert events.next()["event"]["message"] == "Jam"


def put_slowly(controller, rest, values):
    """Each value stands until a watcher on another connection has seen it."""
    with rest.watch(f"{SPEED}?interval=100") as witness:
        for value in values:
            controller.ask("put", "Speed", value)
            witness.until(lambda change, value=value: change["value"] == value)


@pytest.mark.parametrize("is_secured", [False, True])
def test_a_cut_loses_no_change_and_keeps_the_session(hub, tmp_path, is_secured):
    identity = Identity(tmp_path, "plc").for_open62541() if is_secured else {}
    with Controller(**identity) as controller, Relay(controller.port) as relay:
        rest, direct = hub.session(through(relay)), hub.session(controller)
        with rest.watch(f"{SPEED}?interval=10") as changes:
            assert changes.next()["value"] == 21.5
            # What the server sends now is lost on the way, and what follows waits in its queue.
            relay.pull()
            put_slowly(controller, direct, [1, 2])
            relay.cut()
            rest.reach("down")
            put_slowly(controller, direct, [3, 4])
            relay.mend()
            seen = [changes.next()]
            while seen[-1]["value"] != 4:
                seen.append(changes.next())
        good = [own for own in seen if own["status"] == "Good"]
        assert [own["value"] for own in good] == [1, 2, 3, 4] and not any(own.get("missed") for own in good)
        assert controller.census()["ever"] == 2


@pytest.mark.parametrize("transfers", [1, 0])
def test_an_ended_sessions_subscriptions_are_taken_over_or_made_anew(hub, transfers):
    with Controller(sessionTimeout=4000, transfers=transfers) as controller, Relay(controller.port) as relay:
        rest = hub.session(through(relay))
        with rest.watch(f"{SPEED}?interval=10") as changes:
            assert changes.next()["value"] == 21.5
            relay.pull()
            relay.cut()
            eventually(lambda: controller.census()["sessions"] == 0)
            put_slowly(controller, hub.session(controller), [1, 2])
            relay.mend()
            first = changes.until(lambda change: change["status"] == "Good")
            if transfers:
                assert [first["value"], changes.next()["value"]] == [1, 2] and "missed" not in first
            else:
                assert first["value"] == 2


def test_a_subscription_that_the_server_has_lost_is_noticed(rest, plant):
    with rest.watch(SPEED) as changes:
        changes.next()
        plant.quirks(refuses={"Publish": "BadNoSubscription"})
        assert changes.next()["status"] == "BadNoCommunication"
        plant.quirks()
        changes.until(lambda change: change["status"] == "Good")


def test_an_alarm_still_stands_after_a_cut(hub, factory):
    with Relay(factory.port) as relay:
        rest = hub.session(through(relay))
        with rest.watch("/2/Cell/events") as events:
            factory.ask("put", "Level", 90)
            events.until(lambda change: change["event"].get("active"))
            relay.cut()
            assert events.next()["status"] == "BadNoCommunication"
            assert events.next()["event"]["active"]
            with rest.watch("/2/Cell/events") as newcomer:
                assert newcomer.next()["event"]["active"]

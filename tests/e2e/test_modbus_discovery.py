"""Plug and produce, with pymodbus as the devices and asyncua as the client, on loopback."""

import asyncio
from contextlib import ExitStack

import pytest
from asyncua import Server, ua

from harness.hub import Hub
from harness.modbus import COILS, HOLDING, INPUTS, MEASURED, Network
from harness.process import eventually, free_port
from harness.scada import Scada, status_of

TABLES = {"Coils": 0, "DiscreteInputs": 100, "HoldingRegisters": 200, "InputRegisters": 300}


@pytest.fixture
def network():
    return Network()


@pytest.fixture
def plug_in(network):
    with ExitStack() as stack:
        yield lambda name, last, **more: stack.enter_context(network.plug_in(name, f"127.0.0.{last}", **more))


def devices(rest):
    return [own["browseName"] for own in rest.read("/")["references"]]


def served(rest, *titles):
    eventually(lambda: devices(rest) == sorted(titles))


def register(title):
    return f"/{title}/HoldingRegisters/200"


def warned(session, *phrases):
    return eventually(
        lambda: any(all(own in text for own in phrases) for text in session.show().get("warnings", []))
    )


def check_forty_variables(scada, plc, base):
    """Each has its address, its access and the device's value, and takes a write if it should."""
    eventually(lambda: plc.title in scada.names())
    assert scada.names(scada.find(plc.title)) == list(TABLES)
    for table, (name, start) in zip((COILS, INPUTS, HOLDING, MEASURED), TABLES.items(), strict=True):
        values = [at % 3 == 0 if table <= INPUTS else base + table * 10 + at for at in range(10)]
        plc.put(table, start, values)
        variables = scada.find(plc.title, name).get_children()
        assert scada.client.read_values(variables) == values
        addresses = scada.client.read_values([own.get_properties()[0] for own in variables])
        assert addresses == list(range(start, start + 10))
        is_output = table in (COILS, HOLDING)
        assert {ua.AccessLevel.CurrentWrite in own.get_access_level() for own in variables} == {is_output}
        value = ua.Variant(True) if table <= INPUTS else ua.Variant(9, ua.VariantType.UInt16)
        assert status_of(variables[1].write_value, value) == ("Good" if is_output else "BadNotWritable")
        assert plc.get(table, start + 1) == [value.Value if is_output else values[1]]


def test_one_device_is_plugged_in_and_exported(hub, network, plug_in):
    session = hub.session(network.settings(interfaces=["lo"]), "opcua")
    with Scada(session.url) as scada:
        scada.subscribe_to_model()
        plc = plug_in("PLC01", 2)
        assert scada.events.get(timeout=40).Changes[0].Affected.Identifier == f"/{plc.title}"
        check_forty_variables(scada, plc, 0)
    assert plc.ask("take", "talks")[0] == ["DESCRIBE\n", "bye\n"]

    async def imported(xml):
        server = Server()
        await server.init()
        nodes = [server.get_node(own) for own in await server.import_xml(xmlstring=xml)]
        return [await own.read_value() for own in nodes if own.nodeid.Identifier.endswith("/Address")]

    addresses = asyncio.run(imported(hub.get(f"/sessions/{session.id}/nodeset").expect(200).body.decode()))
    assert sorted(addresses) == [start + at for start in TABLES.values() for at in range(10)]


def test_two_devices_in_turn_and_one_is_unplugged_for_a_while(hub, network, plug_in):
    session = hub.session(network.settings(), "opcua")
    with Scada(session.url) as scada, Scada(session.url) as other:
        first = plug_in("MDuino", 2, revision=1)
        check_forty_variables(scada, first, 0)
        other.subscribe(other.find(first.title, "InputRegisters", "300"))
        second = plug_in("Uno", 3, values=[(MEASURED, 300, [77])])
        check_forty_variables(scada, second, 100)
        scada.subscribe(scada.find(second.title, "InputRegisters", "300"))
        assert scada.next() == (140, "Good")

        second.kill()
        assert scada.next() == (None, "BadNoCommunication")
        warned(session, second.title)
        first.put(MEASURED, 300, [41])
        second.start()
        assert scada.next() == (77, "Good")
        assert [other.next(), other.next()] == [(40, "Good"), (41, "Good")]
    # Its revision spares it being asked at every hello.
    assert len(first.ask("take", "talks")) == 2 and first.ask("tell", "connections") == 1


def test_two_devices_of_one_name_at_once(hub, network, plug_in):
    plcs = [plug_in("PLC", last) for last in (2, 3)]
    with Scada(hub.session(network.settings(), "opcua").url) as scada:
        for number, plc in enumerate(plcs):
            check_forty_variables(scada, plc, 100 * number)


def test_a_known_device_is_served_after_a_restart_with_no_hello(hub, network, plug_in):
    plc = plug_in("PLC", 2, values=[(HOLDING, 200, [5])])
    rest = hub.session(network.settings(addresses=["127.0.0.2"], onRequest=True))
    unlisted = plug_in("Other", 3)
    assert devices(rest) == ["Discover"] and plc.ask("tell", "hellos") == 0
    rest.post("/Discover").expect(200)
    eventually(lambda: plc.title in devices(rest))

    plc.kill()
    hub.restart()
    rest.get(register(plc.title)).expect(503)
    plc.start(mute=True)
    assert rest.value(register(plc.title)) == 5
    rest.post(register(plc.title), value=6).expect(503, "announced itself")
    warned(rest, "does not announce itself")
    plc.ask("change", {"mute": False})
    rest.write(register(plc.title), 6)
    assert plc.ask("tell", "hellos") == unlisted.ask("tell", "hellos") == 0

    rest.delete(f"/{plc.title}").expect(409, "still answers")
    plc.kill()
    rest.delete(f"/{plc.title}").expect(204)
    hub.restart()
    assert devices(rest) == ["Discover"]


def test_a_device_is_left_alone_once_the_session_searches_elsewhere(hub, network, plug_in):
    plc = plug_in("PLC", 2)
    rest = hub.session(network.settings(addresses=["127.0.0.2"]))
    served(rest, plc.title)
    for address, status in [("127.0.0.3", 503), ("127.0.0.2", 204)]:
        spec = {"consumer": {"protocol": "http"}, "provider": network.settings(addresses=[address])}
        hub.put(f"/sessions/{rest.id}", value=spec).expect(200)
        rest.post(register(plc.title), value=status).expect(status, "no longer searches")
    assert plc.writes() == [[6, 200, 1]]


def test_an_opc_ua_client_can_ask_for_a_hello(hub, network, plug_in):
    plc = plug_in("PLC", 2)
    with Scada(hub.session(network.settings(onRequest=True), "opcua").url) as scada:
        scada.client.nodes.objects.call_method(scada.find("Discover"))
        eventually(lambda: plc.title in scada.names())
    assert plc.ask("tell", "hellos") == 1


def test_a_reprogrammed_device_is_picked_up_by_its_watchers(hub, network, plug_in):
    plc, rest = plug_in("PLC", 2, blocks=["3:200:3"]), hub.session(network.settings())
    plc.ask("change", {"blocks": ["3:201:1"]})
    eventually(lambda: plc.title in devices(rest) and rest.get(register(plc.title)).status == 404)
    with rest.watch("/") as events:
        events.until(lambda change: change["status"] == "Good")
        plc.ask("change", {"blocks": ["3:200:1"]})
        assert events.until(lambda change: change["status"] == "BadNodeIdUnknown")["path"].endswith("/201")
        assert events.until(lambda change: change["status"] == "Good")["path"] == register(plc.title)


def test_a_device_with_an_id_keeps_its_nodes_at_a_new_address(hub, network, plug_in):
    old, rest = plug_in("PLC", 2, id="A1"), hub.session(network.settings())
    served(rest, old.title)
    with rest.watch(register(old.title)) as events:
        old.kill()
        new = plug_in("PLC", 3, id="A1", values=[(HOLDING, 200, [3])])
        events.until(lambda change: change.get("value") == 3)
    rest.write(register(old.title), 4)
    assert new.get(HOLDING, 200) == [4] and rest.read(f"/{old.title}")["displayName"] == new.title
    warned(rest, "has moved")


def test_a_newcomer_never_gets_the_writes_of_a_living_device(hub, network, plug_in):
    own, rest = plug_in("PLC", 2, id="A1"), hub.session(network.settings())
    served(rest, own.title)
    clone = plug_in("PLC", 3, id="A1")
    served(rest, own.title, clone.title)
    warned(rest, clone.title, "keeps its own nodes")
    plug_in(
        "Squatter", 2, hello_port=free_port(), announcement=f"DEVICE S port={own.port}\nSTART\n3:0:1\nEND"
    )
    warned(rest, "refused", "has that port")
    rest.write(register(own.title), 1)
    assert own.get(HOLDING, 200) == [1] and clone.writes() == []


def test_a_write_does_not_follow_an_address_to_its_next_holder(hub, network, plug_in):
    old = plug_in("PLC", 2, id="A1")
    rest = hub.session(network.settings(onRequest=True) | {"keepAlive": "1h", "timeout": "5s"})
    rest.post("/Discover").expect(200)
    eventually(lambda: rest.get(register(old.title)).status == 200)
    old.kill()
    moved, heir = plug_in("PLC", 3, id="A1"), plug_in("PLC", 2, id="B2", port=old.port)
    rest.post(register(old.title), value=1).expect(503, "not as it was announced")
    eventually(
        lambda: f"{heir.title}_2" in devices(rest) and rest.post(register(old.title), value=2).status == 204
    )
    assert moved.get(HOLDING, 200) == [2] and heir.writes() == []


def test_a_spare_gets_the_nodes_of_its_namesake_and_a_stranger_does_not(hub, network, plug_in):
    old, rest = plug_in("PLC", 2, id="A1"), hub.session(network.settings() | {"timeout": "1s"})
    served(rest, old.title)
    old.kill()
    spare = plug_in("PLC", 2, id="B2", port=old.port)
    eventually(lambda: rest.post(register(old.title), value=1).status == 204)
    warned(rest, "replaced")
    spare.kill()
    stranger = plug_in("Press", 2, port=old.port)
    served(rest, old.title, stranger.title)
    for _ in range(2):
        rest.post(register(old.title), value=2).expect(503, "another device has taken")
        hub.restart()
    assert stranger.writes() == []


def test_a_bad_announcement_is_refused_and_logged_once(hub, network, plug_in):
    plc, rest = plug_in("PLC", 2, mute=True), hub.session(network.settings())
    head = f"device  PLC  PORT = {plc.port}\r\n\r\nStart\r"
    for change, phrase in [
        ({"announcement": head + "4:300\nEND\n"}, "line 4: "),
        ({"announcement": head + "4:65535:2\nEND\n"}, "past 65535"),
        ({"announcement": head + "4:0:1\n" * 300 + "END\n"}, "more than 256 blocks"),
        ({"announcement": head + "4:0:65536\n3:0:1\nEND\n"}, "at most 65536 points"),
        ({"announcement": head + "x" * 100_000}, "longer than 8192"),
        ({"greeting": "DEVICE a/b"}, "ASCII letters"),
        ({"greeting": "x" * 2000}, "longer than 512"),
    ]:
        plc.ask("change", change | {"mute": False})
        warned(rest, "refused", phrase)
        hellos = plc.ask("tell", "hellos")
        eventually(lambda: plc.ask("tell", "hellos") > hellos + 1)  # noqa: B023
        assert hub.process.log().count(phrase) == 1
    assert hub.read(f"/sessions/{rest.id}/candidates") == [
        {"path": f"127.0.0.2:{network.port}", "exposed": False}
    ]
    plc.ask("change", {"greeting": None, "announcement": head + " 4 : 300 : 10 \r\n end\0"})
    served(rest, plc.title)
    eventually(lambda: "warnings" not in rest.show())


def test_the_allow_list_holds_for_discovered_devices(network, plug_in, tmp_path):
    (tmp_path / "hub.toml").write_text(f'allowProviders = ["127.0.0.2", "127.0.0.4:{network.port}"]')
    inside, outside, other_port = (plug_in("PLC", last) for last in (2, 3, 4))
    with Hub(tmp_path / "hub", "--config", tmp_path / "hub.toml") as hub:
        rest = hub.session(network.settings())
        warned(rest, "127.0.0.3", "allowProviders")
        warned(rest, f"127.0.0.4:{other_port.port}", "allowProviders")
        served(rest, inside.title)
        for settings in (outside.settings(), network.settings(addresses=["127.0.0.3"])):
            spec = {"consumer": {"protocol": "http"}, "provider": settings}
            hub.post("/sessions", value=spec).expect(403, "allowProviders")
    assert outside.ask("take", "talks") == [] and other_port.ask("tell", "connections") == 0

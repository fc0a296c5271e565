"""The console over each provider, and the commands that it shows."""

import itertools
import json
import os
import re
import select

import pytest

from conformance.providers import PROVIDERS, Coap, Http, OneM2m, OpcUa
from harness.browser import Console, expect
from harness.devices import Web
from harness.hub import Client, Hub
from harness.modbus import HOLDING, Network, Plc
from harness.opcua import Plant
from harness.process import Process, eventually, free_port, output

HOSTILE = """<img src=x onerror=alert(1)>'"$(touch planted)`touch planted` %41 \\ &;"""


def choose(console, side, title):
    group = console.role("group", {"provider": "1. Connect to", "consumer": "2. Serve it as"}[side])
    group.get_by_role("radio", name=re.compile(f"^{title}")).check()
    return group


def browse_watch_and_write(console, session, device):
    console.open(f"sessions/{session.id}")
    if folders := device.names[:-1]:
        console.select(*folders)
        expect(console.card("Values")).to_contain_text("21.5 Good")
    # The sensor gives its resource a title.
    console.select(*(['Room "A", north'] if isinstance(device, Coap) else device.names))
    expect(console.value).to_have_text("21.5")
    device.put(22.5)
    expect(console.value).to_have_text("22.5")
    expect(console.write("23.5")).to_contain_text("Confirmed.")
    assert device.get() == 23.5


@pytest.mark.parametrize("kind", [own for own in PROVIDERS if not issubclass(own, OpcUa | OneM2m)])
def test_each_provider_is_browsed_watched_and_written_whatever_the_face(console, hub, tmp_path, kind):
    device = kind(tmp_path)
    with device.peer:
        browse_watch_and_write(console, hub.session(device.settings(), "coap", token="theirs"), device)


def test_the_form_has_fields_that_the_hub_knows_for_every_protocol(console, hub):
    """Nothing listens at these addresses, which does not keep a session from being made."""
    nowhere = f"127.0.0.1:{free_port()}"
    login = {"User": "u", "Password": "p"}
    cse = {"Address": f"{nowhere}/cse-in", "Originator": "Chub"}
    azure = {"Address": nowhere, "Tenant id": "t", "Client id": "c", "Client secret": "s"}
    publish = {"Paths to publish": "/a\n/b"}
    model = {"@context": "dtmi:dtdl:context;3", "@id": "dtmi:x:Room;1", "@type": "Interface"}
    twins = {"Or models that the hub holds": json.dumps([model]), "Their twins": "[]"}
    pairs = [
        ("Modbus", {"Address": nowhere, "Unit id": "2", "Register blocks": "3:0:2\n1:0:1"}, "OPC UA", {}),
        ("MQTT", {"Address": nowhere} | login, "CoAP", {"Port of its own": "127.0.0.1:0"}),
        ("HTTP", {"Address": nowhere, "Paths to show": "/t"} | login, "oneM2M", cse | publish),
        ("CoAP", {"Address": nowhere}, "MQTT", {"Broker": nowhere, "Topic prefix": "p"} | login | publish),
        ("oneM2M", cse | {"Originator": "Cother", "Resources to expose": "a"}, "HTTP", {}),
        ("DTDL", twins, "DTDL", azure | publish),
    ]
    for provider, own, consumer, theirs in pairs:
        console.open("new")
        for side, title, fields in (("provider", provider, own), ("consumer", consumer, theirs)):
            group = choose(console, side, title)
            for label, text in fields.items():
                group.get_by_label(label, exact=True).fill(text)
        console.field("Name").fill(provider)
        if consumer == "DTDL":
            # The token service must not be Microsoft's.
            console.press("Edit as JSON")
            spec = json.loads(console.field("Session as JSON").input_value())
            spec["consumer"]["authorityUrl"] = f"https://{nowhere}"
            console.field("Session as JSON").fill(json.dumps(spec))
        console.press("Create session")
        expect(console.role("heading", provider)).to_be_visible()
    made = {own["id"]: own for own in hub.read("/sessions")}
    modbus = {"protocol": "modbus", "url": f"modbus://{nowhere}", "unitId": 2, "blocks": ["3:0:2", "1:0:1"]}
    assert (made["Modbus"]["provider"], made["CoAP"]["consumer"]["publish"]) == (modbus, ["/a", "/b"])
    console.open()
    expect(console.role("rowheader")).to_have_count(len(pairs))
    console.picture("sessions")
    console.field("Search the sessions").fill("modbus://")
    expect(console.role("rowheader")).to_have_text(["Modbus"])


def test_ten_thousand_children_take_few_rows(console, hub):
    with Plc(["3:0:10000"], values=[(HOLDING, 9999, [7])]) as plc:
        console.open(f"sessions/{hub.session(plc).id}")
        console.select("plc", "HoldingRegisters")
        expect(console.role("treeitem", "0")).to_have_attribute("aria-setsize", "10000")
        expect(console.card("Values").get_by_role("rowheader")).to_have_text([str(own) for own in range(20)])
        console.press("Next")
        expect(console.card("Values")).to_contain_text("21 to 40 of 10,000")
        rows = console.page.locator("[role=treeitem], tr")
        assert rows.count() < 80
        console.role("tree").press("End")
        expect(console.role("treeitem", "9999")).to_be_in_viewport()
        console.role("tree").evaluate("(own) => own.scrollTo(0, own.scrollHeight / 2)")
        expect(console.role("treeitem", "5005")).to_be_in_viewport()
        assert rows.count() < 80
        console.picture("many")
        console.role("tree").press("Enter")
        expect(console.value).to_have_text("7")
        console.field("Filter the tree").fill("4321")
        expect(console.role("treeitem").locator("bdi")).to_have_text(["plc", "HoldingRegisters", "4321"])


def shown(console, title):
    return console.role("group", title).locator("code").text_content()


def shell(command, folder, **variables):
    return output("sh", "-c", command, timeout=60, cwd=folder, env=os.environ | variables)


def test_hostile_names_stay_text_in_the_page_and_in_commands(console, hub, broker, tmp_path):
    long = HOSTILE + "x" * 100
    for topic, payload in ((long, json.dumps(HOSTILE)), ("../../../certificates", "1")):
        broker.tool("pub", "-q", 1, "-r", "-t", topic, "-m", payload)
    session = hub.session({"protocol": "mqtt", "url": broker.url, "retain": True})
    console.open(f"sessions/{session.id}")
    console.select(long)
    expect(console.value).to_have_text(HOSTILE)
    assert console.page.locator("main img").count() == 0
    console.picture("hostile")
    for tool in ("curl", "coap-client"):
        console.field("New value").fill(f"{tool} {HOSTILE}")
        console.field(tool).check()
        if tool != "curl":
            shell(shown(console, "Create the session, once"), tmp_path)
        shell(shown(console, "Write"), tmp_path)
        expect(console.value).to_have_text(f"{tool} {HOSTILE}")
        assert json.loads(shell(shown(console, "Read"), tmp_path))["value"] == f"{tool} {HOSTILE}"
    assert not (tmp_path / "planted").exists()

    console.role("treeitem", "..").click()
    expect(console.card("Selected node")).to_contain_text("segment of dots")
    console.open_node(session, "/%2e%2E/%2e%2e/../certificates")
    expect(console.card("Selected node")).to_contain_text(re.compile("%2e%2E.*segment of dots"))
    assert all("/nodes/" in own.url for own in console.requests if "$browse" in own.url)


def test_the_shown_commands_work_and_hold_no_secret(browser, broker, tmp_path):
    secrets = {"SPOKEWISE_TOKEN": "manag3r", "SESSION_TOKEN": "c0nsum&r", "PROVIDER_PASSWORD": "pa$$ word"}
    with (
        Plant(password=secrets["PROVIDER_PASSWORD"]) as plant,
        Hub(tmp_path / "hub", TOKEN=secrets["SPOKEWISE_TOKEN"]) as hub,
        Console(browser, hub) as console,
    ):
        login = plant.settings(
            username="operator", password=secrets["PROVIDER_PASSWORD"], securityMode="None"
        )
        session = hub.session(login, "opcua", token=secrets["SESSION_TOKEN"])
        console.open_node(session, "/2/Speed")
        console.field("Management token").fill(secrets["SPOKEWISE_TOKEN"])
        console.press("Sign in")

        speeds = itertools.count(100.0)

        def run(title, **more):
            assert not any(secret in console.page.content() for secret in secrets.values())
            return shell(shown(console, title), tmp_path, **secrets, **more)

        for number, tool in enumerate(("curl", "coap-client", "mosquitto")):
            console.open_node(session, "/2/Speed")
            expect(console.card("Write")).to_be_visible()
            console.field(tool).check()
            if tool == "mosquitto":
                console.field("Your broker").fill(broker.url)
                console.card("From the command line").scroll_into_view_if_needed()
                console.picture("commands")
            created = json.loads(run("Create the session, once"))
            assert created["protected"]
            eventually(lambda: hub.read(f"/sessions/{created['id']}")["state"] == "connected")  # noqa: B023
            run("Write", VALUE_JSON=f"{number}.5")
            assert plant.writes() == [("Speed", f"{number}.5")]
            assert json.loads(run("Read"))["value"] == number + 0.5
            watch = ["sh", "-c", f"exec stdbuf -oL {shown(console, 'Watch')}"]
            with Process(watch, env=os.environ | secrets) as watcher:
                # Only the changes after its subscription reach an MQTT client.
                while not select.select([watcher.child.stdout], [], [], 0.2)[0]:
                    plant.ask("put", "Speed", [next(speeds)])
                assert '"status":"Good"' in next(own for own in iter(watcher.line, None) if own.strip(":"))

            console.open_node(session, "/2/Tune")
            for name, text in {"steps": "4", "gain": "1", "curve": "[]"}.items():
                console.field(name).fill(text)
            if tool == "mosquitto":
                run("Create the session, once")
            assert '"8"]' in run("Call")


def test_commands_follow_a_faces_own_settings(console, hub, broker, tmp_path):
    device = Http(tmp_path)
    faces = {
        "coap-client-openssl": {"protocol": "coap", "psk": {"me": "k3y"}},
        "-V 311": broker.face(version="3.1.1", prefix="the plant's", username="u", password="k3y"),
    }
    secrets = {"PSK_IDENTITY": "me", "PSK_KEY": "k3y", "BROKER_PASSWORD": "k3y", "SESSION_TOKEN": "t0ken"}
    with device.peer:
        for number, (sign, face) in enumerate(faces.items()):
            console.open_node(hub.session(device.settings(), face, token="t0ken"), "/temp")
            expect(console.role("group", "Read")).to_contain_text(sign)
            expect(console.role("group", "Create the session, once")).to_have_count(0)
            shell(shown(console, "Write"), tmp_path, VALUE_JSON=f"{number}.5", **secrets)
            assert json.loads(shell(shown(console, "Read"), tmp_path, **secrets))["value"] == number + 0.5


def test_commands_for_a_changed_session_do_not_reach_its_old_device(console, hub, web, tmp_path):
    with Web() as other:
        for device, value, status in ((web, "1.5", 201), (other, "2.5", 200)):
            spec = {"consumer": {"protocol": "opcua"}, "provider": device.settings(**Http.more)}
            hub.put("/sessions/line", value=spec).expect(status)
            console.open("sessions")
            expect(console.role("rowheader", "line")).to_be_visible()
            console.open("sessions/line/?at=/temp")
            shell(shown(console, "Create the session, once"), tmp_path)
            shell(shown(console, "Write"), tmp_path, VALUE_JSON=value)
        assert (web.ask("get", "temp"), other.ask("get", "temp")) == (1.5, 2.5)
    console.field("coap-client").check()
    expect(console.card("From the command line")).to_contain_text("write % as %25")


def test_a_method_that_takes_a_payload_gets_it_bare(console, hub, web):
    session = hub.session(web.settings(resources=[{"path": "/temp", "invoke": True}]))
    console.open_node(session, "/temp")
    console.field("request").fill("9007199254740993")
    console.press("Call…")
    console.agree("Call")
    expect(console.card("Call")).to_contain_text("Confirmed.")
    assert web.ask("get", "temp") == 9007199254740993
    console.open_node(hub.session(web), "/env")
    expect(console.value).to_contain_text("9007199254740993")


def test_modbus_devices_are_listed_as_they_are_discovered_or_refused(console, hub):
    network = Network()
    session = hub.session(network.settings(onRequest=True), state=None)
    console.open(f"sessions/{session.id}/discovered")
    expect(console.role("main")).to_contain_text("Nothing has been found yet.")
    with network.plug_in("Press", "127.0.0.2") as press, network.plug_in("Odd", "127.0.0.3") as odd:
        odd.ask("change", {"announcement": "nonsense\nEND\n"})
        console.press("Search now")
        expect(console.role("row").filter(has_text="Refused")).to_contain_text("127.0.0.3")
        expect(console.role("row").filter(has_text=press.title)).to_contain_text("Exposed")
        console.picture("modbus")
        console.role("link", f"Browse {press.title}").click()
        expect(console.role("treeitem", "HoldingRegisters")).to_be_visible()
    session.reach("down")
    console.role("link", "Discovered").click()
    console.press(f"Forget {press.title}")
    console.agree("Forget")
    expect(console.role("rowheader", press.title)).to_have_count(0)


def test_a_onem2m_resource_is_exposed_and_the_session_keeps_its_secrets(console, hub, tmp_path):
    device = OneM2m(tmp_path)
    with device.peer:
        session = hub.session(device.peer.settings(expose=["device/locked"]), token="theirs")
        consumer = Client(session.url, {"Authorization": "Bearer theirs"})
        consumer.get(device.number).expect(404)
        console.open(f"sessions/{session.id}/discovered")
        console.press("Expose cse-in/device/temp")
        console.agree("Expose")
        expect(console.role("button", "Hide cse-in/device/temp")).to_be_visible()
        console.picture("onem2m")
        console.press("Hide cse-in/device/locked")
        console.agree("Hide")
        expect(console.role("button", "Expose cse-in/device/locked")).to_be_visible()
        assert session.reach("connected")["provider"]["expose"] == ["cse-in/device/temp"]
        assert consumer.value(device.number) == 21.5
        consumer.get(device.locked).expect(404)
        session.get(device.number).expect(401)
        browse_watch_and_write(console, session, device)


def test_the_overview_is_bounded_and_expose_changes_nothing_else(tmp_path):
    cse = {"protocol": "onem2m", "url": f"http://127.0.0.1:{free_port()}/cse-in", "originator": "Chub"}
    filed = {"id": "filed", "consumer": {"protocol": "http"}, "provider": cse}
    (tmp_path / "hub.json").write_text(json.dumps({"sessions": [filed]}))
    with Hub(tmp_path / "hub", "--config", tmp_path / "hub.json") as hub:
        hub.put("/console/sessions/filed/expose", value=["a"]).expect(409, "configuration file")
        own = hub.session(cse, {"protocol": "coap", "psk": {"a": "s3cret"}}, state=None, token="s3cret")
        route = f"/console/sessions/{own.id}/expose"
        hub.put(route, value={"url": "elsewhere"}).expect(400, "list of paths")
        hub.put(route, value=["a"]).expect(204)
        [entry] = hub.read(f"/console/overview?id={own.id}")["sessions"]
        assert entry["withheld"] == ["consumer.psk", "token"] and "s3cret" not in str(entry)
        hub.put(route, "null").expect(204)
        assert own.show()["provider"] == cse

        twins = {"protocol": "dtdl", "set": "shared"}
        for number in range(200):
            hub.session(twins, state=None, id=f"a{number}")
        hub.put("/console/sessions/a0/expose", value=[]).expect(400, "oneM2M")
        overview = hub.read("/console/overview")
        assert (overview["total"], len(overview["sessions"])) == (202, 200)
        assert "filed" in [each["session"]["id"] for each in overview["sessions"][:2]]

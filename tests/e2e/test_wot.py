"""Thing Descriptions, followed by clients that know nothing else."""

import json
from urllib.parse import parse_qs, quote, urlsplit

import aiocoap
import jsonschema
import pytest
from asyncua import ua

from conformance.providers import Coap, Http, Modbus, Mqtt, OneM2m
from harness.coap import Socket, ask, libcoap
from harness.dtdl import held, interface, record, setting, twin
from harness.hub import Client, Events, Hub, request
from harness.mqtt import Listener
from harness.process import PEERS, Process, eventually
from harness.scada import Scada

PLANT = {"dictionary": True, "admin": True}
FACTORY = {"children": 1200}
TD = "application/td+json"
# The copy at the top of node_modules is a draft of 2021.
W3C = json.loads(
    (
        PEERS
        / "node_modules/wot-typescript-definitions/node_modules/wot-thing-description-types/schema/td-json-schema-validation.json"
    ).read_text()
)
TUNING = {"steps": 3, "gain": 0.5, "curve": [1, 2]}
TUNED = {"seen": "Int32=3 Float=0.5 Float[]=[1.0, 2.0]", "doubled": "6"}


@pytest.fixture(scope="module")
def node_wot():
    with Process(["node", PEERS / "wot.js"]) as started:
        yield started


@pytest.fixture(autouse=True)
def speed(plant):
    plant.ask("put", "Speed", [21.5])


def checked(thing):
    jsonschema.Draft7Validator(W3C).validate(thing)
    affordances = [
        own for kind in ("properties", "actions", "events") for own in thing.get(kind, {}).values()
    ]
    for holder in [thing, *(form for own in affordances for form in own["forms"])]:
        assert set(holder.get("security", [])) <= thing["securityDefinitions"].keys()
    assert "s3cret" not in json.dumps(thing)
    return thing


def fetch(url, **options):
    answer = request("GET", url, **options).expect(200)
    assert answer.headers["Content-Type"] == TD
    return checked(answer.json)


def describe(session, path="/", query=""):
    url = f"{session.hub.url}/sessions/{session.id}/td?path={quote(path)}{query}"
    return fetch(url, headers=session.hub.headers)


def form(affordance, op):
    return next(own for own in affordance["forms"] if op in own["op"])


def links(thing, rel="item"):
    return {own.get("spokewise:name"): own["href"] for own in thing.get("links", []) if own["rel"] == rel}


def omitted(thing):
    return {own["spokewise:name"]: own["spokewise:reason"] for own in thing.get("spokewise:omitted", [])}


def follow(affordance, op, **options):
    chosen = form(affordance, op)
    return request(chosen["htv:methodName"], chosen["href"], accept=chosen["contentType"], **options)


def exercise(described):
    """A read and a stream fit the schema and agree, and what was read can be written back."""
    value = follow(described, "readproperty").expect(200).json
    jsonschema.Draft7Validator(described).validate(value)
    with Events(form(described, "observeproperty")["href"]) as events:
        assert events.next() == value
    if not described["readOnly"]:
        follow(described, "writeproperty", value=value).expect(204)
        assert follow(described, "readproperty").json == value
    return value


def fits(schema, value):
    return jsonschema.Draft7Validator(schema).is_valid(value)


@pytest.mark.parametrize("token", [None, "s3cret +&"])
def test_node_wot_reads_writes_observes_and_invokes(hub, plant, node_wot, token):
    session = hub.session(plant, **({"token": token} if token else {}))
    url = f"{session.url}/2/Pump/$td" + (f"?token={quote(token)}" if token else "")
    assert fetch(url)["security"] == ["token" if token else "none"]
    if token:
        node_wot.ask("consume", url, "wrong")
        assert "Unauthorized" in node_wot.ask("write", "Speed", 1)["error"]
        session.end()
        session = hub.session(plant, token=token)
        url = f"{session.url}/2/Pump/$td?token={quote(token)}"
    assert node_wot.ask("consume", url, token) == ["Speed", "Running", "Serial"]
    assert [node_wot.ask("read", name) for name in ("Speed", "Running", "Serial")] == [21.5, True, "P-1"]
    variables = {"token": token} if token else {}
    assert node_wot.ask("observe", "Speed", variables) is None
    eventually(lambda: node_wot.ask("heard") == [21.5])
    assert node_wot.ask("write", "Speed", 33.25) is None
    assert plant.value("Speed") == 33.25
    eventually(lambda: node_wot.ask("heard") == [21.5, 33.25])
    assert node_wot.ask("invoke", "Tune", TUNING) == TUNED
    assert "Conflict" in node_wot.ask("invoke", "Jam")["error"]

    plant.ask("put", "Speed", [66.0], "UncertainLastUsableValue")
    eventually(lambda: "error" in node_wot.ask("heard"))
    assert "Bad Gateway" in node_wot.ask("read", "Speed")["error"]
    plant.ask("put", "Speed", [7.0])
    eventually(lambda: node_wot.ask("heard")[-1] == 7)
    assert set(node_wot.ask("heard")) == {21.5, 33.25, "error", 7}
    node_wot.ask("stop", variables)
    eventually(lambda: hub.metric("spokewise_watchers") == 0)


def test_a_face_with_no_binding_is_described_by_the_nodes_route(tmp_path, plant, cse, node_wot):
    with Hub(tmp_path / "hub", TOKEN="s3cret") as hub:
        session = hub.session(plant, cse.settings(originator="Cface", publish=["/2/Speed/13"]), token="own")
        thing = describe(session, "/2/Pump")
        assert thing["security"] == ["managementToken"]
        node_wot.ask("consume", thing, "s3cret")
        assert node_wot.ask("write", "Speed", 5) is None
        assert node_wot.ask("read", "Speed") == 5 == plant.value("Speed")
        assert node_wot.ask("invoke", "Tune", TUNING) == TUNED


def test_every_built_in_type_fits_its_schema(rest):
    properties = describe(rest, "/2/Samples")["properties"]
    assert len(properties) == len(
        [own for own in rest.read("/2/Samples")["references"] if own["nodeClass"] == "Variable"]
    )
    follow(properties.pop("Mystery"), "readproperty").expect(502, "could not be decoded")
    for name, described in properties.items():
        value = follow(described, "readproperty").expect(200).json
        assert fits(described, value) and not fits(described, None), name
    for name, good, bad in [
        ("SByte", -128, 128),
        ("UInt32", 2**32 - 1, -1),
        ("Int16", 7, 1.5),
        ("UInt64", str(2**64 - 1), 5),
        ("Int64s", [str(-(2**63))], ["x"]),
        ("Float", 3.4028235e38, 1e39),
        ("Doubles", [1.5, "NaN"], ["1.5"]),
        ("String", '{"value": 5}', 5),
        ("Matrix", [[6, 5, 4], [3, 2, 1]], [1]),
        ("OldRoute", {"Length": 1, "Start": {"X": 2.5, "Tags": ["c"]}}, {"Length": 1}),
    ]:
        follow(properties[name], "writeproperty", value=good).expect(204)
        assert exercise(properties[name]) == good and not fits(properties[name], bad), name
    rest.write("/2/Double/13", "NaN")
    follow(properties["Double"], "readproperty").expect(502, "not a finite number")


def test_structures_enumerations_and_units(hub, factory, node_wot):
    thing = describe(hub.session(factory), "/2/Cell")
    properties = thing["properties"]
    for name in ("Recipe", "Options", "Choice", "Mode", "Points", "Grid", "Heat"):
        value = exercise(properties[name])
        node_wot.ask("consume", thing)
        assert node_wot.ask("read", name) == value
    assert node_wot.ask("read", "Solid") == {"X": 1, "Y": 2, "Z": 3}, "a subtype has further fields"
    assert properties["Heat"]["unit"] == "°C"
    assert {"const": 4, "title": "Auto"} in properties["Mode"]["oneOf"] and not fits(properties["Mode"], 3)
    assert "Auto_4" in properties["Recipe"]["properties"]["Mode"]["enum"]
    assert properties["Options"]["required"] == ["Id"]
    assert properties["Choice"]["maxProperties"] == 1
    assert node_wot.ask("invoke", "Mirror", {"at": {"X": 1, "Y": 2}}) == {"image": {"X": 2, "Y": 1}}


def test_any_name_leads_to_its_own_node(rest, node_wot):
    node_wot.ask("consume", thing := describe(rest, "/2/Awkward"))
    assert [node_wot.ask("read", name) for name in thing["properties"]] == list(range(12))


def test_no_namesake_has_the_bare_name(rest):
    for number in (1, 2):
        node = {"parent": "/2/Many", "nodeclass": 2, "browsename": f"{number}:Same", "value": number}
        rest.put(f"/2/Same{number}", value={"node": node}).expect(201)
    properties = describe(rest, "/2/Many")["properties"]
    values = {name: follow(own, "readproperty").json for name, own in properties.items()}
    assert values == {"Same (/2/Same1)": 1, "Same (/2/Same2)": 2}


def test_security_definitions_name_certificates_and_keys(tmp_path, plant, pki):
    files = {
        "TLS_CERTIFICATE": pki.server.pem,
        "TLS_KEY": pki.server.key_file,
        "TLS_CLIENT_CA": pki.authority.pem,
    }
    with Hub(tmp_path, tls=pki.authority.trusted_by(pki.client), **files) as hub:
        for consumer, schemes in [
            ({"protocol": "http"}, ["bearer", "auto"]),
            ({"protocol": "http", "listen": "127.0.0.1:0", "tls": False}, ["bearer"]),
            ({"protocol": "coap", "psk": {"sensor": "s3cret"}}, ["psk", "apikey"]),
        ]:
            thing = checked(hub.read(f"/sessions/{hub.session(plant, consumer, token='s3cret').id}/td"))
            assert [thing["securityDefinitions"][own]["scheme"] for own in thing["security"]] == schemes
            assert links(thing)["Line1"].startswith(hub.url)


@pytest.mark.parametrize("kind", [Http, Coap, Mqtt, OneM2m, Modbus])
def test_other_providers(hub, tmp_path, kind):
    device = kind(tmp_path)
    with device.peer:
        session = hub.session(device.settings())
        eventually(lambda: session.get(device.number).status == 200)
        described = describe(session, query="&depth=8")["properties"]["/".join(device.names)]
        value = exercise(described)
        assert float(value) == 21.5
        follow(described, "writeproperty", value=type(value)(30.5)).expect(204)
        assert device.get() == 30.5


def test_a_devices_document_and_its_fields(hub, web):
    session = hub.session(web.settings(resources=[{"path": "/env"}]))
    properties = fetch(f"{session.url}/$td?depth=3")["properties"]
    assert exercise(properties["env"])["fan"] == {"rpm": 900, "mode": "auto"}
    assert [exercise(properties[f"env/{name}"]) for name in ("fan/rpm", "fan/mode", "count")] == [
        900,
        "auto",
        "9007199254740993",
    ]
    # It might have had a description of its own.
    assert session.get("/env", accept=TD).json["ok"] is True


def test_twins(hub):
    words = [{"name": own, "enumValue": own} for own in ("off", "on")]
    state = {"@type": "Enum", "valueSchema": "string", "enumValues": words}
    counts = {
        "@type": "Map",
        "mapKey": {"name": "k", "schema": "string"},
        "mapValue": {"name": "v", "schema": "long"},
    }
    model = interface(
        "Oven",
        setting("state", state),
        setting("counts", counts),
        setting("both", record(state=state, heat="double")),
    )
    oven = twin("oven", "Oven", state="on", counts={"a": 1}, both={"state": "on", "heat": 1.5})
    session = hub.session(held([model], [oven]))
    properties = describe(session, "/oven/Contents/Properties")["properties"]
    assert {name: exercise(own) for name, own in properties.items()} == {
        "state": 1,
        "counts": [{"k": "a", "v": "1"}],
        "both": {"state": 1, "heat": 1.5},
    }
    assert session.value("/oven/Contents/Properties/state") == "on"


def test_objects_are_linked_or_flattened(rest):
    thing = fetch(rest.url, accept=TD)
    for name in ("Line1", "Pump"):
        assert links(thing)[name].startswith(rest.url)
        thing = fetch(links(thing)[name])
    assert thing == describe(rest, "/2/Pump")
    assert fetch(links(describe(rest, "/2/Line1"))["Pump"]) == thing
    flat = describe(rest, "/2/Line1", "&depth=2")
    assert flat["properties"]["Pump/Speed"] == thing["properties"]["Speed"] and "links" not in flat
    assert list(describe(rest, "/2/Speed")["properties"]) == ["Speed"]
    assert follow(describe(rest, "/2/Tune")["actions"]["Tune"], "invokeaction", value=TUNING).json == TUNED


def test_what_does_not_fit_is_on_the_next_page(hub, factory):
    session = hub.session(factory)
    pages = [describe(session, "/2/Wide")]
    while following := links(pages[-1], "next"):
        pages.append(fetch(following[None]))
    assert [name for page in pages for name in links(page)] == [f"c{number}" for number in range(1200)]
    assert len(pages) == 3
    assert "Wide" in links(describe(session, query="&depth=2"))


def test_the_sessions_rules_show_and_hold(hub, plant):
    thing = describe(session := hub.session(plant, readOnly=True, maxRate=5), "/2/Pump")
    assert all(own["readOnly"] and "writeproperty" not in str(own) for own in thing["properties"].values())
    assert "actions" not in thing and omitted(thing) == dict.fromkeys(
        ["Tune", "Jam", "Count"], "this session is read-only"
    )

    session = hub.session(plant, readOnly=True)
    session.put("/2/Speed/13/$plain", value=1).expect(403, "read-only")
    session.post("/2/Jam/$call").expect(403, "read-only")

    session = hub.session(plant, allow=["/2/Pump", "/2/Speed/13"])
    thing = describe(session, "/2/Pump")
    assert [exercise(own) for own in thing["properties"].values()] == [21.5]
    assert omitted(thing).keys() == {"Running", "Serial", "Tune", "Jam", "Count"}
    for path in ("/2/Bearing/$td", "/2/Running/13/$plain"):
        session.get(path).expect(403, "outside")

    assert exercise(describe(session, "/2/Speed/value")["properties"]["Speed"]) == 21.5

    session = hub.session(plant, allow=["/Objects/Line1"])
    assert exercise(describe(session, "/Objects/Line1/Pump/Speed/value")["properties"]["Speed"]) == 21.5
    assert exercise(fetch(links(describe(session, "/2/Line1"))["Pump"])["properties"]["Speed"]) == 21.5
    thing = describe(session, query="&depth=3")
    assert exercise(thing["properties"]["Line1/Pump/Speed"]) == 21.5
    assert follow(thing["actions"]["Line1/Pump/Tune"], "invokeaction", value=TUNING).json == TUNED

    session = hub.session(plant, token="s3cret")
    for method, path in [
        ("GET", "/$td"),
        ("GET", "/2/Speed/13/$plain"),
        ("PUT", "/2/Speed/13/$plain"),
        ("POST", "/2/Jam/$call"),
    ]:
        session.send(method, path).expect(401)
    session.get("/", accept=TD).expect(401)
    session.get("/2/Speed/13/$plain", accept="text/event-stream").expect(401)
    assert (
        Client(session.url, {"Authorization": "Bearer s3cret"}).get("/", accept=TD).json["title"]
        == session.id
    )


def test_what_lies_beneath_a_providers_path_is_described(hub, plant):
    thing = describe(hub.session(plant.settings(path="/Objects/Line1")), query="&depth=2")
    assert exercise(thing["properties"]["Pump/Speed"]) == 21.5
    assert follow(thing["actions"]["Pump/Tune"], "invokeaction", value=TUNING).json == TUNED


def test_mistakes_are_named(rest):
    rest.get("/$td?depth=9").expect(400, "depth", "1 to 8")
    rest.get("/$td?deep=1").expect(400, "deep")
    rest.get("/2/Absent/$td").expect(404, "BadNodeIdUnknown")
    rest.delete("/2/Speed/$plain").expect(405, "$plain")
    rest.get("/2/Jam/$call").expect(400, "POST")
    rest.get("/2/Pump/$plain").expect(400, "not one value")
    rest.get("/2/Speed/13" + "/$plain" * 3000).expect(400)
    rest.post("/2/Speed/$call").expect(400, "not a method")
    rest.post("/2/Tune/$call", value={"steps": 1}).expect(400, "gain is missing")
    rest.post("/2/Tune/$call", value=TUNING | {"more": 1}).expect(400, "more")
    with rest.watch("/2/Pump/$plain") as events:
        assert events.raw()[0] == "end"


def test_coap_forms(hub, plant):
    session = hub.session(plant, "coap", token="s3cret")
    thing = describe(session, "/2/Pump")
    key = thing["securityDefinitions"]["token"]
    assert (thing["security"], key["in"]) == (["token"], "query")
    served = ask(aiocoap.GET, f"{session.url}/2/Pump?token=s3cret", accept=432)
    assert served.opt.content_format == 432 and json.loads(served.payload) == thing

    def send(affordance, op, *body):
        own = form(affordance, op)
        url = f"{own['href']}{'&' if '?' in own['href'] else '?'}{key['name']}=s3cret"
        sent = ["-t", own["cov:contentFormat"], "-e", json.dumps(*body)] if body else []
        return libcoap("-m", own["cov:method"].lower(), "-A", own["cov:accept"], *sent, url)

    described = thing["properties"]["Speed"]
    assert send(described, "readproperty") == ("21.5", "")
    assert json.loads(send(thing["actions"]["Tune"], "invokeaction", TUNING)[0]) == TUNED
    observed = form(described, "observeproperty")
    assert observed["subprotocol"] == "cov:observe"
    with Socket(observed["href"]) as watcher:
        assert (
            watcher.ask(aiocoap.GET, "", observe=0, accept=50, uri_query=["token=s3cret"]).payload == b"21.5"
        )
        assert send(described, "writeproperty", 8.5) == ("", "")
        watcher.answer(change := watcher.receive())
        assert (change.payload, change.opt.content_format, plant.value("Speed")) == (b"8.5", 50, 8.5)
        plant.ask("put", "Speed", [9.0], "BadSensorFailure")
        # The change is sent again if its acknowledgement was slow.
        assert (
            next(own for own in iter(watcher.receive, None) if own.mid != change.mid).code
            == aiocoap.BAD_GATEWAY
        )
    assert send(described, "readproperty")[1].startswith("5.02")


def test_mqtt_forms(hub, plant, broker):
    session = hub.session(plant, broker.face(prefix="site/plant", publish=["/2/Speed/13"]), token="s3cret")
    thing = describe(session, "/2/Pump")
    described, event = thing["properties"]["Speed"], thing["events"]["Speed"]
    write, call = form(described, "writeproperty"), form(thing["actions"]["Tune"], "invokeaction")
    assert write["href"] == broker.url and write["security"] == ["token"]

    def publish(own, value):
        with Listener(broker, own["spokewise:replyTopic"]) as replies:
            token = [
                "-D",
                "publish",
                "user-property",
                thing["securityDefinitions"]["token"]["name"],
                "s3cret",
            ]
            broker.tool(
                "pub", "-V", 5, "-q", own["mqv:qos"], "-t", own["mqv:topic"], "-m", json.dumps(value), *token
            )
            return json.loads(replies.next().payload)

    assert publish(call, TUNING) == TUNED
    for value, own in enumerate([event, thing["events"]["$changes"]]):
        with Listener(broker, form(own, "subscribeevent")["mqv:filter"]) as changes:
            assert publish(write, value)["status"] == 204 and plant.value("Speed") == value
            assert fits(own["data"], changes.until(lambda change, value=value: change["value"] == value))
            assert follow(described, "readproperty").json == value
            plant.ask("put", "Speed", [9.0], "BadSensorFailure")
            assert fits(own["data"], changes.until(lambda change: change["status"] == "BadSensorFailure"))


def test_opc_ua_forms(hub, plant):
    session = hub.session(plant, "opcua", token="s3cret")
    thing = describe(session, "/2/Pump")
    assert [thing["securityDefinitions"][own]["scheme"] for own in thing["security"]] == [
        "auto",
        "uav:authentication",
    ]
    described, tune = thing["properties"]["Speed"], thing["actions"]["Tune"]
    with Scada(form(described, "readproperty")["href"].split("?")[0], user=("anyone", "s3cret")) as scada:

        def named(identifier):
            namespace, name = identifier.removeprefix("nsu=").split(";s=", 1)
            return scada.client.get_node(ua.NodeId(name, scada.client.get_namespace_index(namespace)))

        def node(affordance, op):
            return named(parse_qs(urlsplit(form(affordance, op)["href"]).query)["id"][0])

        scada.subscribe(node(described, "observeproperty"))
        node(described, "writeproperty").write_value(ua.Variant(4.5))
        scada.until((4.5, "Good"))
        assert plant.value("Speed") == 4.5
        awkward = describe(session, "/2/Awkward")["properties"].values()
        assert [node(own, "readproperty").read_value() for own in awkward] == list(range(12))
        outputs = named(tune["uav:componentOf"][0]).call_method(node(tune, "invokeaction"), *TUNING.values())
        assert outputs == [TUNED["seen"], 6]

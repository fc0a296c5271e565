"""The configuration's JSON Schema, and the page that is made from it. UPDATE_SCHEMA=1 rewrites both."""

import json
import os
import re
import tomllib

import pytest
from jsonschema import Draft202012Validator

from harness.hub import run
from harness.kinds import configuration, consumers, providers
from harness.process import ROOT, free_port

PORT = free_port()
HTTP, OPCUA = {"protocol": "http"}, {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{PORT}/"}
PLAIN = {"consumer": HTTP, "provider": OPCUA}
MODBUS = {"protocol": "modbus", "url": f"modbus://127.0.0.1:{PORT}", "blocks": ["3:0:1"]}
MARK = "<!-- What follows is made from the schema: UPDATE_SCHEMA=1 tests/run -k test_schema -->\n"
TLS = ["caCertificate", "clientCertificate", "clientKey", "clientKeyPassword", "clientPkcs12"]
NAMES = {"http": "HTTP", "coap": "CoAP", "mqtt": "MQTT", "opcua": "OPC UA", "onem2m": "oneM2M"}
NAMES |= {"dtdl": "DTDL", "modbus": "Modbus"}
TYPES = {"string": "text", "array": "list", "object": "table"}


@pytest.fixture(scope="module")
def schema():
    printed = json.loads(run("schema").stdout)
    Draft202012Validator.check_schema(printed)
    return printed


@pytest.fixture(scope="module")
def errors(schema):
    return lambda document: [own.message for own in Draft202012Validator(schema).iter_errors(document)]


def faults(folder, document, **variables):
    (file := folder / "hub.json").write_text(json.dumps(document))
    done = run("check-config", file, "--json", DATA_DIR=folder, **variables)
    return json.loads(done.stdout)["faults"]


def keep_current(file, text):
    if os.environ.get("UPDATE_SCHEMA"):
        file.write_text(text)
    assert file.read_text() == text, "UPDATE_SCHEMA=1 tests/run -k test_schema rewrites it"


def spell(own):
    if "enum" in own:
        return ", ".join(f"`{name}`" for name in dict.fromkeys(map(str, own["enum"])))
    kinds = own["$ref"].split("/")[-1] if "$ref" in own else own["type"]
    return " or ".join(TYPES.get(kind, kind) for kind in ([kinds] if isinstance(kinds, str) else kinds))


def rows(shape, above="", without=()):
    required = shape.get("required", [])
    for key, own in sorted(
        shape.get("properties", {}).items(), key=lambda own: (own[0] not in required, own[0])
    ):
        if key in ("protocol", "$schema", *without):
            continue
        meaning, _, variable = own["description"].partition(" Variable: ")
        default = own.get("default", [])
        default = (
            "" if default in ([], {}) else f"`{default if isinstance(default, str) else json.dumps(default)}`"
        )
        yield (
            f"`{above}{key}`",
            variable[:-1],
            spell(own),
            "required" if key in required else default,
            meaning,
        )
        for step, inner in (("", own), ("[]", own.get("items")), (".*", own.get("additionalProperties"))):
            if isinstance(inner, dict) and key != "devices":
                yield from rows(inner, f"{above}{key}{step}.")


def table(title, found):
    lines = [("Key", "Variable", "Takes", "Default", "Meaning"), *found]
    if not any(line[1] for line in lines[1:]):
        lines = [line[:1] + line[2:] for line in lines]
    heading, *body = ("| " + " | ".join(line) + " |" for line in lines)
    return "\n".join([f"\n## {title}\n", heading, "|---" * len(lines[0]) + "|", *body, ""])


def test_the_published_schema_is_the_codes(schema):
    keep_current(ROOT / "schema" / "config.schema.json", run("schema").stdout)


def test_the_manual_lists_every_setting(schema):
    definitions = schema["$defs"]
    tables = [
        table("The hub", rows(schema, without=["arrowhead"])),
        table("Arrowhead", rows(schema["properties"]["arrowhead"], "arrowhead.")),
        table("A session", rows(definitions["session"])),
    ]
    shared = {key: definitions["http-provider"]["properties"][key] for key in ["path", *TLS]}
    tables.append(table("Shared by several protocols", rows({"properties": shared})))
    for role in ("consumer", "provider"):
        for protocol in definitions[role]["properties"]["protocol"]["enum"]:
            if not protocol.startswith("arrowhead"):
                own = definitions[f"{protocol}-{role}"]
                also = ", ".join(f"`{key}`" for key in shared if key in own["properties"])
                tables.append(table(f"{NAMES.get(protocol, protocol)} as {role}", rows(own, without=shared)))
                tables += [f"\nAlso [shared](#shared-by-several-protocols): {also}.\n"] if also else []
    page = ROOT / "docs" / "settings.md"
    keep_current(page, page.read_text().split(MARK)[0] + MARK + "".join(tables))


def test_each_variable_is_read_and_each_default_is_taken(schema, errors, tmp_path):
    settings = schema["properties"]
    defaults = {key: own["default"] for key, own in settings.items() if "default" in own}
    assert errors(defaults) == faults(tmp_path, defaults) == []
    variables = {
        key: re.findall(r"Variable: `SPOKEWISE_(\w+)`", own["description"]) for key, own in settings.items()
    }
    tables = {"coapsKeys", "secrets", "sessions", "arrowhead", "$schema"}
    assert {key for key, names in variables.items() if not names} == tables
    typed = [
        key for key, own in settings.items() if own.get("type") in ("integer", "boolean") or "enum" in own
    ]
    found = faults(tmp_path, {}, **{variables[key][0]: "?" for key in typed})
    assert {own["place"] for own in found} == {f"SPOKEWISE_{variables[key][0]}: {key}" for key in typed}


def test_it_accepts_the_manuals_examples(errors):
    examples, sides = [], []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        text = page.read_text()
        examples += map(tomllib.loads, re.findall(r"```toml\n(.*?)```", text, re.DOTALL))
        for start in re.finditer(r'\{\s*"(id|consumer|provider|protocol)"', text):
            try:
                own = json.JSONDecoder().raw_decode(text, start.start())[0]
            except json.JSONDecodeError:
                continue
            if own.keys() >= {"consumer", "provider"} and "endpoint" not in own:
                examples.append({"sessions": [own]})
            elif text[start.start() - 1] == "\n" and "protocol" in own:
                sides.append(own)
    assert len(examples) > 5 and len(sides) > 10
    for side in sides:
        as_each = [errors({"sessions": [PLAIN | {role: side}]}) for role in PLAIN]
        assert [] in as_each, (side, as_each)
    assert [(own, errors(own)) for own in examples if errors(own)] == []


def test_it_accepts_every_kind_of_session(errors, pki):
    assert errors(configuration(PORT, pki)) == []


def test_the_hub_knows_each_key_of_each_protocol_and_no_other(schema, errors, pki, tmp_path):
    sessions = []
    for role, kinds in (("consumer", consumers(PORT, pki)), ("provider", providers(PORT, pki))):
        for protocol in {own["protocol"] for own in kinds}:
            # One with a URL, beside which every other key is known.
            sound = min(
                (own for own in kinds if own["protocol"] == protocol), key=lambda own: "url" not in own
            )
            keys = schema["$defs"][f"{protocol}-{role}"]["properties"].keys() - {"protocol"}
            sessions += [(key, PLAIN | {role: sound | {key: 1.5}}) for key in [*keys, "odd"]]
    assert len(sessions) > 150 and all(errors({"sessions": [own]}) for _, own in sessions)
    found = faults(tmp_path, {"sessions": [own | {"id": f"s{at}"} for at, (_, own) in enumerate(sessions)]})
    assert len(found) == len(sessions)
    for (key, _), fault in zip(sessions, found, strict=True):
        assert ("unknown field" in fault["detail"]) == (key == "odd"), (key, fault)


def test_it_refuses_what_the_hub_refuses_by_shape(errors, hub, tmp_path):
    mqtt = {"protocol": "mqtt", "broker": f"mqtt://127.0.0.1:{PORT}"}
    web = {"protocol": "http", "url": f"http://127.0.0.1:{PORT}"}
    for change in (
        {"readonly": True},
        {"readOnly": "yes"},
        {"id": "-a"},
        {"idleTimeout": "soon"},
        {"maxRate": 0},
        {"tokenExpires": "2100-01-01T00:00:00Z"},
        {"outbox": {"maxSize": 1}},
        {"outbox": {"maxAge": "1"}},
        {"fallbacks": [OPCUA] * 9},
        {"fallbacks": [{"protocol": "opcua"}]},
        {"consumer": {}},
        {"consumer": {"protocol": "modbus"}},
        {"consumer": HTTP | {"listen": "localhost:0"}},
        {"consumer": {"protocol": "mqtt"}},
        {"consumer": mqtt | {"qos": 2}},
        {"consumer": mqtt | {"password": "p"}},
        {"consumer": {"protocol": "opcua", "users": [{"name": "ann", "password": "p"}]}},
        {"provider": OPCUA["url"]},
        {"provider": OPCUA | {"url": web["url"]}},
        {"provider": OPCUA | {"securityMode": "Signed"}},
        {"provider": web | {"resources": [{"path": "/a", "type": "Real"}]}},
        {"provider": {"protocol": "dtdl"}},
        {"provider": {"protocol": "dtdl", "set": "a", "url": web["url"]}},
        {"provider": {"protocol": "dtdl", "set": "a", "accessToken": "t"}},
        {"provider": {"protocol": "modbus", "url": MODBUS["url"]}},
        {"provider": MODBUS | {"map": []}},
        {"provider": MODBUS | {"discover": {}}},
        {"provider": MODBUS | {"unitId": 256}},
        {"provider": MODBUS | {"writeFunctions": [3]}},
    ):
        assert errors({"sessions": [PLAIN | change]}), change
        hub.post("/sessions", value=PLAIN | change).expect(400)
    for settings in (
        {"lisen": "127.0.0.1:1"},
        {"listen": "localhost:1"},
        {"maxBody": -1},
        {"maxDepth": 65},
        {"logLevel": "loud"},
        {"token": {"$secret": "a"}},
        {"secrets": {"a": {"path": "b"}}},
        {"arrowhead": {"version": 3}},
        {"sessions": PLAIN},
    ):
        assert errors(settings) and faults(tmp_path, settings), settings

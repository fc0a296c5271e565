"""Files and bodies as people and their tools really save them: read rightly, or refused by name."""

import json

import pytest
from aiocoap import BAD_REQUEST, CHANGED, POST

from harness.coap import ask
from harness.hub import Hub, run

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
SESSION = {"id": "a", "readOnly": True, "allow": ["/2/Größe"], "consumer": {"protocol": "http"}}
MODEL = {
    "@context": "dtmi:dtdl:context;3",
    "@id": "dtmi:a:Pump;1",
    "@type": "Interface",
    "displayName": "Größe",
}
SENML = "application/senml+json"


def saved(text, encoding):
    return (text + "\n").replace("\n", "\r\n").encode(encoding)


def spelt(document):
    return json.dumps(document, indent=2, ensure_ascii=False)


@pytest.mark.parametrize(
    ("name", "encoding"), [("HUB.TOML", "utf-16"), ("hub.Yml", "utf-8-sig"), ("hub.json", "utf-16-be")]
)
def test_a_configuration_from_windows(tmp_path, plant, name, encoding):
    # JSON is YAML too.
    text = spelt({"maxSessions": 1.0, "sessions": [SESSION | {"provider": plant.settings()}]})
    if name.endswith("TOML"):
        text = f"""maxSessions = "1"\n[[sessions]]\nid = "a"\nreadOnly = true\nallow = ["/2/Größe"]
consumer.protocol = "http"\nprovider = {{ protocol = "opcua", url = "{plant.url}" }}"""
    (tmp_path / name).write_bytes(saved(text, encoding))
    with Hub(tmp_path, "--config", tmp_path / name) as hub:
        assert SESSION.items() <= hub.read("/sessions/a").items()
        second = {"consumer": SESSION["consumer"], "provider": plant.settings()}
        hub.post("/sessions", value=second).expect(429)


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("toml", "MaxSessions = 1", "MaxSessions"),
        ("toml", "maxSessions = 1.5", "maxSessions"),
        ("toml", "insecure = 7", "insecure"),
        ("yaml", "strictTRUST: yes", "strictTRUST"),
        ("yaml", "token: 00731", "token: must be a string"),
        ("yaml", "token:", "token: has no value"),
        ("yaml", "sessions:\n  - allow:\n    # - /2/Pump", "sessions[0]: allow: has no value"),
        ("json", '{"strictTrust": true, "strictTrust": false}', '"strictTrust" is given twice'),
        ("json", '{\n// Line 1\n"maxSessions": 1}', "no comments"),
        ("json", '{"hosts[99999999999]": "a"}', "hosts[99999999999]"),
    ],
)
def test_a_configuration_that_would_be_misread_is_refused(tmp_path, kind, text, cause):
    (file := tmp_path / f"hub.{kind}").write_text(text)
    done = run("serve", "--config", file, LISTEN="127.0.0.1:0", COAP_LISTEN="127.0.0.1:0", DATA_DIR=tmp_path)
    told = done.stderr.replace(str(tmp_path), "")
    assert done.returncode == 1 and cause in told and "731" not in told, told


def test_a_session_in_any_encoding(hub, plant):
    session = SESSION | {"provider": plant.settings()}
    declared = [
        ("cp1252", 'Application/JSON; Charset="Windows-1252"'),
        ("latin-1", "text/json;charset=latin-1"),
    ]
    for encoding, media_type in [(own, "application/json") for own in ENCODINGS] + declared:
        created = hub.post("/sessions", saved(spelt(session), encoding), content_type=media_type)
        assert SESSION.items() <= created.expect(201).json.items()
        hub.delete("/sessions/a").expect(204)
    hub.post("/sessions", saved(spelt(session), "cp1252")).expect(400, "UTF-8", "line 5")
    hub.post("/sessions", saved(spelt(session), "utf-32")).expect(415, "UTF-32")
    hub.post("/sessions", spelt(session).replace("readOnly", "readonly")).expect(400, "readonly")
    hub.post("/sessions", spelt(session).replace('"url"', '"URL"')).expect(400, "URL")


def test_values_and_packs_in_any_encoding_through_both_faces(hub, rest, plant):
    coap = hub.session(plant, "coap")
    reading = {"value": 21.5, "sourceTimestamp": "2026-03-01T08:00:00+0100"}
    number, record = ("Double", "21.5"), ("Bearing.rotation", "12")
    pack = '<SenSML>\n<senml n="rotation" v="12"/>\n</SenSML>'
    for path, text, media_type, code, written in [
        ("/2/Double/13", spelt(reading), "application/json", 50, number),
        ("/2/Double/13", "<value>\n  21.5\n</value>", "application/xml", 41, number),
        ("/2/Double/13", " 21.5", "text/plain", 0, number),
        ("/2/String/13", '"Größe"', "application/json", 50, ("String", "'Größe'")),
        ("/2/Bearing", spelt([{"n": "rotation", "v": 12}]), SENML, 110, record),
        ("/2/Bearing", pack, "application/senml+xml", 310, record),
    ]:
        for encoding in ENCODINGS:
            body = saved(text, encoding)
            rest.post(path, body, content_type=media_type.upper()).expect(204)
            assert ask(POST, coap.url + path, body, content_format=code).code == CHANGED
            assert plant.writes() == [written] * 2, (text, encoding)


def test_a_key_in_the_wrong_case_is_named_and_nothing_is_written(hub, rest, plant):
    coap = hub.session(plant, "coap")
    for path, document, key in [
        ("/2/Double/13", {"Value": 1}, "Value"),
        ("/2/Double/13", {"value": 1, "Status": "Bad"}, "Status"),
        ("/2/Bearing", [{"n": "temperature", "v": 300, "U": "K"}], "U"),
        ("/2/Bearing", [{"n": "rotation", "v": 1}, {"N": "temperature", "V": 2}], "N"),
    ]:
        rest.post(path, value=document).expect(400, f'"{key}"')
        refusal = ask(POST, coap.url + path, spelt(document), content_format=50)
        assert refusal.code == BAD_REQUEST and f'"{key}"' in refusal.payload.decode()
    assert plant.writes() == []


def test_a_model_in_any_encoding(tmp_path):
    def check(text, encoding="utf-8"):
        (tmp_path / "Pump.JSON").write_bytes(saved(text, encoding))
        done = run("dtdl", "check", tmp_path)
        return done.stdout + done.stderr

    for encoding in ENCODINGS:
        assert check(spelt(MODEL), encoding) == "valid: 1 Interface\n"
    assert "not valid UTF-8 (line 5)" in check(spelt(MODEL), "cp1252")
    assert "no comments" in check("// A pump\n" + spelt(MODEL))
    assert "DisplayName" in check(spelt(MODEL).replace("displayName", "DisplayName"))


def test_a_status_in_an_xml_attribute_is_not_passed_over(rest, plant):
    rest.post("/2/Speed/13", '<value status="Bad">5</value>', content_type="application/xml").expect(
        400, "Bad"
    )
    assert plant.writes() == []

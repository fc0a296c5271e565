"""The path grammar, browsing, and paging."""

import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import jsonschema
import pytest
from aiocoap import CHANGED, GET, POST
from asyncua import ua

from harness.coap import ask
from harness.hub import Hub
from harness.opcua import PLANT_URI
from harness.process import ROOT, eventually

FACTORY = {"children": 10_000}
URI = quote(PLANT_URI, safe="")


def children(page):
    return [each for each in page["references"] if each["forward"] and each["hierarchical"]]


def test_the_spellings_of_one_value(rest):
    paths = ["/2/Speed/13", "/2/Speed/13/", "/2/s=Speed/VALUE", f"/{URI}/Speed/Value", f"/nsu={URI}/Speed/13"]
    paths += ["/Objects/Line1/Pump/Speed/value", "/Root/Objects/2:Line1/Pump/Speed/13"]
    assert [rest.value(path) for path in paths] == [21.5] * len(paths)
    assert rest.value("/0/2255/13")[2] == rest.value("/0/i=2255/13/2") == PLANT_URI
    assert rest.value("/2/Speed/displayname") == {"Text": "Speed"}
    assert (rest.value("/2/Speed/3"), rest.value("/2/Speed/DataType")) == ("2:Speed", "i=11")


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/2/Absent/13", 404, "BadNodeIdUnknown"),
        ("/2/Absent", 404, "BadNodeIdUnknown"),
        ("/urn:unknown/Speed/13", 404, "urn:unknown"),
        ("/Objects/Line1/Absent", 404, "Absent"),
        ("/2", 400, "<namespace>/<name>"),
        ("/70000/Speed", 400, "65535"),
        ("/0/Speed", 400, "s=Name"),
        ("/2/i=x", 400, "a number"),
        ("/2/g=x", 400, "GUID"),
        ("/2/b=***", 400, "base64"),
        ("/2//13", 400, "name"),
        ("/2/Speed/99", 400, "attribute"),
        ("/2/Speed/colour", 400, "colour"),
        ("/2/Speed/13/x", 400, "index"),
        ("/2/Speed/13/1/2", 400, "%2F"),
        ("/2/100%/13", 400, "%25"),
        ("/2/%FF/13", 400, "UTF-8"),
        ("/2/Pump/13", 400, "BadAttributeIdInvalid"),
        ("/2/Speed/13?form=x", 400, '"form"'),
        ("/2/Pump?limit=0", 400, "limit"),
    ],
)
def test_a_bad_address_names_its_fault(rest, path, status, cause):
    rest.get(path).expect(status, cause)


def test_a_write_needs_an_existing_and_writable_attribute(rest, plant):
    rest.post("/2/Absent/13", value=1).expect(404, "BadNodeIdUnknown")
    rest.post("/2/Speed", value=1).expect(400, "/2/Speed/13")
    rest.post("/2/Pump/13", value=1).expect(400, "not a variable")
    rest.delete("/2/Speed/13").expect(405)
    rest.send("PATCH", "/2/Speed/13", "1").expect(405, "PATCH")
    assert plant.writes() == []
    rest.post("/2/Serial/13", value="x").expect(403, "BadUserAccessDenied")
    assert plant.value("Serial") == "P-1"


def test_a_browse_has_the_published_shape(rest):
    assert rest.read("/") == rest.read("") == rest.read("/0/85") == rest.read("/Objects")
    pump = rest.read("/2/Pump")
    described = {"path": "/2/Pump", "nodeId": "ns=2;s=Pump", "browseName": "Pump", "displayName": "Pump"}
    assert (
        described | {"nodeClass": "Object", "namespace": PLANT_URI}
    ).items() <= pump.items() and "next" not in pump
    seen = {
        (each["type"], each["forward"], each["path"], each["browseName"], each["nodeClass"])
        for each in pump["references"]
    }
    assert seen >= {
        ("HasComponent", True, "/2/Speed", "Speed", "Variable"),
        ("HasComponent", True, "/2/Tune", "Tune", "Method"),
        ("HasComponent", False, "/2/Line1", "Line1", "Object"),
        ("HasTypeDefinition", True, "/0/58", "BaseObjectType", "ObjectType"),
    }
    temperature = rest.read("/2/Bearing.temperature")
    assert (temperature["dataType"], temperature["access"]) == ("Float", ["read", "write"])
    assert temperature["unit"] == {"symbol": "°C", "description": "degree Celsius", "code": "CEL"}


def test_answers_match_the_openapi_description(hub, rest):
    description = hub.read("/openapi.json")
    assert description == json.loads((ROOT / "openapi" / "openapi.json").read_text())
    answers = [("Node", path) for path in ("/2/Pump", "/2/Tune", "/2/Bearing.temperature", "/?limit=1")]
    answers = [
        (name, rest.get(path).json)
        for name, path in [*answers, ("Reading", "/2/Speed/13"), ("Problem", "/2/No")]
    ]
    for name, answer in [*answers, ("Session", rest.show())]:
        jsonschema.validate(answer, description | {"$ref": f"#/components/schemas/{name}"})
        assert answer.keys() <= description["components"]["schemas"][name]["properties"].keys()


def test_lesson_1_every_path_that_browsing_returns_works_over_each_face(hub, rest, plant):
    coap = hub.session(plant, "coap")
    names = ['"DB1"."Temp"[2]', "a;b:c/d", "100% of it", "Größe 温度", "s=x", "i=5", "..", "a+b#c?d&e", "13"]
    identifiers = [*names, 7, uuid.UUID(bytes=bytes(range(16))), b"\xff\xfe/+"]
    found = children(rest.read("/2/Awkward"))
    for number, (child, identifier) in enumerate(zip(found, identifiers, strict=True)):
        path = child["path"] + "/13"
        assert child["nodeId"] == ua.NodeId(identifier, 2).to_string() or isinstance(identifier, bytes)
        assert rest.read(child["path"])["nodeId"] == child["nodeId"]
        assert rest.value(path) == json.loads(ask(GET, coap.url + path).payload)["value"] == number
        assert ask(POST, coap.url + path, str(number + 0.5)).code == CHANGED
        assert plant.value(identifier) == number + 0.5
    assert rest.value(f"/Objects/Awkward/{quote(names[1], safe='')}/value") == 1.5


def pages(rest, link):
    while link:
        page = rest.read(link)
        yield page
        link = page.get("next")


def test_lesson_7_a_folder_of_10000_comes_whole_in_pages_to_many_at_once(hub, factory):
    rest = hub.session(factory)

    def crawl(link):
        return [child["browseName"] for page in pages(rest, link) for child in children(page)]

    with ThreadPoolExecutor() as pool:
        crawls = list(
            pool.map(crawl, ["/2/Wide", "/2/Wide?limit=3000", "/Objects/Wide", "/2/Wide?limit=10000"])
        )
    assert all(sorted(names) == sorted(f"c{number}" for number in range(10_000)) for names in crawls)
    assert factory.census()["points"] == 0


def test_lesson_7_a_server_with_no_continuation_point_free_is_asked_again(hub, factory):
    rest = hub.session(factory)
    factory.ask("quirks", {"starveFor": 3})
    assert len(rest.read("/2/Wide")["references"]) == 1000


def test_lesson_7_an_abandoned_browse_releases_its_point(tmp_path, factory):
    with Hub(tmp_path, REQUEST_TIMEOUT="2s") as hub:
        rest = hub.session(factory)
        factory.ask("quirks", {"delay": 1500})
        rest.get("/2/Wide").expect(504)
        assert factory.census()["points"] == 1
        eventually(lambda: factory.census()["points"] == 0)
        factory.ask("quirks", {"delay": 0})


def test_a_link_to_a_page_outlives_a_restart_but_not_a_change(hub, factory):
    rest = hub.session(factory)
    link = rest.read("/2/Wide")["next"]
    second = rest.read(link)
    hub.restart()
    assert rest.read(link) == second
    factory.ask("addChild", "late")
    hub.restart()
    rest.get(link).expect(409, "start again")

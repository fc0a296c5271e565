"""`spokewise dtdl`, checked by the reference parser and by asyncua."""

import asyncio
import gzip
import json
import re

import pytest
from asyncua import Server, ua

from harness.dtdl import CORPORA, Reference, content, corpus, dtmi, interface, record, setting
from harness.hub import run

needs_corpora = pytest.mark.skipif(not CORPORA.exists(), reason="the corpora are not in ../shared")
BASE = interface("Base", setting("on", "boolean"), displayName={"en": "Base", "de": "Basis"})
OVEN = interface(
    "Oven",
    content(
        ["Telemetry", "Temperature", "Historized"], "heat", "double", unit="kelvin", comment="Inside <b>"
    ),
    setting("zone", record(low="integer", high="integer")),
    content("Command", "bake", request={"name": "minutes", "schema": "integer"}),
    content("Relationship", "next", target=dtmi("Oven"), maxMultiplicity=70000),
    content("Component", "fan", dtmi("Base")),
    extends=[dtmi("Base")],
    extensions=["quantitativeTypes;1", "historization;1"],
)


@pytest.fixture(scope="module")
def reference():
    with Reference() as started:
        yield started


def saved(file, text):
    file.parent.mkdir(exist_ok=True)
    file.write_text(text if isinstance(text, str) else json.dumps(text))
    return file


def converted(folder, *arguments):
    done = run("dtdl", *arguments)
    assert done.returncode == 0, done.stderr
    return saved(folder / arguments[0], done.stdout), done.stderr


def imported(nodeset, work):
    async def load():
        server = Server()
        await server.init()
        nodes = await server.import_xml(nodeset)
        return len(nodes), await work(server, await server.get_namespace_index("urn:spokewise:provider"))

    return asyncio.run(load())


def test_check_takes_files_and_folders_and_names_file_element_and_rule(tmp_path):
    oven = saved(tmp_path / "oven.json", OVEN)
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "base.JSON").write_bytes(json.dumps(BASE).encode("utf-16"))
    saved(tmp_path / "more" / "notes.txt", "no model")
    done = run("dtdl", "check", tmp_path, oven)
    assert (done.returncode, done.stdout) == (0, "valid: 2 Interfaces\n")
    done = run("dtdl", "check", oven)
    assert (
        done.returncode == 1
        and f"{oven}: {dtmi('Oven')}: extends: {dtmi('Base')} is not defined" in done.stderr
    )
    bad = saved(tmp_path / "bad.json", interface("Bad", setting("level", "dubble")))
    assert f'{bad}: {dtmi("Bad")} > contents "level": schema: "dubble"' in run("dtdl", "check", bad).stderr
    assert run("dtdl", "check", saved(bad, '{"a": 1, "a": 2}')).returncode == 1
    assert run("dtdl", "check", tmp_path / "absent.json").returncode == 2


def test_check_reports_in_json(tmp_path):
    done = run("dtdl", "check", "--json", saved(tmp_path / "all.json", [OVEN, BASE]))
    assert json.loads(done.stdout) == {"valid": True, "interfaces": 2, "faults": []}
    done = run("dtdl", "check", "--json", oven := saved(tmp_path / "oven.json", OVEN))
    report, problem = json.loads(done.stdout), json.loads(done.stderr)
    assert (done.returncode, report["valid"], problem["kind"]) == (1, False, "invalid")
    assert report["faults"][0]["file"] == str(oven) and len(problem["failures"]) == len(report["faults"])
    done = run("dtdl", "check", "--json", tmp_path / "absent.json")
    assert done.returncode == 2 and "absent.json" in json.loads(done.stderr)["detail"]
    done = run("dtdl", "to-nodeset", "--json", tmp_path / "all.json")
    assert any("Historized" in json.loads(line)["warning"] for line in done.stderr.splitlines())


def test_a_model_becomes_a_nodeset_and_comes_back(tmp_path, reference):
    nodeset, warnings = converted(tmp_path, "to-nodeset", saved(tmp_path / "in.json", [OVEN, BASE]))
    assert "__heat;1: not expressed: Historized" in warnings

    async def look(server, ns):
        async def at(*names):
            return await server.nodes.objects.get_child(
                [f"{ns}:{own}" for own in ("$models", "Oven", *names)]
            )

        unit = await (await at("Contents", "Telemetries", "heat", "Value")).get_child("0:EngineeringUnits")
        arguments = await (await at("Contents", "Commands", "bake", "Command")).get_child("0:InputArguments")
        zone = server.get_node(await (await at("Contents", "Properties", "zone")).read_data_type())
        return (
            (await unit.read_value()).DisplayName.Text,
            [(own.Name, own.DataType) for own in await arguments.read_value()],
            [own.Name for own in (await zone.read_data_type_definition()).Fields],
            await (await at("Contents", "Relationships", "next", "MaxMultiplicity")).read_value(),
            await (await at("Extends", "Base", "ModelId")).read_value(),
        )

    assert imported(nodeset, look)[1] == (
        "K",
        [("minutes", ua.NodeId(6))],
        ["low", "high"],
        70000,
        dtmi("Base"),
    )
    back, _ = converted(tmp_path, "from-nodeset", nodeset)
    assert reference.parse(back).get("interfaces") == 2
    oven, base = json.loads(back.read_text())
    expected = json.loads(json.dumps(OVEN["contents"]).replace(', "Historized"', ""))
    assert {own["name"]: own for own in oven["contents"]} == {own["name"]: own for own in expected}
    assert (oven["extends"], base["displayName"]) == (OVEN["extends"], BASE["displayName"])


def device_models():
    """As one model, without the later versions that define an earlier one's identifiers again."""
    definitions, models = {}, {}
    for case in corpus("devices"):
        own = {json.dumps(document): document for document in case["documents"]}
        ids = {dtmi: text for text in own for dtmi in re.findall(r'"@id": "([^"]+)"', text)}
        if all(definitions.get(dtmi, text) == text for dtmi, text in ids.items()):
            definitions, models = definitions | ids, models | own
    return list(models.values())


@needs_corpora
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", ["RealEstateCore", "devices"])
def test_real_models_import_into_asyncua(tmp_path, name):
    documents = (
        device_models()
        if name == "devices"
        else max(corpus("ontologies"), key=lambda own: own["interfaces"])["documents"]
    )
    nodeset, _ = converted(tmp_path, "to-nodeset", saved(tmp_path / "in.json", documents))

    async def count(server, ns):
        return len(await (await server.nodes.objects.get_child(f"{ns}:$models")).get_children())

    nodes, interfaces = imported(nodeset, count)
    assert nodes == nodeset.read_text().count(" BrowseName=") and interfaces >= len(documents) > 500


@needs_corpora
@pytest.mark.parametrize("version", [3, 4])
def test_companion_models_become_dtdl_that_the_reference_parser_takes(tmp_path, reference, version):
    files = []
    for name in ("Di", "Machinery", "Machinery.Examples", "Robotics"):
        files.append(tmp_path / f"{name}.xml")
        files[-1].write_bytes(
            gzip.decompress((CORPORA / "nodesets" / f"Opc.Ua.{name}.NodeSet2.xml.gz").read_bytes())
        )
    result, warnings = converted(tmp_path, "from-nodeset", *files, "--dtdl-version", version)
    models = {
        own["@id"].removeprefix("dtmi:org:opcfoundation:UA:"): own for own in json.loads(result.read_text())
    }
    assert (
        reference.parse(result).get("interfaces")
        == len(models)
        >= sum(own.read_text().count("<UAObjectType ") for own in files)
    )
    axis = {own["name"]: own for own in models["Robotics:AxisType;1"]["contents"]}
    assert (
        "ROTARY" in json.dumps(axis["MotionProfile"]["schema"])
        and "FiniteStateMachineType is not expressed" in warnings
    )
    lock = {own["name"]: own for own in models["DI:LockingServicesType;1"]["contents"]}
    assert (lock["InitLock"]["request"]["schema"], lock["RemainingLockTime"]["schema"]) == (
        "string",
        "double",
    )
    alone, warnings = converted(tmp_path, "from-nodeset", files[-1])
    assert "interfaces" in reference.parse(alone) and "UA/DI/ is in none of the files" in warnings


def test_a_live_server_becomes_dtdl_that_a_session_can_hold(tmp_path, hub, plant, reference):
    result, _ = converted(tmp_path, "from-live", plant.url, "/2/Pump", "--data-dir", tmp_path)
    assert "interfaces" in reference.parse(result) and '"Command"' in result.read_text()
    generated = hub.read(f"/sessions/{hub.session(plant, id='mill').id}/dtdl")
    assert generated.pop("warnings") and "interfaces" in reference.parse(saved(result, generated["models"]))
    assert (
        hub.session({"protocol": "dtdl"} | generated).read("/mill:2.Pump/Speed/$browse")["dataType"]
        == "Double"
    )

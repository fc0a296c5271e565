"""Both roles against the stand-in for Azure, which Microsoft's client fills and checks."""

import json

import pytest
from azure.core import MatchConditions
from azure.core.exceptions import HttpResponseError

from harness.dtdl import SECRET, Azure, Reference, content, dtmi, interface, setting, twin
from harness.process import eventually

MOTOR = interface("Motor", setting("hours", "long"))
PUMP = interface(
    "Pump",
    setting("speed", "double"),
    content("Telemetry", "heat", "double"),
    content("Component", "motor", dtmi("Motor")),
    content("Relationship", "feeds"),
)
KEY = "0123456789abcdefghijklmnop"


def pump(name, **values):
    return twin(name, "Pump", motor={"$metadata": {}}, **values)


def link(target):
    return {"$targetId": target, "$relationshipName": "feeds"}


@pytest.fixture
def azure():
    with Azure() as started:
        started.create_models([MOTOR, PUMP, interface("Spare")])
        for number in range(1, 6):
            started.upsert_digital_twin(f"p{number}", pump(f"p{number}", speed=number))
        for target in ("p2", "p3", "p4"):
            started.upsert_relationship("p1", f"to {target}", link(target))
        yield started


def targets(session, source):
    references = session.read(f"/{source}/feeds")["references"]
    return [own["browseName"] for own in references if own["type"] == "DTDLHasTarget"]


def test_microsofts_client_passes_against_the_stand_in(azure):
    assert (
        len(list(azure.list_models(include_model_definition=True)))
        == len(list(azure.list_relationships("p1")))
        == 3
    )
    assert len(list(azure.query_twins("SELECT * FROM DIGITALTWINS"))) == 5
    tag = azure.twin("p1")["$etag"]
    azure.ask("quirks", {"throttle": 1})
    azure.set("p1", "motor/hours", 2**53 + 1)
    assert azure.twin("p1")["motor"]["hours"] == 2**53 + 1
    azure.publish_telemetry("p1", {"heat": 1})
    for refused, status in (
        (
            lambda: azure.update_digital_twin(
                "p1", [], etag=tag, match_condition=MatchConditions.IfNotModified
            ),
            412,
        ),
        (
            lambda: azure.update_digital_twin("p2", [{"op": "replace", "path": "/motor/hours", "value": 1}]),
            400,
        ),
        (lambda: azure.set("p1", "speed", "fast"), 400),
        (lambda: azure.delete_digital_twin("p2"), 400),
    ):
        with pytest.raises(HttpResponseError) as refusal:
            refused()
        assert refusal.value.status_code == status


def test_changes_on_either_side_reach_the_other_once(hub, azure):
    rest = hub.session(azure)
    assert SECRET not in json.dumps(rest.show())
    assert len(rest.read("/")["references"]) == 5 and targets(rest, "p1") == ["p2", "p3", "p4"]
    with rest.watch("/p1/speed") as changes:
        assert changes.next()["value"] == 1
        azure.set("p1", "speed", 2.5)
        assert changes.next()["value"] == 2.5
        azure.ask("lag")
        rest.write("/p1/speed", 3)
        rest.write("/p1/motor/hours", "9007199254740993")
        azure.ask("quirks", {"stale": None})
        azure.set("p1", "speed", 4)
        assert [changes.next()["value"], changes.next()["value"]] == [3, 4]
    assert azure.twin("p1")["motor"]["hours"] == 2**53 + 1
    assert [own["status"] for own in azure.from_hub("PATCH")] == [204, 204]

    rest.put("/new%2F1", value=twin("new/1", "Pump", speed=9)).expect(201)
    rest.put("/p5/feeds/Links/x", value={"$targetId": "p1"}).expect(201)
    rest.delete("/p1/feeds/Links/to%20p2").expect(204)
    rest.delete("/p2").expect(204)
    assert [own["$targetId"] for own in azure.query_twins("SELECT * FROM RELATIONSHIPS")] == [
        "p3",
        "p4",
        "p1",
    ]
    assert not azure.twin("p2") and len(list(azure.query_twins("SELECT * FROM DIGITALTWINS"))) == 5
    azure.create_models([interface("Valve", setting("open", "boolean"))])
    azure.upsert_digital_twin("v", twin("v", "Valve", open=True))
    azure.upsert_relationship("p3", "x", link("v"))
    assert rest.value("/v/open") is True
    eventually(lambda: targets(rest, "p3") == ["v"])


def test_a_write_does_not_hide_anothers_change_and_honours_a_tag(hub, azure):
    rest = hub.session(azure.settings(pollInterval="1h"))
    tag = rest.get("/p1/$twin").headers["ETag"]
    with rest.watch("/p1/motor/hours") as changes:
        changes.next()
        azure.set("p1", "motor/hours", 7)
        rest.post("/p1/speed", "5", headers={"If-Match": tag}).expect(412)
        rest.write("/p1/speed", 6)
        assert changes.next()["value"] == "7"


def test_tokens_are_renewed_and_throttling_is_waited_out(hub, azure):
    azure.ask("quirks", {"lifetime": 2})
    rest = hub.session(azure)
    asked = []
    eventually(
        lambda: (
            asked.extend(own for own in azure.from_hub("POST") if "token" in own["path"]) or len(asked) > 1
        )
    )
    azure.ask("quirks", {"lifetime": 3600, "throttle": 1})
    azure.ask("revoke")
    rest.write("/p1/speed", 8)
    refused, *_, done = [own for own in azure.from_hub("PATCH") if own["status"] != 401]
    assert (refused["status"], done["status"]) == (429, 204) and done["time"] - refused["time"] >= 1
    azure.ask("quirks", {"mute": 1})
    rest.post("/p1/speed", "9").expect(504, "may or may not")
    assert len(azure.from_hub("PATCH")) == 1
    told = hub.session(azure.settings(clientSecret="hunter2"), state="down").show()["lastError"]
    assert "invalid_client" in told and "AADSTS7000215" in told and "hunter2" not in told + hub.process.log()


def test_events_in_either_envelope_bring_changes_and_telemetry(hub, azure):
    rest, hook = hub.session(azure.settings(pollInterval="1h", webhookKey=KEY)), f"/callbacks/{KEY}"
    handshake = hub.post(
        hook,
        value=[{"data": {"validationCode": "c0de"}}],
        headers={"aeg-event-type": "SubscriptionValidation"},
    )
    assert handshake.expect(200).json == {"validationResponse": "c0de"}
    handshake = hub.send("OPTIONS", hook, headers={"WebHook-Request-Origin": "grid.example"})
    assert handshake.expect(200).headers["WebHook-Allowed-Origin"] == "grid.example"
    hub.restart()
    rest.reach("connected")

    def signal(message, value):
        return {"id": message, "type": "microsoft.iot.telemetry", "subject": "p1", "data": {"heat": value}}

    with rest.watch("/p1/speed") as speed, rest.watch("/p1/heat") as heat:
        speed.next(), heat.next()
        azure.set("p1", "speed", 50)
        outdated = {"data": {"patch": [{"op": "replace", "path": "/speed", "value": 49}]}}
        hub.post(
            hook,
            value=[
                {
                    "id": "1",
                    "eventType": "Microsoft.DigitalTwins.Twin.Update",
                    "subject": "p1",
                    "data": outdated,
                }
            ],
        ).expect(200)
        assert speed.next()["value"] == 50
        rest.write("/p1/heat", 20)
        [sent] = [own for own in azure.from_hub("POST") if own["path"].endswith("telemetry")]
        assert json.loads(sent["body"]) == {"heat": 20}
        for event in (signal(sent["message"], 20), signal("a", 21), signal("a", 21), signal("b", 22)):
            hub.post(hook, value=event, content_type="application/cloudevents+json").expect(200)
        assert [heat.next()["value"] for _ in range(3)] == [20, 21, 22]
    azure.upsert_relationship("p5", "x", link("p1"))
    hub.post(
        hook,
        value={
            "id": "2",
            "type": "Microsoft.DigitalTwins.Relationship.Create",
            "subject": "p5/relationships/x",
        },
    ).expect(200)
    eventually(lambda: targets(rest, "p5") == ["p1"])


def test_a_bound_property_follows_both_ways_and_a_lost_answer_causes_no_echo(hub, azure, plant):
    plant.ask("put", "Speed", [10.0])
    bind = [{"twin": "p1", "name": "speed", "session": hub.session(plant).id, "path": "/2/Speed"}]
    hub.session(azure.settings(bind=bind))
    eventually(lambda: azure.twin("p1")["speed"] == 10)
    azure.ask("quirks", {"mute": 3})
    for value in (11.0, 12.0, 13.0):
        plant.ask("put", "Speed", [value])
        eventually(lambda: azure.twin("p1")["speed"] == value)  # noqa: B023
    azure.set("p1", "speed", 14)
    assert eventually(plant.writes) == [("Speed", "14.0")]
    plant.ask("put", "Speed", [15.0])
    eventually(lambda: azure.twin("p1")["speed"] == 15)
    assert plant.writes() == []


def test_the_face_makes_twins_and_keeps_them_current_within_the_limits(hub, azure, plant, tmp_path):
    plant.ask("put", "Speed", [1.0])
    azure.ask("journal")
    session, name = hub.session(plant, azure.settings(publish=["/2/Line1"]), id="mill"), "mill:2.Pump"
    eventually(
        lambda: azure.twin(name).get("Serial_status") == azure.twin(name).get("Speed_status") == "Good"
    )
    assert name in [own["$targetId"] for own in azure.list_relationships("mill:2.Line1")]
    eventually(lambda: "generating DTDL" in " ".join(session.show().get("warnings", [])))
    (tmp_path / "all.json").write_text(
        json.dumps([own.model for own in azure.list_models(include_model_definition=True)])
    )
    with Reference() as reference:
        assert reference.parse(tmp_path / "all.json").get("interfaces", 0) > 3

    for value in range(2, 200):
        plant.ask("put", "Speed", [float(value)])
    eventually(lambda: azure.twin(name)["Speed"] == 199)
    patches = [own for own in azure.from_hub("PATCH") if own["path"].endswith(name)]
    assert {own["status"] for own in patches} == {204} and plant.writes() == []

    azure.set(name, "Serial", "forged")
    eventually(lambda: azure.twin(name)["Serial"] == "P-1")
    hub.process.child.terminate()
    hub.process.child.wait(60)
    assert azure.twin(name)["Speed_status"] == "BadNoCommunication"
    azure.set(name, "Speed", 1000)
    hub.start()
    eventually(lambda: (own := azure.twin(name))["Speed"] == 199 and own["Speed_status"] == "Good")
    assert plant.writes() == []

    again = {"consumer": azure.settings(publish=["/2/Pump"], prefix="mill"), "provider": plant.settings()}
    hub.post("/sessions", value=again).expect(409, "prefix")
    session.end()
    assert [own["$dtId"] for own in azure.query_twins("SELECT * FROM DIGITALTWINS")] == [
        f"p{own}" for own in range(1, 6)
    ]

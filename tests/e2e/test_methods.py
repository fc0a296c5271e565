"""Methods, history, events and alarms."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from aiocoap import CHANGED, POST

from harness.coap import ask
from harness.opcua import Plant, with_client

SEEN = "Int32=3 Float=0.5 Float[]=[2.0]"


@pytest.mark.parametrize(
    "call",
    [
        {"object": "/2/Pump", "arguments": [3, 0.5, [2]]},
        {"object": "ns=2;s=Pump", "arguments": {"curve": [2], "gain": "0.5", "steps": 3.0}},
        {"arguments": [3, 0.5, [2]]},
    ],
)
def test_lesson_15_arguments_take_their_declared_types_and_ranks(hub, rest, plant, call):
    assert rest.post("/2/Tune", value={"call": call}).expect(200).json == {"outputs": [SEEN, "6"]}
    answer = ask(
        POST, f"{hub.session(plant, 'coap').url}/Objects/Line1/Pump/Tune", json.dumps({"call": call})
    )
    assert (answer.code, json.loads(answer.payload)["outputs"][0]) == (CHANGED, SEEN)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([3, 0.5], "curve is missing"),
        ([3, 0.5, [2], 1], "4 arguments"),
        ([3.5, 0.5, [2]], "argument steps"),
        ([3, "high", [2]], "argument gain"),
        ([3, 0.5, 2], "argument curve"),
        ({"steps": 3, "gain": 1, "curve": [], "speed": 1}, "speed"),
        (None, "steps is missing"),
        (3, "an array or an object"),
    ],
)
def test_lesson_15_a_wrong_count_or_type_is_refused_by_name(rest, arguments, cause):
    rest.post("/2/Tune", value={"call": {"arguments": arguments}}).expect(400, cause)


def test_a_method_describes_itself_and_its_refusal_comes_through(rest):
    inputs = [(each["name"], each["dataType"], each["valueRank"]) for each in rest.read("/2/Tune")["inputs"]]
    assert inputs == [("steps", "Int32", -1), ("gain", "Float", -1), ("curve", "Float", 1)]
    rest.post("/2/Jam", value={"call": {}}).expect(409, "BadInvalidState")
    rest.post("/2/Speed", value={"call": {}}).expect(400, "not a method")
    rest.post("/2/Absent", value={"call": {}}).expect(404)


def test_a_method_that_has_run_is_answered_even_if_its_media_type_is_not_to_be_had(rest):
    with ThreadPoolExecutor() as pool:
        answers = pool.map(
            lambda _: rest.post("/2/Count", value={"call": {"arguments": [0]}}, accept="image/png"), range(5)
        )
        assert max(answer.expect(200).json["outputs"][0] for answer in answers) == 5


def history(rest, link):
    pages = []
    while link:
        page = rest.read(link)
        pages.append([reading["value"] for reading in page["values"]])
        link = page.get("next")
    return pages


def test_history_is_paged_without_loss_even_among_equal_times(rest, plant):
    plant.ask("record", "Double", [0, 1, 2, 2, 2, 2, 2, 3, 4, 5])
    whole = "/2/Double/13?from=2026-01-01T00:00:00Z&to=2026-01-01T01:00:05+01:00"
    assert history(rest, whole) == [list(range(10))]
    assert history(rest, whole + "&limit=3") == [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9]]
    assert history(rest, "/2/Double/13?from=2026-01-01T00:00:03Z") == [[7, 8, 9]]
    assert history(rest, "/2/Double/13?to=2026-01-01T00:00:01Z") == [[0, 1]]
    assert history(rest, "/2/Double/13?from=2026-02-01T00:00:00Z") == [[]]
    assert rest.read(whole)["values"][1]["sourceTimestamp"] == "2026-01-01T00:00:01Z"
    rest.get("/2/Double/13?from=yesterday").expect(400, "from", "yesterday")
    rest.get("/2/Double/13?limit=3").expect(400, "from, to or both")


def test_history_from_node_opcua_in_both_directions(hub, factory):
    start = datetime.now(UTC).replace(microsecond=0) + timedelta(days=1)
    times = [(start + timedelta(seconds=number)).isoformat() for number in range(25)]
    for number, time in enumerate(times):
        factory.ask("put", "Speed", number, time)
    rest = hub.session(factory)
    assert sum(history(rest, f"/2/Speed/13?from={times[0]}&to={times[-1]}&limit=7"), []) == list(range(25))
    assert (
        sum(history(rest, f"/2/Speed/13?from={times[-1]}&to={times[0]}&limit=7"), []) == list(range(25))[::-1]
    )
    assert "history" in rest.read("/2/Speed")["access"] and factory.census()["points"] == 0
    assert rest.get(f"/2/Heat/13?from={times[0]}").status in (403, 405)


def test_events_are_named_fields_and_can_be_sifted(rest, plant):
    with (
        rest.watch("/0/2253/events") as everything,
        rest.watch("/0/2253/12?severity=500&fields=ReceiveTime") as severe,
    ):
        plant.ask("raise_event", "Door opened", 100)
        plant.ask("raise_event", "Fire", 900)
        event = everything.next()["event"]
        assert {
            "eventType": "BaseEventType",
            "message": "Door opened",
            "severity": 100,
            "source": "/0/2253",
        }.items() <= event.items()
        event = severe.next()["event"]
        assert event["message"] == "Fire" and event["ReceiveTime"].endswith("Z")
    rest.get("/0/2253/events").expect(406, "text/event-stream")


def test_an_alarm_is_raised_found_by_latecomers_and_acknowledged(hub, factory):
    rest, alarms = hub.session(factory), "/2/Cell/events?type=AlarmConditionType"
    with rest.watch(alarms) as first:
        factory.ask("put", "Level", 90)
        raised = first.until(lambda change: change["event"].get("active"))["event"]
        assert (raised["condition"], raised["source"], raised["acked"]) == ("/2/Overfill", "/2/Tank", False)
        assert raised["eventType"] == "ExclusiveLimitAlarmType"
        # One shares the first watcher's item; the other needs the server to repeat its alarms.
        with rest.watch(alarms) as sharing, rest.watch("/0/2253/events?type=/0/2915") as separate:
            assert (
                sharing.next()["event"] == raised and separate.next()["event"]["eventId"] == raised["eventId"]
            )

        rest.post(raised["condition"], value={"acknowledge": {"eventId": "AAAA"}}).expect(
            404, "BadEventIdUnknown"
        )
        assert not factory.ask("alarm")["acked"]
        rest.post(
            raised["condition"], value={"acknowledge": {"eventId": raised["eventId"], "comment": "Seen"}}
        ).expect(204)
        assert factory.ask("alarm") == {"acked": True, "comment": "Seen"}
        acknowledged = first.next()["event"]
        assert (acknowledged["acked"], acknowledged["comment"]) == (True, "Seen")
        rest.post(raised["condition"], value={"confirm": {"eventId": acknowledged["eventId"]}}).expect(204)
        first.until(lambda change: change["event"]["confirmed"])


def test_arguments_that_share_a_name_go_by_position_only(hub):
    async def rename(client):
        inputs = await client.get_node("ns=2;s=Tune").get_child("0:InputArguments")
        arguments = await inputs.read_value()
        arguments[1].Name = "steps"
        await inputs.write_value(arguments)

    with Plant(admin=True) as plant:
        with_client(plant.url, rename)
        session = hub.session(plant)
        session.post("/2/Tune", value={"call": {"arguments": {"steps": 3, "curve": [2]}}}).expect(
            400, "as an array"
        )
        assert (
            session.post("/2/Tune", value={"call": {"arguments": [3, 0.5, [2]]}}).json["outputs"][0] == SEEN
        )

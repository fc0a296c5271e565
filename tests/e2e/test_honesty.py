"""Answers that would mislead if they were any simpler."""

import json
import time

from harness.hub import Hub

SENML = "application/senml+json"


def test_a_pack_too_long_for_the_deadline_leaves_the_newest_reading_and_lists_the_rest(tmp_path, plant):
    with Hub(tmp_path, REQUEST_TIMEOUT="4s") as hub:
        rest = hub.session(plant)
        plant.quirks(writeDelay=0.4)
        pack = [{"n": "vibration_max", "v": number, "t": number - 100} for number in range(100)]
        problem = rest.post("/2/Bearing", value=pack).expect(502, "records were written").json
    written = {int(float(value)) for _, value in plant.writes()}
    assert {failure["index"] for failure in problem["failures"]} == set(range(100)) - written
    assert plant.value("Bearing.vibration_max") == 99


def test_a_unit_that_senml_has_no_name_for_is_still_compared(rest, plant):
    rest.post("/2/Bearing", value=[{"n": "temperature", "u": "°F", "v": 212}]).expect(400, "not rescaled")
    assert plant.writes() == []


def test_a_clamped_write_says_so(rest, plant):
    plant.quirks(clamp=True)
    assert rest.post("/2/Double/13", value=1).expect(200).json == {"status": "GoodClamped"}
    assert rest.post("/2/Bearing", value=[{"n": "rotation", "v": 1}]).json == {"status": "GoodClamped"}


def test_history_runs_forwards_when_the_servers_clock_is_ahead(rest, plant):
    century = 100 * 366 * 86400
    plant.ask("record", "Double", [0, century, century + 1])
    assert [past["value"] for past in rest.read("/2/Double/13?from=2100-01-01T00:00:00Z")["values"]] == [1, 2]


def test_a_time_from_an_unset_clock_does_not_look_fresh_in_senml(rest, plant):
    plant.ask("put_at", "Speed", 1.0, "1970-01-01T00:05:00Z")
    [record] = rest.get("/2/Speed/13", accept=SENML).json
    assert abs(time.time() + record["t"] - 300) < 120


def test_an_object_is_not_watched_as_nameless_values(rest):
    with rest.watch("/2/Pump?accept=text/plain") as events:
        name, data = events.raw()
        assert (name, json.loads(data)["status"]) == ("end", 406)


def test_a_batchs_answers_are_bounded(rest):
    rest.write("/2/String/13", "x" * 500_000)
    results = rest.post("/$batch", value={"read": ["/2/String/13"] * 80}).json["results"]
    assert {result.get("error", {}).get("kind") for result in results} == {None, "tooLarge"}

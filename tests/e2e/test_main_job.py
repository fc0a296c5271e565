"""The wheel loader: a CoAP sensor's SenML reaches an OPC UA server, and a REST client reads it back."""

import json

import cbor2
import pytest
from aiocoap import CHANGED, POST

from harness.coap import ask, libcoap

# As published, this payload lacks two commas.
FIGURE_11 = """{
"e":[
{"n":"rotation", "v":1, "u":"count"},
{"n":"temperature", "v":60, "u":"Cel"},
{"n":"vibration_max", "v":4, "u":"m/s2"}
{"n":"vibration_min", "v":0, "u":"m/s2"}
{"n":"vibration_rms", "v":3, "u":"m/s2"}
],
"bn":"urn:dev:mac:0024befffe804ff1"
}"""
SENML = "application/senml+json"


def test_a_sensor_posts_a_pack_and_a_rest_client_finds_and_reads_it(hub, plant):
    sensor, rest = hub.session(plant, "coap"), hub.session(plant)
    assert sensor.url == f"coap://127.0.0.1:{hub.coap_port}/s/{sensor.id}"

    assert libcoap("-m", "post", "-t", 50, "-e", FIGURE_11, f"{sensor.url}/2/wheelsensordata0x/13/") == (
        "",
        "",
    )
    assert plant.value("wheelsensordata0x") == FIGURE_11

    [found] = [each for each in rest.read("/")["references"] if each["browseName"] == "wheelsensordata0x"]
    assert rest.value(found["path"] + "/value") == FIGURE_11


def test_a_device_keeps_its_own_paths_on_a_dedicated_port(hub, plant):
    sensor = hub.session(plant, {"protocol": "coap", "listen": "127.0.0.1:0"})
    assert ask(POST, f"{sensor.url}/2/wheelsensordata0x/13/", "whole", content_format=0).code == CHANGED
    assert plant.value("wheelsensordata0x") == "whole"


@pytest.mark.parametrize(
    ("content_format", "rotation", "pack"),
    [
        (110, 1, '[{"bn":"urn:dev:1:","n":"rotation","v":1},{"n":"temperature","u":"Cel","v":1.5}]'),
        (112, 2, cbor2.dumps([{-2: "urn:dev:1:", 0: "rotation", 2: 2}, {0: "temperature", 2: 2.5}])),
        (
            310,
            3,
            '<sensml xmlns="urn:ietf:params:xml:ns:senml"><senml n="rotation" v="3"/><senml n="temperature" v="3.5"/></sensml>',
        ),
        (
            50,
            4,
            '{"e":[{"n":"rotation","v":4},{"n":"temperature","v":4.5}],"bn":"urn:dev:mac:0024befffe804ff1"}',
        ),
        (None, 5, '[{"bv":5,"n":"rotation","v":0},{"n":"temperature","v":0.5}]'),
    ],
)
def test_a_pack_sent_to_an_object_fans_out_in_one_write(hub, plant, content_format, rotation, pack):
    sensor = hub.session(plant, "coap")
    assert ask(POST, f"{sensor.url}/2/Bearing", pack, content_format=content_format).code == CHANGED
    assert len(plant.journal("Write")) == 1
    assert (plant.value("Bearing.rotation"), plant.value("Bearing.temperature")) == (rotation, rotation + 0.5)


def test_a_record_is_matched_with_its_base_name_too(rest, plant):
    rest.post("/2/Bearing", value=[{"bn": "urn:dev:7:", "n": "load", "v": 9}], content_type=SENML).expect(204)
    assert plant.value("Bearing.urn:dev:7:load") == 9


def test_a_sum_with_no_value_is_written(rest, plant):
    pack = [{"n": "vibration_max", "v": 0.5}, {"n": "rotation", "s": 8125}]
    rest.post("/2/Bearing", value=pack, content_type=SENML).expect(204)
    assert (plant.value("Bearing.vibration_max"), plant.value("Bearing.rotation")) == (0.5, 8125)


def test_several_readings_of_one_variable_are_all_written_oldest_first(rest, plant):
    pack = [{"bt": 1.7e9, "n": "vibration_rms", "t": time, "v": time} for time in (2, 3, 1)]
    rest.post("/2/Bearing", value=pack, content_type=SENML).expect(204)
    assert plant.writes() == [("Bearing.vibration_rms", text) for text in ("1.0", "2.0", "3.0")]
    assert plant.value("Bearing.vibration_rms") == 3


@pytest.mark.parametrize(
    ("record", "status", "cause"),
    [
        ({"n": "pressure", "v": 1}, 404, "pressure"),
        ({"n": "rotation", "v": -1}, 400, "UInt32"),
        ({"n": "rotation", "vs": "many"}, 400, "rotation"),
        ({"n": "rotation", "v": 1, "s": 5}, 404, "rotation_sum"),
        ({"n": "temperature", "u": "W", "v": 300}, 400, "not rescaled"),
        ({"n": "temperature", "u": "°Ré", "v": 30}, 400, "unknown unit"),
        ({"n": "temperature", "u": "K", "v": 300}, 400, "not rescaled"),
        ({"bn": "other:", "n": "vibration_max", "v": 2}, 400, "same variable"),
    ],
)
def test_one_bad_record_refuses_the_pack_before_anything_is_written(rest, plant, record, status, cause):
    pack = [{"n": "vibration_max", "v": 77}, record]
    rest.post("/2/Bearing", value=pack, content_type=SENML).expect(
        status, "record 1", cause, "nothing was written"
    )
    assert plant.writes() == []


def test_a_malformed_pack_cannot_fan_out(rest, plant):
    rest.post("/2/Bearing", FIGURE_11, content_type="application/json").expect(
        400, "malformed JSON", "line 6"
    )
    assert plant.writes() == []


def test_a_write_that_fails_in_part_names_the_records(hub, rest, plant):
    pack = [{"n": "vibration_min", "v": 8}, {"n": "locked", "v": 8}]
    problem = rest.post("/2/Bearing", value=pack, content_type=SENML).expect(403, "1 of 2", "locked").json
    assert [(each["index"], each["name"], each["nativeStatus"]) for each in problem["failures"]] == [
        (1, "locked", "BadUserAccessDenied")
    ]
    assert (plant.value("Bearing.vibration_min"), plant.value("Bearing.locked")) == (8, 0)

    _, error = libcoap(
        "-m", "post", "-t", 110, "-e", json.dumps(pack), f"{hub.session(plant, 'coap').url}/2/Bearing"
    )
    assert error.startswith("4.03") and "locked" in error


def test_a_pack_in_cbor_is_stored_whole_as_its_json_text(hub, plant):
    url = f"{hub.session(plant, 'coap').url}/2/wheelsensordata0x/13"
    assert ask(POST, url, cbor2.dumps([{0: "t", 2: 1.5}]), content_format=112).code == CHANGED
    assert json.loads(plant.value("wheelsensordata0x")) == [{"n": "t", "v": 1.5}]


def test_lesson_4_a_value_is_written_alone_unless_the_target_asks_for_its_time(hub, rest, plant):
    pack = [{"n": "vibration_max", "v": 5, "t": 1767225600.5}]
    timed = hub.session(plant.settings(writeTimestamps=True))
    timed.post("/2/Bearing", value=pack, content_type=SENML).expect(204)
    assert (
        plant.data_value("Bearing.vibration_max").SourceTimestamp.isoformat()
        == "2026-01-01T00:00:00.500000+00:00"
    )

    plant.quirks(refuseTimestamps=True)
    timed.post("/2/Bearing/", value=pack, content_type=SENML).expect(403, "BadWriteNotSupported")
    rest.post("/2/Bearing", value=[pack[0] | {"v": 6}], content_type=SENML).expect(204)
    assert plant.value("Bearing.vibration_max") == 6

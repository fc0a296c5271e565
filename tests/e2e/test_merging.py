"""Waiting reads and writes share service calls, without any of them being the worse for it."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiocoap import CHANGED, NON, POST

from harness.coap import Socket
from harness.hub import Hub
from harness.opcua import Plant, with_client
from harness.process import eventually

PLANT = {"many": 250, "limit": 100, "latin1": True}


def together(work, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(work, items))


def held(plant, numbers):
    async def read(client):
        return [await client.get_node(f"ns=2;s=v{number}").read_value() for number in numbers]

    return with_client(plant.url, read)


def test_waiting_reads_and_writes_are_merged(rest, plant):
    numbers = range(64)
    plant.quirks(readDelay=0.15, writeDelay=0.15)
    together(lambda number: rest.write(f"/2/v{number}/13", number + 0.5), numbers)
    assert len(plant.journal("Write")) < 32
    assert together(lambda number: rest.value(f"/2/v{number}/13"), numbers) == [
        number + 0.5 for number in numbers
    ]
    assert len(plant.journal("Read")) < 32
    plant.quirks()
    assert held(plant, numbers) == [number + 0.5 for number in numbers]


def test_lesson_6_250_nodes_are_split_to_the_limit_and_answered_in_order(rest, plant):
    numbers = list(range(250))[::-1]
    writes = [{"path": f"/2/v{number}/13", "value": -number} for number in numbers]
    results = rest.post("/$batch", value={"write": writes}).expect(200).json["results"]
    assert results == [{"path": write["path"], "status": "Good"} for write in writes]
    results = (
        rest.post("/$batch", value={"read": [write["path"] for write in writes]}).expect(200).json["results"]
    )
    assert [result["value"] for result in results] == [-number for number in numbers]
    rest.post("/2/Many", value=[{"n": f"v{number}", "v": number} for number in numbers]).expect(204)
    with rest.watch("/2/Many") as changes:
        assert sorted(changes.next()["value"] for _ in numbers) == sorted(numbers)

    journal = plant.ask("journal")
    assert not [entry for entry in journal if entry["service"] == "TooMany"]
    assert [len(entry["items"]) for entry in journal if entry["service"] == "Write"][-3:] == [100, 100, 50]
    assert held(plant, numbers) == numbers


def test_a_limit_that_the_server_does_not_state_is_found_by_halving(hub):
    with Plant(many=50, limit=8, statedLimit=0) as plant:
        hub.session(plant).post(
            "/2/Many", value=[{"n": f"v{number}", "v": 1} for number in range(50)]
        ).expect(204)
        assert held(plant, range(50)) == [1] * 50


def test_a_read_is_never_answered_from_a_call_sent_before_it_arrived(rest, plant):
    plant.ask("put", "Speed", [1.0])
    plant.quirks(readDelay=1)
    with ThreadPoolExecutor() as pool:
        early = pool.submit(rest.value, "/2/Speed/13")
        eventually(lambda: plant.journal("Read"))
        plant.ask("put", "Speed", [2.0])
        assert (rest.value("/2/Speed/13"), early.result()) == (2, 1)


@pytest.mark.parametrize("path", ["/2/Speed/13", "/Objects/Line1/Pump/Speed/value"])
def test_writes_to_one_node_keep_their_order_and_none_is_dropped(hub, plant, path):
    with Socket(hub.session(plant, "coap").url) as sensor:
        for number in range(100):
            sensor.send(sensor.build(POST, path, str(number).encode(), kind=NON))
        assert [sensor.receive().code for _ in range(100)] == [CHANGED] * 100
    assert plant.writes() == [("Speed", f"{number}.0") for number in range(100)]
    assert plant.value("Speed") == 99


def test_one_bad_node_fails_only_its_own_request(rest, plant):
    reads = ["/2/v1/13", "/2/Absent/13", "/2/Latin1/13", "/2/v2/13", "/2/Speed/99"]
    results = rest.get("/$batch?" + "&".join(f"path={path}" for path in reads)).expect(200).json["results"]
    statuses = ["Good", "BadNodeIdUnknown", "BadDecodingError", "Good", "BadAttributeIdInvalid"]
    assert [(result["path"], result["status"]) for result in results] == list(
        zip(reads, statuses, strict=True)
    )
    assert "UTF-8" in results[2]["error"]["detail"]

    writes = [{"path": f"/2/{name}/13", "value": 5} for name in ("v1", "Bearing.locked", "Running", "v2")]
    results = rest.post("/$batch", value={"write": writes}).json["results"]
    assert [result["status"] for result in results] == [
        "Good",
        "BadUserAccessDenied",
        "BadTypeMismatch",
        "Good",
    ]
    assert plant.journal("CreateSession") == [{"service": "CreateSession"}]
    assert held(plant, [1, 2]) == [5, 5]
    rest.post("/$batch", json.dumps({"read": [5]})).expect(400, "a batch is")


def test_a_write_whose_outcome_is_unknown_is_reported_so_and_not_repeated(tmp_path, plant):
    with Hub(tmp_path, REQUEST_TIMEOUT="2s") as hub:
        rest = hub.session(plant)
        plant.quirks(faultAfterWrite=True)
        pack = [{"n": "v1", "v": 11}, {"n": "v2", "v": 12}]
        assert rest.post("/2/Many", value=pack).expect(504).json["kind"] == "unconfirmed"
        assert plant.writes() == [("v1", "11.0"), ("v2", "12.0")]

        plant.quirks(writeDelay=5)
        rest.post("/2/v1/13", value=21).expect(504, "may or may not")
        # This one is still behind the first when its time runs out, so it must never be sent.
        rest.post("/2/v1/13", value=22).expect(504)
        plant.quirks()
        eventually(lambda: held(plant, [1]) == [21])
        time.sleep(0.3)
        assert plant.writes() == [("v1", "21.0")]

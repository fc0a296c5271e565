"""The hub has a thread for each core that it is given, and does all its work on one if it must."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from aiocoap import CHANGED, POST

from harness.coap import ask
from harness.hub import Hub
from harness.process import eventually

CORES = sorted(os.sched_getaffinity(0))


@pytest.fixture
def narrow(tmp_path):
    with Hub(tmp_path, prefix=("taskset", "-c", CORES[0])) as started:
        yield started


def own_port(hub, plant):
    return hub.session(plant, {"protocol": "http", "listen": "127.0.0.1:0"})


def test_on_one_core_it_reads_writes_streams_and_restores(narrow, plant, broker):
    rest, sensor = own_port(narrow, plant), narrow.session(plant, "coap", outbox={})
    narrow.session(plant, broker.face(publish=["/2/Int32/13"], retain=True))
    with rest.watch("/2/Double/13") as stream:
        assert ask(POST, f"{sensor.url}/2/Double/13", "7.25").code == CHANGED
        stream.until(lambda change: change["value"] == 7.25)
    narrow.restart()
    rest.reach("connected")
    rest.write("/2/Int32/13", 77)
    assert plant.value("Int32") == 77
    eventually(lambda: broker.retained("plant/data/2/Int32/13")["value"] == 77)


def test_on_one_core_a_slow_write_holds_up_no_request_and_is_finished_at_shutdown(narrow, plant):
    rest = narrow.session(plant)
    plant.quirks(holdWrites=True)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(rest.write, "/2/Double/13", 4.5)
        eventually(plant.writes)
        narrow.get("/readyz").expect(200)
        assert not writing.done()
        narrow.process.child.terminate()
        eventually(lambda: "stopping" in narrow.process.log())
        plant.quirks()
        writing.result()
    assert narrow.process.child.wait(30) == 0 and plant.value("Double") == 4.5


def test_a_session_on_its_own_port_costs_no_thread(hub, plant):
    def threads():
        return len(list(Path(f"/proc/{hub.process.child.pid}/task").iterdir()))

    assert own_port(hub, plant).value("/2/Speed/13") == 21.5
    before = threads()
    for _ in range(40):
        assert own_port(hub, plant).value("/2/Speed/13") == 21.5
    # Threads for the disk come and go.
    assert threads() < before + 20

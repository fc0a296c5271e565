"""One shared connection for each server: opened on demand, repaired, and closed properly."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

from harness.hub import Hub, Session
from harness.opcua import PLANT_URI, Plant
from harness.process import eventually, free_port
from harness.relay import Relay

PLANT = {"maxSessions": 4}


def test_lesson_11_simultaneous_first_requests_share_one_connection(hub, plant):
    def open_and_read(_):
        session = hub.session(plant, state=None)
        assert session.value("/2/Speed/13") == 21.5
        return session

    with ThreadPoolExecutor(200) as pool:
        sessions = list(pool.map(open_and_read, range(200)))
    assert len(plant.journal("CreateSession")) == 1
    for session in sessions[1:]:
        session.end()
    assert plant.census()["sessions"] == 1
    sessions[0].end()
    assert plant.census()["sessions"] == 0 and len(plant.journal("CloseSession")) == 1


def test_lesson_11_reloading_many_times_never_uses_up_the_servers_sessions(hub, plant):
    for _ in range(12):
        session = hub.session(plant)
        assert session.value("/2/Speed/13") == 21.5
        session.end()
    assert len(plant.journal("CloseSession")) == 12

    for number in range(12):
        spec = {"consumer": {"protocol": "http"}, "provider": plant.settings(), "readOnly": number % 2 == 0}
        assert hub.put("/sessions/reloaded", value=spec).json["state"] == "connected"
    assert len(plant.journal("CreateSession")) == 1
    hub.delete("/sessions/reloaded").expect(204)


def test_lesson_11_a_shutdown_finishes_its_writes_and_closes_the_session(hub, plant):
    rest = hub.session(plant)
    plant.quirks(holdWrites=True)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(rest.write, "/2/Double/13", 4.5)
        eventually(plant.writes)
        hub.process.child.terminate()
        eventually(lambda: "stopping" in hub.process.log())
        plant.quirks()
        writing.result()
    assert hub.process.child.wait(30) == 0
    assert len(plant.journal("CloseSession")) == 1 and plant.value("Double") == 4.5


def test_lesson_2_a_namespace_that_moves_is_found_again_by_its_uri(hub):
    by_uri = f"/{quote(PLANT_URI, safe='')}/Speed/13"
    with Plant() as plant:
        rest, confined = hub.session(plant), hub.session(plant, allow=[by_uri])
        rest.write(by_uri, 1)
        confined.write("/2/Speed/13", 2)
        with rest.watch("/2/Speed/13") as changes:
            plant.kill()
            assert "lastError" in rest.reach("down")
            rest.get(by_uri).expect(503, "is down")
            rest.post(by_uri, value=5).expect(503)
            plant.start(shifted=True)
            rest.reach("connected")

            rest.write(by_uri, 3)
            assert (plant.value("Speed", 3), plant.value("Speed", 2)) == (3, -1)
            assert changes.until(lambda change: change["value"] in (3, -1))["value"] == 3
        confined.write("/2/Speed/13", 4)
        assert confined.value("/3/Speed/13") == 4 and plant.value("Speed", 2) == -1


def test_lesson_5_the_configured_host_and_port_are_kept(hub):
    with Plant(advertise="plc-in-a-container.invalid:4840") as plant, Relay(plant.port) as relay:
        # localhost may lead to IPv6 first, where nothing listens.
        rest = hub.session(plant.settings(url=f"opc.tcp://localhost:{relay.port}"))
        rest.write("/2/Speed/13", 5)
        assert plant.value("Speed") == 5


def test_lesson_14_a_device_that_is_off_at_the_start_holds_up_no_other(tmp_path, plant):
    port = free_port()
    urls = [f"{plant.url}{number}" for number in range(4)] + [f"opc.tcp://127.0.0.1:{port}/"]
    listed = [
        {"id": f"d{n}", "consumer": {"protocol": "http"}, "provider": plant.settings(url=url)}
        for n, url in enumerate(urls)
    ]
    (tmp_path / "hub.json").write_text(json.dumps({"sessions": listed}))
    with Hub(tmp_path, "--config", tmp_path / "hub.json") as hub:
        *others, fifth = [Session(hub, shown) for shown in hub.read("/sessions")]
        assert [other.value("/2/Speed/13") for other in others] == [21.5] * 4
        assert str(port) in fifth.reach("down")["lastError"]
        hub.get("/readyz").expect(200)
        with Plant(port):
            assert "lastError" not in fifth.reach("connected")
            assert fifth.value("/2/Speed/13") == 21.5


def test_a_write_that_is_under_way_when_the_connection_breaks_is_not_sent_again(hub):
    with Plant() as plant, Relay(plant.port) as relay, ThreadPoolExecutor() as pool:
        rest = hub.session(plant.settings(url=f"opc.tcp://127.0.0.1:{relay.port}/"))
        plant.quirks(holdWrites=True)
        writing = pool.submit(rest.post, "/2/Speed/13", value=8)
        eventually(plant.writes)
        relay.cut()
        writing.result().expect(504, "may or may not")
        plant.quirks()
        eventually(lambda: rest.get("/2/Speed/13").status == 200)
        assert plant.writes() == []


def test_what_is_no_opc_ua_server_is_reported_as_such(hub):
    session = hub.session({"protocol": "opcua", "url": hub.url.replace("http", "opc.tcp")}, state="down")
    assert "OPC UA server" in session.show()["lastError"] or "did not answer" in session.show()["lastError"]
    with socket.create_server(("127.0.0.1", 0)) as mute:
        provider = {
            "protocol": "opcua",
            "url": f"opc.tcp://127.0.0.1:{mute.getsockname()[1]}",
            "silenceTimeout": "1s",
        }
        assert "did not answer" in hub.session(provider, state="down").show()["lastError"]

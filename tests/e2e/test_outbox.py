"""Writes that wait for their provider."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import cbor2
import pytest
from aiocoap import CHANGED, CREATED, POST
from asyncua import ua

from harness.coap import ask
from harness.hub import Hub
from harness.ledger import Historian
from harness.process import PEERS, eventually, output
from harness.relay import Relay
from harness.scada import Scada

SPEED = "/2/Speed/13"


@pytest.fixture
def plant(tmp_path):
    with Historian(tmp_path) as started:
        yield started


def away(peer, *sessions):
    peer.kill()
    for session in sessions:
        session.reach("down")


def dead(session, query=""):
    return session.hub.read(f"/sessions/{session.id}/outbox/dead{query}")


def test_writes_wait_on_disk_and_arrive_in_order(hub, plant):
    plain, rest = hub.session(plant), hub.session(plant, outbox={}, token="t0ken")
    coap = hub.session(plant, "coap", outbox={})
    rest.write(f"{SPEED}?token=t0ken", 0)
    assert ask(POST, f"{coap.url}/2/Double/13", "0").code == CHANGED
    away(plant, plain, rest, coap)
    plain.post(SPEED, value=-1).expect(503)
    hub.get(f"/sessions/{plain.id}/outbox").expect(404, "no outbox")
    for number in range(1, 301):
        rest.post(f"{SPEED}?token=t0ken", value=number).expect(202)
    assert ask(POST, f"{coap.url}/2/Double/13", "1").code == CREATED
    with ThreadPoolExecutor(16) as pool:
        posts = pool.map(lambda own: rest.post("/2/Int32/13?token=t0ken", value=own).status, range(200))
        assert set(posts) == {202}
    rest.post(SPEED, value=-2).expect(401)
    rest.get(f"{SPEED}?token=t0ken").expect(503)

    hub.restart()
    assert rest.outbox()["waiting"] == 500 and "500 undelivered" in str(rest.show()["warnings"])
    plant.start()
    rest.post(f"{SPEED}?token=t0ken", value=301)
    eventually(lambda: rest.outbox() == {"waiting": 0, "deadLetters": 0, "bytes": 0, "publishBytes": 0})
    rest.write(f"{SPEED}?token=t0ken", 302)
    assert plant.received("Speed") == list(range(303)) and plant.received("Double") == [0, 1]
    assert sorted(plant.received("Int32")) == list(range(200))


@pytest.fixture
def ailing(tmp_path):
    """A hub whose next sync fails once `fail` is called."""
    library, flag = tmp_path / "disk.so", tmp_path / "fail"
    output("cc", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", library, PEERS / "failing_sync.c")
    with Hub(tmp_path / "ailing", prefix=("env", f"LD_PRELOAD={library}", f"FAIL_ONCE={flag}")) as hub:
        hub.fail = flag.touch
        yield hub
    assert not flag.exists()


def test_a_write_whose_sync_fails_is_in_doubt_and_not_refused(ailing, plant):
    session = ailing.session(plant, outbox={})
    away(plant, session)
    session.post(SPEED, value=1).expect(202)
    ailing.fail()
    session.post(SPEED, value=2).expect(504, "may or may not")
    session.post(SPEED, value=3).expect(202)
    plant.start()
    eventually(lambda: session.outbox()["waiting"] == 0)
    assert plant.received("Speed") == [1, 2, 3]


def test_after_a_failed_sync_the_sessions_that_run_are_those_on_disk(ailing, web):
    kept, deleted = (ailing.session(web, outbox={}) for _ in range(2))
    ailing.fail()
    ailing.put(
        f"/sessions/{kept.id}", value={"consumer": {"protocol": "coap"}, "provider": web.settings()}
    ).expect(504)
    ailing.fail()
    deleted.end()
    for _ in range(2):
        assert [(own["id"], own["consumer"]["protocol"]) for own in ailing.read("/sessions")] == [
            (kept.id, "http")
        ]
        ailing.restart()


def test_a_call_is_never_held_and_overtakes_no_write(hub, web, plant):
    session = hub.session(plant, outbox={})
    away(plant, session)
    for body in ('{"call": {}}', '{"CALL": {"arguments": [],}}', '{"acknowledge": {"eventId": "AA=="}}'):
        assert session.post("/2/Jam", body, content_type="application/json").status in (400, 503)
    session.post("/2/Jam", cbor2.dumps({"call": {}}), content_type="application/cbor").expect(503)
    assert session.outbox()["waiting"] == 0

    session = hub.session(web, outbox={})
    session.post("/echo?status=503", value=1).expect(202)
    session.post("/echo", value={"call": {}}).expect(503, "earlier writes")
    session.post("/temp", value=1, headers={"If-Match": '"1"'}).expect(503, "earlier writes")
    assert {own["target"] for own in web.ask("journal")} == {"/api/echo?status=503"}


def test_a_write_into_a_silent_link_is_kept(hub, plant):
    with Relay(plant.port) as link:
        session = hub.session(plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/"), outbox={})
        session.write(SPEED, 1)
        link.pull()
        assert [session.post(SPEED, value=own).status for own in (2, 3)] == [202, 202]
        link.plug_in()
        eventually(lambda: plant.received("Speed") == [1, 2, 3], 90)


def test_full_means_refusal(hub, plant):
    session = hub.session(plant, outbox={"maxSize": 4096})
    away(plant, session)
    session.post("/2/String/13", value="x" * 5000).expect(413, "maxSize")
    answers = [session.post(SPEED, value=number) for number in range(40)]
    taken = sum(own.status == 202 for own in answers)
    assert 3 < taken < 30 and session.outbox()["bytes"] <= 4096
    for answer in answers[taken:]:
        answer.expect(429, "full", "4096")
    plant.start()
    eventually(lambda: session.outbox()["waiting"] == 0)
    assert plant.received("Speed") == list(range(taken))


def test_what_is_rejected_can_be_read_retried_and_discarded(hub, plant):
    session = hub.session(plant, outbox={})
    session.post(SPEED, value="fast").expect(400)
    away(plant, session)
    session.post(SPEED, b"\xff\x00", content_type="application/cbor").expect(202)
    for number in range(120):
        session.post("/2/Absent/13", value=number).expect(202)
    session.post(SPEED, value=5).expect(202)
    plant.start()
    eventually(lambda: session.outbox()["waiting"] == 0)
    assert plant.received("Speed") == [5]
    first = dead(session)
    letters = first["letters"] + (second := dead(session, f"?after={first['next']}"))["letters"]
    assert "next" not in second and [own.get("body") for own in letters] == [None, *map(str, range(120))]
    assert (letters[0]["bodyBase64"], letters[0]["kind"], letters[0]["path"]) == ("/wA=", "invalid", SPEED)
    assert "BadNodeIdUnknown" in letters[1]["detail"]

    route = f"/sessions/{session.id}/outbox/dead"
    hub.delete(f"{route}?number={letters[0]['number']}").expect(204)
    hub.post(f"{route}/retry?number={letters[0]['number']}").expect(404)
    hub.post(f"{route}/retry?nubmer=1").expect(400, "nubmer")
    hub.post(f"{route}/retry?number={letters[1]['number']}").expect(204)
    eventually(lambda: dead(session, f"?after={letters[-1]['number']}")["letters"])
    hub.delete(f"/sessions/{session.id}").expect(409, "120 dead letters", "force")
    hub.delete(route).expect(204)
    eventually(lambda: session.outbox()["waiting"] == 0)
    session.end()


def test_a_late_write_is_not_delivered_unless_someone_says_so(hub, plant):
    session = hub.session(plant, outbox={"maxAge": "1s"})
    away(plant, session)
    for number in (1, 2):
        session.post(SPEED, value=number).expect(202)
    eventually(lambda: session.outbox()["deadLetters"] == 2)
    assert all("maxAge of 1s" in own["detail"] for own in dead(session)["letters"])
    plant.start()
    spec = {"consumer": {"protocol": "http"}, "provider": plant.settings(), "outbox": {}}
    hub.put(f"/sessions/{session.id}", value=spec).expect(200)
    session.reach("connected")
    session.write(SPEED, 3)
    hub.post(f"/sessions/{session.id}/outbox/dead/retry").expect(204)
    eventually(lambda: plant.received("Speed") == [3, 1, 2])


def test_writes_are_given_up_only_by_force_and_go_to_no_other_device(hub, plant, web):
    session = hub.session(web, id="line", outbox={}, idleTimeout="5s")
    web.kill()
    session.post(SPEED, value=1).expect(202)
    hub.session(plant, idleTimeout="6s", id="clock", state=None)
    eventually(lambda: hub.get("/sessions/clock").status == 404)
    spec = {"consumer": {"protocol": "http"}, "provider": plant.settings()}
    hub.delete("/sessions/line").expect(409, "1 undelivered", "force=true")
    hub.delete("/sessions/line?force=maybe").expect(400)
    hub.put("/sessions/line", value=spec).expect(409, "1 undelivered")
    session.post(SPEED, value=2).expect(202)
    hub.put("/sessions/line", value=spec | {"outbox": {}}).expect(200)
    eventually(lambda: session.outbox()["deadLetters"] == 2)
    # A letter is among the dead a moment before it has left the queue.
    eventually(lambda: session.outbox()["waiting"] == 0)
    assert "another provider" in dead(session)["letters"][0]["detail"] and plant.received("Speed") == []
    hub.delete("/sessions/line?force=true").expect(204)
    assert "discarding 2 undelivered" in hub.process.log()
    assert hub.session(plant, id="line", outbox={}).outbox()["bytes"] == 0


def test_the_configuration_file_cannot_drop_writes(tmp_path, plant):
    spec = {"id": "line", "consumer": {"protocol": "http"}, "provider": plant.settings()}
    (file := tmp_path / "hub.json").write_text(json.dumps({"sessions": [spec | {"outbox": {}}]}))
    plant.kill()
    with Hub(tmp_path / "hub", "--config", file) as hub:
        hub.post(f"/s/line{SPEED}", value=1).expect(202)
        for sessions in ([spec], []):
            file.write_text(json.dumps({"sessions": sessions}))
            hub.restart()
            assert hub.read("/sessions/line/outbox")["waiting"] == 1
        plant.start()
        eventually(lambda: hub.read("/sessions/line/outbox")["waiting"] == 0)
        hub.restart()
        assert hub.read("/sessions") == [] and plant.received("Speed") == [1]


def test_a_held_pack_keeps_the_time_at_which_it_came(hub, plant):
    session = hub.session(plant.settings(writeTimestamps=True), outbox={})
    away(plant, session)
    before = datetime.now(UTC).timestamp()
    pack = [{"n": "rotation", "v": 1}, {"bt": -100, "n": "temperature", "v": 2, "t": -20}]
    session.post("/2/Bearing", value=pack, content_type="application/senml+json").expect(202)
    session.post(SPEED, cbor2.dumps([{2: 3, 6: -60}]), content_type="application/senml+cbor").expect(202)
    after = datetime.now(UTC).timestamp()
    plant.start()
    eventually(lambda: session.outbox()["bytes"] == 0)
    for name, age in (("Bearing.rotation", 0), ("Bearing.temperature", 120), ("Speed", 60)):
        time = plant.data_value(name).SourceTimestamp.timestamp()
        assert before - 0.001 <= time + age <= after, name


@pytest.mark.parametrize("outbox", [True, {"maxSize": 1}, {"maxAge": "0s"}, {"size": 1}])
def test_bad_settings_are_refused(hub, web, outbox):
    spec = {"consumer": {"protocol": "http"}, "provider": web.settings(), "outbox": outbox}
    hub.post("/sessions", value=spec).expect(400, "outbox")


def test_each_face_says_that_a_write_is_only_accepted(hub, plant, broker, cse):
    container = "cse-in/Cface/2.Int32.13"
    sides = ("opcua", broker.face(), cse.settings(originator="Cface", publish=["/2/Int32/13"]))
    sessions = [hub.session(plant, own, outbox={}) for own in sides]
    eventually(lambda: cse.latest(container))
    cse.register("Cphone")
    with Scada(sessions[0].url) as scada:
        (node := scada.node("/2/Int64")).read_value()
        away(plant, *sessions)
        assert node.get_children() == []
        value = ua.WriteValue(node.nodeid, ua.AttributeIds.Value, Value=ua.DataValue(ua.Variant(2**62 + 1)))
        [status] = scada.client.tloop.post(scada.client.aio_obj.uaclient.write(ua.WriteParameters([value])))
        assert status.name == "GoodCompletesAsynchronously"
    assert json.loads(broker.tool("rr", "-t", f"plant/post{SPEED}", "-e", "mine", "-m", 4))["status"] == 202
    made = cse.make(container, "cin", origin="Cphone", con="5", cnf="text/plain:0")
    eventually(lambda: f"Last-Write:{made['rn']}:accepted" in cse.get(container)["lbl"])
    plant.start()
    eventually(
        lambda: [plant.received(own) for own in ("Int64", "Speed", "Int32")] == [[2**62 + 1], [4], [5]]
    )

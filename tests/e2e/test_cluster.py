"""Three hubs on a real nats-server."""

import contextlib
import json
import signal
import time

import pytest
from aiocoap import CHANGED, POST

from harness.coap import ask
from harness.dtdl import held, interface, setting, twin
from harness.hub import Client, Hub, run
from harness.ledger import Historian, Writer, over_http
from harness.mqtt import Listener
from harness.nats import Nats
from harness.process import eventually
from harness.relay import Relay

SPEED = "/2/Speed/13"
OVEN = held([interface("Oven", setting("note", "string"))], [twin("oven", "Oven", note="")])
NOTE = "/oven/Contents/Properties/note"


@pytest.fixture
def nats(tmp_path):
    with Nats(tmp_path) as started:
        yield started


@pytest.fixture
def plant(tmp_path):
    with Historian(tmp_path) as started:
        yield started


@pytest.fixture
def hubs(tmp_path, nats):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Hub(tmp_path / name, NATS=nats.url)) for name in "abc"]


def owner(hubs):
    def sole():
        owners = [own for own in hubs if own.process.child.poll() is None and own.metric("spokewise_owner")]
        return len(owners) == 1 and owners[0]

    return eventually(sole)


def everywhere(hubs, session):
    eventually(
        lambda: all(own.get(f"/sessions/{session.id}").json.get("state") == "connected" for own in hubs)
    )
    return [Client(f"{own.url}/s/{session.id}") for own in hubs]


@pytest.mark.parametrize("rules", [{}, {"outbox": {}}], ids=["run by each", "run by the owner"])
def test_any_hub_serves_and_manages_any_session(hubs, plant, rules):
    follower = next(own for own in hubs if own is not owner(hubs))
    allow = ["/2/Speed", "/2/String", "/2/Bearing"]
    rest, coap = (
        follower.session(plant, token="t", allow=allow, **rules),
        follower.session(plant, "coap", **rules),
    )
    everywhere(hubs, coap)
    for number, (hub, client) in enumerate(zip(hubs, everywhere(hubs, rest), strict=True)):
        with client.watch(f"{SPEED}?token=t") as events:
            assert (
                ask(POST, f"coap://127.0.0.1:{hub.coap_port}/s/{coap.id}{SPEED}", str(number)).code == CHANGED
            )
            events.until(lambda change, number=number: change["value"] == number)
        client.write("/2/String/13?token=t", text := str(number) * 200_000)
        assert client.value("/2/String/13?token=t") == text
        assert client.read("/2/Bearing?token=t")["references"]
        client.get(SPEED).expect(401)
        client.post("/2/Double/13?token=t", value=1).expect(403, "outside")
    assert plant.received("Speed") == [0, 1, 2]
    eventually(lambda: sum(own.metric("spokewise_watchers") for own in hubs) == 0)

    spec = {"consumer": {"protocol": "http"}, "provider": plant.settings(colour=1)} | rules
    follower.post("/sessions", value=spec).expect(400, "colour")
    follower.put(
        f"/sessions/{rest.id}", value=spec | {"provider": plant.settings(), "readOnly": True}
    ).expect(200)
    rest.post(SPEED, value=1).expect(403, "read-only")
    rest.end()
    rest.get(SPEED).expect(404)
    eventually(lambda: all([own["id"] for own in hub.read("/sessions")] == [coap.id] for hub in hubs))


def test_the_owner_and_then_nats_die_and_nothing_acknowledged_is_lost(hubs, nats, plant, broker):
    first = owner(hubs)
    others = [own for own in hubs if own is not first]
    with Relay(plant.port) as link, Listener(broker, "plant/data/#") as data:
        session = others[0].session(plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/"), outbox={})
        twins, direct = others[0].session(OVEN), others[0].session(plant)
        others[0].session(plant, broker.face(publish=["/2/Double/13"]))
        writer = Writer(over_http(*(own.url + SPEED for own in everywhere(hubs, session))))
        events = session.watch("/2/Double/13")

        def works(value):
            began, mark = time.monotonic(), len(writer.acknowledged())
            eventually(lambda: len(writer.acknowledged()) > mark + 3)
            eventually(lambda: direct.post("/2/Double/13", value=value).status == 204)
            data.until(lambda change: change.get("value") == value)
            print(f"resumed after {time.monotonic() - began:.1f} s")

        works(1)
        events.until(lambda change: change["value"] == 1)
        events.close()
        # Enough for the twin's log to be cut several times.
        for number in range(60):
            twins.write(NOTE, f"{number:4000}")
        link.pull()
        link.cut()
        eventually(lambda: session.outbox()["waiting"] > 20)
        first.process.kill()
        works(2)
        assert session.outbox()["waiting"] > 20 and twins.value(NOTE) == f"{59:4000}"
        first.start()

        nats.kill()
        eventually(lambda: not any(own.metric("spokewise_owner") for own in hubs))
        session.post("/2/Int32/13", value=1).expect(503)
        direct.write("/2/Int32/13", 2)
        assert session.show()["state"] == "down"
        nats.start()
        works(3)
        link.mend()
        eventually(lambda: session.outbox()["waiting"] == 0, 60)
        writer.stop()
        eventually(lambda: session.outbox()["bytes"] == 0)
        assert writer.audit(plant.received("Speed"))["status 202"] > 20
        assert plant.received("Int32") == [2] and twins.value(NOTE) == f"{59:4000}"


def test_a_hub_that_has_lost_its_lease_stops_acting(hubs, plant, broker):
    first = owner(hubs)
    others = [own for own in hubs if own is not first]
    with Listener(broker, "plant/data/#") as data, Relay(plant.port) as link:
        session = others[0].session(plant.settings(url=f"opc.tcp://127.0.0.1:{link.port}/"), outbox={})
        others[0].session(plant, broker.face(publish=["/2/Double/13"]))
        data.next()
        link.pull()
        link.cut()
        session.reach("down")
        for number in range(5):
            session.post(SPEED, value=number).expect(202)
        first.process.child.send_signal(signal.SIGSTOP)
        try:
            second = owner(others)
            link.mend()
            eventually(lambda: plant.received("Speed") == list(range(5)))
            plant.ask("put", "Double", [1])
            data.until(lambda change: change.get("value") == 1)
        finally:
            first.process.child.send_signal(signal.SIGCONT)
        eventually(lambda: "no longer owns" in first.process.log())
        everywhere([first], session)[0].write(SPEED, 5)
        assert plant.received("Speed") == list(range(6)) and owner(hubs) is second
        eventually(lambda: plant.census()["items"] == 1)
        plant.ask("put", "Double", [2])
        data.until(lambda change: change.get("value") == 2)
        eventually(lambda: broker.retained("plant/status")["status"] == "online")


def test_a_watcher_sees_a_change_of_owner_as_an_outage(tmp_path, hubs, plant):
    first = owner(hubs)
    session = first.session(plant, outbox={})
    streams = {hub: own.watch(SPEED) for hub, own in zip(hubs, everywhere(hubs, session), strict=True)}
    assert [own.next()["value"] for own in streams.values()] == [21.5] * 3
    first.__exit__()
    [third] = [own for own in hubs if own not in (first, owner(hubs))]
    assert streams[third].next()["status"] == "BadNoCommunication"
    assert streams[third].until(lambda change: change["status"] == "Good")["value"] == 21.5
    for own in streams.values():
        own.close()


def test_embedded_data_is_moved_in_with_a_command(tmp_path, plant):
    with Nats(tmp_path, "--user", "hub", "--pass", "s3cret") as nats:
        login = {"NATS": nats.url, "NATS_USER": "hub", "NATS_PASSWORD": "s3cret"}
        with Hub(tmp_path / "old") as old:
            session, twins = old.session(plant, outbox={}), old.session(OVEN)
            twins.write(NOTE, "kept")
            plant.kill()
            session.reach("down")
            for number in range(300):
                session.post(SPEED, value=number).expect(202)
            assert "another hub is using it" in run("migrate", DATA_DIR=tmp_path / "old", **login).stderr
        done = run("migrate", DATA_DIR=tmp_path / "old", **login)
        assert done.returncode == 0 and "2 sessions and 300 outbox entries" in done.stdout, done.stderr
        assert "nothing was copied" in run("migrate", DATA_DIR=tmp_path / "old", **login).stderr
        plant.start()
        with Hub(tmp_path / "new", **login) as hub:
            eventually(lambda: plant.received("Speed") == list(range(300)))
            assert hub.value(f"/s/{twins.id}{NOTE}") == "kept"
            hub.post(f"/s/{twins.id}{NOTE}", value="x" * (1 << 20)).expect(413, "max_payload")
            assert "s3cret" not in hub.process.log()


def test_a_move_copies_nothing_unless_all_fits(tmp_path, nats, plant):
    with Hub(tmp_path / "old") as old:
        sessions = [old.session(plant, id=name, outbox={}) for name in "ab"]
        plant.kill()
        for session, size in zip(sessions, (1, 3 << 19), strict=True):
            session.reach("down")
            session.post("/2/String/13", value="x" * size).expect(202)
    done = run("migrate", DATA_DIR=tmp_path / "old", NATS=nats.url)
    assert done.returncode == 1, done.stderr
    assert all(own in done.stderr for own in ("nothing was copied", "session/b/writes", "max_payload"))
    with Hub(tmp_path / "new", NATS=nats.url) as hub:
        eventually(lambda: hub.get("/readyz").status == 200)
        assert hub.read("/sessions") == []


def test_a_move_takes_no_namesake_for_its_own_and_is_never_made_twice(tmp_path, nats, plant):
    @contextlib.contextmanager
    def on_nats():
        with Hub(tmp_path / "new", NATS=nats.url) as hub:
            eventually(lambda: hub.get("/readyz").status == 200)
            yield hub

    def move():
        return run("migrate", "--json", DATA_DIR=tmp_path / "old", NATS=nats.url)

    with Hub(tmp_path / "old") as old:
        sessions = [old.session(plant, id=name, outbox={}) for name in "ab"]
        plant.kill()
        for number, session in enumerate(sessions):
            session.reach("down")
            session.post(SPEED, value=number).expect(202)
    with on_nats() as hub:
        hub.session(plant, id="b", outbox={}, state="down")
    assert "already holds the session b" in move().stderr
    with on_nats() as hub:
        hub.delete("/sessions/b").expect(204)
    assert json.loads(move().stdout) == {"sessions": 2, "outboxEntries": 2}
    plant.start()
    with on_nats() as hub:
        for name in "ab":
            eventually(lambda name=name: hub.delete(f"/sessions/{name}").status == 204)
    assert sorted(plant.received("Speed")) == [0, 1]
    assert "has been moved to NATS before" in move().stderr


def test_a_hub_starts_without_nats_and_is_ready_once_that_is_there(tmp_path, nats, plant):
    nats.kill()
    with Hub(tmp_path / "hub", NATS=nats.url) as hub:
        hub.get("/readyz").expect(503, "NATS")
        hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": plant.settings()}).expect(
            503, "NATS"
        )
        nats.start()
        eventually(lambda: hub.get("/readyz").status == 200)
        assert hub.session(plant).value(SPEED) == 21.5


def test_nats_over_mutual_tls(tmp_path, pki, plant):
    own = (
        "--tlsverify",
        "--tlscert",
        pki.server.pem,
        "--tlskey",
        pki.server.key_file,
        "--tlscacert",
        pki.authority.pem,
    )
    files = {
        "TLS_CERTIFICATE": pki.server.pem,
        "TLS_KEY": pki.server.key_file,
        "TLS_CLIENT_CA": pki.authority.pem,
    }
    with Nats(tmp_path, *own) as nats:
        with Hub(
            tmp_path / "hub",
            tls=pki.authority.trusted_by(pki.client),
            NATS=nats.url.replace("nats:", "tls:"),
            **files,
        ) as hub:
            owner([hub]).session(plant, outbox={}).write(SPEED, 1)
    assert plant.received("Speed") == [1]

"""Changing and deleting a session loses nothing unasked: no secret, no other's change, no data."""

import itertools
import json

import pytest

from harness.hub import Hub, run
from harness.isolation import isolated
from harness.mqtt import Listener
from harness.nats import Nats
from harness.opcua import Plant
from harness.process import eventually, free_port
from harness.relay import Relay

SPEED = "/2/Speed/13"
KEEP = {"$keep": True}
HTTP = {"protocol": "http"}


def absent_device():
    return {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}/"}


def read(hub, route):
    answer = hub.get(route).expect(200)
    return answer.json, {"If-Match": answer.headers["ETag"]}


def test_what_is_shown_can_be_put_back_and_its_secrets_go_nowhere_else(hub):
    users = [{"name": "fitter", "password": "s3cret-fitter", "roles": ["Operator"]}]
    with Plant(password="s3cret") as plant:
        login = plant.settings(username="operator", password="s3cret", securityMode="None")
        rest = hub.session(login, token="s3cret-token", id="rest")
        hub.session(login, {"protocol": "opcua", "users": users}, id="scada")
        assert "s3cret" not in hub.get("/sessions").body.decode()
        for shown in hub.read("/sessions"):
            assert shown["provider"]["password"] == KEEP
            changed = hub.put(f"/sessions/{shown['id']}", value=shown | {"maxRate": 100}).expect(200)
            assert changed.json | {"state": "connected"} == shown | {"maxRate": 100}
        assert hub.read("/sessions/scada")["consumer"]["users"] == [users[0] | {"password": KEEP}]
        rest.post(SPEED, value=1).expect(401)
        rest.write(f"{SPEED}?token=s3cret-token", 2)
        assert plant.writes() == [("Speed", "2.0")]

        shown = rest.show()
        moved = shown | {"provider": shown["provider"] | absent_device()}
        hub.put("/sessions/rest", value=moved).expect(400, "provider: password", "give it again")
        hub.post("/sessions", value=shown | {"id": "copy"}).expect(400, "no secret to keep")


def test_an_etag_guards_a_change_and_outlives_the_hub(hub):
    spec, route = {"consumer": HTTP, "provider": absent_device()}, "/sessions/line"
    created = hub.put(route, value=spec | {"token": "a"}, headers={"If-None-Match": "*"}).expect(201)
    hub.put(route, value=spec, headers={"If-None-Match": "*"}).expect(412, "exists")
    hub.restart()
    _, seen = read(hub, route)
    assert seen["If-Match"] == created.headers["ETag"]
    changed = hub.put(route, value=spec | {"token": "b"}, headers=seen).expect(200)
    hub.put(route, value=spec, headers=seen).expect(412, "changed since")
    hub.delete(route, headers=seen).expect(412, "changed since")
    hub.delete(route, headers={"If-Match": changed.headers["ETag"]}).expect(204)
    hub.put(route, value=spec, headers=seen).expect(412, "deleted")


def test_each_hub_of_a_cluster_has_the_same_etag_and_keeps_secrets(tmp_path):
    with (
        Nats(tmp_path) as nats,
        Hub(tmp_path / "a", NATS=nats.url) as one,
        Hub(tmp_path / "b", NATS=nats.url) as other,
    ):
        one.session(absent_device(), state=None, id="line", token="t0ken")
        route = "/sessions/line"
        for rate, (reader, writer) in enumerate([(one, other), (other, one)], 5):
            eventually(lambda: one.get(route).headers["ETag"] == other.get(route).headers["ETag"])
            shown, seen = read(reader, route)
            writer.put(route, value=shown | {"maxRate": rate}, headers=seen).expect(200)
            writer.put(route, value=shown, headers=seen).expect(412)
            writer.delete(route, headers=seen).expect(412)
            writer.get(f"/s/line{SPEED}").expect(401)
            writer.get(f"/s/line{SPEED}?token=t0ken").expect(503)


def test_a_forced_delete_is_bounded_and_says_what_it_lost(hub, plant):
    session = hub.session(absent_device(), state="down", outbox={})
    route = f"/sessions/{session.id}"
    for value in (1, 2):
        session.post(SPEED, value=value).expect(202)
    hub.delete(f"{route}?force=true&maxWrites=1").expect(409, "2 undelivered", "more than was agreed")
    hub.delete(f"{route}?maxWrites=2").expect(400, "needs force")
    hub.delete(f"{route}?force=true&maxWrites=-1").expect(400, "whole number")
    assert hub.delete(f"{route}?force=true&maxWrites=2").expect(204).headers["Discarded-Writes"] == "2"

    face = {"protocol": "mqtt", "broker": f"mqtt://127.0.0.1:{free_port()}", "publish": [SPEED]}
    session = hub.session(plant, face, state="down", outbox={})
    held, route = eventually(lambda: session.outbox()["publishBytes"]), f"/sessions/{session.id}"
    spec = {"consumer": face, "provider": plant.settings()}
    hub.put(route, value=spec).expect(409, f"{held} bytes of changes", "force=true")
    hub.put(f"{route}?force=true&maxBytes=1", value=spec).expect(400, "maxBytes")
    assert hub.delete(route).expect(204).headers["Discarded-Publish-Bytes"] == str(held)
    eventually(lambda: f"discarding {held} bytes of changes to publish" in hub.process.log())


@pytest.mark.parametrize("rules", [{}, {"outbox": {}}], ids=["in memory", "on disk"])
def test_changes_that_wait_for_the_broker_outlive_a_change(hub, plant, broker, rules):
    plant.ask("put", "Speed", [0])
    with Relay(broker.port) as link, Listener(broker, "plant/data/#") as data:
        face = broker.face(broker=f"mqtt://127.0.0.1:{link.port}", publish=[SPEED])
        session, witness = hub.session(plant, face, **rules), hub.session(plant)
        seen = [json.loads(data.next().payload)["value"]]
        link.pull()
        link.cut()
        session.reach("down")
        with witness.watch(SPEED) as events:
            for value in range(1, 7):
                plant.ask("put", "Speed", [value])
                events.until(lambda change, value=value: change["value"] == value)
                if value == 3:
                    hub.put(f"/sessions/{session.id}", value=session.show() | {"maxRate": 99}).expect(200)
        link.mend()
        data.until(lambda change: seen.append(change["value"]) or change["value"] == 6)
        assert [value for value, _ in itertools.groupby(seen)] == list(range(7))


def test_the_commands_change_only_what_was_seen(hub):
    def sessions(*arguments):
        return run("sessions", *arguments, HUB=hub.url)

    def etag():
        return dict(line.split(None, 1) for line in sessions("show", "line").stdout.splitlines())["etag"]

    provider = absent_device() | {"username": "u", "password": "s3cret"}
    session = hub.session(provider, state="down", id="line", token="t0ken", outbox={}, maxRate=5)
    seen = etag()
    done = sessions("change", "line", "--set", "session.idleTimeout=1h", "--unset", "session.maxRate")
    assert (done.returncode, done.stdout) == (0, f"{session.url}\n")
    shown = session.show()
    assert (shown["idleTimeout"], shown["token"], shown["provider"]["password"]) == ("1h", KEEP, KEEP)
    assert "maxRate" not in shown and sessions("change", "line", "--unset", "colour").returncode == 1
    for command in (
        ["change", "line", "--unset", "session.token"],
        ["create", provider["url"], "--id", "line", "--replace"],
        ["delete", "line"],
    ):
        refused = sessions(*command, "--if-match", seen)
        assert refused.returncode == 7 and "changed since" in refused.stderr

    for value in (1, 2):
        session.post(f"{SPEED}?token=t0ken", value=value).expect(202)
    assert sessions("delete", "line", "--force", "--max-writes", 1).returncode == 7
    done = sessions("delete", "line", "--force", "--max-writes", 2, "--if-match", etag())
    assert done.returncode == 0 and "2 undelivered writes are lost" in done.stderr


@isolated
def test_a_session_that_anyone_on_the_network_can_write_through_warns(tmp_path):
    anywhere, device = {"listen": "0.0.0.0:0"}, absent_device()
    opcua = {"protocol": "opcua"} | anywhere
    users = [{"name": "fitter", "password": "long-enough", "roles": ["Operator"]}]
    sessions = {
        "open-http": {"consumer": HTTP | anywhere},
        "open-coap": {"consumer": {"protocol": "coap"} | anywhere},
        "open-opcua": {"consumer": opcua},
        "open-beside-users": {"consumer": opcua | {"users": users, "anonymous": ["Operator"]}},
        "local": {"consumer": HTTP},
        "token": {"consumer": HTTP | anywhere, "token": "t0ken"},
        "read-only": {"consumer": HTTP | anywhere, "readOnly": True},
        "keys": {"consumer": {"protocol": "coap", "psk": {"me": "k3y"}} | anywhere},
        "users": {"consumer": opcua | {"users": users}},
        "observers": {"consumer": opcua | {"anonymous": ["Observer"]}},
    }
    listed = [spec | {"id": name, "provider": device} for name, spec in sessions.items()]
    (tmp_path / "hub.json").write_text(json.dumps({"sessions": listed}))
    with Hub(tmp_path / "hub", "--config", tmp_path / "hub.json", TOKEN="key") as hub:
        expected = sorted(name for name in sessions if name.startswith("open"))
        shown = hub.read("/sessions")
        assert [own["id"] for own in shown if "beyond loopback" in str(own.get("warnings"))] == expected

        def logged():
            lines = [line for line in hub.process.log().splitlines() if "beyond loopback" in line]
            return sorted(json.loads(line)["session"] for line in lines)

        eventually(lambda: logged() == expected)

"""Secrets from files and the environment, and the audit log."""

import json

import pytest

from harness.hub import Client, Hub
from harness.process import eventually, free_port

SECRET = "k3y-from-a-file"
NAMED = {"$secret": "api"}


@pytest.fixture
def hub(tmp_path, web, monkeypatch):
    (tmp_path / "key").write_text(f"{SECRET}\r\n")
    (tmp_path / "token").write_text("manager\n")
    monkeypatch.setenv("DOOR", "k3y-from-a-variable")
    secrets = {
        "api": {"file": str(tmp_path / "key"), "to": [web.settings()["url"]]},
        "door": {"env": "DOOR", "to": ["consumers"]},
        "private": {"env": "DOOR"},
    }
    own = {
        "id": "own",
        "consumer": {"protocol": "http"},
        "provider": web.settings(),
        "token": {"$secret": "private"},
    }
    (file := tmp_path / "hub.json").write_text(json.dumps({"secrets": secrets, "sessions": [own]}))
    with Hub(tmp_path / "hub", "--config", file, TOKEN_FILE=tmp_path / "token", LOG_LEVEL="debug") as started:
        started.get("/sessions").expect(401)
        started.headers = {"Authorization": "Bearer manager"}
        yield started
    assert "k3y-from" not in started.process.log()
    assert b"k3y-from" not in (tmp_path / "hub" / "store.redb").read_bytes()


def test_a_secret_goes_where_it_is_granted(hub, web):
    session = hub.session(web.settings(headers={"X-Key": NAMED}), token={"$secret": "door"})
    hub.restart()
    for own in (session, Client(f"{hub.url}/s/own")):
        own.get("/temp").expect(401)
        own.get("/temp?token=k3y-from-a-variable").expect(200)
    assert SECRET in [own["headers"].get("x-key") for own in web.ask("journal")]
    assert "k3y-from" not in hub.get("/sessions").body.decode()


def test_and_nowhere_else(hub, web, tmp_path):
    granted, elsewhere = web.settings()["url"], f"127.0.0.1:{free_port()}"
    http = {"protocol": "http"}
    specs = [
        {"provider": web.settings(url=url, headers={"X-Key": NAMED})}
        for url in (f"http://{elsewhere}/api", granted + "2", granted + "/../other")
    ]
    specs += [
        {"provider": web.settings(headers={"X-Key": {"$secret": name}})}
        for name in ("door", "private", "absent")
    ]
    specs += [
        {"token": NAMED},
        {"token": {"$secret": "private"}},
        {"fallbacks": [web.settings(url=f"http://{elsewhere}/api", headers={"X-Key": NAMED})]},
        {
            "consumer": {
                "protocol": "mqtt",
                "broker": f"mqtt://{elsewhere}",
                "username": "a",
                "password": NAMED,
            }
        },
        {
            "consumer": {
                "protocol": "mqtt",
                "broker": f"mqtt://{elsewhere}",
                "url": granted,
                "password": NAMED,
            }
        },
        {"consumer": {"protocol": "coap", "psk": {"a": NAMED}}},
    ]
    for spec in specs:
        hub.post("/sessions", value={"consumer": http, "provider": web.settings()} | spec).expect(
            403, "no secret"
        )
    hub.put(
        "/sessions/own",
        value={"consumer": http, "provider": web.settings(), "readOnly": True, "token": NAMED},
    ).expect(403)

    for more in (
        {"pollInterval": NAMED},
        {"url": NAMED},
        {"headers": {"X-Key": {"$secret": {"file": str(tmp_path / "key")}}}},
        {"url": "https://127.0.0.1:1", "caCertificate": str(tmp_path / "key")},
    ):
        answer = hub.post("/sessions", value={"consumer": http, "provider": web.settings(**more)}).expect(400)
        assert b"k3y-from" not in answer.body
    assert len(hub.read("/sessions")) == 1


@pytest.mark.parametrize("writes", [True, False])
def test_the_audit_log_has_each_change_of_a_session_and_if_asked_each_write(tmp_path, plant, writes):
    with Hub(tmp_path, LOG_LEVEL="ERROR", AUDIT_WRITES=writes) as hub:
        session = hub.session(plant, id="line", allow=["/2/Speed"])
        session.write("/2/Speed/13", 5)
        session.post("/2/A%0Aforged/13", value=1).expect(403)
        session.read("/2/Speed/13")
        hub.put(
            "/sessions/line", value={"consumer": {"protocol": "http"}, "provider": plant.settings()}
        ).expect(200)
        session.end()
        hub.session(plant, idleTimeout="1ms", state=None)
        eventually(lambda: "expired" in hub.process.log())
        lines = [json.loads(line) for line in hub.process.log().splitlines()]
    lines = [own.get("fields", own) for own in lines]
    changes = [(own["audit"], own["by"].strip('"')) for own in lines if own["audit"] != "write"]
    assert changes == [(what, "127.0.0.1") for what in ("created", "replaced", "deleted", "created")] + [
        ("expired", "the hub")
    ]
    written = [(own["session"], own["path"], own["outcome"]) for own in lines if own["audit"] == "write"]
    assert written == writes * [("line", "/2/Speed/13", "changed"), ("line", "/2/A%0Aforged/13", "denied")]

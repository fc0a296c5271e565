"""Settings from a file, the environment and flags."""

import json
import socket
import stat

import pytest

from harness.hub import BINARY, Hub, Session, environment, run
from harness.process import Process, free_port

FILES = {
    "toml": """maxSessions = 1
[[sessions]]
id = "Line-1"
readOnly = true
allow = ["/2/%22DB1%22.%22Temp%22%5B2%5D"]
consumer = { protocol = "http" }
provider = { protocol = "opcua", url = "URL", writeTimestamps = true }
""",
    "yaml": """maxSessions: 1
sessions:
  - id: Line-1
    readOnly: true
    allow: ['/2/"DB1"."Temp"[2]']
    consumer: {protocol: http}
    provider: {protocol: opcua, url: 'URL', writeTimestamps: true}
""",
}


def serve(tmp_path, *arguments, **variables):
    return run(
        "serve",
        *arguments,
        **{"LISTEN": "127.0.0.1:0", "COAP_LISTEN": "127.0.0.1:0", "DATA_DIR": tmp_path} | variables,
    )


@pytest.mark.parametrize(("kind", "encoding"), [("toml", "utf-8"), ("toml", "utf-8-sig"), ("yaml", "utf-16")])
def test_a_file_lists_sessions(tmp_path, plant, kind, encoding):
    file = tmp_path / f"hub.{kind}"
    file.write_text(FILES[kind].replace("URL", plant.url), encoding=encoding, newline="\r\n")
    with Hub(tmp_path, "--config", file) as hub:
        session = Session(hub, hub.read("/sessions/Line-1"))
        assert session.created["provider"]["writeTimestamps"] and session.created["readOnly"]
        assert session.value("/2/%22DB1%22.%22Temp%22%5B2%5D/13") == 0
        session.get("/2/Speed/13").expect(403)


def test_the_file_decides_on_its_own_sessions_and_leaves_the_others(tmp_path, plant):
    file = tmp_path / "hub.json"
    listed = {"consumer": {"protocol": "coap", "listen": "127.0.0.1:0"}, "provider": plant.settings()}
    file.write_text(json.dumps({"sessions": [listed]}))
    with Hub(tmp_path, "--config", file) as hub:
        [configured] = hub.read("/sessions")
        asked = hub.session(plant)
        file.write_text(json.dumps({"sessions": [listed | {"readOnly": True}]}))
        hub.restart()
        again = hub.read(f"/sessions/{configured['id']}")
        assert (again["endpoint"], again["readOnly"]) == (configured["endpoint"], True)
        file.write_text("{}")
        hub.restart()
        assert [shown["id"] for shown in hub.read("/sessions")] == [asked.id]


def test_a_flag_outranks_a_variable_which_outranks_the_file(tmp_path):
    in_file, in_variable, in_flag, coap = (f"127.0.0.1:{free_port()}" for _ in range(4))
    (tmp_path / "hub.json").write_text(
        json.dumps({"listen": in_file, "coapListen": coap, "dataDir": str(tmp_path / "data")})
    )
    for flags, variables, expected in (
        ([], {"PORT": "tcp://set-by-a-platform"}, in_file),
        ([], {"LISTEN": in_variable}, in_variable),
        (["--listen", in_flag], {"LISTEN": in_variable}, in_flag),
    ):
        with Process(
            [BINARY, "serve", "--config", tmp_path / "hub.json", *flags], env=environment(variables)
        ) as hub:
            assert hub.line() == f"Spokewise is ready on http://{expected} and coap://{coap}"
    assert stat.S_IMODE((tmp_path / "data" / "store.redb").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('lisen = "127.0.0.1:1"', "lisen"),
        ('requestTimeout = "fast"', "fast"),
        ('allowProviders = ["a b"]', "a b"),
        ('token = "hunter2', "line 1"),
        ('[[sessions]]\nconsumer = { protocol = "http" }', "provider"),
        (
            '[[sessions]]\nconsumer = { protocol = "http" }\nprovider = { protocol = "opcua", url = "plc" }',
            "url",
        ),
    ],
)
def test_invalid_configuration_prevents_a_start_and_names_its_cause(tmp_path, text, cause):
    (tmp_path / "hub.toml").write_text(text)
    done = serve(tmp_path, "--config", tmp_path / "hub.toml")
    assert done.returncode == 1 and cause in done.stderr and "hunter2" not in done.stderr, done.stderr


def test_what_is_missing_or_in_use_is_named(tmp_path):
    assert "absent.toml" in serve(tmp_path, "--config", tmp_path / "absent.toml").stderr
    with Hub(tmp_path) as hub, socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        for flag, address in (
            ("--listen", hub.url[7:]),
            ("--coap-listen", f"127.0.0.1:{taken.getsockname()[1]}"),
        ):
            done = serve(tmp_path / "other", flag, address)
            assert done.returncode == 1 and address in done.stderr and "in use" in done.stderr
        assert "another hub" in serve(tmp_path).stderr
        hub.get("/healthz").expect(200)

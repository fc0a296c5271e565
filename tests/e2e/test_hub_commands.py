"""`health` and `sessions`, against running hubs."""

import json
import socket
import threading

import pytest

from harness.certificates import Identity
from harness.hub import BINARY, Hub, Session, environment, run
from harness.process import Process, free_port

SPEED = "/2/Speed/13"
FILES = {
    "json": '{"id": "one", "readOnly": true, "consumer": {"protocol": "http"},\n'
    '"provider": {"protocol": "opcua", "url": "URL"}}',
    "yaml": "# a = b\nid: one\nreadOnly: true\nconsumer: {protocol: http}\nprovider: {protocol: opcua, url: 'URL'}",
    "toml": '# a: b\nid = "one"\nreadOnly = true\nconsumer.protocol = "http"\n'
    '[provider]\nprotocol = "opcua"\nurl = "URL"',
}


def address(hub):
    return hub.url.split("://")[1]


def failed(done, code, cause):
    assert (done.returncode, done.stdout) == (code, "") and cause in done.stderr, done


@pytest.fixture
def sessions(hub):
    return lambda *words, **options: run("sessions", *words, "--hub", hub.url, **options)


def test_health_finds_the_hub_as_serve_does(tmp_path):
    with Hub(tmp_path, TOKEN="s3cret") as hub:
        file = tmp_path / "hub.toml"
        # What the probe has no use for may be unreadable to it, or half edited.
        file.write_text(f'listen = "{address(hub)}"\ntokenFile = "absent"\n[[sessions]]\nid = "half"')
        for done in (
            run("health", "--hub", hub.url),
            run("health", HUB=hub.url),
            run("health", "--config", file),
            run("health", CONFIG=file),
            run("health", LISTEN=address(hub).replace("127.0.0.1", "0.0.0.0"), ALLOW_PROVIDERS="plc"),
        ):
            assert (done.returncode, done.stdout) == (0, f"{hub.url} is ready\n"), done.stderr
        assert json.loads(run("health", "--json", HUB=hub.url).stdout) == {"status": "ok", "hub": hub.url}
    failed(run("health", HUB=hub.url), 5, hub.url)
    failed(run("health", LISTEN="127.0.0.1:0"), 2, "--hub")
    failed(run("health", LISTEN="nowhere"), 1, "SPOKEWISE_LISTEN")
    failed(run("health", "--config", tmp_path / "absent.toml"), 2, "absent.toml")
    failed(run("health", "--hub", "hub:8462"), 2, "http://host")


def test_what_listens_is_not_always_a_ready_hub(tmp_path, web):
    failed(run("health", "--hub", f"http://127.0.0.1:{web.port}"), 8, "not as a hub does")
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"http://127.0.0.1:{mute.getsockname()[1]}"
        failed(run("health", "--hub", url, "--timeout", "200ms"), 5, "no answer within 200ms")
    variables = {"LISTEN": f"127.0.0.1:{free_port()}", "COAP_LISTEN": "127.0.0.1:0", "DATA_DIR": tmp_path}
    without_nats = environment(variables | {"NATS": f"nats://127.0.0.1:{free_port()}"})
    with Process([BINARY, "serve"], env=without_nats) as hub:
        hub.line()
        failed(run("health", "--timeout", "30s", **variables), 5, "NATS")


def test_tls_with_a_private_authority_and_client_certificates(tmp_path, pki):
    own = Identity(tmp_path, "hub", hosts=["hub.plant.example"], issuer=pki.authority)
    files = {"TLS_CERTIFICATE": own.pem, "TLS_KEY": own.key_file, "TLS_CLIENT_CA": pki.authority.pem}
    client = ["--client-certificate", pki.client.pem, "--client-key", pki.client.key_file]
    with Hub(tmp_path, tls=pki.authority.trusted_by(), **files) as hub:
        files["LISTEN"] = address(hub)
        renewed = files | {"TLS_CERTIFICATE": pki.server.pem}
        assert run("health", **files).returncode == run("health", **renewed).returncode == 0
        assert run("sessions", "list", "--json", *client, **files).stdout == "[]\n"
        failed(run("sessions", "list", *client, **renewed), 4, "not trusted")
        failed(run("sessions", "list", **files), 4, "--client-certificate")
        failed(run("health", "--hub", hub.url, "--ca-certificate", pki.authority.pem), 4, "127.0.0.1")

    files = {"TLS_CERTIFICATE": pki.server.pkcs12("own"), "TLS_PASSWORD": "own"}
    with Hub(tmp_path, tls=pki.authority.trusted_by(), TLS_CLIENT_CA=pki.authority.pem, **files) as hub:
        assert run("sessions", "list", *client, LISTEN=address(hub), **files).returncode == 0
        far = {"HUB": hub.url, "CA_CERTIFICATE": pki.authority.pem}
        store = {"CLIENT_CERTIFICATE": pki.client.pkcs12("sesame"), "CLIENT_KEY_PASSWORD": "sesame"}
        assert run("health", **far).returncode == run("sessions", "list", **far, **store).returncode == 0
        failed(run("health", HUB=hub.url), 4, "--ca-certificate")
        failed(run("health", HUB=hub.url, CA_CERTIFICATE=pki.foreign.pem), 4, "not trusted")
        stranger = {"CLIENT_CERTIFICATE": pki.stranger.pem, "CLIENT_KEY": pki.stranger.key_file}
        assert run("sessions", "list", **far, **stranger).returncode in (4, 5)


def test_the_token_comes_from_the_environment_or_the_settings(tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    with Hub(tmp_path, TOKEN="s3cret") as hub:
        file = tmp_path / "hub.json"
        file.write_text(json.dumps({"listen": address(hub), "tokenFile": str(tmp_path / "token")}))
        assert run("sessions", "list", "--config", file).returncode == 0
        assert run("sessions", "list", HUB=hub.url, TOKEN="s3cret").returncode == 0
        failed(run("sessions", "list", HUB=hub.url), 4, "SPOKEWISE_TOKEN")
        failed(run("sessions", "list", HUB=hub.url, TOKEN="wrong"), 4, "token")
        failed(run("sessions", "list", "--token", "s3cret", HUB=hub.url), 2, "--token")


def test_a_session_from_a_url_to_its_deletion(hub, sessions, plant):
    done = sessions("create", plant.url, "--id", "plc", "--set", "session.idleTimeout=1h")
    assert (done.returncode, done.stdout) == (0, f"{hub.url}/s/plc\n") and "plc is conn" in done.stderr
    Session(hub, hub.read("/sessions/plc")).reach("connected")
    hub.write(f"/s/plc{SPEED}", 4.5)
    assert plant.value("Speed") == 4.5

    heading, row = sessions("list").stdout.splitlines()
    assert row.split() == ["plc", "connected", f"{hub.url}/s/plc", plant.url]
    assert heading.index("PROVIDER") == row.index("opc.tcp")
    assert json.loads(sessions("list", "--json").stdout) == hub.read("/sessions")
    assert json.loads(sessions("show", "plc", "--json").stdout) == hub.read("/sessions/plc")
    shown = dict(line.split(None, 1) for line in sessions("show", "plc").stdout.splitlines())
    assert (shown["provider.url"], shown["idleTimeout"]) == (plant.url, "1h")

    failed(sessions("create", plant.url, "--id", "plc"), 7, "--replace")
    coap = ["--consumer", "coap", "--set", "consumer.listen=127.0.0.1:0", "--read-only", "--json"]
    replaced = json.loads(sessions("create", plant.url, "--id", "plc", "--replace", *coap).stdout)
    assert replaced["endpoint"].startswith("coap://") and "/s/" not in replaced["endpoint"]
    assert replaced["readOnly"]

    assert json.loads(sessions("delete", "plc", "--json").stdout) == {"deleted": "plc"}
    assert hub.read("/sessions") == []
    failed(sessions("delete", "plc"), 3, "no session")
    problem = json.loads(sessions("show", "plc", "--json").stderr)
    assert problem == hub.get("/sessions/plc").json


def test_a_session_from_a_file_or_standard_input(hub, sessions, plant, tmp_path):
    for kind, text in FILES.items():
        (file := tmp_path / f"session.{kind}").write_text(text := text.replace("URL", plant.url), "utf-16")
        assert sessions("create", file, "--id", kind).returncode == 0
        assert sessions("create", "-", "--id", f"{kind}-piped", stdin=text).returncode == 0
    assert sessions("create", "--format", "yaml", stdin=FILES["json"].replace("URL", plant.url)).stdout
    made = hub.read("/sessions")
    assert len(made) == 7 and all(own["readOnly"] and own["provider"]["url"] == plant.url for own in made)
    assert sessions("delete", *(own["id"] for own in made)).returncode == 0 and not hub.read("/sessions")


def test_what_is_refused_names_its_cause(hub, sessions, plant, tmp_path):
    yaml = FILES["yaml"].replace("URL", plant.url)
    failed(sessions("create", stdin=yaml + "\nallow:\n# - /2/Pump"), 1, "allow: has no value")
    failed(sessions("create", stdin='{"readOnly": true, "readOnly": false}'), 1, "twice")
    failed(sessions("create", stdin=""), 1, "a session is an object")
    failed(sessions("create", tmp_path / "absent.json"), 2, "absent.json")
    failed(sessions("create", plant.url, "--set", "securityMod=Sign"), 1, "securityMod")
    failed(sessions("create", plant.url, "--set", "Sign"), 2, "KEY=VALUE")
    failed(sessions("create", plant.url, "--replace"), 2, "needs an id")
    failed(sessions("delete", "../certificates/x"), 1, "letters, digits")
    assert "hunter2" not in sessions("create", stdin='token = "hunter2').stderr
    assert hub.read("/sessions") == []


def test_a_provider_that_is_down_gives_its_reason_and_keeps_its_writes(hub, sessions):
    url = f"opc.tcp://127.0.0.1:{free_port()}/"
    done = sessions("create", url, "--id", "away", "--set", "session.outbox={}")
    assert done.returncode == 0 and "is down" in done.stderr and "cannot connect" in done.stderr
    assert "cannot connect" in sessions("list").stdout
    hub.post(f"/s/away{SPEED}", value=1).expect(202)
    failed(sessions("delete", "away"), 7, "force")
    assert sessions("delete", "away", "--force").stdout == "deleted away\n"


def test_no_text_steers_the_terminal(sessions):
    name = "a\x1b[2J\x9b2J\n\u202eb"
    url = f"opc.tcp://127.0.0.1:{free_port()}/"
    assert sessions("create", url, "--id", "odd", "--set", f"serverName={name}").returncode == 0
    text, document = sessions("show", "odd").stdout, sessions("show", "odd", "--json").stdout
    assert r"a\u{1b}[2J\u{9b}2J\n\u{202e}b" in text
    assert json.loads(document)["provider"]["serverName"] == name and not {"\x1b", "\x9b"} & set(document)


def test_a_change_that_gets_no_answer_is_not_called_a_failure():
    def hang_up():
        with listener.accept()[0] as connection:
            connection.recv(1 << 16)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=hang_up, daemon=True).start()
        failed(run("sessions", "delete", "plc", "--hub", url), 6, "may or may not")
    failed(run("sessions", "delete", "plc", "--hub", url), 5, url)

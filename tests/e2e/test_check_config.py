"""`check-config`, held against what `serve` does with the same file."""

import json
import select
import socket

import pytest

from harness.dtdl import dtmi, interface, setting
from harness.hub import Hub, run
from harness.kinds import configuration
from harness.process import free_port

PORT = free_port()
AT = f"127.0.0.1:{PORT}"
HTTP, OPCUA = {"protocol": "http"}, {"protocol": "opcua", "url": f"opc.tcp://{AT}/"}
MQTT = {"protocol": "mqtt", "broker": f"mqtt://{AT}"}
ONEM2M = {"protocol": "onem2m", "url": f"http://{AT}/cse-in", "originator": "Chub"}
AZURE = {"protocol": "dtdl", "url": f"http://{AT}"}
MODBUS = {"url": f"modbus://{AT}", "blocks": ["3:0:1"]}
OVEN = {"protocol": "dtdl", "models": [interface("Oven", setting("heat", "double"))]}
OUTSIDE = f"127.0.0.2:{PORT}"
BAD_CONSUMERS = [
    HTTP | {"tls": True},
    {"protocol": "coap", "dtls": True},
    {"protocol": "coap", "psk": {"a": "hex:z"}},
    {"protocol": "opcua", "anonymous": ["Nobody"]},
    {"protocol": "modbus"},
    MQTT | {"prefix": "a/#"},
    MQTT | {"broker": f"mqtt://{OUTSIDE}"},
    ONEM2M | {"publish": ["/"], "originator": "C"},
    AZURE | {"publish": ["/"], "webhookKey": "short"},
]
BAD_PROVIDERS = [
    OPCUA | {"username": "ann"},
    OPCUA | {"userCertificate": "none", "userPrivateKey": "hunter2"},
    OPCUA | {"url": f"opc.tcp://ann:hunter2@{AT}"},
    OPCUA | {"url": f"opc.tcp://{OUTSIDE}"},
    OPCUA | {"username": "ann", "password": {"$secret": "unnamed"}},
    OPCUA | {"path": 7},
    {"protocol": "http", "url": f"https://{AT}", "caCertificate": "ca.pem"},
    {"protocol": "http", "url": f"http://{AT}", "resources": [{"path": "/a"}, {"path": "/a"}]},
    {"protocol": "coap", "url": f"coap://{AT}", "psk": {"a": "hunter2"}},
    {"protocol": "mqtt", "url": f"mqtt://{AT}", "subscribe": ["#/a"]},
    ONEM2M | {"mode": "direct", "deferWrites": True},
    AZURE | {"tenantId": "t"},
    OVEN | {"twins": [{"$dtId": "a", "$metadata": {"$model": dtmi("Oven")}, "heat": "hot"}]},
    {"protocol": "dtdl", "models": [interface("Bad", setting("level", "dubble"))]},
    {"protocol": "modbus", "url": f"modbus://{AT}", "map": "name,table,address\nA,holding,x\n"},
    {"protocol": "modbus", "devices": [MODBUS, MODBUS]},
    {"protocol": "modbus", "discover": {"addresses": [OUTSIDE]}},
]


@pytest.fixture
def check(tmp_path):
    def faults(settings, **variables):
        (file := tmp_path / "hub.json").write_text(json.dumps(settings))
        done = run("check-config", file, "--json", **{"DATA_DIR": tmp_path / "data"} | variables)
        report = json.loads(done.stdout)
        assert done.returncode == (0 if report["valid"] else 1) and report["valid"] != bool(report["faults"])
        assert "hunter2" not in done.stdout + done.stderr
        return {own["place"].removeprefix(f"{file}: "): own["detail"] for own in report["faults"]}

    return faults


def test_every_kind_of_session_passes_with_no_traffic_and_no_file(tmp_path, pki, check):
    settings = configuration(PORT, pki) | {"nats": [f"nats://{AT}"]}
    with socket.create_server(("127.0.0.1", PORT)) as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", PORT))
        assert check(settings, TEST_KEY="key") == {}
        joined = {"arrowhead": {"registry": f"http://{AT}", "broker": {"url": f"mqtt://{AT}"}}}
        assert check(joined) == {}
        assert select.select([tcp, udp], [], [], 0)[0] == []
    assert not (tmp_path / "data").exists()


def test_what_passes_is_served_and_can_be_checked_beside_its_hub(tmp_path, pki, check):
    settings = configuration(PORT, pki)
    assert check(settings, TEST_KEY="key") == {}
    with Hub(tmp_path / "data", "--config", tmp_path / "hub.json", TEST_KEY="key") as hub:
        assert len(hub.read("/sessions")) == len(settings["sessions"])
        assert "cannot start" not in hub.process.log()
        ports = {"LISTEN": hub.url[7:], "COAP_LISTEN": f"127.0.0.1:{hub.coap_port}"}
        assert check(settings, TEST_KEY="key", **ports) == {}


def test_each_spoke_is_judged_in_the_words_of_a_running_hub(tmp_path, check):
    sides = [("consumer", own) for own in BAD_CONSUMERS] + [("provider", own) for own in BAD_PROVIDERS]
    sessions = [{"consumer": HTTP, "provider": OPCUA, role: own} for role, own in sides]
    sessions = [own | {"id": f"s{index}"} for index, own in enumerate(sessions)]
    faults = check({"sessions": sessions}, ALLOW_PROVIDERS="127.0.0.1")
    assert len(faults) == len(sessions)
    with Hub(tmp_path / "hub", ALLOW_PROVIDERS="127.0.0.1") as hub:
        for index, ((role, _), session) in enumerate(zip(sides, sessions, strict=True)):
            fault = faults[f'sessions[{index}] "s{index}": {role}']
            assert f"{role}: {fault}" == hub.post("/sessions", value=session).json["detail"]


def test_every_fault_of_the_hubs_own_is_named_with_its_source(tmp_path, pki, check):
    (tmp_path / "file").touch()
    settings = {
        "lisen": "127.0.0.1:1",
        "maxSessions": 1.5,
        "maxDepth": 3,
        "coapListen": "0.0.0.0:0",
        "tokenFile": str(tmp_path / "absent"),
        "tlsCertificate": str(pki.server.pem),
        "tlsKey": str(pki.client.key_file),
        "coapsListen": "127.0.0.1:0",
        "secrets": {"plc": {"file": str(tmp_path / "absent")}},
        "nats": ["nats://ann:hunter2@127.0.0.1"],
        "arrowhead": {"version": 7},
        "sessions": [{"consumer": HTTP}, {"consumer": HTTP | {"listen": "0.0.0.0:0"}, "provider": OPCUA}],
    }
    faults = check(settings, MAX_BODY="big", DATA_DIR=tmp_path / "file" / "data")
    expected = {
        "lisen": "unknown",
        "maxSessions": "1.5",
        "maxDepth": "8 to 64",
        "coapListen": "beyond loopback",
        "tokenFile": "absent",
        "tlsCertificate": "does not belong",
        "coapsListen": "pre-shared keys",
        "secrets": "plc cannot be read",
        "nats": "without credentials",
        "arrowhead": "4 or 5",
        "sessions[0]": "provider",
        "sessions[1]: consumer": "beyond loopback",
        "SPOKEWISE_MAX_BODY: maxBody": "big",
        "SPOKEWISE_DATA_DIR: dataDir": "not a folder",
    }
    assert faults.keys() == expected.keys()
    assert all(cause in faults[place] for place, cause in expected.items()), faults


def test_a_secret_in_the_place_of_a_table_is_not_quoted(check):
    assert check({"secrets": {"plc": "hunter2"}}) == {"secrets": "plc: must be a table with file or env"}
    assert check({"secrets": "hunter2", "coapsKeys": "hunter2"}).keys() == {"secrets", "coapsKeys"}


def test_a_variable_that_is_not_utf_8_does_not_count_as_unset(tmp_path, check):
    assert check({}, TOKEN="hunter2\udcff") == {"SPOKEWISE_TOKEN: token": "is not UTF-8"}
    assert run("check-config", CONFIG=f"{tmp_path}/\udcff.toml", DATA_DIR=tmp_path).returncode == 2


def test_a_blank_yaml_key_in_a_side_does_not_count_as_absent(tmp_path):
    blank = f"{json.dumps(ONEM2M)[:-1]}, expose: ~}}"
    for key, sides in (
        ("provider", f"provider: {blank}"),
        ("fallbacks", f"provider: {json.dumps(OPCUA)}\n  fallbacks: [{blank}]"),
    ):
        (file := tmp_path / "hub.yaml").write_text(f"sessions:\n- consumer: {{protocol: http}}\n  {sides}\n")
        done = run("check-config", file, DATA_DIR=tmp_path)
        assert done.returncode == 1 and f"sessions[0]: {key}: expose: has no value" in done.stderr, done


def test_an_integer_that_yaml_would_round_is_refused(tmp_path):
    session = {"consumer": {"protocol": "http"}, "provider": OPCUA, "outbox": {"maxSize": 2**63 + 1}}
    (file := tmp_path / "hub.yaml").write_text(json.dumps({"sessions": [session]}))
    done = run("check-config", file, DATA_DIR=tmp_path)
    assert done.returncode == 1 and "maxSize: this number would lose digits" in done.stderr, done


def test_sessions_that_clash_with_each_other(check):
    own_port = {"listen": f"127.0.0.1:{free_port()}"}
    publishing = [
        MQTT | {"prefix": "p"},
        ONEM2M | {"publish": ["/"]},
        AZURE | {"publish": ["/"], "prefix": "p"},
    ]
    first = [HTTP | own_port, {"protocol": "coap"} | own_port, *publishing]
    second = [{"protocol": "opcua"} | own_port, {"protocol": "coap", "listen": "127.0.0.1:5683"}, *publishing]
    sessions = [{"id": f"s{at}", "consumer": own, "provider": OPCUA} for at, own in enumerate(first + second)]
    faults = check({"sessions": [*sessions, {"id": "s0", "consumer": HTTP, "provider": OPCUA}]})
    causes = ['sessions[0] "s0"', "coapListen", "prefix", "originator", "prefix", "its own id"]
    assert [place.split()[0] for place in faults] == [f"sessions[{at}]" for at in range(5, 11)]
    assert all(cause in detail for cause, detail in zip(causes, faults.values(), strict=True)), faults


def test_the_report_in_text_says_what_was_not_checked(tmp_path):
    file = tmp_path / "hub.yaml"
    named = {
        "consumer": {"protocol": "arrowhead-hub"},
        "provider": OPCUA | {"url": f"opc.tcp://localhost:{PORT}"},
    }
    file.write_text(json.dumps({"$schema": "config.schema.json", "sessions": [named]}))
    verdict, *gaps = run("check-config", CONFIG=file).stdout.splitlines()
    assert verdict == f"valid: {file}, 1 session" and all(own.startswith("not checked: ") for own in gaps)
    assert "sessions[0]: consumer" in gaps[-2] and gaps[-1].endswith("allowed addresses: localhost")

    done = run("check-config", file, ALLOW_PROVIDERS="plc7")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.splitlines() == [
        f"{file}: sessions[0]: provider: url: localhost:{PORT} is outside the hub's allowProviders",
        "spokewise: the configuration has 1 fault",
    ]
    file.write_text("listen: [")
    assert run("check-config", file).returncode == 1
    assert run("check-config", tmp_path / "absent.toml").returncode == 2


def test_reverse_connect_keeps_to_the_allow_list_and_the_rule_for_listeners(check):
    def faults(port, listen, client):
        url = f"opc.tcp://127.0.0.1:{port}"
        provider = {"protocol": "opcua", "url": url, "reverseConnect": {"listen": listen}}
        consumer = {"protocol": "opcua", "reverseConnect": [f"opc.tcp://127.0.0.1:{client}"]}
        session = {"id": "oven", "provider": provider, "consumer": consumer}
        return str(check({"allowProviders": ["127.0.0.1:4840"], "sessions": [session]}))

    assert faults(4840, "127.0.0.1:4843", 4840) == "{}"
    assert "allowProviders" in faults(4841, "127.0.0.1:4843", 4840)
    assert "allowProviders" in faults(4840, "127.0.0.1:4843", 4841)
    assert "loopback" in faults(4840, "0.0.0.0:4843", 4840)

"""The Dockerfile, the compose file, the unit and the manifests, with real programs on their very settings."""

import contextlib
import json
import os
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from harness.coap import libcoap
from harness.containers import Container, Kubernetes, compose, dockerfile, hub_image, manifests
from harness.hub import BINARY, Client, request
from harness.isolation import isolated
from harness.modbus import Network
from harness.opcua import Plant
from harness.process import ROOT, eventually, output
from harness.scada import Scada

TOKEN = "0123456789abcdef"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}
LINE = {"consumer": {"protocol": "http"}, "provider": {"protocol": "opcua", "url": "opc.tcp://plc:4840/"}}
UNIT = ROOT / "deploy" / "systemd" / "spokewise.service"


def status(url, method="GET", **options):
    with contextlib.suppress(ConnectionError):
        return request(method, url, **options).status


def test_the_image_is_built_from_all_that_the_binary_is_made_of():
    sent = [line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")]
    sources = Path(f"{BINARY}.d").read_text().split(": ", 1)[1].split()
    sources = [Path(own).resolve() for own in sources if not own.startswith(str(Path(BINARY).parent))]
    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text())
    # Cargo reads every member's manifest, also of one that it does not build.
    sources += [own for members in manifest["workspace"]["members"] for own in ROOT.glob(members)]
    assert len(sources) > 100
    assert [own for own in sources if not any(own.is_relative_to(ROOT / part) for part in sent)] == []
    assert f"=rust:{manifest['workspace']['package']['rust-version']}-" in (ROOT / "Dockerfile").read_text()


@isolated
def test_the_image_does_not_start_without_a_token(tmp_path):
    # Refused before anything is bound, so the address can stay as it is.
    hub = Container(tmp_path, "0.0.0.0", **hub_image(), files={}, volumes=[dockerfile()["VOLUME"]], hosts={})
    assert hub.process.child.wait(60) != 0 and "SPOKEWISE_TOKEN" in hub.process.log()


def test_the_compose_file_is_valid_and_closed(tmp_path):
    (tmp_path / "none").touch()
    command = ["docker-compose", "--env-file", tmp_path / "none", "-f", ROOT / "docker-compose.yml", "config"]
    bare = {"PATH": os.environ["PATH"]}
    assert "SPOKEWISE_TOKEN" in subprocess.run(command, env=bare, capture_output=True, text=True).stderr
    output(*command, env=bare | {"SPOKEWISE_TOKEN": TOKEN})

    file = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    for service in file["services"].values():
        assert service["read_only"] and service["cap_drop"] == ["ALL"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert all(file["networks"][own]["internal"] for own in file["services"]["plant"]["networks"])


@isolated
def test_the_compose_services_work_together(tmp_path):
    started = compose(tmp_path, SPOKEWISE_TOKEN=TOKEN)
    hub, plant, broker = started["hub"], started["plant"], started["mosquitto"]
    health_check = ["sh", "-c", dockerfile()["HEALTHCHECK"].split(" CMD ")[1]]
    for container in (hub, plant):
        container.wait_until(lambda own=container: own.run(*health_check).returncode == 0)
    anyone, operator = Client(f"http://{hub.address}:8462"), Client(f"http://{hub.address}:8462", OPERATOR)
    temperature = "/s/plant/Objects/WheelLoader/FrontLeft/temperature/value"

    def values_flow():
        hub.wait_until(lambda: {own["state"] for own in operator.read("/sessions")} == {"connected"})
        first = eventually(lambda: anyone.get(temperature).json.get("value"))
        eventually(lambda: anyone.value(temperature) != first)
        topic = "plant/data/Objects/WheelLoader/FrontLeft/temperature/#"
        change = output("mosquitto_sub", "-h", broker.address, "-t", topic, "-C", 1, "-W", 60)
        assert json.loads(change)["value"] > 0

    values_flow()
    anyone.get("/sessions").expect(401)
    anyone.post(temperature, value=1).expect(403)
    elsewhere = LINE | {"provider": {"protocol": "http", "url": "http://127.0.0.1:8462"}}
    operator.post("/sessions", value=elsewhere).expect(403, "allowProviders")
    own = {"consumer": {"protocol": "coap"}, "provider": operator.read("/sessions/plant")["provider"]}
    operator.put("/sessions/own", value=own).expect(201)

    for container in (hub, plant):
        container.kill()
    assert hub.run(*health_check).returncode == 1
    for container in (hub, plant):
        container.start()
    hub.wait_until(lambda: hub.run(*health_check).returncode == 0)
    values_flow()
    assert "WheelLoader" in libcoap(f"coap://{hub.address}/s/own/")[0]


@pytest.mark.parametrize("names", [["one-hub.yaml"], ["several-hubs.yaml", "nats.yaml"]])
def test_the_manifests_fit_their_schemas_and_each_other(names):
    documents = manifests(*names)
    pods = [own["spec"]["template"] for own in documents if own["kind"] == "StatefulSet"]
    for document in documents:
        for version in ("1.30", kubernetes_validate.utils.latest_version()):
            kubernetes_validate.validate(document, version, strict=True)
        spec = document.get("spec", {})
        if selector := spec.get("selector") or spec.get("podSelector"):
            (pod,) = [
                own for own in pods if own["metadata"]["labels"] == selector.get("matchLabels", selector)
            ]
            ports = {own["name"]: own.get("protocol") for own in pod["spec"]["containers"][0]["ports"]}
            assert all(ports[own["targetPort"]] == own.get("protocol") for own in spec.get("ports", []))
    version = output(BINARY, "--version").split()[1]
    assert pods[0]["spec"]["containers"][0]["image"] == f"spokewise:{version}"


def apply(folder, *names):
    # A password that NATS would take for a number, if it were not quoted.
    secrets = {"spokewise": {"token": TOKEN}, "nats": {"password": "12e34k56ab"}}
    cluster = Kubernetes(folder, manifests(*names), secrets, {"plc": "127.0.0.1"})
    for name, pod in cluster.pods.items():
        pod.wait_until(lambda name=name: all(status(url) == 200 for url in cluster.probes(name)))
    return cluster, {
        name: Client(f"http://{pod.address}:{cluster.port(name, 'http')}", OPERATOR)
        for name, pod in cluster.pods.items()
        if name.startswith("spokewise")
    }


@isolated
def test_the_pod_of_one_hub_keeps_its_sessions(tmp_path):
    plant = Plant(4840)
    cluster, hubs = apply(tmp_path, "one-hub.yaml")
    pod, hub = cluster.pods["spokewise-0"], hubs["spokewise-0"]
    Client(hub.url).get("/sessions").expect(401)
    hub.put("/sessions/line1", value=LINE).expect(201)
    hub.put("/sessions/coap", value=LINE | {"consumer": {"protocol": "coap"}}).expect(201)

    pod.kill()
    pod.start()
    pod.wait_until(lambda: status(f"{hub.url}/s/line1/2/Speed/value") == 200)
    Client(hub.url, {"Host": "spokewise.factory.svc.cluster.local:8462"}).write("/s/line1/2/Speed/value", 30)
    assert plant.value("Speed") == 30
    coap = f"coap://{pod.address}:{cluster.port('spokewise-0', 'coap')}/s/coap/2/Speed/value"
    eventually(lambda: '"value":30' in libcoap(coap)[0])


@pytest.mark.timeout(600)
@isolated
def test_several_hubs_outlast_their_owner_and_a_nats_server(tmp_path):
    plant = Plant(4840)
    cluster, hubs = apply(tmp_path, "several-hubs.yaml", "nats.yaml")

    def write_through_each(first):
        for value, hub in enumerate(hubs.values(), first):
            url = f"{hub.url}/s/line1/2/Speed/value"
            eventually(lambda url=url, value=value: status(url, "POST", value=value) in (202, 204), 90)
            eventually(lambda value=value: plant.value("Speed") == value, 90)

    # With an outbox, the session runs on the owner alone.
    url = f"{hubs['spokewise-1'].url}/sessions/line1"
    eventually(lambda: status(url, "PUT", value=LINE | {"outbox": {}}, headers=OPERATOR) in (200, 201), 90)
    write_through_each(10)

    monitor = Client(f"http://{cluster.pods['nats-0'].address}:{cluster.port('nats-0', 'monitor')}")

    def streams_with_a_leader():
        accounts = monitor.read("/jsz?streams=true&config=true").get("account_details", [])
        streams = [stream for own in accounts for stream in own.get("stream_detail", [])]
        return [own for own in streams if own.get("cluster", {}).get("leader")]

    (stream,) = eventually(streams_with_a_leader)
    assert stream["config"]["num_replicas"] == 3
    owners = eventually(
        lambda: [name for name, hub in hubs.items() if b"spokewise_owner 1" in hub.get("/metrics").body]
    )
    for name in (owners[0], stream["cluster"]["leader"]):
        cluster.pods[name].kill()
    del hubs[owners[0]]
    write_through_each(20)


def test_systemd_takes_the_unit_and_rates_it_well(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("ExecStart=spokewise", f"ExecStart={BINARY}"))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and UNIT.name not in done.stderr, done.stderr
    output("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def system_calls(name):
    if not name.startswith("@"):
        return {name}
    members = re.findall(r"^ +([@\w-]+)$", output("systemd-analyze", "syscall-filter", name), re.MULTILINE)
    return set().union(*map(system_calls, members))


@isolated
def test_the_unit_allows_all_that_a_busy_hub_does(tmp_path):
    unit = re.findall(r"^(\w+)=(.*)", UNIT.read_text(), re.MULTILINE)
    told, allowed = dict(unit), set()
    for names in (value for key, value in unit if key == "SystemCallFilter"):
        calls = set().union(*map(system_calls, names.lstrip("~").split()))
        allowed = allowed - calls if names.startswith("~") else allowed | calls

    # The examples that the file has in comments are put to work too.
    settings = re.sub(
        r"^#(?! |allowProviders)", "", UNIT.with_suffix(".toml").read_text(), flags=re.MULTILINE
    )
    plant, network = Plant(4840), Network()
    plc = network.plug_in("Press", "127.0.0.1")
    service = Container(
        tmp_path,
        "127.0.0.1",
        command=["strace", "-fqq", "-o", "/tmp/calls", *shlex.split(told["ExecStart"])],
        variables={},
        user="999:999",
        files={"/etc/spokewise/spokewise.toml": settings, "/etc/spokewise/token": TOKEN},
        volumes=[f"/var/lib/{told['StateDirectory']}", "/tmp"],
        hosts={"plc": "127.0.0.1"},
    )
    hub = Client("http://127.0.0.1:8462", OPERATOR)
    service.wait_until(lambda: status(f"{hub.url}/s/line1/2/Speed/value") == 200)

    def endpoint(consumer, provider, **more):
        made = (
            hub.post("/sessions", value={"consumer": consumer, "provider": provider} | more).expect(201).json
        )
        eventually(lambda: hub.read(f"/sessions/{made['id']}")["state"] == "connected", 60)
        return made["endpoint"]

    scada = endpoint({"protocol": "opcua"}, network.settings(), outbox={})
    with Scada(scada) as client:
        assert plc.title in client.names()
    dtls = endpoint({"protocol": "coap", "listen": "[::1]:0", "psk": {"sensor": "key"}}, plant.settings())
    relay = endpoint({"protocol": "http"}, {"protocol": "coap", "url": dtls, "psk": {"sensor": "key"}})
    assert Client(relay).value("/2/Speed/value") == 21.5
    # A hub is its own secured OPC UA server here, so that both ends of a handshake are seen.
    endpoint({"protocol": "http"}, {"protocol": "opcua", "url": scada, "securityMode": "SignAndEncrypt"})
    hub.post("/sessions", value=LINE | {"provider": {"protocol": "http", "url": "https://plc:1"}}).expect(201)
    assert service.terminate() == 0
    calls = (tmp_path / "tmp" / "calls").read_text()

    used = set(re.findall(r"^\d+ +(\w+)\(", calls, re.MULTILINE))
    assert {"fdatasync", "sendto", "accept4"} <= used and used - allowed == set()
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", calls))
    assert families == set(told["RestrictAddressFamilies"].split())
    assert "IP_MULTICAST_IF" in calls and "libssl" in calls
    assert not re.search(r"PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC|EROFS", calls)

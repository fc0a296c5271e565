"""Settings that would be misread, keys as Windows saves them, and the memory that a body takes."""

import json
import re
from pathlib import Path

import yaml

from harness.hub import Hub, run
from harness.process import ROOT

MODEL = {
    "@context": "dtmi:dtdl:context;3",
    "@id": "dtmi:a:Pump;1",
    "@type": "Interface",
    "contents": [
        {"@type": "Property", "name": name, "schema": schema, "writable": True}
        for name, schema in [("version", "string"), ("speed", "double"), ("count", "integer")]
    ],
}
TWIN = {"$dtId": "t", "$metadata": {"$model": "dtmi:a:Pump;1"}}
SESSION = {
    "consumer": {"protocol": "http"},
    "provider": {"protocol": "dtdl", "models": [MODEL], "twins": [TWIN]},
}


def test_a_null_guard_is_refused_by_the_api_and_the_commands(hub, plant):
    for key in ("token", "allow", "readOnly"):
        hub.post("/sessions", value=SESSION | {key: None}).expect(400, f"{key}: is null")
    done = run("sessions", "create", plant.url, "--set", "session.allow=null", HUB=hub.url)
    assert done.returncode == 1 and "allow: is null" in done.stderr, done
    done = run("read", plant.url, "/2/Speed", "--set", "securityMode=null")
    assert done.returncode == 1 and "securityMode: is null" in done.stderr, done
    assert run("sessions", "list", HUB=hub.url, TOKEN="").returncode == 0
    assert hub.read("/sessions") == []


def test_the_manuals_merge_keys_mean_what_they_do_to_pyyaml(tmp_path, plant):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "configuration.md").read_text(), re.DOTALL)
    (file := tmp_path / "hub.yaml").write_text(text := text.replace("opc.tcp://plc:4840/", plant.url))
    with Hub(tmp_path / "data", "--config", file) as hub:
        for wanted in yaml.safe_load(text)["sessions"]:
            assert wanted.items() <= hub.read(f"/sessions/{wanted['id']}").items()


def test_a_twins_number_in_yaml_never_becomes_text(tmp_path):
    def check(values):
        session = json.dumps(SESSION).replace('"$dtId"', f'{values}, "$dtId"')
        (file := tmp_path / "hub.yaml").write_text(f"sessions:\n- {session}")
        return run("check-config", file, DATA_DIR=tmp_path)

    assert check("version: '1.10', speed: 1.10, count: 0x10").returncode == 0
    refused = check("version: 1.10")
    assert refused.returncode == 1 and "version" in refused.stderr, refused


def test_a_certificate_and_its_key_from_powershell(tmp_path, pki):
    for encoding in ("utf-16", "utf-8-sig"):
        for name, source in (("certificate", pki.server.pem), ("key", pki.server.key_file)):
            (tmp_path / name).write_bytes(source.read_text().replace("\n", " \r\n").encode(encoding))
        files = {"TLS_CERTIFICATE": tmp_path / "certificate", "TLS_KEY": tmp_path / "key"}
        done = run("check-config", DATA_DIR=tmp_path, TLS_CLIENT_CA=tmp_path / "certificate", **files)
        assert done.returncode == 0, done


def test_no_body_of_the_largest_size_takes_20_times_that(tmp_path):
    size = 4_000_000
    bodies = [
        (b"\x9f" + b"\0" * size + b"\xff", "application/cbor"),
        (b"[" + b"[[[0]]]," * (size // 8) + b"0]", "application/json"),
        (b"<value>" + b"<a/>" * (size // 4) + b"</value>", "application/xml"),
    ]
    with Hub(tmp_path) as hub:
        status = Path(f"/proc/{hub.process.child.pid}/status")

        def peak():
            return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024

        session = hub.session(SESSION["provider"])
        before = peak()
        for body, media_type in bodies:
            session.post("/$batch", body, content_type=media_type).expect(413, "too many items")
        hub.post("/sessions", bodies[1][0], content_type="application/json").expect(413, "too many items")
        assert peak() - before < 20 * size

"""TLS against curl and Mosquitto, and DTLS against both of libcoap's builds."""

import base64
import json
import os
import resource
import socket
import subprocess
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from harness.coap import libcoap
from harness.hub import Hub, run
from harness.mqtt import Broker
from harness.process import Process, eventually, free_port

BUILDS = ["openssl", "gnutls"]
SPEED = "/2/Speed/13"


def curl(pki, url, *more, client=None):
    """The status, or 0 if there was no answer."""
    own = ["--cert", client.pem, "--key", client.key_file] if client else []
    command = [
        "curl",
        "-so",
        "/dev/null",
        "-w",
        "%{http_code}",
        "--cacert",
        pki.authority.pem,
        *own,
        *more,
        url,
    ]
    return int(subprocess.run([str(word) for word in command], capture_output=True, timeout=60).stdout)


def secured(folder, pki, *arguments, mutual=True, **more):
    files = {"TLS_CERTIFICATE": pki.server.pem, "TLS_KEY": pki.server.key_file}
    files |= {"TLS_CLIENT_CA": pki.authority.pem} if mutual else {}
    return Hub(folder, *arguments, tls=pki.authority.trusted_by(pki.client), **files | more)


def test_every_http_listener_has_tls_from_a_pkcs12_file(tmp_path, pki, plant):
    files = {"TLS_CERTIFICATE": pki.server.pkcs12("sésame"), "TLS_PASSWORD": "sésame"}
    with Hub(tmp_path, tls=pki.authority.trusted_by(), **files) as hub:
        for consumer in ({}, {"listen": "127.0.0.1:0"}):
            url = hub.session(plant, {"protocol": "http"} | consumer).url + SPEED
            assert curl(pki, url, "-d", 7) == 204 and plant.writes() == [("Speed", "7.0")]
            assert curl(pki, url, "--tlsv1.2", "--tls-max", "1.2") == curl(pki, url, "--tlsv1.3") == 200
            assert curl(pki, url.replace("https", "http")) == 0
        plain = hub.session(plant, {"protocol": "http", "listen": "127.0.0.1:0", "tls": False})
        assert plain.url.startswith("http://") and plain.value(SPEED) == 7


def test_every_listener_answers_again_after_a_crowd_of_stalled_handshakes(tmp_path, pki, plant):
    """Each of the hub's threads has room for 256 handshakes, on all listeners together."""
    threads, (_, most_files) = len(os.sched_getaffinity(0)), resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with secured(tmp_path, pki, mutual=False) as hub:
        session = hub.session(plant, {"protocol": "http", "listen": "127.0.0.1:0"})
        urls = [session.url + SPEED, f"{hub.url}/healthz"]
        with ExitStack() as stalled:
            for url, count in zip(urls, (260, 2), strict=True):
                for _ in range(count * threads):
                    stalled.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port)))
            eventually(lambda: [curl(pki, url, "--max-time", 1) for url in urls] == [0, 0])
        for url in urls * threads:
            assert curl(pki, url, "--max-time", 20) == 200


def test_mutual_tls_lets_in_the_authoritys_clients_only(tmp_path, pki, plant):
    with secured(tmp_path, pki) as hub:
        sessions = [hub.session(plant, {"protocol": "http"} | own) for own in ({}, {"listen": "127.0.0.1:0"})]
        for url in (f"{hub.url}/sessions", *(own.url + SPEED for own in sessions)):
            assert [curl(pki, url, client=own) for own in (pki.client, None, pki.stranger)] == [200, 401, 0]
        assert curl(pki, f"{hub.url}/healthz") == 200
        assert "client at 127.0.0.1" in hub.process.log()


def test_files_that_do_not_fit_stop_the_start_with_their_cause(tmp_path, pki):
    for files, cause in (
        ({"TLS_CERTIFICATE": pki.server.pem, "TLS_KEY": pki.client.key_file}, "key"),
        ({"TLS_CERTIFICATE": pki.server.pem}, "key"),
        ({"TLS_CERTIFICATE": pki.server.pkcs12("right"), "TLS_PASSWORD": "wrong"}, "password"),
        ({"TLS_CERTIFICATE": tmp_path / "absent.pem"}, "absent.pem"),
        ({"TLS_CLIENT_CA": pki.authority.pem}, "need tlsCertificate"),
        ({"COAPS_LISTEN": "127.0.0.1:0"}, "pre-shared keys"),
    ):
        done = run("serve", DATA_DIR=tmp_path, LISTEN="127.0.0.1:0", COAP_LISTEN="127.0.0.1:0", **files)
        assert done.returncode == 1 and cause in done.stderr, done.stderr


def test_mosquitto_takes_a_pkcs12_client_and_no_stranger(hub, tmp_path, pki):
    port = free_port()
    lines = [f"listener {port} 127.0.0.1", f"cafile {pki.authority.pem}", "require_certificate true"]
    with Broker(tmp_path, *lines, f"certfile {pki.server.pem}", f"keyfile {pki.server.key_file}") as broker:

        def provider(client, authority):
            return {
                "protocol": "mqtt",
                "url": f"mqtts://127.0.0.1:{port}",
                "caCertificate": authority.pem.read_text(),
                "clientPkcs12": base64.b64encode(client.pkcs12("pw").read_bytes()).decode(),
                "clientKeyPassword": "pw",
            }

        broker.tool("pub", "-t", "level", "-m", 4, "-r")
        session = hub.session(provider(pki.client, pki.authority))
        shown = session.show()["provider"]
        assert session.read("/level") == 4
        assert shown["clientPkcs12"] == shown["clientKeyPassword"] == {"$keep": True}
        hub.session(provider(pki.stranger, pki.authority), state="down")
        assert (
            "ertificate" in hub.session(provider(pki.client, pki.foreign), state="down").show()["lastError"]
        )


def value(answer):
    return json.loads(answer[0])["value"]


@pytest.mark.parametrize("build", BUILDS)
def test_dtls_with_pre_shared_keys(tmp_path, plant, build):
    (file := tmp_path / "hub.json").write_text(json.dumps({"coapsKeys": {"Sensor-1": "hex:6b6579"}}))
    with Hub(tmp_path / "hub", "--config", file, COAPS_LISTEN="127.0.0.1:0") as hub:
        shared = hub.session(plant, {"protocol": "coap", "dtls": True})
        own = hub.session(plant, {"protocol": "coap", "psk": {"Sensor-2": "other"}})
        assert "other" not in str(own.show())
        for session, login in (
            (shared, ("-u", "Sensor-1", "-k", "key")),
            (own, ("-u", "Sensor-2", "-k", "other")),
        ):
            text = session.id * 500
            libcoap(
                *login,
                "-m",
                "post",
                "-b",
                512,
                "-t",
                0,
                "-e",
                text,
                f"{session.url}/2/String/13",
                build=build,
            )
            assert (
                plant.value("String")
                == text
                == value(libcoap(*login, f"{session.url}/2/String/13", build=build))
            )
        plant.writes()
        write = ("-B", 1, "-m", "post", "-e", 1)
        libcoap(*write, "-u", "Sensor-1", "-k", "wrong", shared.url + SPEED, build=build)
        libcoap(*write, "-u", "Sensor-1", "-k", "key", own.url + SPEED, build=build)
        libcoap(*write, shared.url.replace("coaps", "coap") + SPEED)
        assert "4.04" in libcoap(*write, f"coap://127.0.0.1:{hub.coap_port}/s/{shared.id}{SPEED}")[1]
        assert plant.writes() == []

        watch = ["stdbuf", "-o0", f"coap-client-{build}", "-w", "-s", 60, "-u", "Sensor-1", "-k", "key"]
        with Process([*watch, shared.url + SPEED]) as watcher:
            faster = json.loads(watcher.line())["value"] + 1
            plant.ask("put", "Speed", [faster])
            assert json.loads(watcher.line())["value"] == faster


@pytest.mark.parametrize("build", BUILDS)
def test_dtls_with_certificates(tmp_path, pki, plant, build):
    with secured(tmp_path, pki, COAPS_LISTEN="127.0.0.1:0") as hub:
        url = hub.session(plant, {"protocol": "coap", "dtls": True}).url + SPEED
        for number, (client, wait) in enumerate(((pki.client, 30), (pki.stranger, 1), (None, 1))):
            own = ["-c", client.pem, "-j", client.key_file] if client else []
            libcoap("-B", wait, "-C", pki.authority.pem, *own, "-m", "post", "-e", number, url, build=build)
        assert plant.writes() == [("Speed", "0.0")]


@pytest.mark.parametrize("build", BUILDS)
def test_a_provider_over_dtls_is_checked_and_found_again(hub, pki, build):
    # It serves DTLS on the port after the one that it is given. No worker hands out these two.
    port = free_port() + 4
    command = [f"coap-server-{build}", "-A", "127.0.0.1", "-p", port - 1, "-k", "key", "-d", 5]
    command += ["-c", pki.server.pem, "-j", pki.server.key_file, "-C", pki.authority.pem]

    def session(state="connected", host="127.0.0.1", **more):
        return hub.session({"protocol": "coap", "url": f"coaps://{host}:{port}"} | more, state=state)

    def certified(client=pki.client, authority=pki.authority):
        return {
            "caCertificate": authority.pem.read_text(),
            "clientCertificate": client.pem.read_text(),
            "clientKey": client.key_file.read_text(),
        }

    with Process(command):
        sessions = [session(psk={"hub": "key"}), session(**certified())]
        for own in sessions:
            assert own.put("/example_data", own.id * 300, content_type="text/plain").status < 300
            assert own.get("/example_data").body.decode() == own.id * 300
        for wrong in (
            certified(authority=pki.foreign),
            certified(pki.stranger),
            certified() | {"host": "localhost"},
        ):
            assert "DTLS" in session("down", **wrong).show()["lastError"]
    with Process(command):
        eventually(lambda: sessions[0].get("/time").status == 200, 90)

"""CoAP as it is met in the field: several addresses, NAT, Echo, and servers that ignore conditions."""

import subprocess
from contextlib import closing
from urllib.parse import urlsplit

import aiocoap
import pytest
from aiocoap import GET, PUT

from harness.coap import ask, libcoap
from harness.hub import Hub, connect
from harness.isolation import isolated
from harness.nat import Nat
from harness.process import Process, free_port

LOGIN = ("-u", "sensor", "-k", "key")
SECURE = {"protocol": "coap", "psk": {"sensor": "key"}}


@isolated
def test_a_reply_leaves_from_the_address_that_was_asked(tmp_path):
    subprocess.run(["ip", "address", "add", "fd00::2/128", "dev", "lo", "nodad"], check=True)
    with Process(["coap-server-notls", "-A", "127.0.0.1", "-p", 7000]), Hub(tmp_path, TOKEN="t" * 32) as hub:
        device = {"protocol": "coap", "url": "coap://127.0.0.1:7000"}
        ways = [("127.0.0.1", "127.0.0.2"), ("::1", "[fd00::2]")]
        for listen, reachable in (("0.0.0.0:0", ways[:1]), ("[::]:0", ways)):
            for face, login in (({"protocol": "coap"}, ()), (SECURE, LOGIN)):
                session = hub.session(device, face | {"listen": listen}, token="s" * 32)
                url = urlsplit(session.url)
                for own, asked in reachable:
                    # The client's socket is connected, and so takes no reply from another address.
                    link = f"{url.scheme}://{asked}:{url.port}/time?token={'s' * 32}"
                    assert ":" in libcoap("-B", 5, "-a", own, *login, link, build="openssl")[0], link


@pytest.mark.parametrize("build", ["openssl", "gnutls"])
def test_a_watcher_over_dtls_keeps_its_observation_when_its_port_changes(hub, sensor, build):
    with Nat(urlsplit(hub.session(sensor, SECURE).url).port) as nat:
        watch = ["stdbuf", "-o0", f"coap-client-{build}", "-w", "-s", 60, "-K", 1, *LOGIN]
        with Process([*watch, f"coaps://127.0.0.1:{nat.port}/temp"]) as watcher:
            assert watcher.line() == "21.5"
            # Its next ping comes from the new port.
            nat.rebind()
            sensor.ask("put", "temp", 5)
            assert watcher.line() == "5"


def test_a_provider_over_dtls_shakes_hands_again_when_the_hubs_port_changes(hub):
    # It serves DTLS on the port after the one that it is given. No worker hands out these two.
    port = free_port() + 4
    with Process(["coap-server-openssl", "-A", "127.0.0.1", "-p", port - 1, "-k", "key"]), Nat(port) as nat:
        device = {"protocol": "coap", "url": f"coaps://127.0.0.1:{nat.port}", "psk": {"hub": "key"}}
        session = hub.session(device | {"keepAlive": "1h"})
        writer, base = connect(session.url)
        with session.watch("/time") as changes, closing(writer):
            assert changes.next()["status"] == "Good"
            nat.rebind()
            # The device ignores this request, and so the hub pings it long before keepAlive.
            writer.request("PUT", f"{base}/example_data", "1")
            changes.until(lambda change: change["status"] == "BadNoCommunication")
            changes.until(lambda change: change["status"] == "Good")


def test_libcoap_and_aiocoap_take_requests_in_small_blocks(hub, sensor):
    port, body = free_port(), bytes(range(250))
    with Process(["coap-server-notls", "-A", "127.0.0.1", "-p", port]):
        for url, path in (
            (f"coap://127.0.0.1:{port}", "/example_data"),
            (sensor.settings()["url"], "/plain"),
        ):
            session = hub.session({"protocol": "coap", "url": url, "blockSize": 32})
            assert session.put(path, body, content_type="application/vnd.oma.lwm2m+tlv").status < 300
            assert session.get(path).body == body
    assert sensor.ask("journal") == [["PUT", body.hex(), 11542, []]]
    provider = sensor.settings(blockSize=100)
    hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": provider}).expect(
        400, "blockSize"
    )


def test_a_device_that_wants_echo_and_ignores_conditions(hub, sensor):
    sensor.ask("add guarded", "valve")
    http, url = hub.session(sensor), f"{hub.session(sensor, 'coap').url}/valve/"
    tag, coap_tag = http.get("/valve/").headers["ETag"], ask(GET, url).opt.etag
    http.put("/valve/", "1", headers={"If-Match": '"ff"'}).expect(412)
    http.put("/valve/", "2", headers={"If-None-Match": "*"}).expect(412)
    assert ask(PUT, url, "3", if_match=[coap_tag]).code == aiocoap.CHANGED
    assert ask(PUT, url, "4", if_match=[coap_tag]).code == aiocoap.PRECONDITION_FAILED
    http.put("/valve/", "5", headers={"If-Match": tag}).expect(412)
    http.put("/valve/", "6").expect(204)
    assert [bytes.fromhex(entry[1]) for entry in sensor.ask("journal")] == [b"3", b"6"]


def test_libcoap_is_notified_at_its_own_pace(hub, sensor):
    url = f"{hub.session(sensor, 'coap').url}/temp"
    with Process(["stdbuf", "-o0", "coap-client-notls", "-w", "-s", 60, f"{url}?pmax=0.2"]) as watcher:
        assert [watcher.line() for _ in range(3)] == ["21.5"] * 3
    refusal = ask(GET, f"{url}?pmin=soon", observe=0)
    assert refusal.code == aiocoap.BAD_REQUEST and b"pmin" in refusal.payload

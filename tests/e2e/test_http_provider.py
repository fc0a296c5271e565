"""HTTP as a provider, with aiohttp as the device."""

import base64
from urllib.parse import quote

import cbor2
import pytest
from aiocoap import GET, POST

from harness.certificates import Identity
from harness.coap import ask
from harness.devices import Web
from harness.hub import Hub
from harness.process import eventually

BINARY = bytes(range(256)) * 3


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_method_path_query_media_type_and_body_pass_through(hub, web, method):
    session = hub.session(web, token="t0ken")
    link = "/echo/a;b/c%2Fd%20e/?x=1+2&flag&y=%26"
    answer = session.send(
        method, f"{link}&token=t0ken", BINARY, content_type="image/x-odd; v=2", accept="a/b;q=0.5"
    )
    assert (answer.status, answer.body, answer.headers["Content-Type"]) == (200, BINARY, "image/x-odd; v=2")
    [seen] = web.ask("journal")
    assert (seen["method"], seen["target"], seen["headers"]["accept"]) == (method, f"/api{link}", "a/b;q=0.5")


def test_statuses_pass_through_and_map_onto_coap(hub, web):
    http, coap = hub.session(web), hub.session(web, "coap")
    codes = {200: "2.04", 201: "2.01", 202: "2.01", 400: "4.00", 401: "4.01", 405: "4.05", 410: "4.04"}
    for status, code in (codes | {418: "4.00", 422: "4.22", 500: "5.00", 503: "5.03", 507: "5.02"}).items():
        link = f"/echo?status={status}&Retry-After=9"
        answer = http.post(link, "<b>why</b>", content_type="text/html")
        assert (answer.status, answer.body, answer.headers["Content-Security-Policy"]) == (
            status,
            b"<b>why</b>",
            "sandbox",
        )
        response = ask(POST, coap.url + link, "why")
        assert response.code.dotted == code and b"why" in response.payload
        assert status != 503 or (answer.headers["Retry-After"], response.opt.max_age) == ("9", 9)
    assert http.post("/echo?status=201&Location=/api/made/1").headers["Location"] == f"/s/{http.id}/made/1"


def test_conditions_pass_through_and_coap_gets_the_format_it_asks_for(hub, web):
    http, coap = hub.session(web), hub.session(web, "coap")
    tag = http.get("/temp").headers["ETag"]
    assert http.get("/temp", headers={"If-None-Match": tag}).status == 304
    assert (
        http.put("/temp", "1", headers={"If-Match": '"old"'}).status == 412 and web.ask("get", "temp") == 21.5
    )
    assert cbor2.loads(ask(GET, f"{coap.url}/env", accept=60).payload) == web.ask("get", "env")
    assert ask(GET, f"{coap.url}/env", accept=41).code.dotted == "4.06"


def test_no_path_climbs_out_of_the_base(hub, web):
    http, coap = hub.session(web), hub.session(web, "coap")
    for path in ("/../secret", "/%2e%2e/secret", "/a/..%2F..%2Fsecret", "/%252e%252e/x", "/..;/x", "/..%5Cx"):
        http.get(path).expect(400, "lead out")
    assert ask(GET, f"{coap.url}/%2E%2E%2Fsecret").code.dotted == "4.00"
    assert web.ask("journal") == []


def test_redirects_stay_within_the_allow_list_and_take_no_credentials_along(tmp_path, web):
    with Web() as listed, Web() as unlisted:
        rules = f"127.0.0.1:{web.port},127.0.0.1:{listed.port}"
        with Hub(tmp_path, ALLOW_PROVIDERS=rules) as hub:
            session = hub.session(web.settings(bearerToken="s3cret"))

            def to(device, status):
                return f"/echo?status={status}&Location=" + quote(f"http://127.0.0.1:{device.port}/api/temp")

            assert session.get(to(listed, 302)).json == session.get(to(web, 301)).json == 21.5
            [seen] = listed.ask("journal")
            assert "authorization" not in seen["headers"]
            session.get(to(unlisted, 302)).expect(403, "allowProviders")
            session.put(to(listed, 307), "5").expect(504, "redirect")
            session.put(to(web, 307), "6").expect(204)
            assert unlisted.ask("journal") == listed.ask("journal") == [] and web.ask("get", "temp") == 6


def test_a_device_cannot_point_the_hub_at_itself(hub, web):
    hub.session(web).get(f"/echo?status=302&Location={hub.url}/sessions").expect(403, "another origin")


def test_tls_and_credentials(hub, tmp_path):
    authority = Identity(tmp_path, "authority", authority=True)
    server, own = (Identity(tmp_path, name, issuer=authority) for name in ("device", "client"))
    with Web(certificate=server.pem, key=server.key_file, authority=authority.pem) as web:
        settings = web.settings(url=f"https://127.0.0.1:{web.port}/api", username="me", password="pa55-word")
        settings |= {
            "clientCertificate": own.pem.read_text(),
            "clientKey": own.key_file.read_text(),
            "headers": {"X-Key": "k3y-of-mine"},
        }
        session = hub.session(settings | {"caCertificate": authority.pem.read_text()})
        assert session.get("/temp").json == 21.5
        [seen] = web.ask("journal")
        assert seen["headers"]["authorization"] == f"Basic {base64.b64encode(b'me:pa55-word').decode()}"
        assert seen["headers"]["x-key"] == "k3y-of-mine"
        assert not any(secret in str(session.show()) for secret in ("pa55-word", "k3y-of-mine", "PRIVATE"))

        wary = hub.session(
            settings | {"caCertificate": Identity(tmp_path, "other", authority=True).pem.read_text()}
        )
        wary.put("/temp", "1").expect(503, "certificate")
        assert "certificate" in wary.reach("down")["lastError"] and web.ask("journal") == []


def test_a_change_whose_answer_is_lost_is_reported_so_and_not_repeated(hub, web):
    session = hub.session(web)
    assert session.post("/hang-up", "1").expect(504, "may or may not").json["kind"] == "unconfirmed"
    assert len(web.ask("journal")) == 1
    session.get("/large").expect(502, "larger than the limit")


@pytest.mark.parametrize(("path", "header"), [("/events", "accept"), ("/socket", "sec-websocket-key")])
def test_watchers_share_the_devices_own_stream_which_returns_after_an_outage(hub, web, path, header):
    session = hub.session(web.settings(pollInterval="1h"))
    with session.watch(path) as first, hub.session(web.settings(pollInterval="1h")).watch(path) as second:
        assert first.next()["value"] == second.next()["value"] == 21.5
        assert (
            sum(header in seen["headers"] and seen["headers"][header] != "*/*" for seen in web.ask("journal"))
            == 1
        )
        web.ask("put", "temp", 3)
        assert first.next()["value"] == second.next()["value"] == 3
        web.kill()
        assert first.next()["status"] == "BadNoCommunication"
        web.start()
        assert first.next()["value"] == 21.5


def test_polling_is_conditional_and_tells_only_of_changes(hub, web):
    session, seen = hub.session(web), []
    assert session.get("/absent", accept="text/event-stream").status == 404
    with session.watch("/temp?interval=50") as changes:
        assert changes.next()["value"] == 21.5
        eventually(
            lambda: (
                seen.extend(web.ask("journal")) or sum("if-none-match" in own["headers"] for own in seen) > 3
            )
        )
        web.ask("put", "temp", 4)
        assert changes.next()["value"] == 4
    assert {own["target"] for own in seen} == {"/api/absent", "/api/temp"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"url": "ftp://127.0.0.1"}, "https://"),
        ({"headers": {"a b": "c"}}, "header"),
        ({"password": "x"}, "username"),
        ({"observe": "push"}, "websocket"),
        ({"resources": [{"path": "/a", "type": "Real"}]}, "Double"),
        ({"resources": [{"path": "/a"}, {"path": "/a/"}]}, "twice"),
        ({"resources": [{"path": "/a", "writeable": True}]}, "writeable"),
    ],
)
def test_bad_settings_are_refused(hub, change, cause):
    provider = {"protocol": "http", "url": "http://127.0.0.1:1"} | change
    hub.post("/sessions", value={"consumer": {"protocol": "coap"}, "provider": provider}).expect(400, cause)

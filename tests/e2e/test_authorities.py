"""Trust by authority, and reverse connect, towards OPC UA servers and clients."""

import socket
from functools import partial

import pytest

from harness.certificates import Identity
from harness.hub import Hub
from harness.open62541 import POLICIES, Controller, Panel
from harness.process import eventually, free_port
from harness.scada import Scada, status_of

SPEED = "/2/Speed/13"


@pytest.fixture
def root(tmp_path):
    return Identity(tmp_path, "root", authority=True)


def add(hub, *files, role="authority"):
    body = b"".join(own.read_bytes() for own in files)
    return hub.post(f"/certificates/authorities?role={role}", body, content_type="application/x-pem-file")


def login(url, identity, **more):
    """The word with which open62541's client ends its attempt."""
    panel = Panel(url, policy=f"{POLICIES}Basic256Sha256", **identity.for_open62541(), **more)
    try:
        return panel.line()
    finally:
        panel.kill()


def test_an_authority_vouches_for_a_server_until_it_revokes_it(hub, tmp_path, root):
    site = Identity(tmp_path, "site", issuer=root, authority=True)
    plc = Identity(tmp_path, "plc", issuer=site)
    with Controller(**plc.for_open62541()) as controller:
        add(hub, root.pem, root.revocation_list()).expect(204)
        rest = hub.session(controller.settings(trust="strict"), state="down")
        assert "no trusted authority vouches" in rest.show()["lastError"]
        add(hub, site.pem, site.revocation_list(), role="issuer").expect(204)
        rest.reach("connected")
        rest.write(SPEED, 5)

        hub.restart()
        listed = hub.read("/certificates/authorities")
        assert {own["thumbprint"]: own["role"] for own in listed} == {
            root.thumbprint: "authority",
            site.thumbprint: "issuer",
        }
        rest.reach("connected")
        add(hub, site.revocation_list(plc)).expect(204)
        eventually(lambda: "revoked" in rest.show().get("lastError", ""))
        hub.post(f"/certificates/{plc.thumbprint}/trust")
        rest.post(SPEED, value=6).expect(503)
        assert controller.value("Speed") == 5


def test_one_device_of_an_authority_cannot_pass_for_another(hub, tmp_path, root):
    add(hub, root.pem, root.revocation_list()).expect(204)
    press = Identity(tmp_path, "press", hosts=["press.plant.example"], issuer=root)
    with Controller(**press.for_open62541()) as controller:
        refused = hub.session(controller.settings(trust="strict"), state="down")
        assert "does not name" in refused.show()["lastError"]
        hub.session(controller.settings(trust="strict", serverName="press.plant.example"))


def test_an_authority_vouches_for_clients_until_it_revokes_them(hub, plant, tmp_path, root):
    first, second = (Identity(tmp_path, name, issuer=root) for name in ("first", "second"))
    face = hub.session(plant, {"protocol": "opcua", "unsecured": False})
    assert login(face.url, first).startswith("Bad")
    add(hub, first.pem).expect(400, "not a certificate authority")
    add(hub, root.pem, root.revocation_list()).expect(204)
    assert login(face.url, Identity(tmp_path, "stranger")).startswith("Bad")
    with Panel(face.url, policy=f"{POLICIES}Aes256_Sha256_RsaPss", **first.for_open62541()) as panel:
        assert panel.read("/2/Speed") == (21.5, "Good")
        add(hub, root.revocation_list(first)).expect(204)
        eventually(lambda: panel.read("/2/Speed")[1] != "Good")
    assert login(face.url, first).startswith("Bad")
    assert login(face.url, second) == "ready"
    hub.delete(f"/certificates/{root.thumbprint}").expect(204)
    assert login(face.url, second).startswith("Bad")


@pytest.mark.parametrize("who", ["client", "user"])
def test_an_open_session_ends_when_its_trust_is_withdrawn(hub, plant, tmp_path, root, who):
    client, badge = Identity(tmp_path, "client"), Identity(tmp_path, "badge", issuer=root)
    add(hub, root.pem, root.revocation_list()).expect(204)
    users = [{"name": "eve", "certificate": badge.pem.read_text(), "roles": ["Operator"]}]
    face = hub.session(plant, {"protocol": "opcua", "unsecured": False, "users": users})
    connect = partial(Scada, face.url, security=("Basic256Sha256", "Sign", client), certificate=badge)
    assert status_of(connect) == "BadCertificateUntrusted"
    hub.post(f"/certificates/{client.thumbprint}/trust").expect(204)
    with connect() as scada:
        read = scada.node("/2/Speed").read_value
        assert read() == 21.5
        if who == "client":
            hub.delete(f"/certificates/{client.thumbprint}").expect(204)
        else:
            add(hub, root.revocation_list(badge)).expect(204)
        eventually(lambda: status_of(read) == "BadSessionIdInvalid")


def test_peers_trust_the_hub_by_the_authority_that_has_issued_its_certificate(tmp_path, root):
    own, folder = Identity(tmp_path, "hub", uri="urn:hub", issuer=root), tmp_path / "data" / "opcua" / "own"
    folder.mkdir(parents=True)
    (folder / "certificate.der").write_bytes(own.der.read_bytes() + root.der.read_bytes())
    (folder / "key.pem").write_bytes(own.key_file.read_bytes())
    trust, peer = {"trusted": root.der, "revoked": root.revocation_list()}, Identity(tmp_path, "peer")
    with Controller(**peer.for_open62541(), **trust) as controller:
        with Hub(tmp_path / "data") as hub:
            face = hub.session(controller, "opcua")
            assert login(face.url, peer, **trust) == "ready"
            with Scada(face.url, security=("Basic256Sha256", "SignAndEncrypt", peer)) as scada:
                assert scada.node("/2/Speed").read_value() == 21.5
        with Hub(tmp_path / "other") as hub:
            assert "the hub's certificate" in hub.session(controller, state="down").show()["lastError"]


def called(controller, port, **more):
    return controller.settings(reverseConnect={"listen": f"127.0.0.1:{port}"} | more)


def test_servers_connect_to_the_hub_and_each_gets_its_own_session(hub, tmp_path):
    port, identity = free_port(), Identity(tmp_path, "oven", uri="urn:oven").for_open62541()
    call = {"call": f"opc.tcp://127.0.0.1:{port}"}
    with Controller(**identity, **call) as oven, Controller(**call) as press:
        # Nothing listens at this URL, as nothing would behind a firewall.
        hidden = called(oven, port, serverUri="urn:oven") | {"url": f"opc.tcp://127.0.0.1:{free_port()}"}
        sessions = [hub.session(hidden), hub.session(called(press, port))]
        for value, session in enumerate(sessions):
            session.write(SPEED, value)
        assert (oven.value("Speed"), press.value("Speed")) == (0, 1)
        oven.kill()
        sessions[0].reach("down")
        oven.start()
        sessions[0].reach("connected")
        assert [session.value(SPEED) for session in sessions] == [21.5, 1]
        for session in sessions:
            session.end()

    def is_free():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) != 0

    eventually(is_free)


def test_a_caller_from_another_address_is_not_taken_for_the_server(hub):
    port = free_port()
    with Controller(call=f"opc.tcp://127.0.0.1:{port}") as controller:
        elsewhere = {"url": f"opc.tcp://127.0.0.2:{controller.port}", "silenceTimeout": "1s"}
        session = hub.session(called(controller, port) | elsewhere, state="down")
        assert f"127.0.0.1:{port}" in session.show()["lastError"]
        assert controller.census()["ever"] == 0


def test_the_face_connects_to_a_client_that_waits(hub, plant):
    port = free_port()
    hub.session(
        plant, {"protocol": "opcua", "reverseConnect": [f"opc.tcp://127.0.0.1:{port}"], "unsecured": True}
    )
    for _ in range(2):
        with Panel(listen=port) as panel:
            assert panel.read("/2/Speed") == (21.5, "Good")

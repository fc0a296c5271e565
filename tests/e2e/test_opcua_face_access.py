"""The OPC UA face's endpoints, users, roles and permissions."""

import pytest
from asyncua import Client, ua
from asyncua.sync import ThreadLoop

from harness.certificates import Identity
from harness.process import eventually
from harness.scada import Scada, status_of

PLANT = {"admin": True}
DENIED = "BadUserAccessDenied"


def face(**settings):
    return {"protocol": "opcua"} | settings


def user(name, *roles):
    return {"name": name, "password": f"{name}-pa55", "roles": roles}


def log_in(session, name):
    return Scada(session.url, user=(name, f"{name}-pa55"))


def connects(url, **options):
    return status_of(lambda: Scada(url, **options).__exit__())


def modes_on_offer(url):
    with ThreadLoop() as loop:
        return {own.SecurityMode.name for own in loop.post(Client(url).connect_and_get_server_endpoints())}


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
def test_asyncua_browses_reads_subscribes_and_writes_on_each_secured_endpoint(hub, plant, tmp_path, policy):
    session, own = hub.session(plant, face()), Identity(tmp_path, "scada")
    for value, mode in enumerate(("Sign", "SignAndEncrypt")):
        with Scada(session.url, security=(policy, mode, own)) as scada:
            speed = scada.find(*(name for name in scada.names() if name == "Line1"), "Pump", "Speed")
            scada.subscribe(speed)
            speed.write_value(value + 0.5)
            scada.until((value + 0.5, "Good"))
            assert speed.read_value() == plant.value("Speed") == value + 0.5
    assert hub.read("/certificates") == []


def test_without_the_unsecured_endpoint_a_client_must_be_trusted_first(hub, plant, tmp_path):
    session, own = hub.session(plant, face(unsecured=False)), Identity(tmp_path, "scada")
    assert modes_on_offer(session.url) == {"Sign", "SignAndEncrypt"}
    with pytest.raises(ua.UaError):
        Scada(session.url)
    security = ("Basic256Sha256", "SignAndEncrypt", own)
    assert connects(session.url, security=security) == "BadCertificateUntrusted"
    assert [(seen["thumbprint"], seen["standing"]) for seen in hub.read("/certificates")] == [
        (own.thumbprint, "rejected")
    ]
    hub.post(f"/certificates/{own.thumbprint}/trust").expect(204)
    assert connects(session.url, security=security) == "Good"
    hub.delete(f"/certificates/{own.thumbprint}").expect(204)
    assert connects(session.url, security=security) == "BadCertificateUntrusted"


def test_users_log_in_by_password_or_certificate_and_their_roles_are_enforced(hub, plant, tmp_path):
    badge = Identity(tmp_path, "badge")
    users = [
        user("olga", "Observer"),
        user("otto", "Operator"),
        {"name": "eve", "certificate": badge.pem.read_text(), "roles": ["Engineer"]},
    ]
    session = hub.session(plant, face(users=users))
    assert "-pa55" not in str(session.show())
    assert connects(session.url) != "Good"
    assert (
        connects(session.url, user=("olga", "otto-pa55"))
        == connects(session.url, certificate=Identity(tmp_path, "other"))
        == DENIED
    )

    for scada, level, expected in (
        (log_in(session, "olga"), 1, [DENIED, DENIED, DENIED]),
        (log_in(session, "otto"), 3, ["Good", "Good", DENIED]),
        (Scada(session.url, certificate=badge), 3, ["Good", "Good", "Good"]),
    ):
        with scada:
            pump, speed = scada.node("/2/Pump"), scada.node("/2/Speed")
            attempts = [
                (speed.write_value, 2.0),
                (pump.call_method, "2:Count", 0.0),
                (pump.add_object, 2, "New"),
            ]
            assert [status_of(*attempt) for attempt in attempts] == expected
            assert speed.read_attribute(ua.AttributeIds.UserAccessLevel).Value.Value == level
    assert len(plant.writes()) == 2


def test_a_permission_covers_what_lies_beneath_its_node_and_shows_as_role_permissions(hub, plant):
    permissions = [
        {"path": "/Objects/Line1", "roles": {"Fitter": ["read", "write"], "Operator": ["read"]}},
        {"path": "/2/Serial", "roles": {"Fitter": ["read"]}},
    ]
    session = hub.session(
        plant, face(users=[user("fay", "Fitter"), user("otto", "Operator")], permissions=permissions)
    )
    with log_in(session, "fay") as fay, log_in(session, "otto") as otto:
        assert [status_of(own.node("/2/Speed").write_value, 1.0) for own in (fay, otto)] == ["Good", DENIED]
        assert [status_of(own.node("/2/Double").write_value, 1.0) for own in (fay, otto)] == [DENIED, "Good"]
        assert ["Serial" in own.names(own.node("/2/Pump")) for own in (fay, otto)] == [True, False]
        serial = otto.node("/2/Serial")
        assert (
            status_of(serial.read_value)
            == status_of(otto.subscribe, serial)
            == status_of(serial.read_browse_name)
            == DENIED
        )

        def listed(attribute):
            entries = otto.node("/2/Speed").read_attribute(attribute).Value.Value
            return {own.RoleId.Identifier: bool(own.Permissions & ua.PermissionType.Write) for own in entries}

        assert listed(ua.AttributeIds.RolePermissions) == {
            "role:Fitter": True,
            ua.ObjectIds.WellKnownRole_Operator: False,
        }
        assert listed(ua.AttributeIds.UserRolePermissions) == {ua.ObjectIds.WellKnownRole_Operator: False}


def test_a_permission_holds_in_a_session_with_fallbacks(hub, plant):
    permissions = [{"path": "/Objects/Line1", "roles": {"Operator": ["read"]}}]
    consumer = face(users=[user("otto", "Operator")], permissions=permissions)
    with log_in(hub.session(plant, consumer, fallbacks=[plant.settings()]), "otto") as otto:
        statuses = [status_of(otto.node(path).write_value, 1.0) for path in ("/2/Speed", "/2/Double")]
    assert statuses == [DENIED, "Good"] and len(plant.writes()) == 1


def test_a_permission_that_another_spelling_could_sidestep_refuses_everything(hub, plant):
    permissions = [{"path": "/Pump/Speed", "roles": {"Engineer": ["read"]}}]
    session = hub.session(plant.settings(path="/Objects/Line1"), face(permissions=permissions))
    assert "several spellings" in eventually(lambda: session.show().get("warnings"))[0]
    with Scada(session.url) as scada:
        for path in ("/Pump/Speed", "/Pump/2:Speed"):
            assert status_of(scada.node(path).write_value, 1.0) == DENIED
    assert plant.writes() == []


def test_a_permission_that_cannot_be_seen_or_found_is_not_silently_dropped(hub, plant):
    permissions = [
        {"path": path, "roles": {"Engineer": ["read"]}} for path in ("/Objects/Line1", "/Objects/line2")
    ]
    session = hub.session(plant, face(permissions=permissions), allow=["/2/Speed"])
    assert "/Objects/line2" in eventually(lambda: session.show().get("warnings"))[0]
    with Scada(session.url) as scada:
        assert status_of(scada.node("/2/Speed").write_value, 1.0) == DENIED


def test_the_sessions_token_read_only_and_allow_hold(hub, plant):
    session = hub.session(plant, face(), token="t0ken", readOnly=True, allow=["/2/Speed"])
    assert connects(session.url) != "Good" and connects(session.url, user=("any", "wrong")) == DENIED
    with Scada(session.url, user=("any", "t0ken")) as scada:
        assert scada.find("Speed").read_value() == plant.value("Speed") and "Line1" not in scada.names()
        assert status_of(scada.find("Speed").write_value, 1.0) == "BadNotWritable"
        assert status_of(scada.node("/2/Double").read_value) == DENIED
    assert plant.writes() == []


@pytest.mark.parametrize(
    ("settings", "status", "cause"),
    [
        ({"users": [user("a", "Boss")]}, 400, "Boss"),
        ({"users": [{"name": "a", "roles": []}]}, 400, "password or a certificate"),
        ({"users": ["a:pa55"]}, 400, "must be a list"),
        ({"permissions": [{"path": "/", "roles": {"A": ["fly"]}}]}, 400, "fly"),
        ({"port": 1}, 400, "port"),
    ],
)
def test_bad_settings_are_refused(hub, plant, settings, status, cause):
    answer = hub.post("/sessions", value={"consumer": face(**settings), "provider": plant.settings()})
    assert b"pa55" not in answer.expect(status, cause).body

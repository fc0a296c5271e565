"""Secured OPC UA connections: policies, users, and who trusts whom."""

import hashlib
import time

import pytest

from harness.certificates import Identity
from harness.hub import Hub
from harness.opcua import Factory, Plant
from harness.process import eventually
from harness.relay import Relay

POLICIES = ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]
MODES = ["Sign", "SignAndEncrypt"]
PLANT_POLICIES = [f"{policy.replace('_', '')}_{mode}" for policy in POLICIES for mode in MODES]
STRONG = ["NoSecurity", "Basic256Sha256_SignAndEncrypt"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("security")


@pytest.fixture(scope="module")
def hub(folder):
    with Hub(folder / "hub") as started:
        yield started


@pytest.fixture(autouse=True)
def no_sessions_left(hub):
    yield
    for shown in hub.read("/sessions"):
        hub.delete(f"/sessions/{shown['id']}")


@pytest.fixture(scope="module")
def identity(folder):
    return Identity(folder, "plc")


@pytest.fixture(scope="module")
def operator(folder):
    return Identity(folder, "operator", uri="urn:operator")


@pytest.fixture(scope="module")
def plant(identity):
    with Plant(policies=["NoSecurity", *PLANT_POLICIES], **identity.for_plant()) as started:
        yield started


@pytest.fixture(scope="module")
def factory(folder, operator):
    options = {"policies": ["None", *POLICIES], "modes": ["None", *MODES], "anonymous": False}
    with Factory(
        folder=folder / "factory", password="pässword", userCertificate=operator.der, **options
    ) as started:
        yield started


LOGIN = {"username": "operator", "password": "pässword"}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("policy", POLICIES)
def test_each_policy_and_mode_against_both_servers(hub, plant, factory, policy, mode):
    text = f"{policy} {mode} " * 5000
    rest = hub.session(plant.settings(securityPolicy=policy, securityMode=mode))
    rest.write("/2/String/13", text)
    assert plant.journal("OpenSecureChannel")[-1]["policy"] == policy
    assert rest.value("/2/String/13") == plant.value("String") == text

    cell = hub.session(factory.settings(securityPolicy=policy, securityMode=mode, **LOGIN))
    cell.write("/2/Speed/13", len(text))
    assert factory.ask("value", "Speed") == len(text)
    assert factory.census()["channels"] == [[policy, mode, "UserNameIdentityToken"]]


def test_the_strongest_endpoint_is_chosen(hub, factory):
    assert hub.session(factory.settings(**LOGIN)).show()["security"] == "Aes256Sha256RsaPss SignAndEncrypt"
    assert factory.census()["channels"] == [
        ["Aes256_Sha256_RsaPss", "SignAndEncrypt", "UserNameIdentityToken"]
    ]


def test_users_and_their_refusals(hub, factory, operator, folder):
    def by_certificate(user):
        return factory.settings(
            userCertificate=user.pem.read_text(), userPrivateKey=user.key_file.read_text()
        )

    certified = hub.session(by_certificate(operator))
    unsecured = hub.session(factory.settings(securityMode="None", **LOGIN))
    assert certified.value("/2/Heat/13") == unsecured.value("/2/Heat/13") == 20
    assert sorted(user for *_, user in factory.census()["channels"]) == [
        "UserNameIdentityToken",
        "X509IdentityToken",
    ]
    assert "PRIVATE" not in str(certified.show())

    for provider, cause in (
        (factory.settings(), "accepts no Anonymous user"),
        (factory.settings(username="operator", password="wrong"), "refuses this user"),
        (by_certificate(Identity(folder, "stranger")), "refuses this user"),
    ):
        assert cause in hub.session(provider, state="down").show()["lastError"]
    for provider, cause in (
        (factory.settings(username="operator"), "password"),
        (factory.settings(userCertificate="x", userPrivateKey="y"), "PEM"),
        (factory.settings(securityPolicy="None", securityMode="Sign"), "both None"),
        (factory.settings(securityPolicy="Strong"), "Basic256Sha256"),
    ):
        hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": provider}).expect(
            400, cause
        )


def test_lesson_13_the_hubs_certificate_is_made_once_and_a_refusal_says_who_distrusts_it(
    hub, identity, tmp_path
):
    with Plant(policies=STRONG, trusted=tmp_path, **identity.for_plant()) as plant:
        session = hub.session(plant, state="down")
        own = hub.get("/certificates/own").expect(200).body
        assert (
            f"the server does not accept the hub's certificate {hashlib.sha1(own).hexdigest()}"
            in session.show()["lastError"]
        )
        (tmp_path / "hub.der").write_bytes(own)
        session.reach("connected")
        hub.restart()
        assert session.value("/2/Speed/13") == 21.5 and hub.get("/certificates/own").body == own


def test_lesson_13_also_where_the_server_gives_no_reason(hub, tmp_path):
    with Factory(folder=tmp_path, policies=POLICIES[:1], modes=MODES, trustsClients=False) as factory:
        session = hub.session(factory, state="down")
        assert "the hub's certificate" in session.show()["lastError"]
        [rejected] = (tmp_path / "server" / "rejected").iterdir()
        rejected.rename(tmp_path / "server" / "trusted" / "certs" / rejected.name)
        factory.kill()
        factory.start()
        session.reach("connected")


def standings(hub, identity):
    return {
        each["standing"] for each in hub.read("/certificates") if each["thumbprint"] == identity.thumbprint
    }


def test_a_certificate_is_pinned_on_first_use_and_another_is_rejected_until_trusted(hub, tmp_path):
    first, second = Identity(tmp_path, "first"), Identity(tmp_path, "second")
    with Plant(policies=STRONG, **first.for_plant()) as plant:
        session = hub.session(plant)
        assert standings(hub, first) == {"pinned"}
        plant.kill()
        plant.start(**second.for_plant())
        hub.restart()
        error = session.reach("down")["lastError"]
        assert (
            f"the hub does not trust the server's certificate {second.thumbprint}" in error
            and first.thumbprint in error
        )
        assert standings(hub, second) == {"rejected"} and plant.journal("CreateSession") == []

        hub.post(f"/certificates/{second.thumbprint.upper()}/trust").expect(204)
        session.reach("connected")
        assert (standings(hub, first), standings(hub, second)) == (set(), {"trusted", "pinned"})
        hub.delete(f"/certificates/{second.thumbprint}").expect(204)
        hub.post(f"/certificates/{second.thumbprint}/trust").expect(404)
        hub.delete("/certificates/..%2Fown%2Fkey.pem").expect(404)


@pytest.mark.parametrize(
    ("variables", "settings"), [({}, {"trust": "strict"}), ({"STRICT_TRUST": "true"}, {})]
)
def test_strict_trust_pins_nothing(tmp_path, plant, identity, variables, settings):
    with Hub(tmp_path, **variables) as hub:
        session = hub.session(plant.settings(**settings), state="down")
        [listed] = hub.read("/certificates")
        assert (listed["thumbprint"], listed["standing"], listed["hosts"]) == (
            identity.thumbprint,
            "rejected",
            ["127.0.0.1"],
        )
        hub.post(f"/certificates/{identity.thumbprint}/trust").expect(204)
        session.reach("connected")


@pytest.mark.parametrize(("weaker", "mode"), [("NoSecurity", "None"), ("Basic256Sha256_Sign", "Sign")])
def test_a_weaker_endpoint_is_never_taken_silently(hub, identity, weaker, mode):
    with Plant(policies=STRONG, **identity.for_plant()) as plant:
        session = hub.session(plant)
        plant.kill()
        plant.start(policies=[weaker])
        eventually(
            lambda: "was used with Basic256Sha256 SignAndEncrypt" in session.show().get("lastError", "")
        )
        assert plant.journal("CreateSession") == []
        assert hub.session(plant.settings(securityMode=mode)).show()["security"].endswith(mode)


def test_nor_is_a_deprecated_policy_or_a_password_in_the_clear(hub, identity):
    with Plant(policies=["NoSecurity", "Basic256_SignAndEncrypt"], **identity.for_plant()) as plant:
        assert "Basic256 SignAndEncrypt" in hub.session(plant, state="down").show()["lastError"]
        assert (
            "offers None"
            in hub.session(plant.settings(securityMode="Sign"), state="down").show()["lastError"]
        )
        assert hub.session(plant.settings(securityPolicy="Basic256")).value("/2/Speed/13") == 21.5
    with Plant(password="pässword") as plant:
        assert "unencrypted" in hub.session(plant.settings(**LOGIN), state="down").show()["lastError"]
        assert hub.session(plant.settings(securityMode="None", **LOGIN)).value("/2/Speed/13") == 21.5


def test_lesson_5_behind_a_forwarded_port_the_certificate_is_still_checked(hub, tmp_path):
    inner, stranger = (
        Identity(tmp_path, "inner", ["plc-container"]),
        Identity(tmp_path, "stranger", ["someone-else"]),
    )
    with Plant(policies=STRONG, advertise="plc-container:4840", **inner.for_plant()) as plant:
        with Relay(plant.port) as relay:
            shown = hub.session(plant.settings(url=f"opc.tcp://127.0.0.1:{relay.port}/")).show()
            [warning] = shown["warnings"]
            assert (
                shown["security"].endswith("SignAndEncrypt")
                and "127.0.0.1" in warning
                and "plc-container" in warning
            )
        plant.kill()
        plant.start(**stranger.for_plant())
        error = hub.session(plant, state="down").show()["lastError"]
        assert "127.0.0.1" in error and "someone-else" in error and "BadCertificateHostNameInvalid" in error
        assert "warnings" not in hub.session(plant.settings(serverName="someone-else")).show()


@pytest.mark.parametrize("clock", [0, -30 * 365, 365])
def test_channels_renew_without_a_gap_whatever_the_servers_clock_says(hub, identity, clock):
    with Plant(policies=STRONG, clockDays=clock, **identity.for_plant()) as plant:
        rest = hub.session(plant.settings(channelLifetime="2s"))
        with rest.watch("/2/Int32/13") as changes:
            changes.next()
            began, number = time.monotonic(), 0
            while time.monotonic() - began < 5:
                number += 1
                rest.write("/2/Int32/13", number)
                assert changes.next()["value"] == number
        journal, seconds = plant.ask("journal"), time.monotonic() - began
        opened = [entry for entry in journal if entry.get("policy") == "Basic256Sha256"]
        assert (
            2 < len(opened) < 4 + seconds
            and [entry["service"] for entry in journal].count("CreateSession") == 1
        )

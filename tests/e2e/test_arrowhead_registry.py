"""Joining and leaving a local cloud, who may manage bridges, and OPC UA nodes as services."""

import asyncio
import json
from urllib.parse import quote

import pytest
from asyncua import Client, ua

from harness.arrowhead import ALLOWED, OTHER, member, refused, require, send, standing
from harness.arrowhead4 import Application, Core4
from harness.arrowhead5 import PASSWORD, SEALED, SERVICE, Core5, interface, locate
from harness.coap import libcoap
from harness.hub import run
from harness.opcua import PLANT_URI, Plant, with_client
from harness.process import eventually, free_port

ABORT = "/interface/translator/bridge/mgmt/abort-bridge/0b0e6a52-5c1d-4c57-9a53-3f0f4f1d7a10"
TEMPLATES = {f"generic_{name}" for name in ("http", "https", "mqtt", "mqtts", "coap", "coaps", "opcua")}


def targets(core):
    return {own["metadata"]["interfaceBridge"]["to"] for own in core.of(SERVICE)}


def plant_session(plant, name="plant", consumer="http", **rules):
    return {"id": name, "consumer": {"protocol": consumer}, "provider": plant.settings()} | rules


@pytest.mark.parametrize(
    ("make", "is_registered"),
    [
        (lambda: Core5("declared", is_up=False), lambda core: targets(core) == TEMPLATES),
        (lambda: Core5("outsourced", is_up=False), lambda core: targets(core) == TEMPLATES),
        (lambda: Core4(is_up=False), lambda core: len(core.find("translation-service")) == 1),
    ],
    ids=["declared", "outsourced", "version 4"],
)
def test_the_hub_registers_when_the_registry_appears_or_has_forgotten_and_revokes_as_it_stops(
    tmp_path, make, is_registered
):
    with make() as core:
        with member(tmp_path, core.settings()) as hub:
            assert str(core.port) in standing(hub, lambda now: now["problems"])["problems"][0]
            hub.get("/readyz").expect(200)
            core.start()
            standing(hub)
            assert is_registered(core) and core.refusals == []
            # No outage shows that anything has happened.
            core.forget()
            eventually(lambda: is_registered(core))
            hub.restart()
            standing(hub)
            assert is_registered(core)
        assert not (core.of(SERVICE) or core.logins if isinstance(core, Core5) else core.entries)
        assert PASSWORD not in hub.process.log()


def test_what_a_killed_hub_left_at_another_address_is_replaced(tmp_path):
    with Core4() as old, Core5() as new:
        for core in (old, new):
            killed = member(tmp_path, core.settings())
            standing(killed)
            killed.process.kill()
            with member(tmp_path, core.settings()) as hub:
                standing(hub)
                ports = (
                    {own["provider"]["port"] for own in core.entries.values()}
                    if core is old
                    else {own["interfaces"][0]["properties"]["accessPort"] for own in core.of(SERVICE)}
                )
                assert ports == {int(hub.url.rsplit(":", 1)[1])}
            assert core.refusals == []


def test_version_4_loses_a_killed_hubs_services_even_while_their_server_is_away(tmp_path):
    services = [{"name": "pump", "session": "plant", "nodes": ["/2/Speed"]}]
    with Plant() as plant, Core4() as core:
        settings, sessions = core.settings(services=services), {"sessions": [plant_session(plant)]}
        with member(tmp_path, settings, hub=sessions) as hub:
            standing(hub)
            hub.process.kill()
            plant.kill()
            assert core.find("pump-set-speed")
            hub.start()
            standing(hub, lambda now: now["registered"])
            assert [key[0] for key in core.entries] == ["translation-service"]


def test_a_fault_with_one_service_keeps_no_other_out_and_uses_up_no_key(tmp_path):
    class Faulty(Core5):
        attempts = keys_taken = 0

        def register(self, asked):
            self.attempts += (is_faulty := asked.body["version"] == "1.4.0")
            require(not is_faulty, "the database is ill", 500)
            return super().register(asked)

        def take_key(self, asked):
            self.keys_taken += 1
            return super().take_key(asked)

    with Faulty() as core, member(tmp_path, core.settings()) as hub:
        eventually(lambda: core.attempts > 3)
        now = hub.read("/arrowhead")
        assert now["registered"] and len(now["services"]) == len(targets(core)) == len(TEMPLATES) - 1
        assert "1.4.0" in now["problems"][0] and core.keys_taken == 1


def test_a_method_that_two_objects_share_is_left_out_and_named(tmp_path):
    services = [{"name": "pump", "session": "plant", "nodes": ["/2/Pump"]}]
    with Plant(admin=True) as plant, Core5() as core:
        with_client(plant.url, lambda own: own.get_node("ns=2;s=Bearing").add_reference("ns=2;s=Jam", 47))
        with member(
            tmp_path, core.settings(services=services), hub={"sessions": [plant_session(plant)]}
        ) as hub:
            standing(
                hub,
                lambda now: now["problems"] == ["pump: /2/Jam is left out, since it belongs to 2 objects"],
            )
            assert set(core.of("pump")[0]["interfaces"][0]["properties"]["operations"]) == {"tune", "count"}


def test_a_wrong_password_is_shown_as_the_cause(tmp_path):
    with Core5("outsourced") as core, member(tmp_path, core.settings(password="hunter3")) as hub:
        (problem,) = standing(hub, lambda now: now["problems"])["problems"]
        assert "logging in" in problem and "401" in problem and "hunter3" not in problem + hub.process.log()


@pytest.mark.parametrize("policy", [SEALED, "TIME_LIMITED_TOKEN_AUTH", "USAGE_LIMITED_TOKEN_AUTH"])
def test_only_the_managers_token_for_this_service_is_taken(tmp_path, policy):
    with Core5() as core, member(tmp_path, core.settings(policy=policy), TOKEN="operator") as hub:
        standing(hub)
        assert {own["interfaces"][0]["policy"] for own in core.of(SERVICE)} == {policy}
        core.keys["Other"] = (b"k" * 32, b"v" * 16)
        unknown = [None, "operator", "..", "a/../b", core.token(key_of=None), core.token(key_of="Other")]
        for token in unknown:
            refused(send("DELETE", hub.url + ABORT, token=token), 401, "AUTH")
        changes = [
            {"consumer": "Panel"},
            {"target": "other"},
            {"targetType": "EVENT_TYPE"},
            {"consumerCloud": "A"},
        ]
        for change in changes + [{"provider": "Other"}] * (policy == SEALED):
            refused(send("DELETE", hub.url + ABORT, token=core.token(policy, **change)), 403, "FORBIDDEN")
        expired = send("DELETE", hub.url + ABORT, token=core.token(policy, hours=-1))
        assert expired.status == (403 if policy == SEALED else 401)
        assert send("DELETE", hub.url + ABORT, token=core.token(policy)).status == 204
        assert core.refusals == []


def test_a_cloud_without_authorization_needs_the_policy_none(tmp_path):
    with Core5(authorizes=False) as core:
        # Whoever takes a core service's name must not be shown the hub's identity or key.
        own = interface("generic_http", core.port, basePath="/consumerauthorization/authorization")
        core.add("Impostor", "authorization", own, unrestrictedDiscovery=True)
        with member(tmp_path, core.settings()) as hub:
            assert "policy is not NONE" in standing(hub, lambda now: now["problems"])["problems"][0]
            assert not core.of(SERVICE)
        with member(tmp_path, core.settings(policy="NONE")) as hub:
            standing(hub)
            hub.delete(ABORT).expect(204)
        assert not core.granted


def test_bad_settings_are_refused_by_name(tmp_path):
    registry = {"registry": f"http://127.0.0.1:{ALLOWED}"}

    def services_of_version_4(*names):
        return {"version": 4, "services": [{"name": own, "session": "a"} for own in names]}

    for table, cause in (
        ({"registery": "x"}, "registery"),
        ({"registry": "http://me:hunter2@127.0.0.1"}, "registry"),
        ({"version": 3}, "version"),
        ({"systemName": "my hub"}, "PascalCase"),
        ({"broker": {"url": "mqtt://127.0.0.1", "passwort": "hunter2"}}, "passwort"),
        ({"broker": "mqtt://me:hunter2@127.0.0.1"}, "must be a table"),
        ({"policy": "NONE"}, "needs a registry"),
        (registry | {"identity": "outsourced", "password": "hunter2"}, "authentication"),
        (registry | {"identity": "certificate"}, "https"),
        ({"registry": f"https://127.0.0.1:{ALLOWED}", "identity": "certificate"}, "tlsCertificate"),
        (registry | {"policy": "CERT_AUTH"}, "CERT_AUTH"),
        (registry | {"services": [{"name": "Pump", "session": "a"}]}, "camelCase"),
        (registry | services_of_version_4("pump-valve", "pump"), "pump-valve starts with pump-"),
        (registry | services_of_version_4("translation"), "translation-service starts with"),
        ({"registry": f"http://127.0.0.1:{OTHER}"}, "allowProviders"),
    ):
        (tmp_path / "a.json").write_text(
            json.dumps({"arrowhead": table, "allowProviders": [f"127.0.0.1:{ALLOWED}"]})
        )
        addresses = ["--listen", "127.0.0.1:0", "--coap-listen", "127.0.0.1:0"]
        done = run("serve", "--config", tmp_path / "a.json", "--data-dir", tmp_path / "data", *addresses)
        assert done.returncode == 1 and cause in done.stderr and "hunter2" not in done.stderr, done.stderr


def test_methods_and_chosen_variables_are_services_while_their_server_is_there(tmp_path):
    services = [
        {"name": "everything", "session": "plant"},
        {"name": "pump", "session": "plant", "nodes": ["/2/Pump", "/2/Speed", "/Objects/Line1/Pump/Serial"]},
        {"name": "gauge", "session": "view", "nodes": ["/2/Pump", "/2/Speed"]},
        {"name": "twins", "session": "plant", "nodes": ["/0/11493", "/0/12874"]},
        {"name": "absent", "session": "plant", "nodes": ["/2/Nothing"]},
    ]
    with Plant() as plant, Core5() as core:
        sessions = [plant_session(plant), plant_session(plant, "view", "coap", readOnly=True)]
        with member(tmp_path, core.settings(services=services), hub={"sessions": sessions}) as hub:

            def offered(name):
                return eventually(lambda: core.of(name))[0]["interfaces"][0]

            pump = offered("pump")
            assert set(pump["properties"]["operations"]) == {
                "tune",
                "jam",
                "count",
                "get-speed",
                "set-speed",
                "get-serial",
            }
            assert set(offered("everything")["properties"]["operations"]) == {
                f"line1-pump-{own}" for own in ("tune", "jam", "count")
            }
            assert send(*locate(pump, "set-speed"), 12.5).status == 204 and plant.value("Speed") == 12.5
            assert send(*locate(pump, "get-serial")).json["value"] == "P-1"
            assert send(*locate(pump, "tune"), {"call": {"arguments": [3, 1, []]}}).json["outputs"][1] == "6"
            assert quote(PLANT_URI, safe=":") in locate(pump, "tune")[1]

            standing(
                hub,
                lambda now: all(
                    own in str(now) for own in ("unknown template", "BadNodeIdUnknown", "would both be")
                ),
            )
            core.add_shipped_templates()
            assert list(offered("gauge")["properties"]["operations"]) == ["get-speed"]
            assert json.loads(libcoap(locate(offered("gauge"), "get-speed")[1])[0])["value"] == 12.5

            plant.kill()
            eventually(lambda: not core.of("pump") and not core.of("gauge"))
            assert targets(core) == TEMPLATES
            plant.start()
            assert offered("pump") == pump
        assert not core.of("pump")


def test_the_real_version_4_client_calls_a_method_and_writes_a_variable(tmp_path, plant):
    services = [{"name": "pump", "session": "plant", "nodes": ["/2/Tune", "/2/Speed"]}]
    with Core4() as core, Application(core) as panel:
        with member(
            tmp_path, core.settings(services=services), hub={"sessions": [plant_session(plant)]}
        ) as hub:
            assert standing(hub)["services"] == [
                "pump-get-speed",
                "pump-set-speed",
                "pump-tune",
                "translation-service",
            ]
            assert core.find("pump-tune")[0]["metadata"] == {"http-method": "POST"}
            assert (
                panel.ask("pump-tune", "POST", {"call": {"arguments": [5, 1, []]}})[1]["outputs"][1] == "10"
            )
            assert panel.ask("pump-set-speed", "POST", 7.5) == [204, None]
            assert plant.value("Speed") == panel.ask("pump-get-speed", "GET", None)[1]["value"] == 7.5
        assert (core.entries, core.refusals) == ({}, [])


def test_the_servers_that_a_discovery_endpoint_knows_are_listed(tmp_path, plant):
    async def announce():
        client = Client(plant.url, timeout=60)
        await client.connect_sessionless()
        server = ua.RegisteredServer(
            ServerUri="urn:line2:plc",
            ProductUri="urn:acme",
            ServerNames=[ua.LocalizedText("Line 2")],
            DiscoveryUrls=[f"opc.tcp://127.0.0.1:{ALLOWED}/plc"],
            IsOnline=True,
        )
        await client.uaclient.register_server(server)
        await client.disconnect_sessionless()

    asyncio.run(announce())
    absent = free_port()
    with member(
        tmp_path, {}, TOKEN="operator", ALLOW_PROVIDERS=f"127.0.0.1:{plant.port},127.0.0.1:{absent}"
    ) as hub:
        own, other = hub.read(f"/discovery/opcua?url={plant.url}")["servers"]
        assert str(plant.port) in own["discoveryUrls"][0]
        assert other == {
            "name": "Line 2",
            "applicationUri": "urn:line2:plc",
            "productUri": "urn:acme",
            "applicationType": "Server",
            "discoveryUrls": [f"opc.tcp://127.0.0.1:{ALLOWED}/plc"],
        }
        hub.get(f"/discovery/opcua?url=opc.tcp://127.0.0.1:{absent}").expect(503, str(absent))
        hub.get(f"/discovery/opcua?url=opc.tcp://127.0.0.1:{ALLOWED}").expect(403, "allowProviders")
        hub.get(f"/discovery/opcua?url=http://127.0.0.1:{ALLOWED}").expect(400, "opc.tcp")
        for path in (f"/discovery/opcua?url={plant.url}", "/arrowhead"):
            send("GET", hub.url + path).expect(401)


def test_named_secrets_serve_the_operator_and_no_order_can_draw_one_out(tmp_path):
    (tmp_path / "password").write_text(PASSWORD)
    secrets, named = {"own": {"file": str(tmp_path / "password"), "to": ["consumers"]}}, {"$secret": "own"}
    room = interface(
        "generic_http", ALLOWED, basePath="", operations={"get": {"method": "GET", "path": "/a"}}
    )
    order = {"bridgeId": ABORT[-36:], "operation": "get", "targetInterfaceProperties": room["properties"]}
    order |= {"inputInterface": "generic_http", "targetInterface": "generic_http"}
    with Core5("outsourced") as core:
        with member(tmp_path, core.settings(password=named, policy="NONE"), hub={"secrets": secrets}) as hub:
            standing(hub)
            for key in ("authorizationToken", "bridgeId", "inputDataModelTranslator"):
                answer = hub.post(
                    "/interface/translator/bridge/mgmt/initialize-bridge", value=order | {key: named}
                )
                refused(answer, 400, "INVALID_PARAMETER", "must be a")
                assert PASSWORD.encode() not in answer.body

"""oneM2M as a provider, with the ACME CSE, and asyncua as the client."""

import asyncio
import base64
import json

import pytest
from asyncua import Server, ua

from harness.certificates import Identity
from harness.onem2m import HUB, Cse
from harness.process import eventually
from harness.relay import Relay
from harness.scada import Scada, status_of

TEMP = "cse-in/dev/temp"
LATEST = f"/{TEMP}/latest"
NEVER = {"reconcile": "1h"}


@pytest.fixture
def device(cse):
    cse.device("dev")
    cse.container("cse-in/dev", "temp", "20", "21.5", mni=3)
    return cse


def names(session, path):
    return [
        own["browseName"]
        for own in session.read(path)["references"]
        if own["forward"] and own["nodeClass"] == "Object"
    ]


def value(session, path):
    return session.get(path).json.get("value")


def exposed_ids(cse):
    [label] = cse.get(HUB)["lbl"]
    return set(label.removeprefix("Exposed-Resource-IDs:").split(","))


def test_the_papers_case_study_with_a_second_cse_as_the_gateway(hub, cse, tmp_path):
    cse.register("Csmartphone", "smartphone_ae")
    with Cse(tmp_path, registrar=cse) as gateway:
        for number, contents in ((1, ["18.5"]), (2, ["20", "22.5"])):
            gateway.device(f"sensor_ae{number}")
            gateway.container(f"cse-mn/sensor_ae{number}", "sensor", *contents)
        eventually(lambda: cse.get("cse-in?fu=1&ty=16"))
        session = hub.session(cse.settings(expose=["/id-mn/cse-mn"]), "opcua")
        with Scada(session.url) as scada:
            way = ("cse-in", "remote", "id-mn", "cseBase", "sensor_ae2", "sensor", "CI2")
            kinds = [
                scada.client.get_node(scada.find(*way[:depth]).read_type_definition()).read_browse_name().Name
                for depth in range(1, 8)
            ]
            assert [kind.removesuffix("ObjectType") for kind in kinds] == [
                "cseBase",
                "FolderType",
                "remoteCSE",
                "cseBase",
                "ae",
                "container",
                "contentInstance",
            ]
            sensor = scada.find(*way[:-1])
            assert [
                sensor.get_child(["2:CI1", "2:content"]).read_value(),
                sensor.get_child("2:currentNrOfInstances").read_value(),
            ] == [20, 2]
            assert scada.find(*way[:4], "sensor_ae1", "sensor", "latest").read_value() == 18.5
            assert "smartphone_ae" not in scada.names(scada.find("cse-in"))

            latest = sensor.get_child("2:latest")
            scada.subscribe(latest)
            assert scada.next() == (22.5, "Good")
            gateway.add("cse-mn/sensor_ae2/sensor", "23")
            assert scada.next() == (23, "Good")
            latest.write_value(19.5)
            assert gateway.latest("cse-mn/sensor_ae2/sensor") == "19.5" and scada.next() == (19.5, "Good")
        session.end()
        assert gateway.subscriptions() == []


@pytest.mark.parametrize("encoding", ["json", "cbor"])
def test_all_four_kinds_of_notification_update_the_address_space(hub, device, encoding):
    session = hub.session(device.settings(encoding=encoding, **NEVER))
    with session.watch(LATEST) as changes, session.watch("/cse-in/dev") as all_changes:
        assert changes.next()["value"] == all_changes.next()["value"] == 21.5
        for name in ("CI3", "CI4"):
            device.add(TEMP, "5", rn=name)
            assert changes.next()["value"] == all_changes.next()["value"] == 5
        assert (names(session, f"/{TEMP}"), value(session, f"/{TEMP}/currentNrOfInstances")) == (
            ["CI2", "CI3", "CI4"],
            3,
        )

        device.send("DELETE", f"{TEMP}/CI2")
        eventually(lambda: names(session, f"/{TEMP}") == ["CI3", "CI4"])
        device.send("PUT", TEMP, {"m2m:cnt": {"lbl": ["new"]}})
        eventually(lambda: value(session, f"/{TEMP}/labels") == ["new"])
        added = device.container("cse-in/dev", "latest", "7")
        assert all_changes.until(lambda change: change["value"] == 7)["path"] == "/cse-in/dev/latest/latest"
        eventually(lambda: added["ri"] in exposed_ids(device))

        device.send("DELETE", TEMP)
        changes.until(lambda change: change["status"] == "BadNodeIdUnknown")
        session.get(LATEST).expect(404, "no")
        eventually(lambda: exposed_ids(device) == {"id-in", "Cdev", added["ri"]})


def test_content_is_decoded_by_cnf_and_written_in_kind(hub, device):
    session = hub.session(device.settings(mode="direct"))
    document = '{"t": 21, "ok": true}'
    for con, cnf, expected, kind in (
        ("on", "text/plain:0", "on", "String"),
        ("AP8=", "application/octet-stream:1", "AP8=", "ByteString"),
        (
            base64.b64encode(document.encode()).decode(),
            "application/json:1",
            json.loads(document),
            "Structure",
        ),
        ("!", "text/plain:1", None, "Null"),
        ({"t": 22}, "application/json:0", {"t": 22}, "Structure"),
    ):
        device.add(TEMP, con, cnf, dgt="20260101T000000")
        reading = session.read(LATEST)
        assert (reading["value"], reading["type"]) == (expected, kind)
    assert (session.read(f"{LATEST}/t")["type"], reading["sourceTimestamp"]) == (
        "Double",
        "2026-01-01T00:00:00Z",
    )

    for body, media_type, con, cnf in (
        ('{"t": 1}', "application/json", {"t": 1}, "application/json:0"),
        (b"\x00\xff", "image/png", "AP8=", "image/png:1"),
        ('{"value": 18446744073709551615}', None, "18446744073709551615", "text/plain:0"),
    ):
        session.post(LATEST, body, content_type=media_type).expect(204)
        made = device.get(f"{TEMP}/la")
        assert (made["con"], made["cnf"]) == (con, cnf)


def test_groups_and_flex_containers(hub, device):
    rights = device.rights()
    device.make("cse-in/dev", "grp", rn="all", mt=3, mnm=5, mid=[TEMP], acpi=rights)
    device.make(
        "cse-in/dev",
        "cod:tempe",
        rn="air",
        cnd="org.onem2m.common.moduleclass.temperature",
        curT0=21.5,
        tarTe=20.0,
        acpi=rights,
    )
    with Scada(hub.session(device.settings(**NEVER), "opcua").url) as scada:
        members = ("currentNrOfMembers", "maxNrOfMembers", "memberIDs", "memberType", "resourceType")
        assert [scada.find("cse-in", "dev", "all", name).read_value() for name in members] == [
            1,
            5,
            [device.get(TEMP)["ri"]],
            3,
            9,
        ]
        assert scada.find("cse-in", "cseType").read_value() == 1
        scada.subscribe(scada.find("cse-in", "dev", "air", "curT0"))
        device.send("PUT", "cse-in/dev/air", {"cod:tempe": {"curT0": 25.0}})
        scada.until((25, "Good"))
        scada.find("cse-in", "dev", "air", "tarTe").write_value(18.5)
        assert device.get("cse-in/dev/air")["tarTe"] == 18.5
        assert (
            status_of(scada.find("cse-in", "dev", "temp", "CI1", "content").write_value, 1.0)
            == "BadNotWritable"
        )


def test_the_model_is_exported_as_a_nodeset_that_asyncua_loads(hub, device):
    session = hub.session(device.settings())
    xml = hub.get(f"/sessions/{session.id}/nodeset").expect(200).body.decode()

    async def load():
        server = Server()
        await server.init()
        await server.import_xml(xmlstring=xml)
        await server.nodes.objects.get_child(["2:cse-in", "2:dev", "2:temp", "2:CI2", "2:content"])
        base = await server.nodes.base_object_type.get_child("2:ResourceObjectType")

        async def rule(*path):
            node = await base.get_child([f"2:{name}" for name in path])
            [rule] = await node.get_referenced_nodes(ua.ObjectIds.HasModellingRule)
            return (await rule.read_browse_name()).Name

        size = await base.get_child(["2:contentInstanceObjectType", "2:contentSize"])
        assert await size.read_data_type() == ua.NodeId(ua.ObjectIds.UInt32)
        assert len(await base.get_children(ua.ObjectIds.HasSubtype)) == 7
        kinds = await server.get_node(ua.NodeId("/$types/CSEDataType", 2)).read_data_type_definition()
        assert [(own.Value, own.Name) for own in kinds.Fields] == [
            (1, "IN_CSE"),
            (2, "MN_CSE"),
            (3, "ASN_CSE"),
        ]
        paths = [
            ["resourceID"],
            ["aeObjectType", "appName"],
            ["aeObjectType", "<container>"],
            ["cseBaseObjectType", "remote", "<remoteCSE>"],
        ]
        return [await rule(*path) for path in paths]

    assert asyncio.run(load()) == ["Mandatory", "Optional", "OptionalPlaceholder", "MandatoryPlaceholder"]
    assert b"cse-in" not in hub.get(f"/sessions/{session.id}/nodeset?instances=false").body


@pytest.mark.parametrize(("mode", "asked"), [("cache", [0, 0, 10]), ("direct", [10, 10, 10])])
def test_the_requests_that_reach_the_cse_in_each_mode(hub, device, mode, asked):
    with Relay(device.port) as relay:
        settings = device.settings(url=f"http://127.0.0.1:{relay.port}/cse-in", mode=mode, **NEVER)
        rest = hub.session(settings)
        with Scada(hub.session(settings, "opcua").url) as scada:

            def read(max_age):
                node = ua.ReadValueId(NodeId=ua.NodeId(LATEST, 2), AttributeId=ua.AttributeIds.Value)
                parameters = ua.ReadParameters(MaxAge=max_age, NodesToRead=[node])
                return scada.client.tloop.post(scada.client.aio_obj.uaclient.read(parameters))[0].Value.Value

            counts = []
            for reader in (lambda: rest.value(LATEST), lambda: read(600_000), lambda: read(0)):
                before = relay.sent.count(b"/temp/la ")
                assert [reader() for _ in range(10)] == [21.5] * 10
                counts.append(relay.sent.count(b"/temp/la ") - before)
            assert counts == asked
            rest.write(LATEST, 30)
            assert read(600_000) == 30 and device.latest(TEMP) == "30"


def test_a_deferred_write_is_answered_at_once_and_shows_only_when_confirmed(hub, device):
    device.container("cse-in/dev", "small", "1", mbs=4)
    with Relay(device.port) as relay:
        settings = device.settings(url=f"http://127.0.0.1:{relay.port}/cse-in", deferWrites=True, **NEVER)
        session = hub.session(settings)
        with relay.held:
            session.post(LATEST, "40").expect(202)
            assert (session.value(LATEST), device.latest(TEMP)) == (21.5, "21.5")
        eventually(lambda: session.value(LATEST) == 40)
        session.post("/cse-in/dev/small/latest", "far too long").expect(202)
        assert "too large" in eventually(lambda: session.show().get("warnings"))[0]
        assert session.value("/cse-in/dev/small/latest") == 1
        with Scada(hub.session(settings, "opcua").url) as scada:
            asked = ua.WriteParameters(
                [
                    ua.WriteValue(
                        ua.NodeId(LATEST, 2), ua.AttributeIds.Value, Value=ua.DataValue(ua.Variant(5.0))
                    )
                ]
            )
            assert (
                scada.client.tloop.post(scada.client.aio_obj.uaclient.write(asked))[0].name
                == "GoodCompletesAsynchronously"
            )


def test_reconciliation_repairs_missed_events_and_silent_evictions(hub, device):
    device.container("cse-in/dev", "small", "aaaa", mbs=6)
    with Relay(int(hub.url.rsplit(":")[2])) as relay:
        session = hub.session(device.settings(callbackUrl=f"http://127.0.0.1:{relay.port}", reconcile="1s"))
        assert b"vrq" in relay.sent
        device.add("cse-in/dev/small", "bbbb", rn="second")
        eventually(lambda: names(session, "/cse-in/dev/small") == ["second"])
        [subscription] = [own for own in device.subscriptions() if "/temp/" in own]
        device.send("PUT", subscription, {"m2m:sub": {"enc": {"net": [2]}}})
        device.add(TEMP, "50")
        eventually(lambda: session.value(LATEST) == 50)
        eventually(lambda: "'net': [1, 2, 3, 4]" in str(device.get(subscription)))


def test_a_provider_with_a_path_lists_its_candidates(hub, device):
    session = hub.session(device.settings(expose=[TEMP], path="/cse-in/dev"))
    eventually(lambda: {"path": TEMP, "exposed": True} in hub.read(f"/sessions/{session.id}/candidates"))


def test_candidates_are_listed_the_set_changes_and_a_restart_resumes(hub, device):
    device.container("cse-in/dev", "other", "1")
    settings = device.settings(expose=["/cse-in/dev/temp", "dev/later"], reconcile="500ms")
    session = hub.session(settings)
    assert names(session, "/cse-in/dev") == ["temp"]
    assert "dev/later" in session.show()["warnings"][0] and "has no resource" in session.show()["warnings"][0]
    device.container("cse-in/dev", "later", "2")
    eventually(lambda: value(session, "/cse-in/dev/later/latest") == 2)
    candidates = eventually(
        lambda: [
            own
            for own in hub.read(f"/sessions/{session.id}/candidates")
            if "dev/" in own["path"] and not own["exposed"]
        ]
    )
    assert candidates == [{"path": "cse-in/dev/other", "exposed": False}]

    registered = device.get(HUB)["ct"]
    hub.put(
        f"/sessions/{session.id}",
        value={"consumer": {"protocol": "http"}, "provider": settings | {"expose": ["cse-in/dev/other"]}},
    ).expect(200)
    hub.restart()
    session.reach("connected")
    assert (names(session, "/cse-in/dev"), device.get(HUB)["ct"]) == (["other"], registered)
    assert exposed_ids(device) == {device.get("cse-in/dev/other")["ri"]}
    [subscription] = device.subscriptions()
    url = device.get(subscription)["nu"][0]
    assert len(url.split("/")[4]) == 32 and url.split("/")[4] not in str(session.show()) + hub.process.log()
    hub.post(f"/callbacks/{'0' * 32}/0", value={"m2m:sgn": {"sud": True}}).expect(404)
    session.end()
    assert device.subscriptions() == [] and device.send("GET", HUB)[0] == 4004


def test_expose_takes_the_hubs_own_path_and_a_resource_id(hub, device):
    for entry in (LATEST, f"{TEMP}/la", device.get(TEMP)["ri"]):
        assert hub.session(device.settings(expose=[entry])).value(LATEST) == 21.5


def test_a_remote_cse_that_goes_away_is_not_shown_as_good(hub, cse, tmp_path):
    with Cse(tmp_path, registrar=cse) as gateway:
        gateway.device("dev")
        gateway.container("cse-mn/dev", "temp", "20")
        eventually(lambda: cse.get("cse-in?fu=1&ty=16"))
        session = hub.session(cse.settings(expose=["/id-mn/cse-mn/dev"], reconcile="5s"))
        with session.watch("/cse-in") as changes:
            first = changes.next()
            gateway.kill()
            assert (first["value"], changes.next()["status"]) == (20, "BadNoCommunication")
            session.get(first["path"]).expect(503, "cannot be reached")
            gateway.start()
            gateway.device("dev")
            gateway.container("cse-mn/dev", "temp", "21")
            changes.until(lambda change: change["value"] == 21)


def test_an_originator_that_is_not_the_hubs_own_keeps_its_ae(hub, device):
    device.register("Cowner")
    device.make("cse-in/Cowner", "cnt", rn="box", origin="Cowner")
    for originator in ("Cowner", "CAdmin"):
        session = hub.session(device.settings(originator=originator))
        session.write("/cse-in/Cowner/box/latest", originator)
        session.end()
        assert device.latest("cse-in/Cowner/box") == originator and "lbl" not in device.get("Cowner")


def test_policies_become_role_permissions_and_are_enforced(hub, device):
    policy = device.policy(([HUB], 63), (["Cpanel"], 3), (["Cview*"], 2))
    device.container("cse-in/dev", "valve", "0", acpi=[policy])
    device.container("cse-in/dev", "gauge", "0", is_writable=False)
    users = [
        {"name": name, "password": "pa55", "roles": [f"onem2m:{name}"]}
        for name in ("Cpanel", "Cviewer", "Cother")
    ]
    session = hub.session(
        device.settings(reconcile="500ms"), {"protocol": "opcua", "users": users, "anonymous": ["Operator"]}
    )
    denied, path = "BadUserAccessDenied", "/cse-in/dev/valve/latest"
    for name, expected in (
        ("Cother", [denied, denied]),
        ("Cviewer", ["Good", denied]),
        ("Cpanel", ["Good", "Good"]),
    ):
        with Scada(session.url, user=(name, "pa55")) as scada:
            assert [
                status_of(scada.node(path).read_value),
                status_of(scada.node(path).write_value, 1.0),
            ] == expected
            if name == "Cpanel":
                entries = scada.node(path).read_attribute(ua.AttributeIds.RolePermissions).Value.Value
                writers = {
                    own.RoleId.Identifier for own in entries if own.Permissions & ua.PermissionType.Write
                }
                assert "role:onem2m:Cpanel" in writers and "role:onem2m:Cview*" not in writers
                device.send("PUT", policy, {"m2m:acp": {"pv": {"acr": [{"acor": [HUB], "acop": 63}]}}})
                eventually(lambda: status_of(scada.node(path).read_value) == denied)  # noqa: B023
    assert device.get("cse-in/dev/valve")["cni"] == 2
    with Scada(session.url) as scada:
        assert (
            scada.node("/cse-in/dev/gauge/latest").read_attribute(ua.AttributeIds.AccessLevel).Value.Value
            == 1
        )


def test_missing_rights_and_a_dead_cse_say_so(hub, device):
    device.container("cse-in/dev", "secret", "1", acpi=[device.policy((["Cdev"], 63))])
    device.container("cse-in/dev", "gauge", "1", is_writable=False)
    device.container("cse-in/dev", "quiet", "1", acpi=[device.policy(([HUB], 34))])
    session = hub.session(device.settings(expose=["dev/secret", "dev/gauge", "dev/quiet"], **NEVER))
    quiet, secret = session.show()["warnings"]
    assert "lacks the right to read" in secret and "is polled" in quiet
    session.post("/cse-in/dev/gauge/latest", "2").expect(403, "lacks the right to create")
    with session.watch("/cse-in/dev/quiet/latest?interval=50") as changes:
        device.add("cse-in/dev/quiet", "2")
        changes.until(lambda change: change["value"] == 2)
    assert (
        "lacks the right to discover"
        in hub.session(device.settings(originator="Cnobody")).show()["warnings"][0]
    )
    assert "registering" in hub.session(device.settings(originator="foo"), state="down").show()["lastError"]

    device.kill()
    eventually(lambda: "cannot be reached" in session.reach("down")["lastError"])
    session.get("/cse-in/dev/gauge/latest").expect(503, "cannot be reached")
    device.start()
    session.reach("connected")
    session.get("/cse-in/dev/gauge/latest").expect(404)
    assert device.get(HUB)["api"] == "Nspokewise"


def test_tls(hub, tmp_path):
    authority = Identity(tmp_path, "authority", authority=True)
    with Cse(tmp_path, tls=(authority, Identity(tmp_path, "cse", issuer=authority))) as cse:
        cse.device("dev")
        cse.container("cse-in/dev", "temp", "3")
        assert hub.session(cse.settings(caCertificate=authority.pem.read_text())).value(LATEST) == 3
        assert (
            "certificate" in hub.session(cse.settings(originator="Cwary"), state="down").show()["lastError"]
        )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"url": "http://127.0.0.1:1"}, "CSEBase"),
        ({"originator": "C"}, "whole identifier"),
        ({"mode": "fast"}, "direct"),
        ({"mode": "direct", "deferWrites": True}, "cache"),
        ({"expose": ["../x"]}, "expose"),
    ],
)
def test_bad_settings_are_refused(hub, change, cause):
    provider = {"protocol": "onem2m", "url": "http://127.0.0.1:1/cse", "originator": HUB} | change
    hub.post("/sessions", value={"consumer": {"protocol": "http"}, "provider": provider}).expect(400, cause)

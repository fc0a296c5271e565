"""The MQTT face, with Mosquitto as the broker."""

import json
import subprocess
import time
from urllib.parse import quote

import pytest

from harness.certificates import Identity
from harness.hub import Hub
from harness.mqtt import Broker, Listener
from harness.opcua import Plant
from harness.process import Process, eventually, free_port
from harness.relay import Relay

PLANT = {"admin": True}
VERSIONS = ["5", "3.1.1"]
ONLINE = {"status": "online", "provider": "connected"}


def acknowledgements(broker):
    return broker.process.log().count("Received PUBACK from spokewise")


@pytest.mark.parametrize("version", VERSIONS)
def test_every_operation_with_mosquittos_own_client(hub, plant, broker, version):
    session = hub.session(plant, broker.face(version=version))
    assert session.url == f"{broker.url}/plant"

    def request(verb, path, body=None):
        message = ["-n"] if body is None else ["-m", json.dumps(body)]
        return json.loads(
            broker.tool(
                "rr",
                "-V",
                311,
                "-q",
                1,
                "-W",
                30,
                "-t",
                f"plant/{verb}{path}",
                "-e",
                f"plant/reply{path}",
                *message,
            )
        )

    assert request("post", "/2/Double/13", 4.5) == {"status": 204, "outcome": "changed"}
    assert plant.value("Double") == request("get", "/2/Double/13")["value"] == 4.5
    assert request("get", "/2/Double/13?accept=text/plain") == 4.5
    assert request("get", "")["browseName"] == "Objects"
    assert (
        request("post", "/2/Bearing", [{"n": "rotation", "v": 9}])["status"] == 204
        and plant.value("Bearing.rotation") == 9
    )
    assert request("post", "/2/Tune", {"call": {"arguments": [1, 2, []]}})["outputs"][1] == "2"
    assert (
        request("put", "/2/New", {"node": {"parent": "/0/85", "nodeclass": 2, "value": "x"}})["status"] == 201
    )
    assert plant.value("New") == "x" and request("delete", "/2/New")["outcome"] == "deleted"
    problem = request("get", "/2/New/13")
    assert (problem["status"], problem["nativeStatus"]) == (404, "BadNodeIdUnknown")
    assert request("get", f"/2/{quote('a+b#c?d&e', safe='')}/13")["value"] == 7
    assert broker.retained("plant/status") == ONLINE


def test_mqtt_5_answers_on_the_response_topic_with_its_correlation_data(hub, plant, broker):
    hub.session(plant, broker.face(), token="t0ken")
    with Listener(broker, "mine/#", "plant/reply/#") as client:
        properties = {
            "ResponseTopic": "mine/1",
            "UserProperty": [("token", "t0ken"), ("accept", "text/plain")],
        }
        client.publish(
            "plant/post/2/String/13", '"kept"', ContentType="text/plain", CorrelationData=b"\0a", **properties
        )
        reply = client.next()
        assert (reply.topic, reply.properties.CorrelationData, reply.properties.UserProperty) == (
            "mine/1",
            b"\0a",
            [("status", "204")],
        )
        client.publish("plant/get/2/String/13", **properties)
        assert client.next().payload.decode() == plant.value("String") == '"kept"'

        client.publish("plant/get/2/Speed/13")
        assert json.loads(client.next().payload)["status"] == 401
        client.publish("plant/get/2/Speed/13?token=t0ken")
        reply = client.next()
        assert (reply.topic, json.loads(reply.payload)["status"]) == ("plant/reply/2/Speed/13", "Good")

        plant.writes()
        client.publish("plant/get/2/Speed/13", **properties | {"ResponseTopic": "plant/post/2/String/13"})
        assert "response topic" in json.loads(client.next().payload)["detail"] and plant.writes() == []


def test_a_retained_or_oversized_request_is_refused(hub, plant, broker):
    broker.tool("pub", "-r", "-t", "plant/post/2/Double/13", "-m", "1")
    with Listener(broker, "plant/reply/#") as client:
        hub.session(plant, broker.face())
        assert "retained" in json.loads(client.next().payload)["detail"]
        client.publish("plant/post/2/String/13", b"x" * (5 << 20))
        assert json.loads(client.next().payload)["status"] == 413
    assert plant.writes() == []


@pytest.mark.parametrize("version", VERSIONS)
def test_qos_1_is_acknowledged_only_once_the_provider_has_answered(hub, plant, tmp_path, version):
    with Broker(tmp_path, "log_type all") as broker, Listener(broker, "plant/reply/#") as client:
        session = hub.session(plant, broker.face(version=version))
        plant.quirks(writeDelay=3)
        broker.tool("pub", "-q", 1, "-t", "plant/post/2/Double/13", "-m", "1")
        eventually(plant.writes)
        assert acknowledgements(broker) == 0
        assert json.loads(client.next().payload)["status"] == 204
        eventually(lambda: acknowledgements(broker) == 1)

        # What the hub had not answered when it died comes again: a write is done, a call is not repeated.
        broker.tool("pub", "-q", 1, "-t", "plant/post/2/Double/13", "-m", "2")
        broker.tool("pub", "-q", 1, "-t", "plant/post/2/Count", "-m", '{"call": {"arguments": [3]}}')
        eventually(lambda: broker.process.log().count("Sending PUBLISH to spokewise") == 3 and plant.writes())
        hub.process.kill()
        plant.quirks()
        hub.start()
        replies = {reply.topic: json.loads(reply.payload) for reply in (client.next(), client.next())}
        assert replies["plant/reply/2/Double/13"]["status"] == 204 and plant.value("Double") == 2
        assert replies["plant/reply/2/Count"]["kind"] == "unconfirmed"
        session.end()


def test_a_request_that_comes_again_over_a_new_connection_is_acted_on_once(hub, plant, broker):
    with Relay(broker.port) as relay, Listener(broker, "plant/reply/#") as client:
        hub.session(plant, broker.face(broker=f"mqtt://127.0.0.1:{relay.port}"))
        plant.quirks(writeDelay=3)
        client.publish("plant/post/2/Double/13", "6")
        eventually(plant.writes)
        relay.cut()
        assert json.loads(client.next().payload)["status"] == 204
        client.publish("plant/post/2/Double/13", "7")
        assert json.loads(client.next().payload)["status"] == 204
        assert plant.writes() == [("Double", "7.0")]


def test_a_lost_acknowledgement_does_not_bring_an_old_write_back(hub, rest, plant, broker):
    with Relay(broker.port) as relay, Listener(broker, "plant/reply/#") as client:
        hub.session(plant, broker.face(broker=f"mqtt://127.0.0.1:{relay.port}"))
        relay.mute_clients()
        client.publish("plant/post/2/Double/13", "77")
        eventually(plant.writes)
        rest.write("/2/Double/13", 0)
        relay.cut()
        assert [json.loads(client.next().payload)["status"] for _ in range(2)] == [204, 504]
        assert plant.writes() == [("Double", "0.0")]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_request_that_outwaits_the_expiry_is_not_carried_out(hub, plant, broker, version):
    session = hub.session(plant, broker.face(version=version, sessionExpiry="1s"))
    assert broker.retained("plant/status") == ONLINE
    hub.process.kill()
    broker.tool("pub", "-q", 1, "-t", "plant/post/2/Double/13", "-m", "999")
    time.sleep(4)
    hub.start()
    session.reach("connected")
    broker.tool(
        "rr", "-W", 30, "-q", 1, "-m", 1, "-t", "plant/post/2/Double/13", "-e", "plant/reply/2/Double/13"
    )
    assert plant.writes() == [("Double", "1.0")]


def test_sessions_cannot_share_or_forge_each_others_topics(hub, plant, broker):
    first = hub.session(plant, broker.face())
    for prefix in ("plant", "plant/post/x"):
        again = {"consumer": broker.face(prefix=prefix), "provider": plant.settings()}
        hub.post("/sessions", value=again).expect(409, "another session")
    hub.session(plant, broker.face(prefix="plant/viewer"), readOnly=True)
    with Listener(broker, "plant/viewer/reply/#") as client:
        client.publish("plant/viewer/get/2/Speed/13", ResponseTopic="plant/post/2/Double/13")
        assert "response topic" in json.loads(client.next().payload)["detail"]
    first.end()
    hub.session(plant, broker.face())


@pytest.mark.parametrize("rules", [{}, {"allow": ["/2"]}])
def test_changes_keep_their_order_however_their_paths_are_spelt(hub, plant, broker, rules):
    hub.session(plant, broker.face(), **rules)
    with Listener(broker, "plant/reply/#") as client:
        client.publish("plant/post/2/Bearing", '[{"n": "vibration_max", "v": 1}]')
        client.publish("plant/post/Objects/Bearing/vibration_max/13", "2")
        client.publish("plant/post/2/Bearing.vibration_max/13", "3")
        assert [json.loads(client.next().payload)["status"] for _ in range(3)] == [204] * 3
        assert [value for _, value in plant.writes()] == ["1.0", "2.0", "3.0"]
        for number in range(30):
            call = '{"call": {"arguments": [0]}}'
            client.publish("plant/post/2/Count", call, CorrelationData=bytes([number]))
        replies = sorted((client.next() for _ in range(30)), key=lambda it: it.properties.CorrelationData)
        counts = [json.loads(reply.payload)["outputs"][0] for reply in replies]
        assert counts == sorted(counts)


def test_an_object_published_during_an_outage_loses_its_bad_status(hub, broker):
    with Plant() as plant:
        plant.kill()
        hub.session(plant, broker.face(publish=["/2/Pump"], retain=True), state="down")
        assert broker.retained("plant/data/2/Pump")["status"] == "BadNoCommunication"
        plant.start()
        eventually(lambda: broker.retained("plant/data/2/Pump")["status"] == "Good")


def test_changes_are_published_as_json_senml_or_pubsub(hub, rest, plant, broker):
    rest.write("/2/Bearing.temperature/13", 60)
    with Listener(broker, "+/data/#") as client:

        def first(**settings):
            session = hub.session(plant, broker.face(**settings))
            message = client.next()
            session.end()
            return message.topic, json.loads(message.payload)

        path = "/2/Bearing.temperature/13"
        assert first(publish=[path + "?interval=50"]) == (
            f"plant/data{path}",
            rest.read(path) | {"path": path},
        )
        topic, [record] = first(publish=["/Objects/Bearing/temperature"], format="senml", prefix="other/")
        assert (topic, record["v"], record["u"]) == ("other/data/Objects/Bearing/temperature", 60, "Cel")

        _, message = first(publish=["/2/Matrix/13"], format="pubsub")
        [data_set] = message["Messages"]
        assert (message["MessageType"], data_set["MessageType"], data_set["SequenceNumber"]) == (
            "ua-data",
            "ua-keyframe",
            1,
        )
        field = data_set["Payload"]["/2/Matrix/13"]
        assert (field["UaType"], field["Value"], field["Dimensions"]) == (6, [1, 2, 3, 4, 5, 6], [2, 3])

        session = hub.session(plant, broker.face(publish=["/2/Awkward", "/2/Absent"]))
        topics = {client.next().topic for _ in range(12)}
        assert "plant/data/2/a%2Bb%23c%3Fd%26e/13" in topics and len(topics) == 12
        [warning] = eventually(lambda: session.show().get("warnings"))
        assert "/2/Absent" in warning and "BadNodeIdUnknown" in warning


def test_the_status_follows_the_provider_and_the_hub(hub, broker):
    with (
        Plant() as plant,
        Listener(broker, "plant/status") as status,
        Listener(broker, "plant/data/#") as data,
    ):
        session = hub.session(plant, broker.face(publish=["/2/Speed/13"]))
        status.until(lambda seen: seen == ONLINE)
        data.until(lambda change: change["value"] == 21.5)
        plant.kill()
        status.until(lambda seen: seen.get("provider") == "down")
        data.until(lambda change: change["status"] == "BadNoCommunication")
        plant.start()
        data.until(lambda change: change["value"] == 21.5)

        for leave in (hub.restart, session.end):
            status.until(lambda seen: seen == ONLINE)
            leave()
            status.until(lambda seen: seen == {"status": "offline"})
        assert broker.retained("plant/status") == {"status": "offline"}


@pytest.mark.parametrize("version", VERSIONS)
def test_lesson_19_a_broker_that_has_forgotten_the_hub_is_subscribed_to_again(hub, plant, broker, version):
    plant.ask("put", "Speed", [1.0])
    session = hub.session(plant, broker.face(version=version, publish=["/2/Speed/13"], retain=True))
    assert broker.retained("plant/data/2/Speed/13")["value"] == 1
    for value in (1, 2):
        broker.kill()
        assert str(broker.port) in session.reach("down")["lastError"]
        if value == 2:
            plant.ask("put", "Speed", [2.0])
        broker.start()
        session.reach("connected")
        eventually(lambda: broker.retained("plant/data/2/Speed/13")["value"] == value)  # noqa: B023
        reply = broker.tool(
            "rr", "-W", 30, "-n", "-t", "plant/get/2/Speed/13", "-e", "plant/reply/2/Speed/13"
        )
        assert json.loads(reply)["value"] == value and broker.retained("plant/status") == ONLINE


@pytest.mark.parametrize("version", VERSIONS)
def test_lesson_19_a_subscription_that_is_not_granted_shows(hub, plant, tmp_path, version):
    plugin = subprocess.check_output(
        ["find", "/usr/lib", "-name", "mosquitto_dynamic_security.so"], text=True
    ).split()[0]
    rules = {
        "defaultACLAccess": {"publishClientSend": True, "subscribe": False},
        "clients": [],
        "groups": [],
        "roles": [],
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    with Broker(tmp_path, f"plugin {plugin}", f"plugin_opt_config_file {tmp_path / 'rules.json'}") as broker:
        session = hub.session(plant, broker.face(version=version), state="down")
        assert "refused the subscription to plant/get/#" in session.show()["lastError"]


def test_lesson_20_a_burst_is_answered_in_order_and_what_is_shed_is_counted(plant, tmp_path):
    with (
        Broker(tmp_path, "max_queued_messages 0") as broker,
        Listener(broker, "plant/reply/#") as client,
        # A write's time includes that of the thousand before it.
        Hub(tmp_path / "hub", REQUEST_TIMEOUT="120s") as hub,
    ):
        session = hub.session(plant, broker.face())
        for number in range(1500):
            client.publish("plant/post/2/Int32/13", str(number))
        assert {json.loads(client.next().payload)["status"] for _ in range(1500)} == {204}
        assert plant.writes() == [("Int32", str(number)) for number in range(1500)]

        burst = 25_000
        plant.quirks(readDelay=4)
        with Process(
            ["mosquitto_pub", "-p", broker.port, "-h", "127.0.0.1", "-t", "plant/get/2/Speed/13", "-l"]
        ) as flood:
            flood.child.communicate(b"x\n" * burst)
        eventually(lambda: hub.metric("spokewise_mqtt_shed_total"))
        plant.quirks()
        eventually(lambda: client.messages.qsize() + hub.metric("spokewise_mqtt_shed_total") == burst, 120)
        assert session.show()["state"] == "connected" and broker.process.log().count("as spokewise") == 1


def test_a_change_that_the_broker_hangs_up_on_is_the_only_one_given_up(hub, rest, plant, tmp_path):
    texts = ["x" * 3000 if number == 30 else str(number) for number in range(60)]
    with Broker(tmp_path, "max_packet_size 2000") as broker, Listener(broker, "plant/data/#") as client:
        session = hub.session(plant, broker.face(version="3.1.1", publish=["/2/String/13"]))
        client.next()
        for text in texts:
            rest.write("/2/String/13", text)
        heard = set()
        while "59" not in heard:
            heard.add(json.loads(client.next().payload)["value"])
        assert set(texts) - heard == {texts[30]} and hub.metric("spokewise_mqtt_shed_total") == 1
        session.end()


def test_tls_with_credentials_and_a_client_certificate(hub, plant, tmp_path):
    authority = Identity(tmp_path, "authority", authority=True)
    server, own = (Identity(tmp_path, name, issuer=authority) for name in ("broker", "hub"))
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "hub", "pa55word"], check=True)
    port = free_port()
    lines = [f"password_file {tmp_path / 'users'}", f"listener {port} 127.0.0.1", f"cafile {authority.pem}"]
    with Broker(
        tmp_path, *lines, f"certfile {server.pem}", f"keyfile {server.key_file}", "require_certificate true"
    ) as broker:
        face = broker.face(
            broker=f"mqtts://127.0.0.1:{port}",
            username="hub",
            password="pa55word",
            caCertificate=authority.pem.read_text(),
        )
        face |= {"clientCertificate": own.pem.read_text(), "clientKey": own.key_file.read_text()}
        for version in VERSIONS:
            session = hub.session(plant, face | {"version": version})
            assert (
                json.loads(
                    broker.tool(
                        "rr",
                        "-V",
                        311,
                        "-W",
                        30,
                        "-n",
                        "-t",
                        "plant/get/2/Serial/13",
                        "-e",
                        "plant/reply/2/Serial/13",
                    )
                )["value"]
                == "P-1"
            )
            assert "pa55word" not in str(session.show()) and "PRIVATE" not in str(session.show())
            session.end()

        stranger = Identity(tmp_path, "stranger", authority=True).pem.read_text()
        for change, cause in (
            ({"password": "wrong"}, "NotAuthorized"),
            ({"caCertificate": stranger}, "certificate"),
        ):
            session = hub.session(plant, face | change, state="down")
            assert cause in session.show()["lastError"]
            session.end()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"prefix": "a/+"}, "wildcard"),
        ({"broker": "tcp://127.0.0.1"}, "mqtt://"),
        ({"version": 4}, "3.1.1"),
        ({"qos": 2}, "qos"),
        ({"format": "csv"}, "pubsub"),
        ({"publish": ["/100%"]}, "%25"),
        ({"caCertificate": "x"}, "no TLS"),
        ({"topic": "x"}, "topic"),
    ],
)
def test_bad_settings_are_refused(hub, plant, change, cause):
    consumer = {"protocol": "mqtt", "broker": "mqtt://127.0.0.1:1"} | change
    hub.post("/sessions", value={"consumer": consumer, "provider": plant.settings()}).expect(400, cause)

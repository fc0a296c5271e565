"""The MQTT face and provider with brokers of three makers, their limits, and their logins."""

import json

import pytest

from harness.mqtt import Aedes, Broker, Listener, NatsBroker
from harness.opcua import PLANT_URI
from harness.process import eventually
from harness.relay import Relay

ONLINE = {"status": "online", "provider": "connected"}
TEXT = "/2/String/13"


def provider(broker, base="site", **more):
    return {"protocol": "mqtt", "url": f"{broker.url}/{base}"} | more


def warnings(session):
    return " ".join(session.show().get("warnings", []))


@pytest.fixture(params=[Aedes, NatsBroker])
def other(request, tmp_path):
    with request.param(tmp_path) as started:
        yield started


def test_a_face_answers_publishes_and_outlasts_a_break(hub, plant, other):
    with Relay(other.port) as link, Listener(other, "plant/reply/#") as client:
        face = other.face(broker=f"mqtt://127.0.0.1:{link.port}", publish=["/2/Double/13"], retain=True)
        session = hub.session(plant, face)
        for value in (4.5, 5.5):
            client.publish("plant/post/2/Double/13", str(value))
            assert json.loads(client.next().payload)["status"] == 204 and plant.value("Double") == value
            eventually(lambda value=value: other.retained("plant/data/2/Double/13")["value"] == value)
            eventually(lambda: other.retained("plant/status") == ONLINE)
            link.pull()
            link.cut()
            session.reach("down")
            link.mend()
            session.reach("connected")
        hub.process.kill()
        eventually(lambda: other.retained("plant/status") == {"status": "offline"})
        hub.start()
        eventually(lambda: other.retained("plant/status") == ONLINE)


def test_a_provider_reads_watches_writes_and_clears(hub, other):
    other.tool("pub", "-q", 1, "-r", "-t", "site/level", "-m", 71)
    session = hub.session(provider(other))
    assert session.get("/level").body == b"71"
    with Listener(other, "site/valve") as device, session.watch("/level") as changes:
        assert changes.next()["value"] == 71
        for _ in range(2):
            device.publish("site/level", "72")
            assert changes.next()["value"] == 72
        session.post("/valve", "open").expect(204)
        assert device.next().payload == b"open"
    session.delete("/level").expect(204)
    eventually(lambda: session.get("/level").status == 404)


@pytest.mark.parametrize(("kind", "version"), [(Broker, "5"), (Broker, "3.1.1"), (Aedes, "3.1.1")])
def test_thousands_of_retained_messages_all_arrive(hub, tmp_path, kind, version):
    with kind(tmp_path) as broker, Listener(broker, "none") as device:
        sent = [device.publish(f"site/t{number}", str(number), retain=True) for number in range(3000)]
        eventually(lambda: all(message.is_published() for message in sent))
        session = hub.session(provider(broker, version=version))
        paths = [f"/t{number}/$value" for number in range(3000)]
        results = session.post("/$batch", value={"read": paths}).json["results"]
        assert [result.get("value") for result in results] == list(range(3000))


@pytest.mark.parametrize("login", ["refused", "dropped"])
def test_a_login_that_may_only_publish(hub, rest, plant, tmp_path, login):
    with Aedes(tmp_path) as broker, Listener(broker, "plant/data/#", "site/#") as client:
        session = hub.session(plant, broker.face(username=login, publish=[TEXT]))
        writer = hub.session(provider(broker, username=login))
        assert "refused the subscription to plant/get/#" in warnings(session)
        client.next()
        for text in "abc":
            rest.write(TEXT, login + text)
            client.until(lambda change, text=text: change["value"] == login + text)
        writer.post("/valve", "open").expect(204)
        assert client.next().payload == b"open"
        writer.get("/valve").expect(403, "refused the subscription")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_broker_that_retains_nothing(hub, plant, tmp_path, version):
    with Broker(tmp_path, "retain_available false") as broker, Listener(broker, "plant/data/#") as client:
        session = hub.session(plant, broker.face(version=version, publish=[TEXT], retain=True))
        assert json.loads(client.next().payload)["path"] == TEXT
        assert "retains no messages" in warnings(session)


def test_a_broker_that_has_only_qos_0(hub, plant, tmp_path):
    with Broker(tmp_path, "max_qos 0") as broker, Listener(broker, "plant/data/#", "site/#") as client:
        session = hub.session(plant, broker.face(publish=[TEXT]))
        assert json.loads(client.next().payload)["path"] == TEXT and "only QoS 0" in warnings(session)
        hub.session(provider(broker)).post("/valve", "open").expect(202)
        assert client.next().payload == b"open"


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_change_that_is_too_large_is_marked_and_does_not_block_an_outbox(
    hub, rest, plant, tmp_path, version
):
    rest.write(TEXT, "first")
    with Broker(tmp_path, "max_packet_size 2000") as broker, Listener(broker, "plant/data/#") as client:
        session = hub.session(plant, broker.face(version=version, publish=[TEXT]), outbox={})
        client.next()
        rest.write(TEXT, "x" * 3000)
        mark = client.until(lambda change: change["value"] != "first")
        assert (mark["value"], mark["status"]) == (None, "BadEncodingLimitsExceeded")
        rest.write(TEXT, "last")
        client.until(lambda change: change["value"] == "last")
        eventually(lambda: session.outbox()["publishBytes"] == 0)
        assert "given up" in warnings(session) and hub.metric("spokewise_mqtt_shed_total") == 1


def test_changes_that_wait_for_the_broker_outlast_a_change_of_the_session(hub, broker, tmp_path):
    with Broker(tmp_path) as far, Relay(far.port) as link, Listener(far, "plant/data/#") as client:
        face = far.face(broker=f"mqtt://127.0.0.1:{link.port}", publish=["/count"])
        broker.tool("pub", "-q", 1, "-r", "-t", "site/count", "-m", 0)
        session = hub.session(provider(broker), face)
        client.next()
        link.pull()
        link.cut()
        session.reach("down")
        writer = hub.session(provider(broker))
        for number in range(1, 6):
            writer.post("/count", str(number)).expect(204)
        changed = {"consumer": face, "provider": provider(broker), "maxRate": 1000}
        hub.put(f"/sessions/{session.id}", value=changed).expect(200)
        link.mend()
        seen = set()
        client.until(lambda change: seen.add(change["value"]) or seen >= {1, 2, 3, 4, 5})


def test_an_answer_that_is_too_large_is_an_error(hub, rest, plant, tmp_path):
    rest.write(TEXT, "x" * 3000)
    with Broker(tmp_path, "max_packet_size 2000") as broker, Listener(broker, "plant/reply/#") as client:
        hub.session(plant, broker.face())
        client.publish(f"plant/get{TEXT}")
        assert json.loads(client.next().payload)["status"] == 502


def test_a_pubsub_structure_names_its_data_type(hub, plant, broker):
    plant.ask("define_recipe", {"speed": 12})
    with Listener(broker, "plant/data/#") as client:
        hub.session(plant, broker.face(publish=["/2/Recipe/13"], format="pubsub"))
        [data_set] = json.loads(client.next().payload)["Messages"]
        [field] = data_set["Payload"].values()
        assert field["UaType"] == 22 and field["Value"]["UaTypeId"].startswith(f"nsu={PLANT_URI};")
        assert data_set["DataSetWriterId"] > 0


def test_a_command_goes_to_its_own_topic_and_the_state_keeps_its_value_and_time(hub, broker):
    broker.tool("pub", "-q", 1, "-r", "-t", "site/valve", "-m", '{"state": "OFF", "battery": 90}')
    fields = {"state": {"type": "String", "writable": True}}
    resources = [{"path": "/valve", "writeTo": "/valve/set", "fields": fields}]
    session = hub.session(provider(broker, resources=resources))
    with Listener(broker, "site/valve/set") as device:
        before = session.read("/valve/$value/state")
        session.write("/valve/$value/state", "ON")
        assert json.loads(device.next().payload) == {"state": "ON"}
        assert session.read("/valve/$value/state") == before
        assert before["value"] == "OFF" and before["serverTimestamp"]
        session.put("/other", "1", headers={"If-Match": '"a"'}).expect(412)
        session.get("/valve?retain=true").expect(400, "retain")


@pytest.mark.parametrize("base", ["site", ""])
@pytest.mark.parametrize("rules", [{"readOnly": True}, {"allow": ["/level"]}, {"token": "t0ken"}])
def test_a_response_topic_does_not_reach_a_device(hub, broker, base, rules):
    hub.session(provider(broker, base), broker.face(), **rules)
    with Listener(broker, "site/#", "answers/#", "plant/reply/#") as client:
        client.publish("plant/get/level", ResponseTopic="site/pump/speed")
        reply = client.next()
        assert reply.topic == "plant/reply/level" and b"response topic" in reply.payload
        client.publish("plant/get/level", ResponseTopic="answers/1")
        assert client.next().topic == "answers/1"
        if "token" in rules:
            client.publish("plant/get/level?token=t0ken", ResponseTopic="site/panel")
            assert client.next().topic == "site/panel"


def test_a_precondition_is_a_user_property(hub, web, broker):
    hub.session(web, broker.face())
    with Listener(broker, "plant/reply/#") as client:

        def ask(verb, name, tag, body=""):
            client.publish(
                f"plant/{verb}/env", body, UserProperty=(name, tag), ContentType="application/json"
            )
            return dict(client.next().properties.UserProperty)

        tag = ask("get", "If-None-Match", '""')["ETag"]
        assert ask("get", "If-None-Match", tag)["status"] == "304"
        assert ask("put", "If-Match", '"old"', "1")["status"] == "412" and web.ask("get", "env") != 1
        assert ask("put", "If-Match", tag, "1")["status"] == "204" and web.ask("get", "env") == 1


def test_only_the_listed_response_topics_are_answered_at(hub, plant, broker):
    hub.session(plant, broker.face(responseTopics=["apps/+"]))
    with Listener(broker, "apps/#", "plant/reply/#") as client:
        for topic, expected in (("apps/1", "apps/1"), ("apps/1/2", f"plant/reply{TEXT}")):
            client.publish(f"plant/get{TEXT}", ResponseTopic=topic)
            assert client.next().topic == expected

"""MQTT as a provider, with Mosquitto as the broker."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.mqtt import Listener
from harness.process import eventually
from harness.relay import Relay


def provider(broker, **more):
    return {"protocol": "mqtt", "url": broker.url} | more


def children(session, path):
    return {own["browseName"]: own["nodeClass"] for own in session.read(path)["references"] if own["forward"]}


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_publishing_reading_browsing_watching_and_clearing(hub, broker, version):
    broker.tool("pub", "-r", "-t", "site/hall a/temp", "-m", "20")
    broker.tool("pub", "-r", "-t", "elsewhere", "-m", "0")
    session = hub.session(provider(broker, url=f"{broker.url}/site", version=version))
    assert session.get("/hall%20a/temp").body == b"20"
    with Listener(broker, "site/valve") as device, session.watch("/") as changes:
        assert changes.next()["path"] == "/hall%20a/temp"
        session.post("/valve", b"\x00\xff", content_type="application/x-odd").expect(204)
        message, answer = device.next(), session.get("/valve")
        assert message.payload == answer.body == b"\x00\xff"
        assert (
            version != "5"
            or message.properties.ContentType == answer.headers["Content-Type"] == "application/x-odd"
        )
        assert changes.next()["value"] == "AP8="
        assert children(session, "/") == {"hall a": "Object", "valve": "Variable"}
        assert children(session, "/hall%20a") == {"temp": "Variable"}

        session.delete("/hall%20a/temp").expect(204)
        assert changes.next()["status"] == "BadNodeIdUnknown"
    session.get("/hall%20a/temp").expect(404, "no message")
    session.put("/mode?retain=true", "1").expect(204)
    assert broker.tool("sub", "-v", "-t", "site/#", "-C", 1, "-W", 30) == "site/mode 1"


def test_a_path_cannot_smuggle_in_a_wildcard(hub, broker):
    broker.tool("pub", "-r", "-t", "a/secret", "-m", "1")
    session = hub.session(provider(broker))
    for path in ("/%23", "/a/+", "/a/%2B", "/a%2Fsecret", "/a/%00"):
        session.get(path).expect(400, "wildcard")
        session.post(path, "1").expect(400, "wildcard")
        session.get(path, accept="text/event-stream").expect(400, "wildcard")
    session.post("/$CONTROL/x", "1").expect(403, "broker's own")
    assert session.show()["state"] == "connected"


def test_the_table_of_topics_is_bounded_and_says_so(hub, broker):
    session = hub.session(provider(broker, maxTopics=5, subscribe=["t/+"]))
    with session.watch("/t/9") as changes, Listener(broker, "none") as device:
        for number in range(10):
            device.publish(f"t/{number}", str(number))
        assert changes.next()["value"] == 9
    assert (
        len(children(session, "/t")) == 5
        and "maxTopics" in eventually(lambda: session.show().get("warnings"))[0]
    )
    session.get("/t/9").expect(502, "maxTopics")
    session.get("/other").expect(404, "subscribe")


def test_a_call_is_an_mqtt_5_request_and_gets_its_own_response(hub, broker):
    session = hub.session(provider(broker))
    with Listener(broker, "double") as device, ThreadPoolExecutor(2) as pool:
        calls = [
            pool.submit(session.post, "/double", value={"call": {"arguments": {"x": x}}}) for x in (1, 2)
        ]
        for asked in reversed([device.next(), device.next()]):
            doubled = json.dumps({"y": 2 * json.loads(asked.payload)["x"]})
            device.publish(
                asked.properties.ResponseTopic, doubled, CorrelationData=asked.properties.CorrelationData
            )
        assert [call.result().json for call in calls] == [{"outputs": [{"y": 2}]}, {"outputs": [{"y": 4}]}]
    assert "spokewise-reply" not in children(session, "/")
    hub.session(provider(broker, version="3.1.1")).post("/double", value={"call": {}}).expect(405, "MQTT 5")


def test_an_unconfirmed_message_is_not_sent_again_and_an_old_value_is_not_shown(hub, broker):
    with Relay(broker.port) as relay, Listener(broker, "valve") as device, ThreadPoolExecutor(1) as pool:
        session = hub.session(provider(broker, url=f"mqtt://127.0.0.1:{relay.port}"))
        session.post("/level", "1").expect(204)
        relay.mute_server()
        writing = pool.submit(session.post, "/valve", "open")
        assert device.next().payload == b"open"
        relay.cut()
        writing.result().expect(504, "may or may not")
        eventually(lambda: session.post("/valve", "shut").status == 204)
        assert device.next().payload == b"shut"
        session.get("/level").expect(404, "no message")


def test_a_face_on_the_providers_own_broker_does_not_feed_on_its_output(hub, broker):
    with Listener(broker, "plant/data/#") as client:
        hub.session(provider(broker), broker.face(publish=["/"], format="raw"))
        topics = set()
        for text in ("1", "2"):
            client.publish("temp", text)
            while (message := client.next()).payload != text.encode():
                topics.add(message.topic)
        assert topics <= {"plant/data/plant/status"}

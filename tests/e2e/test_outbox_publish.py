"""Changes that wait for a broker, a CSE or a twin service, also over the hub's death."""

import itertools
import json

import pytest

from harness.dtdl import Azure
from harness.mqtt import Listener
from harness.process import eventually
from harness.relay import Relay

SPEED = "/2/Speed/13"
VALUES = [float(own) for own in range(100, 106)]


def change_while_away(hub, session, plant, link):
    """Half of the changes come before a kill -9 of the hub, and half after."""
    eventually(lambda: session.outbox()["publishBytes"] == 0)
    link.pull()
    link.cut()
    for number, value in enumerate(VALUES):
        held = session.outbox()["publishBytes"]
        if number == len(VALUES) // 2:
            hub.restart()
            held = eventually(lambda held=held: (now := session.outbox()["publishBytes"]) > held and now)
        plant.ask("put", "Speed", [value])
        eventually(lambda held=held: session.outbox()["publishBytes"] > held)
    link.mend()
    eventually(lambda: session.outbox()["publishBytes"] == 0, 60)


def without_repeats(values):
    return [value for value, _ in itertools.groupby(values)]


@pytest.fixture(autouse=True)
def at_rest(plant):
    plant.ask("put", "Speed", [1])


def test_to_a_broker(hub, plant, broker):
    with Relay(broker.port) as link, Listener(broker, "plant/data/#") as data:
        face = broker.face(broker=f"mqtt://127.0.0.1:{link.port}", publish=[SPEED])
        session = hub.session(plant, face, outbox={})
        seen = [json.loads(data.next().payload)["value"]]
        change_while_away(hub, session, plant, link)
        plant.ask("put", "Speed", [0])
        data.until(lambda change: seen.append(change["value"]) or change["value"] == 0)
        assert without_repeats(seen) == [1, *VALUES, 0]
    spec = {"consumer": broker.face(qos=0, prefix="b"), "provider": plant.settings(), "outbox": {}}
    hub.post("/sessions", value=spec).expect(400, "qos")


def test_a_full_buffer_says_so_and_counts_what_is_missed(hub, plant, broker):
    with Relay(broker.port) as link, Listener(broker, "plant/data/#") as data:
        face = broker.face(broker=f"mqtt://127.0.0.1:{link.port}", publish=["/2/String/13"])
        session, writer = hub.session(plant, face, outbox={"maxSize": 1024}), hub.session(plant)
        data.next()
        eventually(lambda: session.outbox()["publishBytes"] == 0)
        link.pull()
        link.cut()
        for number in range(500):
            writer.write("/2/String/13", f"{number:8000}")
        eventually(lambda: "full of publish data" in str(session.show()))
        assert session.outbox()["publishBytes"] < 80_000
        link.mend()
        seen = []
        data.until(lambda change: seen.append(change) or change["value"].endswith(" 499"))
        assert len(seen) == 500 or any(own.get("missed") for own in seen)
        assert (numbers := [int(own["value"]) for own in seen]) == sorted(numbers)


def test_to_a_cse(hub, plant, cse):
    container = "cse-in/Cface/2.Speed.13"
    with Relay(cse.port) as link:
        url = f"http://127.0.0.1:{link.port}/cse-in"
        session = hub.session(
            plant, cse.settings(url=url, originator="Cface", publish=[SPEED], maxInstances=50), outbox={}
        )
        eventually(lambda: cse.latest(container))
        change_while_away(hub, session, plant, link)
        instances = sorted(map(cse.get, cse.get(f"{container}?fu=1&ty=4")), key=lambda own: own["st"])
        assert without_repeats(float(own["con"]) for own in instances) == [1, *VALUES]


def test_to_a_twin(hub, plant):
    with Azure() as azure, Relay(azure.port) as link:
        face = azure.settings(url=f"http://127.0.0.1:{link.port}", publish=[SPEED], prefix="face")
        session = hub.session(plant, face, outbox={})
        [name] = eventually(lambda: [key for key, own in azure.twin("face").items() if own == 1])
        azure.ask("journal")
        plant.writes()
        change_while_away(hub, session, plant, link)
        steps = [step for call in azure.from_hub("PATCH") for step in json.loads(call["body"])]
        assert without_repeats(own["value"] for own in steps if own["path"] == f"/{name}") == VALUES
        assert plant.writes() == []
        azure.set("face", name, 7)
        eventually(lambda: plant.value("Speed") == 7)

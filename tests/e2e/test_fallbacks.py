"""Providers in order of preference: the wheel loader's two historians."""

import itertools
import json
import threading

from aiocoap import CHANGED, POST

from harness.coap import Socket
from harness.ledger import Historian
from harness.process import eventually
from harness.scada import Scada


def test_every_acknowledged_reading_is_in_one_of_the_two_historians(hub, sensor, tmp_path):
    with Historian(tmp_path) as office:
        preferred = office.settings(path="/2/String/13")
        session = hub.session(preferred, "coap", fallbacks=[sensor.settings(path="/plain")])
        acknowledged, others, stop, local = [], [], threading.Event(), []

        def report():
            with Socket(session.url) as bearing:
                for number in itertools.takewhile(lambda _: not stop.wait(0.005), itertools.count()):
                    pack = json.dumps([{"n": "rotation", "v": number}]).encode()
                    answer = bearing.ask(POST, "", pack, content_format=110)
                    (acknowledged if answer.code == CHANGED else others).append(number)

        def at_head_office():
            return [json.loads(pack)[0]["v"] for pack in office.received("String")]

        def on_site():
            local.extend(json.loads(bytes.fromhex(own[1]))[0]["v"] for own in sensor.ask("journal"))
            return local

        def grows(historian):
            before = len(historian())
            eventually(lambda: len(historian()) > before + 20)

        (bearing := threading.Thread(target=report)).start()
        try:
            for _ in range(2):
                grows(at_head_office)
                office.kill()
                grows(on_site)
                assert session.show()["state"] == "connected"
                assert "fallbacks[0] is in use" in session.show()["warnings"]
                office.start()
            grows(at_head_office)
        finally:
            stop.set()
            bearing.join()
        held = sorted(at_head_office() + on_site())
        assert set(acknowledged) <= set(held) and len(held) == len(set(held))
        # Only those sent before a kill is noticed can be in doubt.
        assert len(others) <= 4 and acknowledged[-1] in at_head_office()


def test_reads_and_watchers_follow_and_both_down_is_down(hub, web, sensor):
    web.ask("put", "temp", 1)
    session = hub.session(
        web.settings(path="/temp", pollInterval="100ms"), fallbacks=[sensor.settings(path="/temp")]
    )
    with session.watch("") as events:
        assert session.read("") == 1 and events.next()["value"] == 1
        web.kill()
        events.until(lambda change: change.get("value") == 21.5)
        assert session.read("") == 21.5
        web.start()
        web.ask("put", "temp", 2)
        events.until(lambda change: change.get("value") == 2)
    session.get("/%2E%2E/locked").expect(400)
    web.kill()
    sensor.kill()
    eventually(lambda: session.get("").status == 503)
    assert "fallbacks[0]" in session.reach("down")["lastError"]


def test_a_refusal_is_not_taken_to_the_next_provider(hub, plant, sensor):
    session = hub.session(
        plant.settings(path="/2/Bearing.locked/13"), fallbacks=[sensor.settings(path="/plain")]
    )
    session.post("", value=1).expect(403)
    assert sensor.ask("journal") == []
    spec = {
        "consumer": {"protocol": "http"},
        "provider": plant.settings(),
        "fallbacks": [sensor.settings(colour=1)],
    }
    hub.post("/sessions", value=spec).expect(400, "fallbacks[0]", "colour")


def children(session, path):
    references = session.read(path)["references"]
    return {own["browseName"]: own for own in references if own["forward"] and own["hierarchical"]}


def test_a_browse_beneath_a_path_gives_paths_that_work(hub, plant):
    session = hub.session(plant.settings(path="/Objects/Line1"))
    assert children(session, "/")["Pump"]["path"] == "/Pump"
    assert children(session, "/Pump/$browse")["Speed"]["path"] == "/Pump/Speed"
    speed = session.read("/Pump/Speed")
    assert speed["valuePath"] == "/Pump/Speed/13"
    assert [own["path"] for own in speed["references"] if "path" in own] == ["/Pump"]
    session.write(speed["valuePath"], 12.5)
    assert plant.value("Speed") == 12.5
    assert [own["path"] for own in session.read("/")["references"] if "path" in own] == ["/Pump"]

    # Beneath an identifier, no path leads to a child.
    assert "path" not in children(hub.session(plant.settings(path="/2/Pump")), "/")["Speed"]


def test_a_method_beneath_a_path_is_called_on_the_object_that_was_shown(hub, plant):
    session = hub.session(plant.settings(path="/Objects/Line1"), "opcua")
    with Scada(session.url) as scada:
        assert scada.find("Pump").call_method(scada.find("Pump", "Tune"), 3, 0.5, [1, 2])[1] == 6

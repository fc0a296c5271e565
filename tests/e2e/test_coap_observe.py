"""Observe, by RFC 7641."""

import json

import aiocoap
import pytest
from aiocoap import CON, CONTENT, GET, RST, Message

from harness.coap import Socket, with_context
from harness.opcua import Plant
from harness.process import Process, eventually


@pytest.fixture
def coap(hub, plant):
    plant.ask("put", "Speed", [0.0])
    return hub.session(plant, "coap")


@pytest.fixture
def watcher(coap):
    with Socket(coap.url) as opened:
        yield opened


def register(watcher, path="/2/Speed/13", **options):
    # Zero is sent as an empty option.
    response = watcher.ask(GET, path, observe=0, **options)
    assert response.code == CONTENT and response.opt.observe is not None
    return response


def take(watcher):
    watcher.answer(notification := watcher.receive())
    return notification


def is_fresher(earlier, later):
    return 0 < (later.opt.observe - earlier.opt.observe) % 2**24 < 2**23


def test_libcoap_follows_a_value_and_cancels(coap, plant):
    command = ["stdbuf", "-oL", "coap-client-notls", "-s", 6, "-w", "-A", 0, f"{coap.url}/2/Speed/13"]
    with Process(command) as client:
        assert client.line() == "0.0"
        plant.ask("put", "Speed", [1.0, 2.0, 3.0])
        assert [client.line() for _ in range(3)] == ["1.0", "2.0", "3.0"]
        assert client.child.wait(30) == 0


def test_aiocoap_follows_a_value_that_needs_blocks(coap, rest):
    texts = [letter * 3000 for letter in "abc"]

    async def follow(context):
        request = context.request(Message(code=GET, uri=f"{coap.url}/2/String/13", observe=0))
        seen, notifications = [await request.response], aiter(request.observation)
        for text in texts[1:]:
            rest.write("/2/String/13", text)
            seen.append(await anext(notifications))
        return [json.loads(response.payload)["value"] for response in seen]

    rest.write("/2/String/13", texts[0])
    assert with_context(follow) == texts


def test_lesson_18_notifications_are_numbered_in_rising_order(watcher, plant):
    seen = [register(watcher, accept=0)]
    plant.ask("put", "Speed", [float(number) for number in range(1, 30)])
    seen += [take(watcher) for _ in range(29)]
    assert [float(each.payload) for each in seen] == list(range(30))
    assert all(each.mtype == CON and each.token == b"t" and each.opt.max_age == 60 for each in seen[1:])

    # Registering again replaces the entry, and the numbers go on rising.
    seen.append(register(watcher, accept=0))
    plant.ask("put", "Speed", [30.0])
    seen.append(take(watcher))
    assert all(map(is_fresher, seen, seen[1:]))
    watcher.assert_quiet()


@pytest.mark.parametrize("how", ["observe 1", "reset"])
def test_a_watcher_leaves_and_its_item_is_released(watcher, plant, how):
    register(watcher)
    eventually(lambda: plant.census()["items"] == 1)
    if how == "reset":
        plant.ask("put", "Speed", [1.0])
        watcher.answer(watcher.receive(), RST)
    else:
        response = watcher.ask(GET, "/2/Speed/13", observe=1)
        assert (response.code, response.opt.observe) == (CONTENT, None)
    eventually(lambda: plant.census()["items"] == 0)


def test_an_unanswered_notification_gives_way_to_the_newest_value(watcher, plant):
    register(watcher)
    plant.ask("put", "Speed", [1.0, 2.0, 3.0, 4.0])
    lost, newer = watcher.receive(), take(watcher)
    change = json.loads(newer.payload)
    assert (json.loads(lost.payload)["value"], change["value"], change["missed"]) == (1, 4, 3)
    assert is_fresher(lost, newer) and lost.mid != newer.mid


def test_an_object_and_an_error(coap, watcher):
    refusal = watcher.ask(GET, "/2/Absent/13", observe=0)
    assert (refusal.code, refusal.opt.observe) == (aiocoap.NOT_FOUND, None)
    seen = [register(watcher, "/2/Pump"), take(watcher), take(watcher)]
    assert {json.loads(each.payload)["path"] for each in seen} == {
        "/2/Speed/13",
        "/2/Running/13",
        "/2/Serial/13",
    }
    coap.end()
    farewell = take(watcher)
    assert (farewell.code, farewell.opt.observe, farewell.token) == (aiocoap.NOT_FOUND, None, b"t")


def test_an_outage_shows_as_bad_quality_and_does_not_end_the_observation(hub):
    with Plant() as plant, Socket(hub.session(plant, "coap").url) as watcher:
        assert register(watcher, accept=0).payload == b"21.5"
        plant.kill()
        lost = take(watcher)
        assert (lost.code, lost.payload) == (CONTENT, b"BadNoCommunication")
        plant.start()
        assert take(watcher).payload == b"21.5"

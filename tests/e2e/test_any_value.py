"""Any value passes each face unchanged in both directions, or is refused with a reason. Seeded."""

import base64
import json
import math
import random
import struct
import uuid
from datetime import UTC, datetime, timedelta

import cbor2
import pytest
from aiocoap import GET, POST
from asyncua import Client, ua
from asyncua.sync import ThreadLoop

from harness.coap import ask
from harness.mqtt import Listener
from harness.onem2m import HUB
from harness.process import eventually
from harness.scada import Scada, status_of

ROUNDS = 6
WIDTHS = {
    "SByte": -8,
    "Byte": 8,
    "Int16": -16,
    "UInt16": 16,
    "Int32": -32,
    "UInt32": 32,
    "Int64": -64,
    "UInt64": 64,
}
KINDS = [*WIDTHS, "Boolean", "Float", "Double", "String", "DateTime", "Guid", "ByteString"]


def bounds(kind):
    width = WIDTHS[kind]
    return (0, 2**width - 1) if width > 0 else (-(2 ** (-width - 1)), 2 ** (-width - 1) - 1)


def draw(dice, kind):
    if kind in WIDTHS:
        return dice.choice([*bounds(kind), dice.randint(*bounds(kind))])
    if kind in ("Float", "Double"):
        layout = "f" if kind == "Float" else "d"
        [drawn] = struct.unpack(layout, dice.randbytes(struct.calcsize(layout)))
        return dice.choice([drawn, drawn, -0.0, math.inf, math.nan])
    return {
        "Boolean": dice.random() < 0.5,
        "String": "".join(dice.choices('a0 "\\\n\0{[é😀', k=dice.randrange(1, 9))),
        "DateTime": datetime(1700, 1, 1, tzinfo=UTC) + timedelta(microseconds=dice.randrange(10**17)),
        "Guid": uuid.UUID(bytes=dice.randbytes(16)),
        "ByteString": dice.randbytes(dice.randrange(1, 9)),
    }[kind]


def spelt(kind, value):
    """In the contract's spelling."""
    match value:
        case list():
            return [spelt(kind, item) for item in value]
        case float() if not math.isfinite(value):
            return json.dumps(value)
        case datetime():
            return value.isoformat()
        case bytes():
            return base64.b64encode(value).decode()
    return str(value) if kind in ("Guid", "Int64", "UInt64") else value


def unspelt(kind, value):
    if isinstance(value, list):
        return [unspelt(kind, item) for item in value]
    readers = {
        "DateTime": datetime.fromisoformat,
        "Guid": uuid.UUID,
        "ByteString": base64.b64decode,
        "Double": float,
    }
    readers |= dict.fromkeys(WIDTHS, int) | {
        "Float": lambda own: struct.unpack("f", struct.pack("f", float(own)))[0]
    }
    return readers.get(kind, lambda same: same)(value)


@pytest.fixture
def http(rest):
    def passage(name, kind, value):
        answer = rest.post(f"/2/{name}/13", value=spelt(kind, value))
        return answer.json["detail"] if answer.body else unspelt(kind, rest.value(f"/2/{name}/13"))

    return passage


@pytest.fixture
def coap(hub, plant):
    url = hub.session(plant, "coap").url

    def passage(name, kind, value):
        refusal = ask(POST, f"{url}/2/{name}/13", cbor2.dumps(spelt(kind, value)), content_format=60).payload
        return refusal.decode() or unspelt(
            kind, cbor2.loads(ask(GET, f"{url}/2/{name}/13", accept=60).payload)["value"]
        )

    return passage


@pytest.fixture
def mqtt(hub, plant, broker):
    hub.session(plant, broker.face())
    with Listener(broker, "plant/reply/#") as client:

        def passage(name, kind, value):
            client.publish(f"plant/post/2/{name}/13", json.dumps(spelt(kind, value)))
            refusal = json.loads(client.next().payload).get("detail")
            client.publish(f"plant/get/2/{name}/13")
            reading = json.loads(client.next().payload)
            return refusal or unspelt(kind, reading["value"])

        yield passage


@pytest.fixture
def opcua(hub, plant):
    with Scada(hub.session(plant, "opcua").url) as scada:

        def passage(name, kind, value):
            fits = (
                kind not in WIDTHS or isinstance(value, list) or bounds(kind)[0] <= value <= bounds(kind)[1]
            )
            sent = ua.Variant(value, ua.VariantType[kind]) if fits else ua.Variant(2.0 * value)
            status = status_of(scada.node(f"/2/{name}").write_value, sent)
            return scada.node(f"/2/{name}").read_value() if status == "Good" else f"{status}: does not fit"

        yield passage


@pytest.fixture
def onem2m(hub, plant, cse):
    hub.session(plant, cse.settings(publish=[f"/2/{kind}{plural}" for kind in KINDS for plural in ("", "s")]))

    def passage(name, kind, value):
        container = f"cse-in/{HUB}/2.{name}"

        def labels():
            return cse.send("GET", container)[1].get("m2m:cnt", {}).get("lbl", [])

        def published():
            latest = cse.get(f"{container}/la")
            text = latest["con"]
            return latest["rn"] != made and [
                json.loads(text) if "json" in latest["cnf"] or kind == "Boolean" else text
            ]

        eventually(lambda: "Status:Good" in labels())
        made = cse.add(container, json.dumps(spelt(kind, value)), "application/json:0")["rn"]
        [outcome] = eventually(lambda: [own for own in labels() if made in own])
        return unspelt(kind, eventually(published)[0]) if outcome.endswith("done") else "does not fit"

    return passage


@pytest.mark.parametrize("face", ["http", "coap", "mqtt", "opcua", "onem2m"])
def test_any_value_survives_or_is_refused(request, plant, face):
    passage, dice = request.getfixturevalue(face), random.Random(4840)
    with ThreadLoop() as loop:
        witness = Client(plant.url)
        loop.post(witness.connect())
        for kind in KINDS:
            for number in range(ROUNDS):
                name, value = (
                    (kind, draw(dice, kind))
                    if number % 2
                    else (f"{kind}s", [draw(dice, kind) for _ in range(number + 1)])
                )
                # A value that is no change would not be published.
                if loop.post(witness.get_node(ua.NodeId(name, 2)).read_value()) == value:
                    continue
                back = passage(name, kind, value)
                held = loop.post(witness.get_node(ua.NodeId(name, 2)).read_value())
                # By their text, which tells -0.0 from 0.0 and finds NaN equal to itself.
                assert repr(back) == repr(held) == repr(value), name
            if kind in WIDTHS:
                plant.writes()
                assert "does not fit" in passage(kind, kind, bounds(kind)[1] + 1) and plant.writes() == []
        loop.post(witness.disconnect())

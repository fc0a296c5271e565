"""Makes a generated request harmless: wherever it could name a host, a port to listen on or a network
to scan, it names the test's own peers instead.

The hub's allow-list would not do alone. It looks a name up before it judges the addresses, and it
bounds neither listeners nor Modbus discovery. This goes by a body's keys and not by its route, since a
generated path may lead to another route than the one that was meant.
"""

import json
import zlib

LOOPBACK = "127.0.0.1"
# No such protocol exists, so the hub reads none of its settings.
UNKNOWN = "unknown"
TRANSLATORS = ("inputDataModelTranslator", "resultDataModelTranslator", "outputDataModelTranslator")


def pick(given, choices):
    """Picks the same choice for the same input, so that a failure can be replayed."""
    return choices[zlib.crc32(ascii(given).encode()) % len(choices)]


def side(given, vetted):
    if not isinstance(given, dict) or not isinstance(given.get("protocol"), str):
        return given
    return pick(given, [*vetted, *vetted, given | {"protocol": UNKNOWN}])


def each(given, mend):
    """Fixes an object. A list in its place is emptied, since the hub would read its items as fields."""
    if isinstance(given, list):
        return []
    return mend(given) if isinstance(given, dict) else given


def body(given, port):
    """Returns a harmless version of the body. `port` is the OPC UA server's port."""
    if isinstance(given, bytes | str):
        text = given if isinstance(given, str) else given.decode("latin-1")
        return given[:0] if "{" in text else given
    if not isinstance(given, dict):
        return each(given, None) if "{" in json.dumps(given, default=ascii) else given
    faces = [{"protocol": protocol} for protocol in ("http", "coap")]
    providers = [{"protocol": "opcua", "url": f"opc.tcp://{LOOPBACK}:{port}/"}]
    route = {"speed": {"method": "READ", "path": "/2/Speed"}}
    properties = {"accessAddresses": [LOOPBACK], "accessPort": port, "operations": route}
    interface = {"templateName": "generic_opcua", "properties": properties}

    def listed(mend):
        return lambda items: [mend(item) for item in items] if isinstance(items, list) else items

    def target(entry):
        return entry | {"interfaces": [interface]} if isinstance(entry.get("interfaces"), list) else entry

    def inward(endpoint):
        # An MQTT consumer would be served at a broker, and OPC UA takes seconds to make its keys.
        return (
            endpoint | {"protocol": "COAP"}
            if endpoint.get("protocol") in ("MQTT", 3, "OPC_UA", "OPCUA", 5)
            else endpoint
        )

    menders = {
        "consumer": lambda consumer: side(consumer, faces),
        "provider": lambda provider: side(provider, providers),
        "fallbacks": listed(lambda fallback: side(fallback, providers)),
        "in": lambda value: each(value, inward),
        "out": lambda value: each(
            value, lambda end: end | {"ip": LOOPBACK, "port": port, "protocol": "OPC_UA"}
        ),
        "targets": listed(lambda entry: each(entry, target)),
        "targetInterfaceProperties": lambda value: each(value, lambda _: properties),
    } | dict.fromkeys(TRANSLATORS, lambda value: each(value, lambda _: None))
    return {key: menders.get(key, lambda same: same)(value) for key, value in given.items()}


def query(given, port):
    if not isinstance(given, dict):
        return {}
    urls = [f"opc.tcp://{LOOPBACK}:{port}/", ""]
    return {key: pick(value, urls) if key == "url" else value for key, value in given.items()}

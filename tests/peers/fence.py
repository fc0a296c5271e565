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
    """The same for the same input, so that a failure can be replayed."""
    return choices[zlib.crc32(ascii(given).encode()) % len(choices)]


def side(given, vetted):
    if not isinstance(given, dict) or not isinstance(given.get("protocol"), str):
        return given
    return pick(given, [*vetted, *vetted, given | {"protocol": UNKNOWN}])


def each(given, mend):
    """A list would be read as an object's fields by position, so one in an object's place is emptied."""
    if isinstance(given, list):
        return []
    return mend(given) if isinstance(given, dict) else given


def body(given, port):
    """`port` is the OPC UA server's."""
    if isinstance(given, bytes | str):
        text = given if isinstance(given, str) else given.decode("latin-1")
        return given[:0] if "{" in text else given
    if not isinstance(given, dict):
        return each(given, None) if "{" in json.dumps(given, default=ascii) else given
    faces = [{"protocol": own} for own in ("http", "coap")]
    providers = [{"protocol": "opcua", "url": f"opc.tcp://{LOOPBACK}:{port}/"}]
    route = {"speed": {"method": "READ", "path": "/2/Speed"}}
    properties = {"accessAddresses": [LOOPBACK], "accessPort": port, "operations": route}
    interface = {"templateName": "generic_opcua", "properties": properties}

    def listed(mend):
        return lambda own: [mend(item) for item in own] if isinstance(own, list) else own

    def target(own):
        return own | {"interfaces": [interface]} if isinstance(own.get("interfaces"), list) else own

    def inward(own):
        # An MQTT consumer would be served at a broker, and OPC UA takes seconds to make its keys.
        return own | {"protocol": "COAP"} if own.get("protocol") in ("MQTT", 3, "OPC_UA", "OPCUA", 5) else own

    menders = {
        "consumer": lambda own: side(own, faces),
        "provider": lambda own: side(own, providers),
        "fallbacks": listed(lambda own: side(own, providers)),
        "in": lambda own: each(own, inward),
        "out": lambda own: each(own, lambda end: end | {"ip": LOOPBACK, "port": port, "protocol": "OPC_UA"}),
        "targets": listed(lambda own: each(own, target)),
        "targetInterfaceProperties": lambda own: each(own, lambda _: properties),
    } | dict.fromkeys(TRANSLATORS, lambda own: each(own, lambda _: None))
    return {key: menders.get(key, lambda same: same)(own) for key, own in given.items()}


def query(given, port):
    if not isinstance(given, dict):
        return {}
    urls = [f"opc.tcp://{LOOPBACK}:{port}/", ""]
    return {key: pick(own, urls) if key == "url" else own for key, own in given.items()}

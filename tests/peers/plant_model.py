"""Defines the address space of plant.py, and the commands that change it from the inside."""

import asyncio
import struct
import uuid
from datetime import UTC, datetime, timedelta

from asyncua import ua
from asyncua.common.structures104 import new_struct, new_struct_field
from asyncua.common.type_dictionary_builder import DataTypeDictionaryBuilder

URI = "http://example.org/plant"
T = ua.VariantType
AWKWARD_NAMES = [
    '"DB1"."Temp"[2]',
    "a;b:c/d",
    "100% of it",
    "Größe 温度",
    "s=x",
    "i=5",
    "..",
    "a+b#c?d&e",
    "13",
]
BUILT_IN = {
    "Boolean": False,
    **dict.fromkeys(["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"], 0),
    "Float": 0.0,
    "Double": 0.0,
    "String": "",
    "DateTime": datetime(2020, 1, 1, tzinfo=UTC),
    "Guid": uuid.UUID(int=0),
    "ByteString": b"",
    "XmlElement": ua.XmlElement("<a/>"),
    "NodeId": ua.NodeId(1),
    "ExpandedNodeId": ua.ExpandedNodeId(1),
    "StatusCode": ua.StatusCode(),
    "QualifiedName": ua.QualifiedName("a"),
    "LocalizedText": ua.LocalizedText("a"),
    "ExtensionObject": ua.Range(0.0, 1.0),
    "DataValue": ua.DataValue(ua.Variant(1.0)),
    "DiagnosticInfo": ua.DiagnosticInfo(),
}


async def variable(
    parent, namespace, name, value, kind=T.Double, *, browse=None, rank=-1, datatype=None, writable=True
):
    node = await parent.add_variable(
        ua.NodeId(name, namespace),
        ua.QualifiedName(browse or name, namespace),
        ua.Variant(value, kind, is_array=isinstance(value, list)),
        datatype=datatype or ua.NodeId(kind.value),
    )
    await node.write_attribute(ua.AttributeIds.ValueRank, ua.DataValue(ua.Variant(rank, T.Int32)))
    await node.set_writable(writable)
    return node


def argument(name, kind, rank=-1):
    return ua.Argument(Name=name, DataType=ua.NodeId(kind.value), ValueRank=rank)


async def build(server, options):
    objects = server.nodes.objects
    if options.get("shifted"):
        await variable(objects, await server.register_namespace("urn:someone:else"), "Speed", -1.0)
    ns = await server.register_namespace(URI)

    async def folder(parent, name):
        return await parent.add_object(ua.NodeId(name, ns), ua.QualifiedName(name, ns))

    pump = await folder(await folder(objects, "Line1"), "Pump")
    await variable(pump, ns, "Speed", 21.5)
    await variable(pump, ns, "Running", True, T.Boolean)
    await variable(pump, ns, "Serial", "P-1", T.String, writable=False)
    await add_methods(pump, ns)

    bearing = await folder(objects, "Bearing")
    await variable(bearing, ns, "Bearing.rotation", 0, T.UInt32, browse="rotation")
    temperature = await variable(bearing, ns, "Bearing.temperature", 0.0, T.Float, browse="temperature")
    celsius = ua.EUInformation(
        "http://www.opcfoundation.org/UA/units/un/cefact",
        4408652,
        ua.LocalizedText("°C"),
        ua.LocalizedText("degree Celsius"),
    )
    await temperature.add_property(ua.NodeId("Bearing.unit", ns), "0:EngineeringUnits", celsius)
    for name in ("vibration_max", "vibration_min", "vibration_rms", "urn:dev:7:load"):
        await variable(bearing, ns, f"Bearing.{name}", 0.0, browse=name)
    await variable(bearing, ns, "Bearing.locked", 0.0, browse="locked", writable=False)
    await variable(objects, ns, "wheelsensordata0x", "", T.String)

    types = await folder(objects, "Samples")
    for name, value in BUILT_IN.items():
        await variable(
            types, ns, name, value, T[name], datatype=ua.NodeId(884) if name == "ExtensionObject" else None
        )
        await variable(
            types,
            ns,
            f"{name}s",
            [value],
            T[name],
            rank=1,
            datatype=ua.NodeId(884) if name == "ExtensionObject" else None,
        )
    await variable(types, ns, "Variants", [ua.Variant(1.0)], T.Variant, rank=1)
    await variable(types, ns, "Any", 1, T.Int16, rank=-2, datatype=ua.NodeId(24))
    await variable(types, ns, "Matrix", [[1, 2, 3], [4, 5, 6]], T.Int32, rank=2)
    await variable(types, ns, "Duration", 0.0, datatype=ua.NodeId(290))
    await variable(types, ns, "Latin1", "caf\udce9" if options.get("latin1") else "", T.String)
    mystery = ua.ExtensionObject(TypeId=ua.NodeId(777, ns), Body=b"\x01\x02\x03")
    await variable(types, ns, "Mystery", mystery, T.ExtensionObject)

    awkward = await folder(objects, "Awkward")
    for number, name in enumerate([*AWKWARD_NAMES, 7, uuid.UUID(bytes=bytes(range(16))), b"\xff\xfe/+"]):
        await variable(
            awkward, ns, name, float(number), browse=name if isinstance(name, str) else f"n{number}"
        )

    parent = many = await folder(objects, "Many")
    for number in range(options.get("many", 0)):
        # asyncua searches a parent's references on each addition, so one large folder is slow to fill.
        if number >= 500 and number % 100 == 0:
            parent = await folder(many, f"Group{number}")
        await variable(parent, ns, f"v{number}", float(number))
    if options.get("dictionary"):
        await add_dictionary_types(server, types, ns)
    return ns


async def add_methods(pump, ns):
    async def tune(parent, steps, gain, curve):
        seen = [
            f"{each.VariantType.name}{'[]' if each.is_array else ''}={each.Value}"
            for each in (steps, gain, curve)
        ]
        return [ua.Variant(" ".join(seen)), ua.Variant(steps.Value * 2, T.Int64)]

    async def jam(parent):
        return ua.StatusCode(ua.StatusCodes.BadInvalidState)

    calls = []

    async def count(parent, seconds):
        calls.append(None)
        await asyncio.sleep(seconds.Value)
        return [ua.Variant(len(calls), T.UInt32)]

    inputs = [argument("steps", T.Int32), argument("gain", T.Float), argument("curve", T.Float, 1)]
    outputs = [argument("seen", T.String), argument("doubled", T.Int64)]
    await pump.add_method(ua.NodeId("Tune", ns), f"{ns}:Tune", tune, inputs, outputs)
    await pump.add_method(ua.NodeId("Jam", ns), f"{ns}:Jam", jam, [], [])
    await pump.add_method(
        ua.NodeId("Count", ns),
        f"{ns}:Count",
        count,
        [argument("seconds", T.Double)],
        [argument("calls", T.UInt32)],
    )


async def add_dictionary_types(server, parent, ns):
    """Adds structures that are defined only in a dictionary, as in servers from before OPC UA 1.04."""
    builder = DataTypeDictionaryBuilder(server, ns, URI, "PlantTypes")
    await builder.init()
    point = await builder.create_data_type("OldPoint")
    point.add_field("X", T.Double)
    point.add_field("Tags", T.String, is_array=True)
    route = await builder.create_data_type("OldRoute")
    route.add_field("Length", T.UInt16)
    route.add_field("Start", point)
    await builder.set_dict_byte_string()
    await server.load_type_definitions()
    for defined in (point, route):
        await server.write_attribute_value(
            defined.data_type, ua.DataValue(), ua.AttributeIds.DataTypeDefinition
        )
    value = ua.OldRoute()
    value.Length, value.Start.X, value.Start.Tags = 7, 1.5, ["a", "b"]
    await variable(parent, ns, "OldRoute", value, T.ExtensionObject, datatype=route.data_type)


async def add_model(server, ns):
    """Adds a type of each kind, and an instance."""
    mixer = await server.nodes.base_object_type.add_object_type(ns, "MixerType")
    for name, is_mandatory in (("Blades", True), ("Colour", False)):
        await (await mixer.add_variable(ns, name, 0.0)).set_modelling_rule(is_mandatory)
    await server.get_node(63).add_variable_type(ns, "LevelType", ua.NodeId(11))
    feeds = await server.get_node(32).add_reference_type(ns, "Feeds", symmetric=False, inversename="FedBy")
    instance = await server.nodes.objects.add_object(ns, "Mixer", mixer.nodeid)
    await instance.add_reference(ua.NodeId("Pump", ns), feeds.nodeid)


async def put(server, ns, name, values, status="Good"):
    """Gives a Double each of these values in turn."""
    for value in values:
        reading = ua.DataValue(
            ua.Variant(value, T.Double), ua.StatusCode(getattr(ua.StatusCodes, status)), datetime.now(UTC)
        )
        await server.write_attribute_value(ua.NodeId(name, ns), reading)


async def put_latin1(server, ns):
    await server.write_attribute_value(ua.NodeId("Latin1", ns), ua.DataValue(ua.Variant("caf\udce9")))


async def put_many(server, ns, count, value):
    for number in range(count):
        await put(server, ns, f"v{number}", [value])
        if number % 500 == 0:
            await asyncio.sleep(0)


async def replace(server, ns, name, kind):
    """Deletes a variable, and makes it anew with another type unless that is None."""
    await server.delete_nodes([server.get_node(ua.NodeId(name, ns))])
    if kind:
        await variable(server.nodes.objects, ns, name, BUILT_IN[kind], T[kind])


async def put_at(server, ns, name, value, time):
    reading = ua.DataValue(ua.Variant(value, T.Double), SourceTimestamp=datetime.fromisoformat(time))
    await server.write_attribute_value(ua.NodeId(name, ns), reading)


async def record(server, ns, name, seconds):
    """Gives a variable a history. Value n is stamped `seconds[n]` seconds after the start of 2026."""
    node = server.get_node(ua.NodeId(name, ns))
    storage = server.iserver.history_manager.storage
    await storage.new_historized_node(node.nodeid, None)
    for number, second in enumerate(seconds):
        time = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=second)
        await storage.save_node_value(
            node.nodeid, ua.DataValue(ua.Variant(float(number)), SourceTimestamp=time)
        )


async def raise_event(server, ns, message, severity):
    generator = await server.get_event_generator()
    generator.event.Severity = severity
    await generator.trigger(message=message)


async def define_recipe(server, ns, fields):
    """Makes a structure of Int32s, or changes it as a PLC's online change does. `fields` holds its values."""
    listed = [new_struct_field(name, T.Int32) for name in fields]
    node, body = server.get_node(ua.NodeId("Recipe", ns)), struct.pack(f"<{len(fields)}i", *fields.values())
    if node.nodeid in server.iserver.aspace:
        kind = server.get_node(await node.read_data_type())
        definition = await kind.read_data_type_definition()
        definition.Fields = listed
        await kind.write_data_type_definition(definition)
        await node.write_value(ua.ExtensionObject(definition.DefaultEncodingId, body), T.ExtensionObject)
    else:
        kind, (encoding, *_) = await new_struct(server, ns, "RecipeType", listed)
        value = ua.ExtensionObject(encoding.nodeid, body)
        await variable(server.nodes.objects, ns, "Recipe", value, T.ExtensionObject, datatype=kind.nodeid)


async def recipe(server, ns):
    body = (await server.get_node(ua.NodeId("Recipe", ns)).read_value()).Body
    return struct.unpack(f"<{len(body) // 4}i", body)


async def use_fahrenheit(server, ns):
    node = server.get_node(ua.NodeId("Bearing.unit", ns))
    unit = await node.read_value()
    unit.UnitId, unit.DisplayName = 4604232, ua.LocalizedText("°F")
    await node.write_value(unit)


async def swap_arguments(server, ns):
    """Makes Tune declare `gain` first. Tune reports the arguments that it got, whatever it declares."""
    node = await server.get_node(ua.NodeId("Tune", ns)).get_child("0:InputArguments")
    steps, gain, curve = await node.read_value()
    steps.Name, gain.Name = gain.Name, steps.Name
    await node.write_value([steps, gain, curve])


async def add_oddities(server, ns):
    """Adds a range for a deadband, and values that do not match their variables' declarations."""
    objects = server.nodes.objects
    level = await variable(objects, ns, "Level", 0.0)
    await level.add_property(ua.NodeId("Level.range", ns), "0:EURange", ua.Range(0.0, 200.0))
    await variable(objects, ns, "Packed", b"\1\2\3", T.ByteString, rank=1, datatype=ua.NodeId(3))
    await variable(objects, ns, "Mistyped", "n/a", T.String, datatype=ua.NodeId(11))


async def add_namespace(server, ns, uri):
    await server.register_namespace(uri)


async def add_unit(server, ns, name):
    unit = ua.EUInformation(UnitId=4604232, DisplayName=ua.LocalizedText("°F"))
    await server.get_node(ua.NodeId(name, ns)).add_property(
        ua.NodeId(f"{name}.unit", ns), "0:EngineeringUnits", unit
    )


async def add_log(server, ns):
    """Adds a method that keeps its arguments, and returns all that it has been called with."""
    calls = []

    async def log(parent, matrix, number):
        calls.append(number.Value)
        return [ua.Variant(calls, T.Int32)]

    inputs, outputs = (
        [argument("matrix", T.Double, 2), argument("number", T.Int32)],
        [argument("all", T.Int32, 1)],
    )
    await server.get_node(ua.NodeId("Pump", ns)).add_method(
        ua.NodeId("Log", ns), f"{ns}:Log", log, inputs, outputs
    )

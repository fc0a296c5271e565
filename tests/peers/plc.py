"""pymodbus as a PLC that answers hellos as docs/modbus-discovery.md says.

The one argument holds the options as JSON. Commands come as JSON lines, and are answered so.
"""

import asyncio
import json
import logging
import socket
import sys

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

GROUP = "239.255.5.2"


class Plc:
    def __init__(self, options):
        self.options, self.host = options, options.get("host", "127.0.0.1")
        self.journal, self.talks, self.hellos, self.connections = [], [], 0, 0
        self.holds, self.released, self.refusal, self.is_commanded = 0, asyncio.Event(), None, False
        self.releases_first = False

    def memory(self, unit):
        """Holds only what the blocks declare.

        A table with no block gets a dummy one, since pymodbus needs it.
        """
        tables = []
        for table in "1234":
            spans = [block.split(":")[1:] for block in self.options["blocks"] if block[0] == table]
            kind = {"values": 0, "datatype": DataType.REGISTERS}
            tables.append(
                [
                    SimData(int(start), int(count), **kind)
                    if table in "34"
                    else SimData(int(start), values=[False] * int(count), datatype=DataType.BITS)
                    for start, count in spans or [(60000, 1)]
                ]
            )
        return SimDevice(unit, tuple(tables), action=self.act)

    async def act(self, *_):
        if self.is_commanded:
            return None
        if self.holds:
            self.holds -= 1
            await self.released.wait()
        elif self.releases_first:
            self.releases_first = False
            self.released.set()
            await asyncio.sleep(0.05)
        return self.refusal

    def note(self, is_sending, pdu):
        if not is_sending and self.options.get("journal", True):
            count = 1 if pdu.function_code in (5, 6, 22) else pdu.count
            self.journal.append([pdu.function_code, pdu.address, count])
        return pdu

    def count(self, is_connected):
        self.connections += is_connected

    async def start(self):
        self.server = ModbusTcpServer(
            [self.memory(unit) for unit in self.options.get("units", [1])],
            address=(self.host, self.options["port"]),
            trace_pdu=self.note,
            trace_connect=self.count,
        )
        for table, address, values in self.options.get("values", []):
            await self.put(table, address, values)
        await self.server.serve_forever(background=True)
        if "hello_port" in self.options:
            await self.become_discoverable()

    async def become_discoverable(self):
        address = (self.host, self.options["hello_port"])
        await asyncio.start_server(self.describe, *address)
        self.answers = socket.socket(type=socket.SOCK_DGRAM)
        self.answers.bind(address)
        self.listeners = [self.answers]
        if port := self.options.get("group_port"):
            group = socket.socket(type=socket.SOCK_DGRAM)
            group.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            group.bind((GROUP, port))
            membership = socket.inet_aton(GROUP) + socket.inet_aton("127.0.0.1")
            group.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            self.listeners.append(group)
        for listener in self.listeners:
            asyncio.get_running_loop().add_reader(listener, self.answer, listener)

    def greeting(self):
        keys = [key for key in ("port", "id", "revision") if key in self.options]
        return " ".join(["DEVICE", self.options["name"], *(f"{key}={self.options[key]}" for key in keys)])

    def answer(self, listener):
        hello, hub = listener.recvfrom(64)
        self.hellos += hello == b"HELLO\n"
        if not self.options.get("mute"):
            self.answers.sendto((self.options.get("greeting") or self.greeting()).encode() + b"\n", hub)

    async def describe(self, reader, writer):
        if not self.options.get("mute"):
            usual = "\n".join([self.greeting(), "START", *self.options["blocks"], "END", ""])
            query = await reader.readline()
            writer.write((self.options.get("announcement") or usual).encode())
            self.talks.append([query.decode(), (await reader.readline()).decode()])
        writer.close()

    async def directly(self, work):
        self.is_commanded = True
        result = await work
        self.is_commanded = False
        assert not isinstance(result, ExcCodes), result
        return result

    async def get(self, table, address, count=1, unit=1):
        return await self.directly(self.server.context.async_getValues(unit, table, address, count))

    async def put(self, table, address, values, unit=1):
        await self.directly(self.server.context.async_setValues(unit, table, address, values))

    async def take(self, record):
        """Returns the named list, and empties it."""
        taken = getattr(self, record)
        setattr(self, record, [])
        return taken

    async def tell(self, name):
        return getattr(self, name)

    async def change(self, options):
        self.options |= options

    async def hold(self, count=1):
        """Holds the next requests. They are not carried out or answered until `release` is called."""
        self.holds, self.released = count, asyncio.Event()

    async def release(self):
        self.holds = 0
        self.released.set()

    async def release_before_next(self):
        self.releases_first = True

    async def census(self):
        return len(self.server.active_connections)

    async def refuse(self, code):
        self.refusal = code and ExcCodes(code)

    async def hang_up(self):
        for connection in list(self.server.active_connections.values()):
            connection.close()


async def main(options):
    logging.disable()
    plcs = [Plc(options | overrides) for overrides in options.get("many", [{}])]
    for plc in plcs:
        await plc.start()
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, *arguments = json.loads(line)
        answers = [await getattr(plc, name)(*arguments) for plc in plcs]
        print(json.dumps(answers if "many" in options else answers[0]), flush=True)


asyncio.run(main(json.loads(sys.argv[1])))

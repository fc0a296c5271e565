"""An aiocoap server that stands for a constrained device. It is driven like plant.py."""

import asyncio
import json
import os
import sys
import zlib

import aiocoap
import cbor2
from aiocoap import Code, Message, resource

import commands

OPTIONS = json.loads(sys.argv[1])
PACK = [
    {"bn": "urn:dev:7:", "n": "temperature", "u": "Cel", "v": 21, "t": 1767225600},
    {"n": "door", "vb": True},
]
journal = []


class Held(resource.Resource):
    def __init__(self, payload, content_format, *, is_locked=False, delay=0, **attributes):
        super().__init__()
        self.payload, self.content_format, self.is_locked, self.delay = (
            payload,
            content_format,
            is_locked,
            delay,
        )
        self.attributes = attributes

    def get_link_description(self):
        return super().get_link_description() | self.attributes

    def put(self, payload):
        self.payload = payload

    async def render_get(self, request):
        await asyncio.sleep(self.delay)
        return Message(payload=self.payload, content_format=self.content_format)

    async def render_put(self, request):
        options = request.opt
        content_format = None if options.content_format is None else int(options.content_format)
        journal.append([str(request.code), request.payload.hex(), content_format, options.uri_query])
        await asyncio.sleep(self.delay)
        if self.is_locked:
            return Message(code=Code.FORBIDDEN, payload=b"locked")
        self.put(request.payload)
        return Message(code=Code.CHANGED)

    render_post = render_patch = render_put


class Observable(Held, resource.ObservableResource):
    def put(self, payload):
        self.payload = payload
        self.updated_state()


class Guarded(Held):
    """Has an ETag, ignores If-Match as aiocoap does, and takes a write only with a fresh Echo value."""

    echo = b""

    async def render_get(self, request):
        return Message(payload=self.payload, etag=zlib.crc32(self.payload).to_bytes(4))

    async def render_put(self, request):
        is_fresh, self.echo = request.opt.echo == self.echo, os.urandom(8)
        if is_fresh:
            return await super().render_put(request)
        return Message(code=Code.UNAUTHORIZED, echo=self.echo)


class Answering(resource.Resource):
    """Answers with the code in its query, and with the body that it was sent."""

    async def render_post(self, request):
        kind, detail = request.opt.uri_query[0].split(".")
        response = Message(code=Code(int(kind) * 32 + int(detail)), payload=request.payload, max_age=7)
        response.opt.location_path = ("made", "1") if response.code == Code.CREATED else ()
        return response


held = {
    "temp": Observable(b"21.5", 0, title='Room "A", north'),
    "locked": Held(b"1", 0, is_locked=True),
    "plain": Held(b"1", 0),
    "slow": Held(b"late", 0, delay=3),
    "large": Observable(bytes(range(256)) * 20, 42),
    "sensors/pack": Observable(json.dumps(PACK).encode(), 110),
    "sensors/cbor": Held(cbor2.dumps({"level": 3, "raw": b"\x00\xff"}), 60),
}


site = resource.Site()


async def carry_out(command):
    match command:
        case ["journal"]:
            return commands.drain(journal)
        case ["get", name]:
            return json.loads(held[name].payload)
        case ["put", name, value]:
            held[name].put(json.dumps(value).encode())
        case ["add", name]:
            site.add_resource([name], Held(b"0", 0))
        case ["add guarded", name]:
            site.add_resource([name, ""], Guarded(b"0", 0))
        case ["observers", name]:
            return len(held[name]._observations)


async def main():
    site.add_resource([".well-known", "core"], resource.WKCResource(site.get_resources_as_linkheader))
    for name, handler in (held | {"answer": Answering()}).items():
        site.add_resource(name.split("/"), handler)
    await aiocoap.Context.create_server_context(
        site, bind=("127.0.0.1", OPTIONS["port"]), transports=["simplesocketserver"]
    )
    await commands.serve(carry_out)


asyncio.run(main())

"""An aiohttp server that stands for a device with a REST API. It is driven like plant.py."""

import asyncio
import json
import ssl
import sys
import zlib

from aiohttp import web

import commands

OPTIONS = json.loads(sys.argv[1])
held = {
    "temp": 21.5,
    "locked": 1,
    "env": {"temperature": 21, "ok": True, "fan": {"rpm": 900, "mode": "auto"}, "count": 9007199254740993},
}
journal = []
changed = asyncio.Condition()


async def put(name, value):
    async with changed:
        held[name] = value
        changed.notify_all()


async def temperatures():
    while True:
        async with changed:
            await changed.wait()
        yield json.dumps(held["temp"])


@web.middleware
async def note(request, handler):
    entry = {"method": request.method, "target": request.raw_path, "body": (await request.read()).hex()}
    journal.append(entry | {"headers": {name.lower(): value for name, value in request.headers.items()}})
    return await handler(request)


async def resource(request):
    name = request.match_info["name"]
    if name not in held:
        raise web.HTTPNotFound(text="no such resource")
    body = json.dumps(held[name])
    tag = f'"{zlib.crc32(body.encode())}"'
    if request.method == "GET":
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers={"ETag": tag})
        return web.Response(text=body, content_type="application/json", headers={"ETag": tag})
    if name == "locked":
        raise web.HTTPForbidden(text="locked")
    if request.headers.get("If-Match", tag) != tag:
        raise web.HTTPPreconditionFailed()
    await put(name, json.loads(await request.read()))
    return web.Response(status=204)


async def lagging(request):
    """Serves a document for each query. It has no ETag, and shows a write only after a delay."""
    name = f"lagging{request.query_string}"
    held.setdefault(name, {"a": 0, "b": 0, "of": request.query_string})
    if request.method == "GET":
        return web.json_response(held[name])
    asyncio.get_running_loop().call_later(0.5, held.__setitem__, name, await request.json())
    return web.Response(status=202)


async def echo(request):
    headers = {name: request.query[name] for name in ("Location", "Retry-After") if name in request.query}
    headers["Content-Type"] = request.headers.get("Content-Type", "application/octet-stream")
    return web.Response(
        status=int(request.query.get("status", 200)), body=await request.read(), headers=headers
    )


async def events(request):
    if request.headers.get("Accept") != "text/event-stream":
        return web.json_response(held["temp"])
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    async for text in temperatures():
        await response.write(f"data: {text}\r\n\r\n".encode())


async def socket(request):
    response = web.WebSocketResponse()
    if not response.can_prepare(request):
        return web.json_response(held["temp"])
    await response.prepare(request)
    async for text in temperatures():
        await response.send_str(text)


async def hang_up(request):
    request.transport.abort()
    return web.Response()


async def large(_):
    return web.Response(body=bytes(5 << 20))


async def carry_out(command):
    match command:
        case ["journal"]:
            return commands.drain(journal)
        case ["get", name]:
            return held[name]
        case ["put", name, value]:
            await put(name, value)


async def main():
    app = web.Application(middlewares=[note], client_max_size=8 << 20)
    for path, handler in (
        ("/api/echo{rest:.*}", echo),
        ("/api/lagging/", lagging),
        ("/api/events", events),
        ("/api/socket", socket),
        ("/api/hang-up", hang_up),
        ("/api/large", large),
        ("/api/{name}", resource),
    ):
        app.router.add_route("*", path, handler)
    context = None
    if "certificate" in OPTIONS:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=OPTIONS["authority"])
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(OPTIONS["certificate"], OPTIONS["key"])
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", OPTIONS["port"], ssl_context=context).start()
    await commands.serve(carry_out)


asyncio.run(main())

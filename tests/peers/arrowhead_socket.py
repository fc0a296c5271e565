"""Acts as a device that speaks only WebSocket, using the `websockets` package. It is driven like plant.py."""

import asyncio
import json
import sys

from websockets.asyncio.server import broadcast, serve

journal = []


async def talk(socket):
    await socket.send(json.dumps({"at": socket.request.path}))
    async for message in socket:
        journal.append([socket.request.path, message.decode()])


async def main():
    server = await serve(talk, "127.0.0.1", json.loads(sys.argv[1])["port"])
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        if (command := json.loads(line))[0] == "send":
            broadcast(server.connections, command[1])
        print(json.dumps(journal), flush=True)


asyncio.run(main())

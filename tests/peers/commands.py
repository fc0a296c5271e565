"""How the tests steer a peer: a JSON list on each line of its input, and an answer to each."""

import asyncio
import json
import sys


async def serve(carry_out):
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(json.dumps(await carry_out(json.loads(line))), flush=True)


def drain(journal):
    entries, journal[:] = list(journal), []
    return entries

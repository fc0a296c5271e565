"""Lets the tests steer a peer. Each line of its input is a JSON list, and each gets an answer."""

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

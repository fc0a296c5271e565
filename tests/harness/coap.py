"""The CoAP consumers are libcoap's client, aiocoap's client, and a bare socket for what neither sends."""

import asyncio
import itertools
import socket
import subprocess
from urllib.parse import unquote, urlsplit

import aiocoap
from aiocoap import CON, Message


def libcoap(*arguments, build="notls"):
    """Runs coap-client.

    Returns its standard output (the payload) and standard error (an error's code and text).
    """
    done = subprocess.run(
        [f"coap-client-{build}", "-B", "30", *map(str, arguments)], capture_output=True, timeout=60
    )
    return done.stdout.decode().removesuffix("\n"), done.stderr.decode().strip()


def with_context(work):
    async def opened():
        context = await aiocoap.Context.create_client_context(transports=["simple6"])
        try:
            return await asyncio.wait_for(work(context), 60)
        finally:
            await context.shutdown()

    return asyncio.run(opened())


def ask(code, uri, payload=b"", **options):
    """Sends one request with aiocoap, which handles blocks and retransmission."""
    payload = payload.encode() if isinstance(payload, str) else payload
    return with_context(
        lambda context: context.request(Message(code=code, uri=uri, payload=payload, **options)).response
    )


class Socket:
    """Sends exactly the datagrams it is told to, encoded by aiocoap."""

    def __init__(self, endpoint):
        parts = urlsplit(endpoint)
        self.base = [segment for segment in parts.path.split("/") if segment]
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.connect((parts.hostname, parts.port))
        self.socket.settimeout(30)
        self.ids = itertools.count(1)

    def build(self, code, path, payload=b"", *, kind=CON, mid=None, token=b"t", **options):
        segments = [unquote(segment) for segment in path.split("/")[1:]]
        message = Message(code=code, payload=payload, uri_path=self.base + segments, **options)
        message.mtype, message.mid, message.token = kind, next(self.ids) if mid is None else mid, token
        return message

    def send(self, message):
        self.socket.send(message if isinstance(message, bytes) else message.encode())

    def receive_bytes(self):
        return self.socket.recv(1 << 16)

    def receive(self):
        return Message.decode(self.receive_bytes())

    def answer(self, received, kind=aiocoap.ACK):
        self.send(bytes([0x40 | kind << 4, 0]) + received.mid.to_bytes(2))

    def exchange(self, message):
        """Sends a message and returns the response, whether that is piggybacked or separate."""
        self.send(message)
        response = self.receive()
        if response.mtype == aiocoap.ACK and response.code == aiocoap.EMPTY:
            self.answer(response := self.receive())
        return response

    def ask(self, *arguments, **options):
        return self.exchange(self.build(*arguments, **options))

    def assert_quiet(self):
        """Checks that nothing is pending: it sends a ping, and the reset must be the next datagram
        to arrive."""
        self.send(b"\x40\x00\xff\xfe")
        assert self.receive_bytes() == b"\x70\x00\xff\xfe"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

"""aiocoap's clients write over a link that loses a fifth of all datagrams, and repeats and reorders others.

What counts is the OPC UA server's own journal: a write that was confirmed is in it once, and one whose
sender gave up is in it at most once.
"""

import asyncio
import itertools
from collections import Counter

import aiocoap
from aiocoap import ACK, CHANGED, CON, CONTINUE, EMPTY, POST, Message
from aiocoap.numbers.constants import TransportTuning

from harness.coap import Socket
from harness.lossy import LossyLink

CLIENTS = 16
PLANT = {"many": CLIENTS}


class Persistent(TransportTuning):
    ACK_TIMEOUT, MAX_RETRANSMIT = 0.1, 8


class Impatient(TransportTuning):
    ACK_TIMEOUT, MAX_RETRANSMIT = 0.05, 2


async def post_all(url, scripts, tuning):
    """Each client makes its writes in turn. Gives those that were confirmed, and those given up."""
    confirmed, given_up = [], []

    async def client(context, script):
        for name, value in script:
            request = Message(
                code=POST,
                uri=f"{url}/2/{name}/13",
                payload=str(value).encode(),
                content_format=0,
                transport_tuning=tuning(),
            )
            # aiocoap cannot shut down with a cancelled request under way, so it is left to fail quietly.
            pending = context.request(request).response
            pending.add_done_callback(asyncio.Future.exception)
            try:
                response = await asyncio.shield(pending)
            except aiocoap.error.ConRetransmitsExceeded:
                return given_up.append((name, repr(value)))
            assert response.code == CHANGED, response.payload
            confirmed.append((name, repr(value)))

    contexts = [await aiocoap.Context.create_client_context(transports=["simple6"]) for _ in scripts]
    clients = [asyncio.create_task(client(*own)) for own in zip(contexts, scripts, strict=True)]
    try:
        # An unlucky client could wait for a minute, since the hub's own timers are the standard's. So once
        # half have finished, however long that takes, the rest get a little longer and then count as unsure.
        for finished in itertools.islice(asyncio.as_completed(clients), len(clients) // 2):
            await finished
        for finished in (await asyncio.wait(clients, timeout=3))[0]:
            finished.result()
    finally:
        for own, context in zip(clients, contexts, strict=True):
            own.cancel()
            await context.shutdown()
    return confirmed, given_up


class Trial:
    """Makes the writes, and checks what must hold for any of them."""

    def __init__(self, hub, plant, scripts, tuning=Persistent, write_delay=0):
        session = hub.session(plant, "coap")
        plant.quirks(writeDelay=write_delay)
        with LossyLink(hub.coap_port, seed=7252) as self.link:
            url = f"coap://127.0.0.1:{self.link.port}/s/{session.id}"
            self.confirmed, self.given_up = asyncio.run(post_all(url, scripts, tuning))
        self.answers = [Message.decode(datagram) for datagram in self.link.passed["down"]]

        # Writes to one variable keep their order, so none is still on its way after these.
        plant.quirks()
        sent = {(name, repr(value)) for script in scripts for name, value in script}
        with Socket(session.url) as direct:
            for name in {name for name, _ in sent}:
                assert direct.ask(POST, f"/2/{name}/13", b"-1", content_format=0).code == CHANGED
        self.written = Counter(own for own in plant.writes() if own[1] not in ("-1.0", "'-1'"))

        assert set(self.confirmed) <= set(self.written) <= sent
        assert set(self.written.values()) == {1}
        assert self.link.harm["up"]["lost"] and self.link.harm["up"]["doubled"]
        assert hub.metric('spokewise_coap_unserved_total{reason="duplicate"}') > 0

    def assert_answers_were_harmed(self):
        assert self.link.harm["down"]["lost"] and self.link.harm["down"]["doubled"]


def numbers(count):
    return [[(f"v{client}", 100.0 * client + turn) for turn in range(count)] for client in range(CLIENTS)]


def test_each_plain_write_is_made_once(hub, plant):
    trial = Trial(hub, plant, numbers(6))
    trial.assert_answers_were_harmed()
    assert len(trial.confirmed) >= 6 * CLIENTS // 4
    assert trial.link.harm["up"]["overtaken"] and trial.link.harm["down"]["overtaken"]


def test_each_slow_write_is_made_once_and_answered_separately(hub, plant):
    trial = Trial(hub, plant, numbers(1), write_delay=1)
    trial.assert_answers_were_harmed()
    assert len(trial.confirmed) >= CLIENTS // 4
    assert {(ACK, EMPTY), (CON, CHANGED)} <= {(own.mtype, own.code) for own in trial.answers}


def test_each_upload_in_blocks_is_written_once_and_whole(hub, plant):
    def text(client):
        return "".join(f"{client:02}:{place:04} " for place in range(600))

    trial = Trial(hub, plant, [[("String", text(client))] for client in range(CLIENTS)])
    trial.assert_answers_were_harmed()
    assert len(trial.confirmed) >= CLIENTS // 4
    assert {own.opt.block1.block_number for own in trial.answers if own.code == CONTINUE} == {0, 1, 2, 3}
    assert trial.link.harm["up"]["overtaken"]


def test_a_write_whose_sender_gave_up_is_made_at_most_once(hub, plant):
    trial = Trial(hub, plant, numbers(1), Impatient, write_delay=1)
    assert set(trial.given_up) & set(trial.written)

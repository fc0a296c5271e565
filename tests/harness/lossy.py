"""Forwards a UDP port, and loses, repeats and reorders datagrams in both directions."""

import contextlib
import random
import select
import socket
import threading
import time
from collections import Counter

LOSS, DUPLICATION, DELAY = 0.2, 0.2, 0.2
LONGEST_HOLD = 0.3


class Lane:
    """Carries one direction for one client.

    It has its own random generator, so other traffic cannot affect it.
    """

    def __init__(self, seed, send, harm, passed):
        self.dice, self.send, self.harm, self.passed = random.Random(seed), send, harm, passed
        self.held = []

    def carry(self, datagram):
        is_lost, is_doubled, is_late = (self.dice.random() < odds for odds in (LOSS, DUPLICATION, DELAY))
        if is_lost:
            self.harm["lost"] += 1
            return
        if not is_late:
            self.harm["overtaken"] += sum(waiting != datagram for _, waiting in self.held)
            self.deliver(datagram)
            self.release(float("inf"))
        self.harm["doubled"] += is_doubled
        self.held += [(time.monotonic() + LONGEST_HOLD, datagram)] * (is_late + is_doubled)

    def release(self, now):
        while self.held and self.held[0][0] <= now:
            self.deliver(self.held.pop(0)[1])

    def deliver(self, datagram):
        self.passed.append(datagram)
        self.send(datagram)


class LossyLink:
    """`harm` counts faults and `passed` holds delivered datagrams.

    Each has "up" (to the server) and "down".
    """

    def __init__(self, target_port, seed):
        self.target_port, self.seed = target_port, seed
        self.harm, self.passed = {"up": Counter(), "down": Counter()}, {"up": [], "down": []}
        self._near = socket.socket(type=socket.SOCK_DGRAM)
        self._near.bind(("127.0.0.1", 0))
        self.port = self._near.getsockname()[1]
        # `_up` is keyed by the client's address, and `_down` by the socket that represents it at the server.
        self._up, self._down = {}, {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while not self._stop.is_set():
            for ready in select.select([self._near, *self._down], [], [], 0.02)[0]:
                with contextlib.suppress(ConnectionRefusedError):
                    datagram, sender = ready.recvfrom(1 << 16)
                    if ready is self._near and sender not in self._up:
                        self._join(sender)
                    (self._up[sender] if ready is self._near else self._down[ready]).carry(datagram)
            for lane in (*self._up.values(), *self._down.values()):
                lane.release(time.monotonic())

    def _join(self, client):
        far = socket.socket(type=socket.SOCK_DGRAM)
        far.connect(("127.0.0.1", self.target_port))
        number = len(self._up)

        def lane(way, send):
            return Lane(f"{self.seed} {number} {way}", send, self.harm[way], self.passed[way])

        self._up[client] = lane("up", far.send)
        self._down[far] = lane("down", lambda datagram: self._near.sendto(datagram, client))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        """Delivers the datagrams that are still held for the server, although their senders have gone."""
        self._stop.set()
        self._thread.join()
        for lane in self._up.values():
            lane.release(float("inf"))
        for end in (self._near, *self._down):
            end.close()

"""Sends numbered writes, and checks them against the server's own record."""

import http.client
import itertools
import json
import threading
from collections import Counter

from harness.hub import request
from harness.opcua import Plant


class Historian(Plant):
    """Runs the asyncua server, which records each write in a file that outlives it."""

    def __init__(self, folder, **options):
        (record := folder / "record").touch()
        super().__init__(record=record, **options)

    def received(self, node):
        lines = self.options["record"].read_text().split("\n")[:-1]
        return [value for name, value in map(json.loads, lines) if name == node]


class Writer(threading.Thread):
    """Sends 1, 2, 3 and so on, each once. `send` gives a status, or None if no answer came."""

    def __init__(self, send):
        super().__init__(daemon=True)
        self.send, self.statuses, self.stopping = send, {}, threading.Event()
        self.start()

    def run(self):
        for number in itertools.takewhile(lambda _: not self.stopping.wait(0.02), itertools.count(1)):
            self.statuses[number] = self.send(number)

    def acknowledged(self):
        return [number for number, status in list(self.statuses.items()) if status in (202, 204)]

    def stop(self):
        self.stopping.set()
        self.join()

    def audit(self, received):
        """Checks the server's record against the answers, and counts the statuses and duplicates."""
        assert set(self.acknowledged()) <= set(received), set(self.acknowledged()) - set(received)
        # A write that got no answer is left out of the order check.
        placed = [number for number in received if self.statuses[number] in (202, 204)]
        assert placed == sorted(placed), [pair for pair in itertools.pairwise(placed) if pair[0] > pair[1]]
        assert not [number for number in received if self.statuses[number] in (429, 500, 503)]
        counts = Counter(f"status {status}" for status in self.statuses.values())
        return counts + Counter(duplicates=len(received) - len(set(received)))


def over_http(*urls):
    """Returns a sender that uses the URLs in turn."""

    def send(number):
        try:
            return request("POST", urls[number % len(urls)], value=number).status
        except (OSError, http.client.HTTPException):
            return None

    return send

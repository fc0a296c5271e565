"""Forwards a UDP port as a NAT does, and can give its clients new outer ports."""

import contextlib
import select
import socket
import threading

Address = tuple[str, int]


class Nat:
    def __init__(self, target_port: int) -> None:
        self._target = ("127.0.0.1", target_port)
        self._inner = socket.socket(type=socket.SOCK_DGRAM)
        self._inner.bind(("127.0.0.1", 0))
        self.port: int = self._inner.getsockname()[1]
        self._outer: dict[Address, socket.socket] = {}
        # These stay open, so that what is sent to them is lost with no report, and their ports stay taken.
        self._forgotten: list[socket.socket] = []
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def rebind(self) -> None:
        """Forgets every mapping. A client's next datagram leaves from a new port."""
        with self._lock:
            self._forgotten += self._outer.values()
            self._outer = {}

    def _run(self) -> None:
        while not self._stop.is_set():
            for ready in select.select([self._inner, *self._outer.values()], [], [], 0.02)[0]:
                with self._lock, contextlib.suppress(ConnectionRefusedError):
                    self._forward(ready)

    def _forward(self, ready: socket.socket) -> None:
        datagram, sender = ready.recvfrom(1 << 16)
        if ready is self._inner:
            if sender not in self._outer:
                self._outer[sender] = socket.socket(type=socket.SOCK_DGRAM)
                self._outer[sender].connect(self._target)
            self._outer[sender].send(datagram)
        for client, outer in self._outer.items():
            if outer is ready:
                self._inner.sendto(datagram, client)

    def __enter__(self) -> "Nat":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        for end in (self._inner, *self._outer.values(), *self._forgotten):
            end.close()

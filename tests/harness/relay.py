"""Forwards a TCP port, and can act as if its cable were pulled."""

import contextlib
import socket
import threading

from harness.process import free_port


class Relay:
    def __init__(self, target_port):
        self.target_port, self.port = target_port, free_port()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets, self._silenced, self._is_pulled = [], set(), False
        # `sent` records what the clients have sent. While `held` is locked, their data does not reach the
        # server.
        self.sent, self.held = bytearray(), threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def pull(self):
        """From now on nothing passes, and neither end is told."""
        self._is_pulled = True
        self._silenced |= set(self._sockets)

    def mute_clients(self):
        """Drops what the current clients send. They can still receive."""
        self._silenced |= set(self._sockets[::2])

    def mute_server(self):
        """Drops what the server sends to the current clients. They can still send."""
        self._silenced |= set(self._sockets[1::2])

    def plug_in(self):
        """New connections work again. The old ones stay silent."""
        self._is_pulled = False

    def mend(self):
        """New connections work again, and the silent ones end."""
        silent = list(self._sockets)
        self.plug_in()
        self.cut(silent)

    def cut(self, ends=None):
        """Ends every connection."""
        for end in self._sockets if ends is None else ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self._sockets.append(near)
                if not self._is_pulled:
                    self._join(near)

    def _join(self, near):
        try:
            far = socket.create_connection(("127.0.0.1", self.target_port))
        except OSError:
            return near.close()
        self._sockets.append(far)
        for source, sink in ((near, far), (far, near)):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=(source, sink, source is near), daemon=True).start()

    def _pump(self, source, sink, is_from_client):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if is_from_client:
                    with self.held:
                        self.sent += data
                if source not in self._silenced:
                    sink.sendall(data)
        if source not in self._silenced:
            with contextlib.suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self.cut()
        for end in (self._listener, *self._sockets):
            end.close()

"""Ends another thread's wait for its sockets."""

from __future__ import annotations

import socket


class Waker:
    """A socket pair. The waiting thread polls `reader`, and any thread may `wake` it."""

    def __init__(self) -> None:
        self.ends = self.reader, self._writer = socket.socketpair()
        for end in self.ends:
            end.setblocking(False)

    def wake(self) -> None:
        try:  # noqa: SIM105 (`suppress` would cost as much as the send.)
            self._writer.send(b"!")
        except OSError:
            pass  # It is full, and so readable already, or it is closed.

    def clear(self) -> None:
        try:  # noqa: SIM105
            self.reader.recv(4096)
        except OSError:
            pass  # It is empty already, or it is closed.

    def close(self) -> None:
        for end in self.ends:
            end.close()

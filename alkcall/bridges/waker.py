"""Ending another thread's wait for its sockets."""

from __future__ import annotations

import socket


class Bell:
    def __init__(self) -> None:
        self.ends = self.heard, self._rung = socket.socketpair()
        for end in self.ends:
            end.setblocking(False)

    def ring(self) -> None:
        try:  # noqa: SIM105 (`suppress` would cost as much as the send.)
            self._rung.send(b"!")
        except OSError:
            pass  # It is full of rings already, or closed.

    def silence(self) -> None:
        try:  # noqa: SIM105
            self.heard.recv(4096)
        except OSError:
            pass

    def close(self) -> None:
        for end in self.ends:
            end.close()

"""The sockets that light tasks wait on, behind the one descriptor that trio waits on."""

from __future__ import annotations

import socket
from collections.abc import Callable
from selectors import EVENT_READ, EVENT_WRITE, DefaultSelector
from typing import Any

from alkcall.flow.bell import Bell
from alkcall.wire.waiters import Waiters


class Watch:
    """A socket stays registered between waits, until it is found ready with nobody waiting."""

    __slots__ = ("_events", "_readers", "_selector", "_socket", "_writers")

    def __init__(self, selector: DefaultSelector, sock: socket.socket) -> None:
        self._selector = selector
        self._socket = sock.fileno()
        self._events = 0
        self._readers = Waiters()
        self._writers: Waiters | None = None

    def readable(self) -> Waiters:
        if not self._events & EVENT_READ:
            self._want(self._events | EVENT_READ)
        return self._readers

    def writable(self) -> Waiters:
        self._want(self._events | EVENT_WRITE)
        self._writers = Waiters()
        return self._writers

    def close(self) -> None:
        """Before the socket is."""
        if self._selector.get_map() is not None:  # The run has not ended.
            self._want(0)
        self._readers.wake()
        if self._writers:
            self._writers.wake()

    def __call__(self, events: int) -> None:
        if events & EVENT_READ:
            if self._readers:
                self._readers.wake()
            else:
                self._want(self._events & ~EVENT_READ)
        if events & EVENT_WRITE:
            self._want(self._events & ~EVENT_WRITE)
            if self._writers:
                self._writers.wake()

    def _want(self, events: int) -> None:
        before, self._events = self._events, events
        if before and events:
            self._selector.modify(self._socket, events, self)
        elif events:
            self._selector.register(self._socket, events, self)
        elif before:
            self._selector.unregister(self._socket)


class Poller:
    def __init__(self, on_bell: Callable[[], None]) -> None:
        self._selector = DefaultSelector()
        self._on_bell = on_bell
        self.fileno = self._selector.fileno
        self.poll = self._selector.select
        self.bell = Bell()
        self._selector.register(self.bell.heard, EVENT_READ, self._rung)

    def watch(self, sock: socket.socket) -> Watch:
        return Watch(self._selector, sock)

    @staticmethod
    def announce(found: list[tuple[Any, int]]) -> None:
        for key, events in found:
            key.data(events)

    def _rung(self, _: int) -> None:
        self.bell.silence()
        self._on_bell()

    def close(self) -> None:
        self._selector.close()
        self.bell.close()

"""The sockets that light tasks wait on, behind the one descriptor that trio waits on."""

from __future__ import annotations

import select
import selectors
import socket
from collections.abc import Callable
from typing import Any, Final

from alkcall.wire.waiters import Waiters

_READ: Final = select.POLLIN
_WRITE: Final = select.POLLOUT
_FROM_SELECTOR: Final = (0, _READ, _WRITE, _READ | _WRITE)


class _AsEpoll:
    """Gives a selector the interface of epoll, for systems that have none.

    It is not used everywhere, because it would add a tenth to the cost of a call.
    """

    def __init__(self) -> None:
        self._selector = selector = selectors.DefaultSelector()
        self.fileno, self.close = selector.fileno, selector.close
        self.unregister = selector.unregister

    def register(self, descriptor: int, events: int) -> None:
        self._selector.register(descriptor, _FROM_SELECTOR.index(events))

    def poll(self, timeout: float) -> list[tuple[int, int]]:
        return [(key.fd, _FROM_SELECTOR[events]) for key, events in self._selector.select(timeout)]


_new_epoll: Any = getattr(select, "epoll", _AsEpoll)


class Watch:
    """Lets light tasks wait until one socket is readable or writable.

    To save system calls, the socket stays registered for reading between waits. That ends when it
    is found readable with nobody waiting, since the poller would otherwise spin.
    """

    __slots__ = ("_descriptor", "_events", "_poller", "_readers", "_writers")

    def __init__(self, poller: Poller, sock: socket.socket) -> None:
        self._poller = poller
        self._descriptor = sock.fileno()
        self._events = 0
        self._readers = Waiters()
        self._writers: Waiters | None = None

    def readable(self) -> Waiters:
        if not self._events & _READ:
            self._want(self._events | _READ)
        return self._readers

    def writable(self) -> Waiters:
        self._want(self._events | _WRITE)
        self._writers = self._writers or Waiters()
        return self._writers

    def close(self) -> None:
        """Wake all waiters. Call this before closing the socket, whose number may be reused."""
        self._want(0)
        self._readers.wake()
        if self._writers:
            self._writers.wake()

    def _found(self, events: int) -> None:
        """Wake those who wait for these events. An error wakes both readers and writers."""
        if events != _WRITE:
            if self._readers:
                self._readers.wake()
            else:
                self._want(self._events & ~_READ)
        if events != _READ:
            self._want(self._events & ~_WRITE)
            if self._writers:
                self._writers.wake()

    def _want(self, events: int) -> None:
        if events != self._events:
            self._events = events
            self._poller.register(self._descriptor, events, self._found)


class Poller:
    """One epoll set, with a callback for each descriptor in it.

    A callback must not remove another descriptor, whose event may be next in line. So callbacks
    only queue work for the scheduler. Once the poller is closed, using it does nothing.
    """

    def __init__(self) -> None:
        self._epoll = _new_epoll()
        self._callbacks: dict[int, Callable[[int], None]] = {}
        self._closed = False
        self.fileno: Callable[[], int] = self._epoll.fileno
        self.on_close = Waiters()  # Woken as the trio run ends

    def watch(self, sock: socket.socket) -> Watch:
        return Watch(self, sock)

    def register(self, descriptor: int, events: int, callback: Callable[[int], None]) -> None:
        """Set the events to watch a descriptor for. With no events, this removes it."""
        if not self._closed:
            if self._callbacks.pop(descriptor, None):
                self._epoll.unregister(descriptor)
            if events:
                self._epoll.register(descriptor, events)
                self._callbacks[descriptor] = callback

    def dispatch(self, timeout: float = 0) -> bool:
        """Call back for each descriptor that is ready. Returns false if none was ready in time."""
        for descriptor, events in (found := () if self._closed else self._epoll.poll(timeout)):
            self._callbacks[descriptor](events)
        return bool(found)

    def close(self) -> None:
        self._closed = True
        self._epoll.close()
        self.on_close.wake()

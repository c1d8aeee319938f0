"""TCP and Unix sockets: the carrier, dialling and listening."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import socket
import stat
from collections.abc import Callable, Iterable, Iterator
from typing import Final

import attrs
import trio

from alkcall.loops.poller import Watch
from alkcall.loops.scheduler import running
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.address import Address
from alkcall.transport.forks import keep_from_children
from alkcall.transport.link import Carrier
from alkcall.transport.tuning import (
    LARGE_READ,
    SMALL_READ,
    prepare,
    require_loopback,
    send_stalled,
    unacknowledged,
)
from alkcall.wire.limits import Limits

_BACKLOG: Final = 4096


class Socket(Carrier):
    """A TCP or Unix socket that both trio tasks and light tasks can use.

    It is leaner than `trio.SocketStream`: a send that fits costs no trip through the scheduler.
    """

    __slots__ = (
        "_closed", "_known_to_trio", "_read_size", "_send_stall", "_watch", "received", "socket",
    )  # fmt: skip
    is_light = True

    def __init__(self, sock: socket.socket, limits: Limits, *, tuned: bool = False) -> None:
        prepare(sock, limits, tuned=tuned)
        self.socket = sock
        self.received = 0
        self._send_stall = limits.send_stall
        self._read_size = SMALL_READ
        self._watch: Watch | None = None
        self._known_to_trio = self._closed = False

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        while True:
            if self._closed:
                raise _closed()
            if (task := running.task) is None:
                self._known_to_trio = True
                await trio.lowlevel.wait_readable(self.socket)
            else:
                watch = self._watch = self._watch or task.scheduler.poller.watch(self.socket)
                await task.wait(watch.readable(), math.inf)
            try:
                data = self.socket.recv(max_bytes or self._read_size)
            except BlockingIOError:
                continue
            except OSError as exc:
                raise self._translated(exc) from None
            self._read_size = LARGE_READ if len(data) >= SMALL_READ else SMALL_READ
            self.received += len(data)
            return data

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Send everything. The link breaks if the other end takes no byte for `send_stall`."""
        while True:
            try:
                sent = self.socket.send(data)
            except BlockingIOError:
                sent = 0
            except OSError as exc:
                raise self._translated(exc) from None
            if sent == len(data):
                return
            data = memoryview(data)[sent:]
            give_up, held = TRIO.now() + self._send_stall, unacknowledged(self.socket)
            await self._wait_writable(give_up)
            # A slow reader may take bytes for minutes before the socket counts as writable.
            if TRIO.now() >= give_up and unacknowledged(self.socket) >= held:
                self.close()
                raise trio.BrokenResourceError(send_stalled(self._send_stall))

    async def _wait_writable(self, deadline: float) -> None:
        if (task := running.task) is None:
            self._known_to_trio = True
            with trio.move_on_at(deadline):
                await trio.lowlevel.wait_writable(self.socket)
        else:
            watch = self._watch = self._watch or task.scheduler.poller.watch(self.socket)
            await task.wait(watch.writable(), deadline)

    def try_send(self, data: bytes) -> bytes | None:
        try:
            sent = self.socket.send(data)
        except OSError:
            return data  # `send_all` waits, or reports it.
        return None if sent == len(data) else data[sent:]

    async def send_eof(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if self._known_to_trio:
                trio.lowlevel.notify_closing(self.socket)
            if self._watch is not None:
                self._watch.close()
            self.socket.close()

    def _translated(self, exc: OSError) -> Exception:
        return _closed() if self._closed else trio.BrokenResourceError(exc.strerror)


def _closed() -> Exception:
    return trio.ClosedResourceError("the socket was closed")


async def open_socket(address: Address, limits: Limits, *, loopback_only: bool) -> Socket:
    """Connect a socket, or raise `OSError`. With `loopback_only`, no other host is contacted."""
    if address.scheme == "unix":
        stream = await trio.open_unix_socket(address.path)
    elif loopback_only:
        stream = await _open_loopback(address)
    else:
        stream = await trio.open_tcp_stream(address.host, address.port)
    return Socket(socket.socket(fileno=stream.socket.detach()), limits)


async def _open_loopback(address: Address) -> trio.SocketStream:
    found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    hosts = [str(entry[4][0]) for entry in found]
    require_loopback(hosts)
    for host in hosts[:-1]:
        with contextlib.suppress(OSError):
            return await trio.open_tcp_stream(host, address.port)
    return await trio.open_tcp_stream(hosts[-1], address.port)


@attrs.frozen
class Listener:
    """The listening sockets of one address."""

    address: Address  # With the port that was really bound
    sockets: list[socket.socket]
    # Sends new callers to other nodes, on a transport that can do so.
    withdraw: Callable[[], None] = lambda: None


@contextlib.contextmanager
def listening(address: Address, beside: Iterable[Address] = ()) -> Iterator[Listener]:
    """Listen on an address for the length of the block.

    Raises `OSError`. `[::]` takes IPv4 too, unless an IPv4 address in `beside` has the same port.
    """
    with contextlib.ExitStack() as stack:
        if address.scheme == "unix":
            sockets = [stack.enter_context(_listening_unix(address.path))]
        else:
            sockets = []
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
            for family, host in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
                try:
                    shared = any(o.port == address.port != 0 and ":" not in o.host for o in beside)
                    both = host == "::" and not shared and socket.has_dualstack_ipv6()
                    sock = socket.create_server(
                        (host, address.port), family=family, backlog=_BACKLOG, dualstack_ipv6=both
                    )
                except OSError as exc:
                    # `localhost` names ::1 too, also where IPv6 is off.
                    if exc.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL) and len(found) > 1:
                        continue
                    raise
                sockets.append(stack.enter_context(sock))
                address = attrs.evolve(address, port=sock.getsockname()[1])
            if not sockets:
                raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
        for sock in sockets:
            keep_from_children(sock)
            sock.setblocking(False)
        yield Listener(address, sockets)


@contextlib.contextmanager
def _listening_unix(path: str) -> Iterator[socket.socket]:
    _remove_if_stale(path)
    with socket.socket(socket.AF_UNIX) as sock:
        sock.bind(path)
        try:
            os.chmod(path, 0o660)
            sock.listen(_BACKLOG)
            yield sock
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _remove_if_stale(path: str) -> None:
    """Remove the socket file that a killed daemon left behind. Any other file is left alone."""
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.stat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)

"""TCP and Unix sockets: the carrier, dialling and listening."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import socket
import stat
from collections.abc import Callable, Iterator
from typing import Final

import attrs
import trio

from alkcall.transport.address import Address, is_loopback
from alkcall.transport.link import Carrier
from alkcall.wire.limits import Limits

# A read allocates its whole size, so reads are large only while they come back full.
_SMALL_READ: Final = 64 * 1024
_LARGE_READ: Final = 1024 * 1024
_UNSENT_IN_KERNEL: Final = 1024 * 1024
_BACKLOG: Final = 4096

# glibc gives each large block fresh pages, and faulting those in costs more than the copy that
# fills them. It stops doing so for blocks up to the size of the largest that it has seen freed.
bytes(8 * 1024 * 1024)


class Socket(Carrier):
    """Leaner than `trio.SocketStream`: a send that fits costs no trip through the scheduler."""

    def __init__(self, sock: socket.socket, limits: Limits) -> None:
        sock.setblocking(False)
        if sock.family != socket.AF_UNIX:
            _tune_tcp(sock, limits.heartbeat)
        self.socket = sock
        self.received = 0
        self._send_stall = limits.send_stall
        self._read_size = _SMALL_READ

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        while True:
            self._check_open()
            await trio.lowlevel.wait_readable(self.socket)
            try:
                data = self.socket.recv(max_bytes or self._read_size)
            except BlockingIOError:
                continue
            except OSError as exc:
                raise self._translated(exc) from None
            self._read_size = _LARGE_READ if len(data) >= _SMALL_READ else _SMALL_READ
            self.received += len(data)
            return data

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Breaks the link if the other end takes no byte at all for `send_stall`."""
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
            with trio.move_on_after(self._send_stall) as stall:
                await trio.lowlevel.wait_writable(self.socket)
            if stall.cancelled_caught:
                self.close()
                raise trio.BrokenResourceError(
                    f"nothing could be sent for {self._send_stall:g} s (the limit send_stall)"
                )

    def try_send(self, data: bytes) -> bytes | None:
        try:
            return data[self.socket.send(data) :] or None
        except OSError:
            return data  # `send_all` waits, or reports it.

    async def send_eof(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self.socket.fileno() != -1:
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()

    def _check_open(self) -> None:
        if self.socket.fileno() == -1:
            raise trio.ClosedResourceError("the socket was closed")

    def _translated(self, exc: OSError) -> Exception:
        self._check_open()
        return trio.BrokenResourceError(exc.strerror)


def _tune_tcp(sock: socket.socket, heartbeat: float) -> None:
    seconds = min(math.ceil(heartbeat), 32767)
    options = {
        "TCP_NODELAY": 1,
        # Keeps the queue in the process, where a stalled peer is seen and little is committed.
        "TCP_NOTSENT_LOWAT": _UNSENT_IN_KERNEL,
        # For peers that send no heartbeat: the same three silent periods.
        "TCP_KEEPIDLE": seconds,
        "TCP_KEEPINTVL": seconds,
        "TCP_KEEPCNT": 2,
    }
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in options.items():
        with contextlib.suppress(OSError, AttributeError):  # Not every system has each one.
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def open_socket(address: Address, limits: Limits, *, loopback_only: bool) -> Socket:
    """Raises `OSError`. With `loopback_only`, nothing is sent to any other host."""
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
    if not all(map(is_loopback, hosts)):
        raise OSError(
            "without TLS a server on another machine cannot be verified; "
            "use tls:// or wss://, or allow plaintext explicitly"
        )
    for host in hosts[:-1]:
        with contextlib.suppress(OSError):
            return await trio.open_tcp_stream(host, address.port)
    return await trio.open_tcp_stream(hosts[-1], address.port)


@attrs.frozen
class Listener:
    address: Address  # With the port that was really bound
    sockets: list[socket.socket]
    # Has new callers sent elsewhere, where that can be.
    withdraw: Callable[[], None] = lambda: None


@contextlib.contextmanager
def listening(address: Address) -> Iterator[Listener]:
    """Raises `OSError`."""
    with contextlib.ExitStack() as stack:
        if address.scheme == "unix":
            sockets = [stack.enter_context(_listening_unix(address.path))]
        else:
            sockets = []
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
            for family, host in dict.fromkeys((entry[0], entry[4][0]) for entry in found):
                try:
                    sock = socket.create_server(
                        (host, address.port), family=family, backlog=_BACKLOG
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
    """A killed daemon leaves its socket file behind. Any other file is not ours to remove."""
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.stat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)


def describe(exc: BaseException) -> str:
    """The cause of an `OSError` in a few words. trio wraps each failed attempt in another."""
    while isinstance(exc, BaseExceptionGroup) or isinstance(
        exc.__cause__, OSError | ExceptionGroup
    ):
        exc = exc.exceptions[0] if isinstance(exc, BaseExceptionGroup) else exc.__cause__ or exc
    if isinstance(exc, socket.gaierror):
        return f"the host name cannot be resolved ({exc.strerror})"
    if isinstance(exc, OSError) and exc.errno:
        return os.strerror(exc.errno).lower()
    return str(exc)

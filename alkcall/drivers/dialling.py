"""Dials an address on any `Loop`, and returns a verified socket."""

from __future__ import annotations

import errno
import os
import socket
from collections.abc import Iterable
from functools import partial
from typing import Any, Final

from alkcall.bridges.future import Future
from alkcall.bridges.own_thread import OwnThread
from alkcall.drivers.loop import Loop
from alkcall.loops.runtime import sleep_until, wait_until
from alkcall.transport.address import Address
from alkcall.transport.errors import cannot_connect, describe, no_answer
from alkcall.transport.options import DialOptions
from alkcall.transport.tls_engine import Engine, TlsFailure, shake_hands
from alkcall.transport.tuning import SMALL_READ, prepare, require_loopback
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

SCHEMES: Final = ("tcp", "unix", "tls")

_HEAD_START: Final = 0.25  # For each of a host's IP addresses, as RFC 8305 advises
_BACKLOG_PAUSE: Final = 0.02


class _DialTimeout(Exception):
    """Dialling has taken longer than `handshake_time`."""


async def dial(
    loop: Loop, address: Address, options: DialOptions, limits: Limits
) -> tuple[socket.socket, Engine | None]:
    """Return a connected socket, and its TLS engine if it has one. Raises `ConnectError`."""
    dialler = _Dialler(loop, limits)
    try:
        sock = await dialler.open(address, trusted=address.encrypted or options.allow_plaintext)
        try:
            return sock, await dialler.secure(sock, address, options) if address.encrypted else None
        except BaseException:
            sock.close()
            raise
    except _DialTimeout:
        raise no_answer(address, limits.handshake_time) from None
    except (OSError, UnicodeError, TlsFailure) as exc:
        raise cannot_connect(address, describe(exc)) from None


class _Dialler:
    """Resolves, connects and makes the TLS handshake, all within one deadline."""

    def __init__(self, loop: Loop, limits: Limits) -> None:
        self._loop = loop
        self._limits = limits
        self._deadline = loop.now() + limits.handshake_time

    async def open(self, address: Address, *, trusted: bool) -> socket.socket:
        if address.scheme == "unix":
            while True:
                try:
                    return await self._connect([(socket.AF_UNIX, address.path)])
                except BlockingIOError:  # Its backlog is full, and no poll says when that ends.
                    await sleep_until(self._loop, self._loop.now() + _BACKLOG_PAUSE)
                    self._check_time()
        found = await self._resolve(address)
        if not trusted:
            require_loopback(str(entry[4][0]) for entry in found)
        return await self._connect([(entry[0], entry[4]) for entry in found])

    async def _resolve(self, address: Address) -> list[Any]:
        target = (address.host, address.port, 0, socket.SOCK_STREAM)
        try:
            return socket.getaddrinfo(*target, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:
            pass
        found: Future[list[Any]] = Future()

        # It gets its own thread, since an exiting program would wait for asyncio's pool.
        def look_up() -> None:
            try:
                found.settle(socket.getaddrinfo(*target))
            except (OSError, UnicodeError) as exc:
                found.settle(None, exc)

        OwnThread(look_up).start()
        if not await found.wait(self._loop, self._deadline):
            raise _DialTimeout
        return found.result()

    async def _connect(self, targets: list[tuple[int, Any]]) -> socket.socket:
        """Return a socket to the first target that accepts, or raise the first failure."""
        trying: list[socket.socket] = []
        failures: list[OSError] = []
        try:
            while targets or trying:
                self._check_time()
                if targets:
                    try:
                        trying.append(self._begin(*targets.pop(0)))
                    except OSError as exc:
                        failures.append(exc)
                        continue
                next_try = self._loop.now() + _HEAD_START if targets else self._deadline
                for sock in await self._ready(trying, min(next_try, self._deadline), write=True):
                    trying.remove(sock)
                    if not (code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
                        return sock
                    failures.append(OSError(code, os.strerror(code)))
                    sock.close()
            raise failures[0]
        finally:
            for sock in trying:
                sock.close()

    def _begin(self, family: int, target: Any) -> socket.socket:
        sock = socket.socket(family, socket.SOCK_STREAM)
        try:
            prepare(sock, self._limits)
            if (code := sock.connect_ex(target)) not in (0, errno.EINPROGRESS):
                raise OSError(code, os.strerror(code))
        except BaseException:
            sock.close()
            raise
        return sock

    async def secure(self, sock: socket.socket, address: Address, options: DialOptions) -> Engine:
        from alkcall.transport.tls_client import client_engine, verified

        async def until_ready(*, write: bool) -> None:
            if not await self._ready([sock], self._deadline, write=write):
                raise _DialTimeout

        async def send(data: bytes) -> None:
            while data:
                try:
                    data = data[sock.send(data) :]
                except BlockingIOError:
                    await until_ready(write=True)

        async def receive() -> bytes:
            while True:
                try:
                    return sock.recv(SMALL_READ)
                except BlockingIOError:
                    await until_ready(write=False)

        engine = client_engine(address, options.key, options.ca)
        await shake_hands(engine, send, receive)
        verified(engine, address)
        return engine

    async def _ready(
        self, sockets: Iterable[socket.socket], deadline: float, *, write: bool
    ) -> list[socket.socket]:
        loop, waiters = self._loop, Waiters()
        add = loop.add_writer if write else loop.add_reader
        remove = loop.remove_writer if write else loop.remove_reader
        ready: dict[socket.socket, None] = {}

        def note(sock: socket.socket) -> None:
            ready[sock] = None
            waiters.wake()

        try:
            for sock in sockets:
                add(sock.fileno(), partial(note, sock))
            await wait_until(loop, lambda: ready, waiters, deadline)
        finally:
            for sock in sockets:
                remove(sock.fileno())
        return list(ready)

    def _check_time(self) -> None:
        if self._loop.now() >= self._deadline:
            raise _DialTimeout

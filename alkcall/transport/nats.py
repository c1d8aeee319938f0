"""NATS as a carrier. The official client is for asyncio, so it runs in a thread of its own.

Each link reaches the rest of alkcall as a local socket, which this thread tunnels through the
broker. So TLS, heartbeats and every limit work as they do on TCP, and the broker sees only
ciphertext.
"""

from __future__ import annotations

import asyncio
import contextlib
import random
import socket
import tempfile
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from typing import Any, Final

import trio

from alkcall.log import Log
from alkcall.transport.address import Address
from alkcall.transport.forks import keep_from_children
from alkcall.transport.nats_broker import Broker
from alkcall.transport.nats_tunnel import Tunnel
from alkcall.transport.sockets import Listener, Socket, listening
from alkcall.wire.limits import Limits

log = Log("link")

_QUEUE_GROUP: Final = "alkcall"
_CLOSING_TIME: Final = 0.5


class _Loop(asyncio.SelectorEventLoop):
    """An asyncio loop that keeps the NATS client's sockets from forked children.

    The client offers no other way to reach them.
    """

    async def sock_connect(self, sock: socket.socket, address: Any) -> None:
        keep_from_children(sock)
        await super().sock_connect(sock, address)


def _in_thread(
    work: Callable[[Future[None]], Coroutine[Any, Any, None]],
) -> tuple[Future[None], threading.Thread]:
    """Run `work` on asyncio in a new thread.

    It must resolve the future once it is under way. If it fails before that, the future gets an
    `OSError`.
    """
    started: Future[None] = Future()

    def run() -> None:
        try:
            with asyncio.Runner(loop_factory=_Loop) as runner:
                runner.run(work(started))
        except Exception as exc:
            if started.done():
                log.exception("the NATS client failed")
            else:
                failure = exc if isinstance(exc, OSError) else OSError(type(exc).__name__)
                started.set_exception(failure)

    thread = threading.Thread(target=run, name="alkcall nats", daemon=True)
    thread.start()
    return started, thread


def _subject(address: Address) -> str:
    return f"alkcall.{address.path}"


async def open_nats(address: Address, limits: Limits) -> Socket:
    """Return a socket that is tunnelled to a node through the broker.

    Raises `OSError`. Closing the socket ends the tunnel and its thread.
    """
    ours, theirs = socket.socketpair()
    keep_from_children(theirs)

    async def carry(started: Future[None]) -> None:
        with theirs:
            async with Broker(address, limits) as broker, Tunnel(broker) as tunnel:
                tunnel.join_to(await broker.request(_subject(address), tunnel.inbox.encode()))
                started.set_result(None)
                await tunnel.carry(*await asyncio.open_unix_connection(sock=theirs))

    started, _ = _in_thread(carry)
    try:
        unlimited = trio.CapacityLimiter(1)
        await trio.to_thread.run_sync(started.result, abandon_on_cancel=True, limiter=unlimited)
    except BaseException:
        ours.close()
        raise
    return Socket(ours, limits)


@contextlib.contextmanager
def listening_on_nats(address: Address, limits: Limits) -> Iterator[Listener]:
    """Listen for tunnels under the address's name.

    It blocks until the broker has the subscription, and raises `OSError` if that fails.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        listening(Address("unix", path=f"{folder}/s")) as local,
    ):
        member = _Member(address, local.address.path, limits)
        started, thread = _in_thread(member.run)
        started.result()
        try:
            yield Listener(address, local.sockets, member.withdraw)
        finally:
            member.stop()
            thread.join(4 * _CLOSING_TIME)


class _Member:
    """This node's membership of the NATS queue group for its name.

    It accepts tunnels, and connects again when its server is lost.
    """

    def __init__(self, address: Address, path: str, limits: Limits) -> None:
        self._address = address
        self._path = path
        self._limits = limits
        self._tunnels: set[asyncio.Task[None]] = set()
        self._orphans: list[str] = []  # The inboxes of links that were lost with a server

    def withdraw(self) -> None:
        self._set(self._withdrawn)

    def stop(self) -> None:
        self._set(self._withdrawn)
        self._set(self._stopped)

    def _set(self, event: asyncio.Event) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has ended.
            self._loop.call_soon_threadsafe(event.set)

    async def run(self, started: Future[None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._withdrawn, self._stopped = asyncio.Event(), asyncio.Event()
        delay = 0.05
        while not self._withdrawn.is_set():
            try:
                async with Broker(self._address, self._limits) as broker:
                    await self._serve(broker, started)
                    delay = 0.05
            except Exception:
                if not started.done():
                    raise
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._withdrawn.wait(), delay * random.uniform(0.5, 1))
            delay = min(2 * delay, 3)

    async def _serve(self, broker: Broker, started: Future[None]) -> None:
        async def on_request(message: Any) -> None:
            if message.reply and len(self._tunnels) < 2 * self._limits.connections:
                self._tunnels.add(task := asyncio.create_task(self._accept(broker, message)))
                task.add_done_callback(self._tunnels.discard)

        subscription = await broker.join(_subject(self._address), _QUEUE_GROUP, on_request)
        while self._orphans:
            await Tunnel.disown(broker, self._orphans.pop())
        if started.done():
            log.info("the broker is back", address=str(self._address))
        else:
            started.set_result(None)
        try:
            if await broker.lasts_until(self._withdrawn):
                await broker.unsubscribe(subscription)
                await broker.lasts_until(self._stopped)
            else:
                log.warning("the broker was lost; still trying", address=str(self._address))
        finally:
            if self._tunnels:
                await asyncio.wait(self._tunnels, timeout=_CLOSING_TIME)
            for task in self._tunnels:
                task.cancel()

    async def _accept(self, broker: Broker, message: Any) -> None:
        tunnel = Tunnel(broker)
        # Anyone on the broker can send a request. One that fails costs only itself.
        with contextlib.suppress(Exception):
            tunnel.join_to(message.data)
            async with tunnel:
                await broker.publish(message.reply, tunnel.inbox.encode())
                await tunnel.carry(*await asyncio.open_unix_connection(self._path))
        if broker.lost.is_set() and tunnel.peer:
            self._orphans.append(tunnel.peer)

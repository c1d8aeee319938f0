"""A byte stream between two NATS inboxes, and the connection to the broker. On asyncio.

Core NATS may drop a message. Each one here states its place in the stream, so a gap is seen at
the next and ends the link. A window keeps what is under way far below a broker's pending limits.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import ssl
import struct
from collections.abc import Awaitable, Callable
from typing import Any, Final, Self
from urllib.parse import unquote

from alkcall.transport.address import Address
from alkcall.wire.limits import Limits

_HEAD: Final = struct.Struct(">cQ")
_DATA, _ACK, _END = b"D", b"A", b"E"
_WINDOW: Final = 1024 * 1024
_LARGEST_PIECE: Final = 256 * 1024
_CLOSING_TIME: Final = 0.5
_INBOX: Final = re.compile(r"_INBOX\.[0-9A-Za-z]{1,64}")

# The other servers of each cluster, as it last announced them, for when the named one is down.
_discovered: dict[str, list[str]] = {}


class Broker:
    """One connection to one server. It does not reconnect, since messages may have been lost."""

    def __init__(self, address: Address, limits: Limits) -> None:
        self._address = address
        self._limits = limits
        self._complaint = ""
        self.lost = asyncio.Event()

    async def __aenter__(self) -> Self:
        try:
            from nats.aio.client import Client
        except ImportError:
            raise OSError("NATS needs the nats extra: pip install 'alkcall[nats]'") from None
        address, cause = self._address, "no answer"
        named = [address.authority, *address.others]
        for server in dict.fromkeys([*named, *_discovered.get(address.authority, ())]):
            self.client, others = Client(), asyncio.all_tasks()
            try:
                await self.client.connect(f"nats://{server}", **self._options())
            except Exception as exc:
                cause = self._complaint or _describe(exc)
                with contextlib.suppress(Exception):
                    await self.client.close()
            else:
                self._complaint = ""
                self._spared = asyncio.all_tasks()
                for task in self._spared - others:
                    task.add_done_callback(self._on_client_task_end)
                await self._remember_cluster()
                return self
        raise OSError(f"the broker cannot be used ({cause})")

    async def __aexit__(self, *_: object) -> None:
        """Toward a silent server the closing goes on behind, until TCP gets through or gives up."""
        closing = asyncio.create_task(self.client.close())
        closing.add_done_callback(self._on_client_task_end)
        await asyncio.wait([closing], timeout=_CLOSING_TIME)
        for task in asyncio.all_tasks() - self._spared - {closing}:
            task.cancel()  # A closing that failed has left the subscriptions' tasks.

    def _on_client_task_end(self, task: asyncio.Task[Any]) -> None:
        """The client's `closed_cb` never comes if it had data to send, but its tasks do end."""
        if not task.cancelled():
            task.exception()  # Or asyncio would print it.
        if self.client.is_closed:
            self.lost.set()

    def _options(self) -> dict[str, Any]:
        """Credentials come from the address, or from the variables that NATS's own tools read."""

        async def on_error(exc: Exception) -> None:
            self._complaint = _describe(exc)

        env = os.environ
        user, colon, password = map(unquote, self._address.userinfo.partition(":"))
        return {
            "name": "alkcall",
            "allow_reconnect": False,
            # Or the first connection alone is tried sixty times, two seconds apart.
            "max_reconnect_attempts": 1,
            "reconnect_time_wait": 0,
            "connect_timeout": min(2.0, self._limits.handshake_time),
            "ping_interval": self._limits.heartbeat,
            "max_outstanding_pings": 3,
            # No waiting for room, where the client swallows a cancellation. Windows bound the data.
            "pending_size": 0,
            "flusher_queue_size": 0,
            "error_cb": on_error,
            "discovered_server_cb": self._remember_cluster,
            "user": user if colon else env.get("NATS_USER"),
            "password": password if colon else env.get("NATS_PASSWORD"),
            "token": user if user and not colon else env.get("NATS_TOKEN"),
            "user_credentials": env.get("NATS_CREDS"),
            "tls": ssl.create_default_context(cafile=env["NATS_CA"]) if "NATS_CA" in env else None,
        }

    async def _remember_cluster(self) -> None:
        known = [url.netloc for url in self.client.servers]
        _discovered[self._address.authority] = list(
            dict.fromkeys([*known, *_discovered.get(self._address.authority, ())])
        )[:64]

    async def lasts_until(self, event: asyncio.Event) -> bool:
        await _first(event.wait(), self.lost.wait())
        return not self.lost.is_set()

    async def join(
        self, subject: str, group: str, on_message: Callable[[Any], Awaitable[None]]
    ) -> Any:
        subscription = await self.client.subscribe(subject, group, on_message)
        await self.client.flush()
        await self.client.flush()  # The first one's ping may overtake the subscription.
        if self._complaint:
            raise OSError(f"the broker refused the subject {subject} ({self._complaint})")
        return subscription

    async def request(self, subject: str, inbox: str) -> str:
        from nats import errors

        try:
            reply = await self.client.request(subject, inbox.encode(), self._limits.handshake_time)
            return Tunnel.checked_inbox(reply.data)
        except errors.NoRespondersError:
            raise OSError("no node listens under that name") from None
        except (errors.Error, TimeoutError, ValueError) as exc:
            raise OSError(f"no node answered ({self._complaint or _describe(exc)})") from None


def _describe(exc: Exception) -> str:
    """In our own words: the client's may quote a URL."""
    text = str(exc).lower()
    for sign, words in (
        ("authorization", "it refused the credentials"),
        ("permissions", "permission denied"),
    ):
        if sign in text:
            return words
    if isinstance(exc, OSError) and exc.errno and not isinstance(exc, ssl.SSLError):
        return os.strerror(exc.errno).lower()
    return type(exc).__name__


async def _first(*waits: Awaitable[Any]) -> None:
    tasks = [asyncio.ensure_future(wait) for wait in waits]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Tunnel:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.inbox = broker.client.new_inbox()
        self.peer = ""
        self._sent = self._acknowledged = self._received = self._passed_on = 0
        self._arrived: list[bytes] = []
        self._ended = False
        self._news, self._room = asyncio.Event(), asyncio.Event()

    @staticmethod
    def checked_inbox(data: bytes) -> str:
        """So that nobody can have a node publish to a subject of their choice."""
        if not _INBOX.fullmatch(inbox := data.decode()):
            raise ValueError("not an inbox")
        return inbox

    @staticmethod
    async def disown(broker: Broker, peer: str) -> None:
        await broker.client.publish(peer, _HEAD.pack(_END, 0))

    async def __aenter__(self) -> Self:
        self._subscription = await self._broker.client.subscribe(
            self.inbox, cb=self._on_message, pending_bytes_limit=8 * _WINDOW
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # The broker may be gone.
            await self._subscription.unsubscribe()
            if self.peer:
                await self.disown(self._broker, self.peer)

    async def _on_message(self, message: Any) -> None:
        # The broker's "no responders", when the other end has gone, is a message with no data.
        data = message.data
        kind, place = _HEAD.unpack_from(data) if len(data) >= _HEAD.size else (_END, 0)
        in_turn = place == self._received and place - self._passed_on < _WINDOW
        if kind == _ACK:
            self._acknowledged = max(self._acknowledged, place)
            self._room.set()
        elif kind == _DATA and in_turn and len(data) > _HEAD.size and not self._ended:
            self._received += len(data) - _HEAD.size
            self._arrived.append(data[_HEAD.size :])
            self._news.set()
        else:
            self._ended = True
            self._news.set()

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Until either end closes, a message is lost, or the broker is."""
        writer.transport.set_write_buffer_limits(0)
        try:
            await _first(self._outward(reader), self._inward(writer), self._broker.lost.wait())
        finally:
            writer.transport.abort()

    async def _outward(self, reader: asyncio.StreamReader) -> None:
        client = self._broker.client
        size = min(_LARGEST_PIECE, client.max_payload - _HEAD.size)
        while data := await reader.read(size):
            while self._sent - self._acknowledged >= _WINDOW:
                self._room.clear()
                await self._room.wait()
            await client.publish(self.peer, _HEAD.pack(_DATA, self._sent) + data, self.inbox)
            self._sent += len(data)

    async def _inward(self, writer: asyncio.StreamWriter) -> None:
        told = 0
        while self._arrived or not self._ended:
            if not self._arrived:
                self._news.clear()
                await self._news.wait()
                continue
            data, self._arrived = b"".join(self._arrived), []
            writer.write(data)
            await writer.drain()
            self._passed_on += len(data)
            if self._passed_on - told >= _WINDOW // 4:
                told = self._passed_on
                await self._broker.client.publish(self.peer, _HEAD.pack(_ACK, told))

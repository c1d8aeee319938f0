"""Carries a byte stream between two NATS inboxes, on asyncio.

Core NATS may drop a message. Each one here states its offset in the stream, so the next one reveals
a gap, which ends the link. A window keeps what is under way far below a broker's pending limits.
"""

from __future__ import annotations

import asyncio
import contextlib
import re
import struct
from typing import Any, Final, Self

from alkcall.transport.nats_broker import Broker, BrokerSubscription, first_of

_HEAD: Final = struct.Struct(">cQ")
_DATA, _ACK, _END = b"D", b"A", b"E"
_WINDOW: Final = 1024 * 1024
_LARGEST_PIECE: Final = 256 * 1024
_INBOX: Final = re.compile(rb"_INBOX\.[0-9A-Za-z]{1,64}")


class Tunnel:
    """One end of a tunnel, which copies bytes between a local socket and the peer's inbox."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.inbox = broker.client.new_inbox()
        self.peer = ""
        self._sent = self._acknowledged = self._received = self._passed_on = 0
        self._arrived: list[bytes] = []
        self._ended = False
        self._news, self._room = asyncio.Event(), asyncio.Event()

    def join_to(self, inbox: bytes) -> None:
        """Set the peer's inbox.

        The name is checked, so that nobody can have a node publish to a subject of their choice.
        """
        if not _INBOX.fullmatch(inbox):
            raise OSError("no node answered (the answer names no inbox)")
        self.peer = inbox.decode()

    @staticmethod
    async def disown(broker: Broker, peer: str) -> None:
        """Tell a peer that its tunnel has ended."""
        await broker.publish(peer, _HEAD.pack(_END, 0))

    async def __aenter__(self) -> Self:
        self._subscription = BrokerSubscription(self.inbox, "", self._on_message)
        await self._broker.subscribe(self._subscription)
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # The broker may be gone.
            await self._broker.unsubscribe(self._subscription)
            if self.peer:
                await self.disown(self._broker, self.peer)

    async def _on_message(self, message: Any) -> None:
        # The broker's "no responders", when the other end has gone, is a message with no data.
        data = message.data
        kind, offset = _HEAD.unpack_from(data) if len(data) >= _HEAD.size else (_END, 0)
        in_turn = offset == self._received and offset - self._passed_on < _WINDOW
        if kind == _ACK:
            self._acknowledged = max(self._acknowledged, offset)
            self._room.set()
        elif kind == _DATA and offset < self._received and self._broker.has_moved:
            pass  # It came by both servers.
        elif kind == _DATA and in_turn and len(data) > _HEAD.size and not self._ended:
            self._received += len(data) - _HEAD.size
            self._arrived.append(data[_HEAD.size :])
            self._news.set()
        else:
            self._ended = True
            self._news.set()

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Copy bytes both ways, until either end closes or a message or the broker is lost."""
        writer.transport.set_write_buffer_limits(0)
        try:
            await first_of(self._outward(reader), self._inward(writer), self._broker.lost.wait())
        finally:
            writer.transport.abort()

    async def _outward(self, reader: asyncio.StreamReader) -> None:
        size = min(_LARGEST_PIECE, self._broker.client.max_payload - _HEAD.size)
        while data := await reader.read(size):
            while self._sent - self._acknowledged >= _WINDOW:
                self._room.clear()
                await self._room.wait()
            await self._broker.make_room(len(data))  # Acknowledgements may be false.
            await self._broker.publish(self.peer, _HEAD.pack(_DATA, self._sent) + data, self.inbox)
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
                await self._broker.publish(self.peer, _HEAD.pack(_ACK, told))

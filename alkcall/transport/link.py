"""`Link`, which every transport produces, and the layers of streams that it is made of."""

from __future__ import annotations

from abc import abstractmethod
from typing import Final

import attrs
import trio

from alkcall.loops.trio_runtime import TRIO

# What a stream raises once it is of no more use.
STREAM_ERRORS: Final = (trio.BrokenResourceError, trio.ClosedResourceError)
# Why a link is closed, in the codes of a WebSocket
GOING_AWAY: Final = 1001
PROTOCOL_ERROR: Final = 1002


class TokenRefused(trio.BrokenResourceError):
    """A handshake failed, possibly because of the token that was shown in it."""


class ByteStream(trio.abc.HalfCloseableStream):
    """A trio stream that can also send without waiting."""

    is_light = False  # Whether a light task can use it

    def try_send(self, data: bytes) -> bytes | None:
        """Send as much as goes without waiting.

        Returns None if that was all. Any other result, even an empty one, must go to `send_all`.
        """
        return data

    def say_goodbye(self, code: int = GOING_AWAY) -> None:
        """Send each layer's closing message if it goes at once, just before the carrier closes."""


class Carrier(ByteStream):
    """The lowest layer of a link, under any TLS or WebSocket.

    It counts the bytes received, since any byte is a sign of life, even part of a TLS record.
    """

    received: int

    @abstractmethod
    def close(self) -> None:
        """Close at once. Whoever is waiting on any layer above is woken with an error."""

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()


class StreamLayer(ByteStream):
    """A stream on top of another, which it closes."""

    def __init__(self, inner: ByteStream) -> None:
        self.inner = inner
        self.is_light = inner.is_light

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self.inner.send_all(data)

    def say_goodbye(self, code: int = GOING_AWAY) -> None:
        self.inner.say_goodbye(code)

    async def wait_send_all_might_not_block(self) -> None:
        await self.inner.wait_send_all_might_not_block()

    async def send_eof(self) -> None:
        await self.inner.send_eof()

    async def aclose(self) -> None:
        await self.inner.aclose()


class Rewound(StreamLayer):
    """A stream with the bytes that were read to identify it put back."""

    def __init__(self, inner: ByteStream, read: bytes) -> None:
        super().__init__(inner)
        self._read = read
        self.try_send = inner.try_send  # type: ignore[method-assign]

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if not self._read:
            return bytes(await self.inner.receive_some(max_bytes))
        await TRIO.pause()
        data = self._read[:max_bytes]
        self._read = self._read[len(data) :]
        if not self._read:
            self.receive_some = self.inner.receive_some  # type: ignore[method-assign, assignment]
        return data


@attrs.frozen
class Link:
    """A two-way stream of length-prefixed frames, whatever carries them."""

    stream: ByteStream
    carrier: Carrier
    label: str
    fingerprint: str | None = None  # Identifies the key that the other end proved that it holds
    pinged: bool = False  # The transport draws bytes from a living peer, with or without a hello
    # Dialled as bare TCP, which a listener for TLS closes without a word
    dialled_plain: bool = False

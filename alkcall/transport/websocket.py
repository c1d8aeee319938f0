"""Links over WebSocket, presented as the same stream of frames that a socket carries.

The base protocol sends one envelope in each message. Two ends that agree on the subprotocol
`alkcall.frames` send the framed byte stream itself, cut anywhere, which batches as TCP does.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Awaitable, Callable
from typing import Any, Final

import trio
import trio_websocket
from trio_websocket import ConnectionClosed, WebSocketConnection
from wsproto.utilities import LocalProtocolError

from alkcall.transport.address import Address
from alkcall.transport.link import GOING_AWAY, ByteStream, StreamLayer, TokenRefused
from alkcall.wire.framing import FrameReader, length_prefix
from alkcall.wire.limits import MAX_FRAME_SIZE, MIB, Limits

FRAMES_SUBPROTOCOL: Final = "alkcall.frames"
# The base protocol under a name, for a handshake in which the server has to choose something.
PLAIN_SUBPROTOCOL: Final = "alkcall"
# Some servers, such as Node's `ws`, agree to the first subprotocol offered without knowing it. So
# the first must mean the base protocol. An alkcall node chooses frames wherever they are listed.
_OFFERED: Final = (PLAIN_SUBPROTOCOL, FRAMES_SUBPROTOCOL)
_PIECE_SIZE: Final = 256 * 1024
_READ_SIZE: Final = 120 * 1024
# What sending on a closed WebSocket raises, in trio-websocket or in wsproto
SEND_ERRORS: Final = (ConnectionClosed, LocalProtocolError)


class WebSocket:
    """One WebSocket connection, dialled or accepted with trio-websocket.

    It owns that library's reader task, whose failures must end this link and nothing else.
    """

    connection: WebSocketConnection  # Set by `dial` or `accept`

    def __init__(
        self, nursery: trio.Nursery, stream: ByteStream, limits: Limits, largest: int | None = None
    ) -> None:
        self._nursery = nursery
        self._limits = limits
        self._mask = b""  # A dialler masks what it sends.
        self._status: int | None = None
        self._said_goodbye = False
        self._handshake = trio.CancelScope()
        self._failure = "the other end closed during the WebSocket handshake"
        # Some room above `frame_size`, where a message still costs only its own call.
        largest = largest or min(max(2 * limits.frame_size, MIB), MAX_FRAME_SIZE)
        self._raw = _MeteredStream(stream, 2 * largest + 16 * MIB)
        self._options: dict[str, Any] = {
            "max_message_size": largest,
            "receive_buffer_size": _READ_SIZE,
        }

    def start_soon(self, reader: Callable[[], Awaitable[None]]) -> None:
        """Start the library's reader. trio-websocket is given this object as its nursery."""
        self._nursery.start_soon(self._guard, reader)

    async def _guard(self, reader: Callable[[], Awaitable[None]]) -> None:
        try:
            await reader()
        except trio_websocket.ConnectionRejected as exc:
            self._status = exc.status_code
            self._failure = f"the WebSocket was refused with HTTP status {exc.status_code}"
        except Exception as exc:
            self._failure = f"the WebSocket failed ({type(exc).__name__})"
        finally:
            self._handshake.cancel()

    async def dial(self, address: Address, token: str | None) -> None:
        """Make the client's handshake. Raises `TokenRefused` if the token may be why it failed."""
        nursery: Any = self
        raw: Any = self._raw
        headers = [(b"authorization", f"Bearer {token}".encode())] if token else []
        self._mask = os.urandom(4)
        with self._handshake:
            self.connection = await trio_websocket.wrap_client_stream(
                nursery, raw, address.authority, address.path,
                subprotocols=_OFFERED, extra_headers=headers, **self._options,
            )  # fmt: skip
            return self._nursery.start_soon(self._ping)
        refused = token and self._status in (401, 403)
        raise (TokenRefused if refused else trio.BrokenResourceError)(self._failure)

    async def accept(self, subprotocol: str | None) -> None:
        nursery: Any = self
        with self._handshake, contextlib.suppress(ConnectionClosed):
            request = await trio_websocket.wrap_server_stream(nursery, self._raw, **self._options)
            self.connection = await request.accept(subprotocol=subprotocol)
            return self._nursery.start_soon(self._ping)
        raise trio.BrokenResourceError(self._failure)

    def frames(self) -> StreamLayer:
        return _Frames(self._raw, self)

    async def next_message(self) -> bytes:
        """Return the next message as bytes. Raises `ConnectionClosed`."""
        message = await self.connection.get_message()
        self._raw.since_message = 0
        return message.encode() if isinstance(message, str) else bytes(message)

    def say_goodbye(self, code: int) -> None:
        """Send a Close frame without waiting. The library cannot, so the frame is built here."""
        if self.connection.closed is None and not self._raw.is_sending and not self._said_goodbye:
            self._said_goodbye, mask = True, self._mask
            payload = bytes(a ^ b for a, b in zip(code.to_bytes(2), mask or bytes(2), strict=False))
            self._raw.inner.try_send(bytes([0x88, 0x82 if mask else 0x02]) + mask + payload)
        self._raw.say_goodbye(code)

    async def _ping(self) -> None:
        """Ping at each heartbeat, so that even a peer that sends no hello shows signs of life."""
        try:
            while True:
                await trio.sleep(self._limits.heartbeat)
                await self.connection.ping()
        except Exception:  # Closed, in one of wsproto's several ways. The reader reports it.
            return


class _MeteredStream(StreamLayer):
    """Limits the raw bytes that may arrive for one message.

    The library limits only the payload, to which endless empty fragments would never add.
    """

    def __init__(self, inner: ByteStream, most: int) -> None:
        super().__init__(inner)
        self._most = most
        self.since_message = 0
        self.is_sending = False  # It stays so after a send that was cut short.

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        self.is_sending = True
        await self.inner.send_all(data)
        self.is_sending = False

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        data = await self.inner.receive_some(max_bytes)
        self.since_message += len(data)
        if self.since_message > self._most:
            raise trio.BrokenResourceError("a WebSocket message never ended")
        return data


class _Frames(StreamLayer):
    """Presents a WebSocket's messages as a stream of length-prefixed frames."""

    def __init__(self, raw: _MeteredStream, websocket: WebSocket) -> None:
        super().__init__(raw)
        self.is_light = False
        self._websocket = websocket
        self._connection = connection = websocket.connection
        self._splitter = None if connection.subprotocol == FRAMES_SUBPROTOCOL else FrameReader()

    def say_goodbye(self, code: int = GOING_AWAY) -> None:
        self._websocket.say_goodbye(code)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        data = bytes(data)
        messages: Any
        if self._splitter is None:
            messages = [data[at : at + _PIECE_SIZE] for at in range(0, len(data), _PIECE_SIZE)]
        else:
            messages = self._splitter.feed(data)
        try:
            for message in messages:
                await self._connection.send_message(message)
        except Exception as exc:  # ConnectionClosed, or wsproto's equivalent
            raise trio.BrokenResourceError("the WebSocket closed") from exc

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """Returns a whole message, whatever its size."""
        while True:
            try:
                data = await self._websocket.next_message()
            except ConnectionClosed:
                return b""
            if self._splitter is not None:
                return length_prefix(len(data)) + data
            if data:
                return data

    async def send_eof(self) -> None:
        await self._connection.aclose()

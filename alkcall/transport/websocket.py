"""Links over WebSocket, presented as the same stream of frames that a socket carries.

The base protocol sends one envelope in each message. Two ends that agree on the subprotocol
`alkcall.frames` send the framed byte stream itself, cut anywhere, which batches as TCP does.
"""

from __future__ import annotations

import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, Final

import trio
import trio_websocket
from trio_websocket import ConnectionClosed, WebSocketConnection, WebSocketRequest

from alkcall.transport.address import Address
from alkcall.transport.link import ByteStream, Layer
from alkcall.wire.framing import FrameReader, length_prefix
from alkcall.wire.limits import MAX_FRAME_SIZE, MIB, Limits

FRAMES_SUBPROTOCOL: Final = "alkcall.frames"
_PIECE_SIZE: Final = 256 * 1024
_READ_SIZE: Final = 120 * 1024


class WebSocket:
    """Owns trio-websocket's reader task, whose failures must end this link and nothing else."""

    def __init__(self, nursery: trio.Nursery, stream: ByteStream, limits: Limits) -> None:
        self._nursery = nursery
        self._limits = limits
        self._handshake = trio.CancelScope()
        self._failure = "the other end closed during the WebSocket handshake"
        # Some room above `frame_size`, where a message still costs only its own call.
        largest = min(max(2 * limits.frame_size, MIB), MAX_FRAME_SIZE)
        self._raw = _Metered(stream, 2 * largest + 16 * MIB)
        self._options: dict[str, Any] = {
            "max_message_size": largest,
            "receive_buffer_size": _READ_SIZE,
        }

    def start_soon(self, reader: Callable[[], Awaitable[None]]) -> None:
        """trio-websocket takes this object for its nursery."""
        self._nursery.start_soon(self._guard, reader)

    async def _guard(self, reader: Callable[[], Awaitable[None]]) -> None:
        try:
            await reader()
        except trio_websocket.ConnectionRejected as exc:
            self._failure = f"the WebSocket was refused with HTTP status {exc.status_code}"
        except Exception as exc:
            self._failure = f"the WebSocket failed ({type(exc).__name__})"
        finally:
            self._handshake.cancel()

    async def dial(self, address: Address) -> Layer:
        nursery: Any = self
        raw: Any = self._raw
        with self._handshake:
            connection = await trio_websocket.wrap_client_stream(
                nursery, raw, address.authority, address.path,
                subprotocols=[FRAMES_SUBPROTOCOL], **self._options,
            )  # fmt: skip
            return self._frames(connection)
        raise trio.BrokenResourceError(self._failure)

    async def request(self) -> WebSocketRequest:
        nursery: Any = self
        with self._handshake:
            return await trio_websocket.wrap_server_stream(nursery, self._raw, **self._options)
        raise trio.BrokenResourceError(self._failure)

    async def accept(self, request: WebSocketRequest, subprotocol: str | None) -> Layer:
        try:
            return self._frames(await request.accept(subprotocol=subprotocol))
        except ConnectionClosed:
            raise trio.BrokenResourceError(self._failure) from None

    async def reject(self, request: WebSocketRequest, status: int, json: bytes) -> None:
        with contextlib.suppress(ConnectionClosed):
            headers = [(b"content-type", b"application/json")]
            await request.reject(status, extra_headers=headers, body=json)

    def _frames(self, connection: WebSocketConnection) -> Layer:
        self._nursery.start_soon(self._ping, connection)
        return _Frames(self._raw, connection)

    async def _ping(self, connection: WebSocketConnection) -> None:
        """Each pong is a received byte, so the heartbeat works for a peer that sends no hello."""
        try:
            while True:
                await trio.sleep(self._limits.heartbeat)
                await connection.ping()
        except Exception:  # Closed, in one of wsproto's several ways. The reader reports it.
            return


class _Metered(Layer):
    """The library bounds a message by its payload alone, which empty fragments never add to."""

    def __init__(self, inner: ByteStream, most: int) -> None:
        super().__init__(inner)
        self._most = most
        self.since_message = 0

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        data = await self.inner.receive_some(max_bytes)
        self.since_message += len(data)
        if self.since_message > self._most:
            raise trio.BrokenResourceError("a WebSocket message never ended")
        return data


class _Frames(Layer):
    def __init__(self, raw: _Metered, connection: WebSocketConnection) -> None:
        super().__init__(raw)
        self._raw = raw
        self._connection = connection
        self._splitter = None if connection.subprotocol == FRAMES_SUBPROTOCOL else FrameReader()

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
        except Exception as exc:  # ConnectionClosed, or wsproto's own word for the same
            raise trio.BrokenResourceError("the WebSocket closed") from exc

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """Returns a whole message, whatever its size."""
        while True:
            try:
                message = await self._connection.get_message()
            except ConnectionClosed:
                return b""
            self._raw.since_message = 0
            data = message.encode() if isinstance(message, str) else bytes(message)
            if self._splitter is not None:
                return length_prefix(len(data)) + data
            if data:
                return data

    async def send_eof(self) -> None:
        await self._connection.aclose()

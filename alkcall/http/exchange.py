"""One request and its response, with the guarantees that Hypercorn does not give.

The app is cancelled when its client leaves. A send waits for a slow client, for `send_stall` at
most. A response that the app leaves unfinished is cut, so that no client takes it for whole.
"""

from __future__ import annotations

import contextlib
import socket
import struct
from typing import Any, Final

import h2.errors
import h2.exceptions
import trio
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from alkcall.flow.tasks import background
from alkcall.wire.limits import Limits

_DISCARD_TIME: Final = 2.0
_RESET_DELAY: Final = 0.1


class Exchange:
    def __init__(self, scope: Scope, receive: Receive, send: Send, limits: Limits) -> None:
        self._scope = scope
        self._receive = receive
        self._send = send
        self._limits = limits
        self._to_app, self._for_app = trio.open_memory_channel[Message](1)
        self._body_ended = trio.Event()
        self._started = self._finished = False
        self._left = trio.Event()
        self._app_scope = trio.CancelScope()
        self._h2 = _Http2Stream(send) if scope["http_version"] == "2" else None

    async def run(self, app: ASGIApp) -> None:
        async with background() as nursery:
            nursery.start_soon(self._listen)
            try:
                with self._app_scope:
                    await app(self._scope, self._receive_for_app, self._send_for_app)
            finally:
                if self._started and not self._finished and not self._left.is_set():
                    await self._cut()

    async def _listen(self) -> None:
        """Always reads: Hypercorn stops serving the whole connection if its queue fills."""
        while (message := await self._receive())["type"] != "http.disconnect":
            if not message.get("more_body"):
                self._body_ended.set()
            with contextlib.suppress(trio.BrokenResourceError):
                await self._to_app.send(message)
        self._left.set()
        if not self._finished:
            self._app_scope.cancel()

    async def _receive_for_app(self) -> Message:
        with contextlib.suppress(trio.ClosedResourceError):
            return await self._for_app.receive()
        await self._left.wait()
        return {"type": "http.disconnect"}

    async def _send_for_app(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            # An early refusal lets the body arrive first. Hypercorn's HTTP/2 fails otherwise.
            self._for_app.close()
            if not self._body_ended.is_set():
                with trio.move_on_after(_DISCARD_TIME):
                    await self._body_ended.wait()
            self._started = True
        elif self._h2 is not None:
            await self._send_over_http2(self._h2, message.get("body", b""))
            message = {**message, "body": b""}
            if message.get("more_body"):
                return
        self._finished = message["type"] == "http.response.body" and not message.get("more_body")
        await self._send(message)

    async def _send_over_http2(self, stream: _Http2Stream, body: bytes) -> None:
        for start in range(0, len(body), stream.PIECE):
            with trio.move_on_after(self._limits.send_stall) as stall:
                piece = body[start : start + stream.PIECE]
                await self._send({"type": "http.response.body", "body": piece, "more_body": True})
                await stream.drain()
            if stall.cancelled_caught:
                self._app_scope.cancel()
                await trio.lowlevel.checkpoint()

    async def _cut(self) -> None:
        if self._h2 is not None:
            await self._h2.reset()
        elif self._scope["http_version"] == "1.0":
            # Without chunks, a plain close would be the normal end. A reset is not.
            await trio.sleep(_RESET_DELAY)
            carrier = self._scope["state"]["client"].socket
            with contextlib.suppress(OSError):
                carrier.socket.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            carrier.close()


class _Http2Stream:
    """The two things that ASGI cannot ask of Hypercorn's HTTP/2, reached through its objects.

    Its own buffer stops pushing back once the client's window is shut, and it never resets a
    stream. The version of Hypercorn is bounded for this class's sake.
    """

    PIECE: Final = 64 * 1024

    def __init__(self, send: Any) -> None:
        self._id = send.__self__.stream_id
        self._protocol = send.__self__.send.__self__

    async def drain(self) -> None:
        buffer = self._protocol.stream_buffers.get(self._id)
        if buffer is not None and buffer.buffer:
            await buffer.drain()

    async def reset(self) -> None:
        protocol = self._protocol
        with contextlib.suppress(h2.exceptions.ProtocolError):
            protocol.connection.reset_stream(self._id, h2.errors.ErrorCodes.INTERNAL_ERROR)
        if protocol.stream_buffers.pop(self._id, None) is not None:
            protocol.priority.remove_stream(self._id)
        await protocol._flush()

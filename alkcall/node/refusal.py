"""Telling a connection that there is no room for it, in the protocol that it speaks."""

from __future__ import annotations

import contextlib
from typing import Final

import msgspec

from alkcall.loops.scheduler import LightScope
from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import STREAM_ERRORS, ByteStream
from alkcall.wire import codec, events
from alkcall.wire.errors import CallError
from alkcall.wire.framing import FrameReader, length_prefix
from alkcall.wire.limits import KIB, Limits

_REFUSAL_TIME: Final = 1.0
_LIMITS: Final = Limits()
_HTTP_HEAD: Final = (
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n"
    b"content-type: application/json\r\ncontent-length: %d\r\n\r\n"
)


async def refuse(stream: ByteStream, error: CallError, *, framed: bool) -> None:
    with LightScope(TRIO.now() + _REFUSAL_TIME), contextlib.suppress(*STREAM_ERRORS):
        if not framed:
            body = msgspec.json.encode(error.to_payload())
            await stream.send_all(_HTTP_HEAD % len(body) + body)
            await stream.send_eof()
        frames = FrameReader(KIB)
        while data := await stream.receive_some():
            for frame in frames.feed(bytes(data)) if framed else ():
                event = codec.decode(frame, _LIMITS)
                unread = isinstance(event, events.Unreadable) and event.type == events.REQUESTED
                if unread or isinstance(event, events.Requested):
                    body = codec.encode(events.ERROR, event.id, error.to_payload())
                    await stream.send_all(length_prefix(len(body)) + body)

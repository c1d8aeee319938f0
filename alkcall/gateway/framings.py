"""Encodes a stream's items as the bytes of a response body: SSE, NDJSON or raw chunks."""

from __future__ import annotations

import string
from typing import Any, Final
from urllib.parse import quote

import msgspec
from msgspec import Raw

from alkcall.operation.schemas import read_output
from alkcall.wire import codec, events
from alkcall.wire.errors import CONNECTION_CLOSED, OVERLOADED, SHUTTING_DOWN, CallError
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed, as_json

# Event ids that no cursor has. An `EventSource` reconnects after every end, sending its last id,
# and these keep that from running a subscription a second time.
ID_RUNNING: Final = "%running"
ID_ENDED: Final = "%ended"
_CR, _LF = b"\r\n"  # Searching bytes for an int is far faster than for a one-byte string.
_TRANSIENT_REASONS: Final = (CONNECTION_CLOSED, SHUTTING_DOWN, OVERLOADED)
_SAFE_IN_ID: Final = string.punctuation.replace("%", "")


def one_line(json: Any) -> bytes:
    """Removes line breaks from JSON text. That is safe, as they can only be between tokens."""
    text = bytes(json)
    return text.translate(None, b"\r\n") if _LF in text or _CR in text else text


def sse_event(name: str, data: Any) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), one_line(msgspec.json.encode(data)))


class Framing:
    """A format for the body of a streamed response. Each method returns the bytes to send."""

    media_type: str
    opening = b""
    keep_alive = b""
    # If the body has no way to state an error, the status waits for the first item.
    status_tells_refusal = False
    has_enough = False  # Once true, the stream is stopped, and ends as if it had completed.
    keeps_chunks_apart = False  # Each item is one chunk of the body.

    def item(self, output: Packed, cursor: str | None) -> bytes:
        """Encodes one item. It may raise `CallError` to end the stream."""
        raise NotImplementedError

    def notice(self, notice: Notice) -> bytes:
        return b""

    def ending(self, error: CallError | None) -> bytes | None:
        """Encodes the end of the stream. None cuts the body short, so the client sees a failure."""
        raise NotImplementedError


class Sse(Framing):
    """Server-sent events. With `all_events`, a stream that completes ends with a `done` event."""

    media_type = "text/event-stream"
    keep_alive = b": keep-alive\n\n"

    def __init__(self, *, all_events: bool = False) -> None:
        self._all_events = all_events

    def item(self, output: Packed, cursor: str | None) -> bytes:
        line = b"data: " + (output if type(output) is Raw else as_json(output))
        if _CR in line or _LF in line:
            line = one_line(line)
        if cursor is None:
            return line + b"\n\n"
        if not (cursor.isalnum() and cursor.isascii()):
            cursor = quote(cursor, _SAFE_IN_ID)
        return b"id: %b\n%b\n\n" % (cursor.encode(), line)

    def notice(self, notice: Notice) -> bytes:
        return sse_event(notice.kind, notice)

    def ending(self, error: CallError | None) -> bytes:
        if error is not None:
            return sse_event("error", error.to_payload())
        return sse_event("done", {}) if self._all_events else b""


SSE: Final = Sse()
SSE_WITH_END: Final = Sse(all_events=True)


class EventSourceSse(Sse):
    """Server-sent events for a browser's `EventSource`, which reconnects whenever a stream ends.

    The last event has the id `ID_ENDED`, unless the stream can be resumed after a transient error.
    """

    def __init__(self, *, resumable: bool) -> None:
        super().__init__(all_events=True)
        self._resumable = resumable
        self.opening = self.keep_alive if resumable else b"id: %b\n\n" % ID_RUNNING.encode()

    def can_resume_after(self, error: CallError) -> bool:
        return self._resumable and error.reason in _TRANSIENT_REASONS

    def ending(self, error: CallError | None) -> bytes:
        mark = b"" if error and self.can_resume_after(error) else b"id: %b\n" % ID_ENDED.encode()
        return mark + super().ending(error)


class Ndjson(Framing):
    """The call protocol's own events, one on each line."""

    media_type = "application/x-ndjson"
    keep_alive = codec.encode(events.ALIVE, "", {}) + b"\n"

    def __init__(self, request_id: str) -> None:
        self._id = request_id

    def item(self, output: Packed, cursor: str | None) -> bytes:
        payload = {} if cursor is None else {"cursor": cursor}
        event = codec.encode_with(events.RESPONDED, self._id, payload, "output", output, False)
        return one_line(event) + b"\n"

    def notice(self, notice: Notice) -> bytes:
        return codec.encode(events.NOTICE, self._id, notice) + b"\n"

    def ending(self, error: CallError | None) -> bytes:
        if error is None:
            return codec.encode(events.COMPLETED, self._id, {}) + b"\n"
        return codec.encode(events.ERROR, self._id, error.to_payload()) + b"\n"


def raw_bytes(output: Any) -> bytes:
    """Encodes an output: bytes as they are, a string as UTF-8, and the rest as a line of JSON."""
    value = read_output(output)
    if isinstance(value, bytes):
        return value
    return value.encode() if isinstance(value, str) else one_line(as_json(output)) + b"\n"


class RawChunks(Framing):
    """The items' bytes with nothing between them. A failure cuts the body short."""

    media_type = "application/octet-stream"
    status_tells_refusal = True

    def item(self, output: Packed, cursor: str | None) -> bytes:
        return raw_bytes(output)

    def ending(self, error: CallError | None) -> bytes | None:
        return b"" if error is None else None

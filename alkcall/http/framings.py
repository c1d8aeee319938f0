"""A stream's items as the bytes of a response body: SSE, NDJSON or raw chunks."""

from __future__ import annotations

import string
from typing import Any, Final
from urllib.parse import quote, unquote

import msgspec

from alkcall.wire import codec, events
from alkcall.wire.errors import CONNECTION_CLOSED, OVERLOADED, SHUTTING_DOWN, CallError
from alkcall.wire.events import Notice, Response
from alkcall.wire.values import as_json, unpack

# Event ids that no cursor has. An `EventSource` reconnects after every end, sending its last id,
# and these keep that from running a subscription a second time.
ID_RUNNING: Final = "%running"
ID_ENDED: Final = "%ended"
_SAFE_IN_ID: Final = string.punctuation.replace("%", "")


def cursor_of(event_id: str) -> str:
    return unquote(event_id)


def one_line(json: Any) -> bytes:
    """JSON text without line breaks. A peer's may have them, but only between its tokens."""
    text = bytes(json)
    return text.translate(None, b"\r\n") if b"\n" in text or b"\r" in text else text


def sse_event(name: str, data: Any) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), one_line(msgspec.json.encode(data)))


class Framing:
    media_type: str
    opening = b""
    keep_alive = b""
    # If the body has no way to state an error, the status waits for the first item.
    status_tells_refusal = False

    def chunks(self, batch: list[Any]) -> list[bytes]:
        """Each is one chunk of the body."""
        return [self.items(batch)]

    def items(self, batch: list[Any]) -> bytes:
        raise NotImplementedError

    def ending(self, error: CallError | None) -> bytes | None:
        """None cuts the body."""
        raise NotImplementedError


class Sse(Framing):
    media_type = "text/event-stream"
    keep_alive = b": keep-alive\n\n"

    def __init__(self, *, all_events: bool = False) -> None:
        self._all_events = all_events

    def items(self, batch: list[Any]) -> bytes:
        plain = [
            as_json(item.output) for item in batch if type(item) is Response and item.cursor is None
        ]
        if len(plain) == len(batch):
            # JSON holds no NUL, so that can stand for the boundaries while line breaks go.
            return b"data: %b\n\n" % one_line(b"\0".join(plain)).replace(b"\0", b"\n\ndata: ")
        return b"".join(map(self._item, batch))

    def _item(self, item: Response[Any] | Notice) -> bytes:
        if isinstance(item, Notice):
            return sse_event(item.kind, item)
        data = b"data: %b\n\n" % one_line(as_json(item.output))
        if item.cursor is None:
            return data
        return b"id: %b\n%b" % (quote(item.cursor, _SAFE_IN_ID).encode(), data)

    def ending(self, error: CallError | None) -> bytes:
        if error is not None:
            return sse_event("error", error.to_payload())
        return sse_event("done", {}) if self._all_events else b""


class EventSourceSse(Sse):
    def __init__(self, *, resumable: bool) -> None:
        super().__init__(all_events=True)
        self._resumable = resumable
        self.opening = self.keep_alive if resumable else b"id: %b\n\n" % ID_RUNNING.encode()

    def ending(self, error: CallError | None) -> bytes:
        passing = error is not None and error.reason in (
            CONNECTION_CLOSED,
            SHUTTING_DOWN,
            OVERLOADED,
        )
        mark = b"" if passing and self._resumable else b"id: %b\n" % ID_ENDED.encode()
        return mark + super().ending(error)


class Ndjson(Framing):
    """The protocol's own events, one a line."""

    media_type = "application/x-ndjson"
    keep_alive = codec.encode(events.ALIVE, "", {}) + b"\n"

    def __init__(self, request_id: str) -> None:
        self._id = request_id

    def items(self, batch: list[Any]) -> bytes:
        return b"".join(one_line(codec.encode_item(self._id, item)) + b"\n" for item in batch)

    def ending(self, error: CallError | None) -> bytes:
        if error is None:
            return codec.encode(events.COMPLETED, self._id, {}) + b"\n"
        return codec.encode(events.ERROR, self._id, error.to_payload()) + b"\n"


def raw_bytes(output: Any) -> bytes:
    """Bytes as they are, a string as UTF-8, and anything else as a line of JSON."""
    value = unpack(output)
    if isinstance(value, bytes):
        return value
    return value.encode() if isinstance(value, str) else one_line(as_json(output)) + b"\n"


class RawChunks(Framing):
    media_type = "application/octet-stream"
    status_tells_refusal = True

    def items(self, batch: list[Any]) -> bytes:
        return b"".join(raw_bytes(item.output) for item in batch)

    def ending(self, error: CallError | None) -> bytes | None:
        return b"" if error is None else None

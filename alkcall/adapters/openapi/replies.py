"""A service's successful reply as an output, or as the items of a stream."""

from __future__ import annotations

from typing import Any, Final

import msgspec
import trio

from alkcall.adapters.openapi.endpoints import NDJSON, SSE, bare_type, is_json
from alkcall.adapters.openapi.events import Event, EventParser, Lines, TooLong
from alkcall.adapters.openapi.requests import is_text
from alkcall.adapters.openapi.upstream import Reply, Upstream
from alkcall.wire.errors import INTERNAL, TIMEOUT, CallError, too_large
from alkcall.wire.limits import MIB

SSE_ERROR: Final = "SSE_ERROR"
BODY_SIZE: Final = 32 * MIB
EVENT_SIZE: Final = 16 * MIB


async def output_of(reply: Reply, upstream: Upstream) -> Any:
    media_type = reply.headers.get("content-type", "")
    body, whole = await reply.read(BODY_SIZE)
    if not whole:
        raise too_large(f"the answer of {upstream.label}", "answer_size", BODY_SIZE)
    if not body:
        return None
    if is_json(media_type):
        try:
            return upstream.without_secrets(msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf")))
        except (ValueError, RecursionError):
            raise CallError(INTERNAL, f"the JSON from {upstream.label} cannot be read") from None
    try:
        return (
            upstream.without_secrets(body.decode(reply.charset or "utf-8"))
            if is_text(media_type)
            else body
        )
    except (ValueError, LookupError):
        return body


def _json_or_text(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except (ValueError, RecursionError):
        return text


class Items:
    """An async iterator. It is no generator, so that leaving it leaves nothing to close."""

    def __init__(
        self, reply: Reply, upstream: Upstream, *, event_names: bool, idle_timeout: float
    ) -> None:
        self._reply = reply
        self._upstream = upstream
        self._event_names = event_names
        self._idle_timeout = idle_timeout
        self._kind = bare_type(reply.headers.get("content-type", ""))
        self._lines = Lines(EVENT_SIZE)
        self._events = EventParser(EVENT_SIZE)
        self._ready: list[bytes] = []  # Reversed
        self._ended = False

    def __aiter__(self) -> Items:
        return self

    async def __anext__(self) -> Any:
        try:
            while self._ready or not self._ended:
                if self._kind != SSE and self._kind not in NDJSON:
                    return await self._whole_answer()
                if not self._ready:
                    await self._read_lines()
                    continue
                line = self._ready.pop()
                if self._kind != SSE:
                    if line.strip():
                        return self._upstream.without_secrets(
                            _json_or_text(line.decode(errors="replace"))
                        )
                elif event := self._events.line(line):
                    return self._upstream.without_secrets(self._item(event))
        except TooLong:
            what = f"an event from {self._upstream.label}"
            raise too_large(what, "event_size", EVENT_SIZE) from None
        raise StopAsyncIteration

    async def _whole_answer(self) -> Any:
        """The service chose not to stream, so its one answer is the one item."""
        self._ended = True
        with trio.move_on_after(self._idle_timeout):
            output = await output_of(self._reply, self._upstream)
            if output is None:
                raise StopAsyncIteration
            return output
        raise self._silent()

    async def _read_lines(self) -> None:
        with trio.move_on_after(self._idle_timeout):
            while not self._ready:
                chunk = await self._reply.receive()
                if not chunk:
                    return self._at_end()
                self._ready = self._lines.feed(chunk)[::-1]
            return
        raise self._silent()

    def _silent(self) -> CallError:
        message = f"{self._upstream.label} sent no line for {self._idle_timeout:g} s (idle_timeout)"
        return CallError(TIMEOUT, message, retryable=True)

    def _at_end(self) -> None:
        """A body that ends with its connection has no other sign of a cut than half an item."""
        self._ended = True
        rest = bytes(self._lines.unfinished)
        if self._kind == SSE:
            if rest:
                self._events.line(rest)
            partial = self._events.in_event or rest[:1] not in b":"
            last = self._events.line(b"")
            if partial and not (last and last.data == "[DONE]"):
                raise self._upstream.cut()
        elif rest.strip():
            if not isinstance(_json_or_text(rest.decode(errors="replace")), dict | list):
                raise self._upstream.cut()
            self._ready = [rest]

    def _item(self, event: Event) -> Any:
        if event.name == "error":
            message = f"{self._upstream.label} reported an error in its stream"
            raise CallError(
                SSE_ERROR, message, details={"data": self._upstream.details(event.data.encode())}
            )
        if event.data == "[DONE]":
            self._ready, self._ended = [], True
            raise StopAsyncIteration
        data = _json_or_text(event.data)
        return {"event": event.name, "data": data, "id": event.id} if self._event_names else data

"""Turns a service's successful reply into an output, or into the items of a stream."""

from __future__ import annotations

import codecs
from contextlib import suppress
from typing import Any, Final, Literal, TypeAlias

import msgspec
import trio

from alkcall.adapters.openapi.endpoints import NDJSON, SSE, bare_type, is_json, is_text
from alkcall.adapters.openapi.foreign_json import read_json
from alkcall.adapters.openapi.upstream import Reply, Upstream
from alkcall.http.sse import Event, EventParser, Lines, TooLong
from alkcall.wire.errors import CONNECTION_CLOSED, INTERNAL, TIMEOUT, CallError, internal, too_large
from alkcall.wire.limits import MIB

SSE_ERROR: Final = "SSE_ERROR"
BODY_SIZE: Final = 32 * MIB
EVENT_SIZE: Final = 16 * MIB
_MOST_EVENT_NAMES: Final = 64

# How an event's data is read. With `either`, the first event of each name decides for the rest.
EventData: TypeAlias = Literal["text", "json", "either"]


async def output_of(reply: Reply, upstream: Upstream) -> Any:
    media_type = reply.headers.get("content-type", "")
    body, whole = await reply.read(BODY_SIZE)
    if not whole:
        raise too_large(f"the answer of {upstream.label}", "answer_size", BODY_SIZE)
    if not body:
        return None
    if is_json(media_type):
        try:
            text = body.removeprefix(codecs.BOM_UTF8)
            is_utf8 = (reply.charset or "utf-8").lower() in ("utf-8", "utf8")
            return upstream.without_secrets(read_json(text if is_utf8 else _decoded(text, reply)))
        except ValueError:
            raise CallError(INTERNAL, f"the JSON from {upstream.label} cannot be read") from None
    if is_text(media_type):
        with suppress(ValueError, LookupError):
            return upstream.without_secrets(body.decode(reply.charset or "utf-8"))
    return body


def _decoded(body: bytes, reply: Reply) -> str:
    """Decodes JSON text as UTF-8 if it can, and only otherwise by the reply's charset."""
    for encoding in ("utf-8", reply.charset or "utf-8"):
        with suppress(ValueError, LookupError):
            if "\0" not in (text := body.decode(encoding)):
                return text
    return body.decode(errors="replace")


def _text_decoder(reply: Reply) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding := reply.charset or "utf-8")
    except (LookupError, ValueError):  # The charset is unknown, or is not a text encoding.
        encoding = "utf-8"
    return codecs.getincrementaldecoder(encoding)("replace")


def _json_or_text(text: str) -> Any:
    try:
        # Only what may be an object, a list or a string is read leniently: NaN is also a word.
        return read_json(text) if text.lstrip()[:1] in '{["' else msgspec.json.decode(text)
    except (ValueError, RecursionError):
        return text


class Items:
    """Iterates over the items of a reply: SSE events, lines of JSON, or plain chunks.

    It is not a generator, so a reader that leaves early has nothing to close.
    """

    def __init__(
        self,
        reply: Reply,
        upstream: Upstream,
        *,
        event_names: bool,
        idle_timeout: float,
        event_data: EventData,
        always_streams: bool,
    ) -> None:
        self._reply = reply
        self._upstream = upstream
        self._event_names = event_names
        self._idle_timeout = idle_timeout
        self._event_data = event_data
        self._is_text: dict[str, bool] = {}  # By the event's name
        self._kind = kind = bare_type(reply.headers.get("content-type", ""))
        self._has_lines = kind == SSE or kind in NDJSON or (always_streams and is_json(kind))
        self._always_streams = always_streams
        self._lines = Lines(EVENT_SIZE)
        self._events = EventParser(EVENT_SIZE)
        self._value = bytearray()  # JSON that is spread over lines
        self._decoder = _text_decoder(reply) if is_text(kind) else None
        self._ready: list[bytes] = []  # Lines not yet parsed, in reverse order
        self._ended = False

    def __aiter__(self) -> Items:
        return self

    async def __anext__(self) -> Any:
        try:
            while self._ready or not self._ended:
                if not self._has_lines:
                    return await (self._chunk() if self._always_streams else self._whole_answer())
                if not self._ready:
                    await self._read_lines()
                    continue
                line = self._ready.pop()
                if self._kind == SSE:
                    if event := self._events.line(line):
                        return self._upstream.without_secrets(self._item(event))
                elif self._kind in NDJSON:
                    if line.strip() == b"[DONE]":
                        break
                    if line.strip():
                        item = _json_or_text(line.decode(errors="replace"))
                        return self._upstream.without_secrets(item)
                elif values := self._values(line):
                    return self._upstream.without_secrets(values[0])
        except TooLong:
            what = f"an event from {self._upstream.label}"
            raise too_large(what, "event_size", EVENT_SIZE) from None
        if self._value.strip():
            message = f"the JSON from {self._upstream.label} was cut, or has not one value a line"
            raise internal(CONNECTION_CLOSED, message)
        if self._events.has_only_strays:
            message = f'{self._upstream.label} sent no event; its lines must begin with "data: "'
            raise CallError(INTERNAL, message)
        raise StopAsyncIteration

    def _values(self, line: bytes) -> list[Any]:
        """Adds a line, and returns a list of the JSON value that it completes, if any.

        An indented line completes no value that began on an earlier line.
        """
        self._value += line + b"\n"
        if len(self._value) > EVENT_SIZE:
            raise TooLong
        if line[:1] not in b" \t" or self._value.strip() == line.strip():
            with suppress(ValueError):
                value, self._value = read_json(bytes(self._value)), bytearray()
                return [value]
        return []

    async def _chunk(self) -> Any:
        """Returns the next bytes or text of a stream that has no framing of its own."""
        with trio.move_on_after(self._idle_timeout):
            while True:
                data = await self._reply.receive()
                self._ended = not data
                if item := self._decoder.decode(data, self._ended) if self._decoder else data:
                    return self._upstream.without_secrets(item)
                if self._ended:
                    raise StopAsyncIteration
        raise self._silent()

    async def _whole_answer(self) -> Any:
        """Returns the whole answer as the only item, when the service chose not to stream."""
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
        """Handles the end of the body, and raises if that came in the middle of an item.

        When a body ends by closing its connection, half an item is the only sign of a cut.
        """
        self._ended = True
        rest = bytes(self._lines.unfinished)
        if self._kind == SSE:
            if rest:
                self._events.line(rest)
            partial = self._events.in_event or rest[:1] not in b":"
            last = self._events.line(b"")
            if partial and not (last and last.data == "[DONE]"):
                raise self._upstream.cut()
        elif self._kind not in NDJSON:
            self._ready = [rest]
        elif rest.strip():
            if not isinstance(_json_or_text(rest.decode(errors="replace")), dict | list):
                raise self._upstream.cut()
            self._ready = [rest]

    def _item(self, event: Event) -> Any:
        if event.name == "error":
            message = f"{self._upstream.label} reported an error in its stream"
            details = {"data": self._upstream.details(event.data.encode())}
            raise CallError(SSE_ERROR, message, details=details)
        if event.data == "[DONE]":
            self._ready, self._ended = [], True
            raise StopAsyncIteration
        is_text = self._is_text.get(event.name, self._event_data == "text")
        data = event.data if is_text else _json_or_text(event.data)
        if self._event_data == "either" and event.name not in self._is_text:
            # FastAPI, for one, says "string" of every stream, whatever its events hold.
            is_text = data == event.data or event.data[0] not in '{["'
            data = event.data if is_text else data
            if len(self._is_text) < _MOST_EVENT_NAMES:
                self._is_text[event.name] = is_text
        return {"event": event.name, "data": data, "id": event.id} if self._event_names else data

"""Serves a model as a single subscription, so that all its routes share its slots.

The input is a request of OpenAI's API. The items are the chunks of the answer, or the whole answer
as one item. `resume_from` is the text that has been delivered.
"""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any, Final

import httpx
import msgspec
import trio
from msgspec import Raw

from alkcall.adapters.models import continuing
from alkcall.adapters.models.settings import ModelServer
from alkcall.adapters.openapi.adapter import parse_base_url
from alkcall.adapters.openapi.foreign_json import read_json
from alkcall.adapters.openapi.upstream import Reply, Upstream
from alkcall.dispatch.context import OperationContext
from alkcall.http.sse import EventParser, Lines, TooLong
from alkcall.operation import model_names
from alkcall.operation.access import AccessControl
from alkcall.operation.model_names import CHAT, COMPLETIONS, EMBEDDINGS, ROUTE_MEMBER
from alkcall.operation.schemas import invalid_input, read_output
from alkcall.operation.spec import OperationSpec, OperationType, Visibility
from alkcall.wire import errors
from alkcall.wire.errors import CallError
from alkcall.wire.limits import MAX_FRAME_SIZE, MIB
from alkcall.wire.values import Packed, as_json

_ROUTES: Final = {"messages": CHAT, "prompt": COMPLETIONS, "input": EMBEDDINGS}
_LONGEST_EVENT: Final = 16 * MIB


class _ErrorEnvelope(msgspec.Struct):
    """A chunk's `error` member alone. Decoding to this checks the JSON, and builds little."""

    error: Any = None


_SURROGATE: Final = re.compile(rb"\\u[dD][89a-fA-F]")
_read_envelope: Final = msgspec.json.Decoder(_ErrorEnvelope).decode


class ModelUpstream(Upstream):
    """The HTTP client of one model server."""

    def __init__(self, settings: ModelServer) -> None:
        secrets = [settings.secret] if settings.secret else []
        super().__init__("the model's server", parse_base_url(settings.base_url), secrets)
        self.headers = {"authorization": f"Bearer {settings.secret}"} if secrets else {}
        self.failed = trio.lowlevel.ParkingLot()  # Wakes `follow_server` when a connection is lost

    def url(self, route: str) -> httpx.URL:
        return self.base.copy_with(path=f"{self.base.path.rstrip('/') or '/v1'}/{route}")


def check_request(packed: Packed) -> tuple[str, dict[str, Any]]:
    """Splits an input into its route and its body. The server checks the rest."""
    try:
        body = msgspec.json.decode(as_json(packed), type=dict[str, Any])
    except ValueError as exc:
        raise invalid_input(f"the input must be a request of OpenAI's API: {exc}") from None
    route = body.pop(ROUTE_MEMBER, None) or next((_ROUTES[k] for k in _ROUTES if k in body), "")
    if route not in _ROUTES.values():
        raise invalid_input("the input needs messages, a prompt, or an input to embed")
    if route != EMBEDDINGS:
        body.setdefault("stream", True)
    return route, body


class Model:
    """One model at one server: its spec, and the requests that get its answers."""

    def __init__(
        self, id_: str, upstream: ModelUpstream, settings: ModelServer, slots: int
    ) -> None:
        self.id = id_
        self.secret = settings.secret
        self.upstream = upstream
        self._settings = settings
        members = {
            "messages": {"type": "array", "items": _MESSAGE, "description": "For a chat"},
            "prompt": {"description": "For a completion"},
            "input": {"description": "For embeddings"},
            "max_tokens": {"type": "integer"},
            "temperature": {"type": "number"},
            "stream": {"type": "boolean", "default": True},
            "model": {"type": "string", "default": id_},
            ROUTE_MEMBER: {"enum": [*_ROUTES.values()]},
        }
        self.spec = OperationSpec(
            model_names.name_of(id_),
            OperationType.SUBSCRIPTION,
            {"type": "object", "properties": members, "additionalProperties": True},
            {"type": "object"},
            description="A model. It takes a request of OpenAI's API, and yields its chunks.",
            visibility=Visibility.EXTERNAL if settings.export else Visibility.INTERNAL,
            access_control=AccessControl(settings.scopes),
            resumable=settings.continues,
            concurrency=slots,
            queue=settings.queue,
        )

    def answer(self, input: tuple[str, dict[str, Any]], ctx: OperationContext) -> Any:
        route, body = input[0], input[1] | {"model": self.id}
        if ctx.resume_from is None:
            return self._items(route, body, ctx)
        if obstacle := continuing.obstacle(route, body) or (not body.get("stream") and "stream"):
            raise invalid_input(f"this answer cannot be continued, because of its {obstacle}")
        return self._continuation(route, body, ctx.resume_from, ctx)

    async def _continuation(
        self, route: str, body: dict[str, Any], text: str, ctx: OperationContext
    ) -> AsyncGenerator[Any]:
        """Yields the rest of an answer that began with `text`.

        Only the server can count tokens, so it is first asked for the prompt's length without and
        with `text`. That costs little, since it has to read the same prompt anyway.
        """
        longer = continuing.continued(route, body, text)
        prompt, answer = await self._count(route, body, ctx)
        delivered = max(0, (await self._count(route, longer, ctx))[0] - prompt)
        if (rest := continuing.less(longer, delivered)) is None:
            for chunk in _last_chunks(route, body, answer, prompt, delivered):
                yield chunk
            return
        async with aclosing(self._items(route, rest, ctx)) as items:
            async for item in items:
                chunk = read_output(item)
                if isinstance(chunk.get("usage"), dict):
                    chunk["usage"] = continuing.whole_usage(chunk["usage"], prompt, delivered)
                if not _says_nothing(chunk):
                    yield chunk

    async def _count(
        self, route: str, body: dict[str, Any], ctx: OperationContext
    ) -> tuple[int, dict[str, Any]]:
        items = self._items(route, continuing.for_counting(body), ctx)
        (answer,) = [read_output(item) async for item in items]
        try:
            return int(answer["usage"]["prompt_tokens"]), answer
        except (KeyError, TypeError, ValueError):
            message = f"{self.upstream.label} tells no usage, so it cannot continue an answer"
            raise CallError(errors.INTERNAL, message) from None

    async def _items(
        self, route: str, body: dict[str, Any], ctx: OperationContext
    ) -> AsyncGenerator[Raw]:
        upstream, timeout = self.upstream, self._settings.idle_timeout
        headers = {**upstream.headers, **ctx.trace_context(), "content-type": "application/json"}
        content = msgspec.json.encode(body)
        request = httpx.Request("POST", upstream.url(route), headers=headers, content=content)
        request.extensions["timeout"] = {"read": timeout}
        try:
            async with upstream.exchange(request, trio.current_time() + timeout) as reply:
                if "text/event-stream" not in reply.headers.get("content-type", ""):
                    yield await self._whole(reply)
                    return
                chunks = _Chunks(self)
                while not chunks.done:
                    for chunk in chunks.feed(await reply.receive()):
                        yield chunk
                    chunks.raise_failure()
        except CallError as error:
            if error.reason == errors.CONNECTION_CLOSED:
                upstream.failed.unpark_all()
            elif error.code in ("HTTP_429", "HTTP_503"):  # Another replica may take it.
                raise errors.turned_away(
                    errors.OVERLOADED, error.message, **error.details
                ) from None
            raise

    async def _whole(self, reply: Reply) -> Raw:
        with trio.move_on_after(self._settings.idle_timeout):
            text, is_whole = await reply.read(MAX_FRAME_SIZE)
            if not is_whole:
                raise errors.too_large("the answer", "frame_size", MAX_FRAME_SIZE)
            return self.checked(text)
        raise CallError(errors.TIMEOUT, f"{self.upstream.label} has stopped answering")

    def checked(self, text: bytes) -> Raw:
        """Returns a chunk as valid JSON, or raises the error that the server reported in it."""
        upstream = self.upstream
        text = text if text.isascii() else text.decode(errors="replace").encode()
        try:
            if _SURROGATE.search(text):
                text = msgspec.json.encode(read_json(text))
            error = _read_envelope(text).error
        except (ValueError, RecursionError):
            raise CallError(errors.INTERNAL, f"{upstream.label} sent no JSON object") from None
        if error is None:
            return Raw(text)
        code = error.get("code") if isinstance(error, dict) else None
        status = code if type(code) is int and 400 <= code <= 599 else 500
        details = {"status": status, "body": upstream.details(text)}
        raise CallError(f"HTTP_{status}", f"{upstream.label} reported an error", details=details)


class _Chunks:
    """Parses a server's event stream into the chunks of an answer.

    A first chunk with no content is held back until the next one. So until there is a token, a
    failure can still become an HTTP status, and the request can go to another server.
    """

    def __init__(self, model: Model) -> None:
        self.done = False
        self._model = model
        self._lines, self._events = Lines(_LONGEST_EVENT), EventParser(_LONGEST_EVENT)
        self._kept: list[Raw] | None = []  # None once a chunk has been passed on
        self._recent: list[Raw] = []
        self._failure: CallError | None = None

    def feed(self, data: bytes) -> list[Raw]:
        ready: list[Raw] = []
        try:
            for line in self._lines.feed(data):
                if line.startswith(b"error:"):  # As older llama.cpp reports one
                    self._model.checked(b'{"error":%b}' % line[6:])
                if (event := self._events.line(line)) is None or self.done:
                    continue
                self.done = event.data == "[DONE]"
                if not self.done:
                    ready.append(self._model.checked(event.data.encode()))
        except TooLong:
            self._failure = errors.too_large("a chunk", "event_size", _LONGEST_EVENT)
        except CallError as error:
            self._failure = errors.copy_of(error)
        self._recent = [*self._recent[-1:], *ready[-2:]] if ready else self._recent
        if not data:  # Not every server says [DONE], but each says why an answer ended.
            self.done = any(_is_finished(read_output(chunk)) for chunk in self._recent)
            self._failure = None if self.done else self._model.upstream.cut()
        if self._kept is not None:
            ready = self._kept + ready
            is_start = len(ready) <= 1 and not self.done
            if is_start and all(_says_nothing(read_output(chunk)) for chunk in ready):
                self._kept = ready
                return []
            self._kept = None
        return ready

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise errors.copy_of(self._failure)


_MESSAGE: Final = {
    "type": "object",
    "properties": {"role": {"type": "string", "default": "user"}, "content": {"type": "string"}},
}


def _choices(chunk: dict[str, Any]) -> list[dict[str, Any]]:
    choices = chunk.get("choices")
    return [c for c in choices if isinstance(c, dict)] if isinstance(choices, list) else []


def _is_finished(chunk: dict[str, Any]) -> bool:
    return any(choice.get("finish_reason") for choice in _choices(chunk))


def _says_nothing(chunk: dict[str, Any]) -> bool:
    """Whether a chunk has no content, other than perhaps the speaker's role."""
    deltas = [choice.get("delta") for choice in _choices(chunk)]
    return (
        bool(deltas)
        and not (chunk.get("usage") or _is_finished(chunk))
        and all(isinstance(d, dict) and not any(d[k] for k in d if k != "role") for d in deltas)
    )


def _last_chunks(
    route: str, body: dict[str, Any], answer: dict[str, Any], prompt: int, delivered: int
) -> list[dict[str, Any]]:
    """Returns the closing chunks of an answer that was cut off just as it reached its limit."""
    kind = "chat.completion.chunk" if route == CHAT else "text_completion"
    empty: dict[str, Any] = {"delta": {}} if route == CHAT else {"text": ""}
    head = {key: answer.get(key) for key in ("id", "created", "model")} | {"object": kind}
    chunks = [head | {"choices": [{"index": 0, **empty, "finish_reason": "length"}]}]
    options = body.get("stream_options")
    if isinstance(options, dict) and options.get("include_usage"):
        usage = continuing.whole_usage({}, prompt, delivered)
        chunks.append(head | {"choices": [], "usage": usage})
    return chunks

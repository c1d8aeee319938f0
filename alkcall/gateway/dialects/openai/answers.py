"""Frames a model's answer for an OpenAI client, and keeps track of what has been delivered."""

from __future__ import annotations

import os
import time
from typing import Any, Final

import msgspec
from msgspec import Raw

from alkcall.adapters.models.continuing import obstacle
from alkcall.calling.failover import Hop
from alkcall.dispatch.meter import Meter
from alkcall.gateway.dialects.openai.failures import error_body
from alkcall.gateway.framings import Sse
from alkcall.operation.model_names import CHAT, EMBEDDINGS, ROUTE_MEMBER
from alkcall.operation.schemas import read_output
from alkcall.wire import errors
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed, as_json, pack

_DONE: Final = b"data: [DONE]\n\n"
_LONGEST_TEXT: Final = 8 * 1024 * 1024


class _Choice(msgspec.Struct, gc=False):
    delta: dict[str, Any] | None = None
    text: str | None = None
    finish_reason: str | None = None


class _Usage(msgspec.Struct, gc=False):
    completion_tokens: int | None = None


class _Chunk(msgspec.Struct, gc=False):
    id: Any = None
    created: Any = None
    choices: list[_Choice] | None = None
    usage: _Usage | None = None


_read_chunk: Final = msgspec.json.Decoder(_Chunk).decode


def _event(value: Any) -> bytes:
    return b"data: %b\n\n" % msgspec.json.encode(value)


class Answer(Sse):
    """The framing of one answer of a model. It also counts and times the tokens, for metrics."""

    status_tells_refusal = True

    def __init__(self, model: str, body: dict[str, Any], meter: Meter | None) -> None:
        options = body.get("stream_options")
        self.model = model
        self.tokens = 0
        self.wants_usage = isinstance(options, dict) and bool(options.get("include_usage"))
        self._meter = meter
        self._began = time.monotonic()
        self._first: float | None = None

    def token_came(self) -> None:
        self.tokens += 1
        if self._first is None:
            self._first = time.monotonic()
            if self._meter is not None:
                self._meter.first_token_times[self.model].add(self._first - self._began)

    def measure(self) -> None:
        if self._meter is not None:
            seconds = 0.0 if self._first is None else time.monotonic() - self._first
            self._meter.answered(self.model, self.tokens, seconds)

    def whole(self, items: list[Packed]) -> bytes:
        """Returns the response body for a request that does not stream."""
        raise NotImplementedError

    def notice(self, notice: Notice) -> bytes:
        return b""

    def ending(self, error: CallError | None) -> bytes:
        return _DONE if error is None else _event(error_body(error))


class ServersAnswer(Answer):
    """An answer from a model server, whose chunks are already in OpenAI's format.

    The chunks pass through unchanged, except that after a failover they get the first chunk's `id`
    and `created`. This is also the call's `Resumption`, whose cursor is the text delivered so far.
    """

    def __init__(self, model: str, route: str, body: dict[str, Any], meter: Meter | None) -> None:
        super().__init__(model, body, meter)
        self.input = body | {ROUTE_MEMBER: route}
        if route != EMBEDDINGS:
            self.input["stream"] = bool(body.get("stream"))
        self.chunks = 0
        self.text: str | None = ""  # None once more than text has been delivered
        self.is_finished = self.has_usage = self.is_continued = False
        self._identity: dict[str, Any] = {}

    def is_whole(self) -> bool:
        """Whether nothing more is due. An answer that is not streamed is one item, not chunks."""
        has_all = self.is_finished and (self.has_usage or not self.wants_usage)
        return not self.chunks or (has_all and self.input.get("n") in (None, 1))

    def can_go_on(self, is_resumable: bool) -> bool:
        is_sound = self.text is not None and not obstacle(self.input[ROUTE_MEMBER], self.input)
        return not self.chunks or (is_resumable and is_sound)

    def continue_in(self, hop: Hop) -> None:
        hop.payload["resume_from"], self.is_continued = self.text, True
        if self.is_finished:  # Only its usage is missing.
            hop.input = pack(self.input | {"max_tokens": 0})

    def item(self, output: Packed, cursor: str | None) -> bytes:
        try:
            chunk = _read_chunk(output if type(output) is Raw else as_json(output))
        except ValueError:
            chunk, self.text = _Chunk(), None
        self.chunks += 1
        if self.chunks == 1:
            self._identity = {"id": chunk.id, "created": chunk.created}
        was_finished = self.is_finished
        for choice in chunk.choices or ():
            self._note(choice)
        if chunk.usage is not None:
            self.has_usage = self.is_finished
            self.tokens = chunk.usage.completion_tokens or self.tokens
        if not self.is_continued:
            return super().item(output, None)
        if was_finished and chunk.usage is None:
            return b""
        return _event(read_output(output) | self._identity)

    def _note(self, choice: _Choice) -> None:
        text, delta = choice.text, choice.delta
        if delta:
            text = delta.get("content")
            if (len(delta) > 1 or text is None) and any(
                value for key, value in delta.items() if key not in ("role", "content")
            ):
                self.text = None
                text = text or "."
        if text:
            self.token_came()
            if self.text is not None:
                is_kept = type(text) is str and len(self.text) < _LONGEST_TEXT
                self.text = self.text + text if is_kept else None
        if choice.finish_reason is not None:
            self.is_finished = True

    def whole(self, items: list[Packed]) -> bytes:
        if len(items) != 1:
            raise CallError(errors.INTERNAL, "the model's server streamed, unasked")
        text = bytes(as_json(items[0]))
        try:
            usage = _read_chunk(text).usage
        except ValueError:
            return text
        self.tokens = (usage.completion_tokens or 0) if usage else 0
        return text


class GeneratorsAnswer(Answer):
    """An answer from an operation that yields strings. Each string counts as one token."""

    def __init__(self, model: str, route: str, body: dict[str, Any], meter: Meter | None) -> None:
        super().__init__(model, body, meter)
        budget = body.get("max_completion_tokens") or body.get("max_tokens")
        self._budget = budget if type(budget) is int and budget > 0 else None
        self._chats = route == CHAT
        self._head = {
            "id": f"{'chatcmpl' if self._chats else 'cmpl'}-{os.urandom(12).hex()}",
            "object": "chat.completion.chunk" if self._chats else "text_completion",
            "created": int(time.time()),
            "model": model,
        }

    def token(self, output: Packed) -> str:
        if not isinstance(text := read_output(output), str):
            raise CallError(errors.INTERNAL, f"the model {self.model} must yield strings")
        self.token_came()
        self.has_enough = self.tokens == self._budget
        return text

    def _with_choice(self, content: dict[str, Any], finished: bool) -> dict[str, Any]:
        reason = ("length" if self.tokens == self._budget else "stop") if finished else None
        choice = {"index": 0, **content, "logprobs": None, "finish_reason": reason}
        return self._head | {"choices": [choice]}

    def _usage(self) -> dict[str, Any]:
        """Returns the `usage` member. The prompt counts as 0, as there is no tokenizer here."""
        count = self.tokens
        return {"usage": {"prompt_tokens": 0, "completion_tokens": count, "total_tokens": count}}

    def item(self, output: Packed, cursor: str | None) -> bytes:
        text = self.token(output)
        delta = {"role": "assistant", "content": text} if self.tokens == 1 else {"content": text}
        return _event(self._with_choice({"delta": delta} if self._chats else {"text": text}, False))

    def ending(self, error: CallError | None) -> bytes:
        if error is not None:
            return super().ending(error)
        delta = {} if self.tokens else {"role": "assistant", "content": ""}
        last = self._with_choice({"delta": delta} if self._chats else {"text": ""}, True)
        usage = _event(self._head | {"choices": []} | self._usage()) if self.wants_usage else b""
        return _event(last) + usage + _DONE

    def whole(self, items: list[Packed]) -> bytes:
        text = "".join(map(read_output, items))
        message = {"role": "assistant", "content": text}
        content = {"message": message} if self._chats else {"text": text}
        kind = {"object": "chat.completion"} if self._chats else {}
        return msgspec.json.encode(self._with_choice(content, True) | kind | self._usage())

"""Turns an operation's items into the messages of the token protocol. It does no I/O."""

from __future__ import annotations

from time import perf_counter
from typing import Any, Final

import msgspec

from alkcall.dispatch.context import new_request_id
from alkcall.operation.schemas import read_output
from alkcall.operation.spec import OperationSpec
from alkcall.wire import errors
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice

_OWN_ERRORS: Final = frozenset({
    "invalid_request", "context_length_exceeded", "content_filter", "memory_pressure", "timeout",
    "model_loading_error", "rate_limited",
})  # fmt: skip
_LIMITS: Final = ("max_tokens", "max_new_tokens", "max_completion_tokens")
_ERRORS: Final[dict[str | None, str]] = {
    errors.INVALID_INPUT: "invalid_request",
    errors.FORBIDDEN: "invalid_request",
    errors.NOT_FOUND: "model_loading_error",
    errors.OVERLOADED: "rate_limited",
}


class Options(msgspec.Struct):
    """What a client wants included in the messages of a generation."""

    stream: bool = True
    echo_prompt: bool = False
    include_token_ids: bool = False
    include_logprobs: bool = False
    include_timing: bool = False


class Settings(msgspec.Struct):
    """The `config` message, which starts a generation."""

    prompt: str
    model: str | None = None
    parameters: dict[str, Any] = {}
    options: Options = msgspec.field(default_factory=Options)


def error_message(error: CallError, **more: Any) -> dict[str, Any]:
    own = error.code.lower()
    kind = own if own in _OWN_ERRORS else _ERRORS.get(error.reason or error.code, "internal_error")
    message = {"type": "error", "error": kind, "message": error.message}
    retry = {"recovery_action": "retry"} if error.retryable else {}
    return {**message, "recoverable": error.retryable, **retry, **more}


def status(operation: str, progress: int, message: str) -> dict[str, Any]:
    return {"type": "status", "operation": operation, "progress": progress, "message": message}


class Generation:
    """One run of the operation: its input, the text so far, and the messages to send."""

    def __init__(
        self, settings: Settings, model: str, spec: OperationSpec | None, longest: int
    ) -> None:
        self.id = f"gen_{new_request_id()}"
        self._settings = settings
        self._model = model
        self._longest = longest
        self._text = settings.prompt if settings.options.echo_prompt else ""
        self._tokens = 0
        self._reported: dict[str, Any] = {}  # The operation's finish_reason and prompt_tokens
        self._began = self._last = perf_counter()
        self._first_ms: float | None = None
        asked = {**settings.parameters, "prompt": settings.prompt}
        schema = spec.input_schema if spec and isinstance(spec.input_schema, dict) else {}
        if isinstance(defined := schema.get("$defs"), dict):  # The root may be a `$ref`.
            schema = defined.get(str(schema.get("$ref")).removeprefix("#/$defs/"), schema)
        known = schema.get("properties", {})
        if settings.model is not None and "model" in known:
            asked["model"] = self._model = settings.model
        closed = schema.get("additionalProperties") is False
        self.input = {key: value for key, value in asked.items() if key in known or not closed}
        self._defaults = {k: m.get("default") for k, m in known.items() if isinstance(m, dict)}
        self._progress = 0
        self._ignored = sorted(asked.keys() - self.input.keys())

    def init(self) -> dict[str, Any]:
        message = {"type": "init", "request_id": self.id, "model": self._model}
        return message | ({"ignored_parameters": self._ignored} if self._ignored else {})

    def message(self, item: Any) -> dict[str, Any] | None:
        """Returns the message to send for an item or notice, if any. Raises `CallError`."""
        if isinstance(item, Notice):
            return self._status(item) if item.kind == "progress" else None
        value = read_output(item.output)
        fields = {"token": value} if isinstance(value, str) else value
        fields = fields if isinstance(fields, dict) else {}
        has_token = isinstance(fields.get("token"), str)
        reported = fields.keys() & {"finish_reason", "prompt_tokens"}
        if not (has_token or reported):
            message = "the operation yields neither strings nor objects with a token"
            raise CallError(errors.INTERNAL, message)
        for key in reported:
            if fields[key] is not None:
                self._reported[key] = fields[key]
        return self._token(fields) if has_token else None

    def _token(self, fields: dict[str, Any]) -> dict[str, Any] | None:
        options, now, finish = self._settings.options, perf_counter(), fields.get("finish_reason")
        if len(self._text) + len(fields["token"]) > self._longest:
            raise errors.too_large("the generated text", "frame_size", self._longest)
        self._text += fields["token"]
        self._tokens += 1
        timing = {"token_ms": _ms(now - self._last), "total_ms": _ms(now - self._began)}
        self._last = now
        if self._first_ms is None:
            self._first_ms = timing["total_ms"]
        if not options.stream:
            return None
        message = {"type": "token", "token": fields["token"], "generated_text": self._text}
        message |= {"finish_reason": finish, "finished": finish is not None}
        if options.include_token_ids and "token_id" in fields:
            message["token_id"] = fields["token_id"]
        if options.include_logprobs and "logprobs" in fields:
            message["logprobs"] = fields["logprobs"]
        return message | ({"timing": timing} if options.include_timing else {})

    def _status(self, notice: Notice) -> dict[str, Any]:
        if notice.done is not None and notice.total:
            self._progress = round(100 * min(max(notice.done, 0), notice.total) / notice.total)
        return status("generation", self._progress, notice.message or "")

    def completion(self, *, stopped: bool = False) -> dict[str, Any]:
        settings = self._settings
        prompt_tokens = self._reported.get("prompt_tokens")
        if not isinstance(prompt_tokens, int):
            prompt_tokens = len(settings.prompt.split())
        limits = (self.input.get(key, self._defaults.get(key)) for key in _LIMITS)
        at_limit = any(type(limit) is int and 0 <= limit <= self._tokens for limit in limits)
        reason = self._reported.get("finish_reason", "length" if at_limit else "stop")
        message = {
            "type": "completion",
            "generated_text": self._text,
            "finish_reason": "stop" if stopped else reason,
            "usage": {
                "prompt_tokens": prompt_tokens,
                "completion_tokens": self._tokens,
                "total_tokens": prompt_tokens + self._tokens,
            },
        }
        if settings.options.include_timing:
            message["timing"] = {
                "first_token_ms": self._first_ms,
                "total_ms": _ms(perf_counter() - self._began),
            }
        return message

    def failure(self, error: CallError) -> dict[str, Any]:
        return error_message(error, request_id=self.id, generated_text=self._text)


def _ms(seconds: float) -> float:
    return round(seconds * 1000, 1)

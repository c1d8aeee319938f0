"""Reading an HTTP request: who sent it, and its JSON body within the limits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import attrs
import msgspec
import trio
from starlette.requests import HTTPConnection, Request

from alkcall.dispatch.context import OperationContext, new_request_id
from alkcall.dispatch.failures import log_refusal
from alkcall.http.dispatch import CallOptions
from alkcall.http.server import Client
from alkcall.operation.access import Identity
from alkcall.wire.errors import INVALID_INPUT, TIMEOUT, CallError, overloaded, too_large
from alkcall.wire.events import Label
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed
from alkcall.wire.text import decode_text

T = TypeVar("T")

TOKEN_SUBPROTOCOL = "bearer."
LONGEST_TIMEOUT_MS = 10**15  # A float still tells this from the next whole number.


class CallRequest(msgspec.Struct):
    operation: str
    input: msgspec.Raw = msgspec.Raw(b"null")
    timeout_ms: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_TIMEOUT_MS)] | None = None
    peer: Label | None = None
    resume_from: str | None = None


class BadRequest(CallError):
    """A fault of the HTTP request itself, found before there was any call."""

    def __init__(self, status: int, error: CallError) -> None:
        super().__init__(
            error.code, error.message, retryable=error.retryable, details=error.details
        )
        self.status = status


@attrs.frozen
class Caller:
    identity: Identity | None
    client: Client
    token: str | None = attrs.field(repr=False)
    headers: Mapping[str, str] = attrs.field(repr=False)

    def options(self, peer: str | None = None) -> CallOptions:
        """For one call."""
        return {
            "request_id": new_request_id(),
            "peer": peer,
            "traceparent": self.headers.get("traceparent"),
            "tracestate": self.headers.get("tracestate"),
            "identify": lambda: self.client.identify(self.token),
        }


def token_in(headers: Mapping[str, str]) -> str | None:
    """From `Authorization`, or from the subprotocols, the only header a page's WebSocket sets."""
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip()
    for offered in headers.get("sec-websocket-protocol", "").split(","):
        if offered.strip().startswith(TOKEN_SUBPROTOCOL):
            return offered.strip().removeprefix(TOKEN_SUBPROTOCOL)
    return None


def caller_of(request: HTTPConnection, other_token: str | None = None) -> Caller:
    """Raises `FORBIDDEN`. `other_token` is from a place that only this route accepts."""
    client: Client = request.state.client
    token = token_in(request.headers)
    token = other_token if token is None else token
    try:
        return Caller(client.identify(token), client, token, request.headers)
    except CallError as error:
        log_refusal(request.scope["path"], OperationContext(), error)
        raise


async def read_body(request: Request, limits: Limits) -> bytes:
    """Raises `BadRequest`."""
    client: Client = request.state.client
    oversized = BadRequest(413, too_large("the request", "frame_size", limits.frame_size))
    if int(request.headers.get("content-length", 0)) > limits.frame_size:
        raise oversized
    body = bytearray()
    try:
        with trio.move_on_after(limits.handshake_time) as silence:
            async for chunk in request.stream():
                silence.deadline = trio.current_time() + limits.handshake_time
                body += chunk
                client.body_bytes += len(chunk)
                if len(body) > limits.frame_size:
                    raise oversized
                if client.body_bytes > max(limits.buffered_bytes, limits.frame_size):
                    raise BadRequest(503, overloaded("buffered_bytes", limits.buffered_bytes))
            return bytes(body)
    finally:
        client.body_bytes -= len(body)
    raise BadRequest(408, CallError(TIMEOUT, "the request's body stopped arriving", retryable=True))


def parse_json(body: bytes, shape: type[T], limits: Limits, what: str = "the request") -> T:
    """Raises `BadRequest`. The content type is not looked at, so `curl -d` works."""
    try:
        if not body.isascii():
            body = decode_text(body).encode()
        if limit := limit_passed(body, limits):
            raise BadRequest(413, too_large(what, limit, getattr(limits, limit)))
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as exc:
        raise unreadable(f"{what} cannot be read: {exc}") from None


async def read_json(request: Request, shape: type[T] | Any, limits: Limits) -> T:
    return parse_json(await read_body(request, limits), shape, limits)


def unreadable(message: str) -> BadRequest:
    return BadRequest(400, CallError(INVALID_INPUT, message))

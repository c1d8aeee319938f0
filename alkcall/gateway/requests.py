"""Reads an HTTP request: who sent it, and its JSON body, within the limits."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar

import attrs
import msgspec

from alkcall.dispatch.context import OperationContext, new_request_id
from alkcall.dispatch.failures import log_refusal
from alkcall.dispatch.gate import KeysAwaited
from alkcall.gateway.dispatch import CallOptions
from alkcall.http.connection import oversized
from alkcall.http.messages import BadRequest, HttpPeer, Request, unreadable
from alkcall.http.upgrade import subprotocols_in
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.wire.errors import TIMEOUT, CallError, clip, copy_of, only_reads_a_job, too_large
from alkcall.wire.events import Label
from alkcall.wire.limits import Limits
from alkcall.wire.nesting import limit_passed
from alkcall.wire.text import decode_text

T = TypeVar("T")

NO_INPUT = msgspec.Raw(b"null")
_MOST_GZIP_MEMBERS = 64
TOKEN_SUBPROTOCOL = "bearer."
LONGEST_TIMEOUT_MS = 10**15  # A float still tells this from the next whole number.


class CallRequest(msgspec.Struct):
    """One call as a client asks for it, such as in the body of `/call`."""

    operation: str
    input: msgspec.Raw = msgspec.Raw()  # Empty only until `parse_call` has seen it
    timeout_ms: Annotated[float, msgspec.Meta(gt=0, le=LONGEST_TIMEOUT_MS)] | None = None
    peer: Label | None = None
    resume_from: str | None = None
    affinity: str | None = None

    @property
    def timeout(self) -> float | None:
        return None if self.timeout_ms is None else self.timeout_ms / 1000


@attrs.frozen
class HttpCaller:
    """The sender of a request: its identity, and what is needed to check that again later."""

    identity: Identity | None
    client: HttpPeer
    token: str | None = attrs.field(repr=False)
    headers: Mapping[str, str] = attrs.field(repr=False)

    def options(self, peer: str | None = None, affinity: str | None = None) -> CallOptions:
        """Returns the options for one call, with a new request id."""
        return {
            "request_id": new_request_id(),
            "peer": peer,
            "affinity": affinity,
            "traceparent": self.headers.get("traceparent"),
            "tracestate": self.headers.get("tracestate"),
            "baggage": self.headers.get("baggage"),
            "identify": lambda: self.client.identify(self.token),
        }


def token_in(headers: Mapping[str, str]) -> str | None:
    """Returns the bearer token from `Authorization`, or else from the WebSocket subprotocols.

    The subprotocols are the only header that a web page can set on a WebSocket.
    """
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip()
    for offered in subprotocols_in(headers):
        if offered.startswith(TOKEN_SUBPROTOCOL):
            return offered.removeprefix(TOKEN_SUBPROTOCOL)
    return None


def caller_of(
    request: Request, other_token: str | None = None, *, reads_jobs: bool = False
) -> HttpCaller:
    """Identifies the sender of a request. Raises `FORBIDDEN`.

    `other_token` comes from a place that only some routes accept, such as the query. It is used if
    the headers have no token.
    """
    client = request.client
    token = token_in(request.headers)
    token = other_token if token is None else token
    try:
        identity = client.identify(token)
        if identity is not None and not reads_jobs and identity.is_confined_from(request.path):
            raise only_reads_a_job()
        return HttpCaller(identity, client, token, request.headers)
    except CallError as error:
        log_refusal(request.path, OperationContext(), error)
        raise


async def wait_for_keys(request: Request) -> None:
    """Waits while an issuer's keys are fetched, if the request's token needs a new one."""
    token = token_in(request.headers) or request.query_params.get("access_token")
    if token is not None and token.count(".") == 2:
        try:
            request.client.identify(token)
        except KeysAwaited as keys:
            await keys.wait()
        except CallError:
            pass  # Its route refuses it.


async def read_body(request: Request, limits: Limits) -> bytes:
    """Waits for the whole body, and returns it decompressed. Raises `BadRequest`."""
    exchange, headers = request.exchange, request.headers
    coding = headers.get("content-encoding", "identity").lower()
    if coding not in ("identity", "gzip", "x-gzip"):
        raise unreadable(f"the content-encoding {clip(coding)} is not known; use gzip or none", 415)
    if not exchange.body_ended and exchange.body_failure is None:
        length = headers.get("content-length", "")
        if length.isdecimal() and (len(length) > 20 or int(length) > limits.frame_size):
            raise oversized(limits)
        exchange.invite_body()
        while not exchange.body_ended and exchange.body is not None:
            give_up, size = TRIO.now() + limits.handshake_time, len(exchange.body)
            await TRIO.wait(exchange.progress, give_up)
            is_stalled = len(exchange.body or b"") == size and not exchange.body_ended
            if is_stalled and TRIO.now() >= give_up:
                stopped = CallError(TIMEOUT, "the request's body stopped arriving", retryable=True)
                raise BadRequest(408, stopped)
    if exchange.body_failure is not None:
        raise copy_of(exchange.body_failure)
    body = bytes(exchange.take_body())
    return body if coding == "identity" or not body else _unzipped(body, limits)


def _unzipped(data: bytes, limits: Limits) -> bytes:
    body = bytearray()
    try:
        for _ in range(_MOST_GZIP_MEMBERS):
            member = zlib.decompressobj(16 + zlib.MAX_WBITS)
            body += member.decompress(data, limits.frame_size + 1 - len(body))
            if len(body) > limits.frame_size:
                raise oversized(limits)
            if not member.eof:
                raise zlib.error("it is cut short")
            if not (data := member.unused_data):
                return bytes(body)
        raise zlib.error("it has too many parts")
    except zlib.error as exc:
        raise unreadable(f"the gzip body cannot be read: {exc}") from None


def check_limits(text: bytes, limits: Limits, what: str = "the request") -> None:
    """Raises `BadRequest` if decoding this JSON would build too much."""
    if limit := limit_passed(text, limits):
        raise BadRequest(413, too_large(what, limit, getattr(limits, limit)))


def parse_json(body: bytes, shape: type[T], limits: Limits, what: str = "the request") -> T:
    """Decodes JSON within the limits. Raises `BadRequest`.

    The content type is ignored, so that `curl -d` works.
    """
    try:
        if not body.isascii():
            body = decode_text(body).encode()
        check_limits(body, limits, what)
        return msgspec.json.decode(body, type=shape)
    except (ValueError, RecursionError) as exc:
        raise unreadable(f"{what} cannot be read: {exc}") from None


async def read_json(request: Request, shape: type[T] | Any, limits: Limits) -> T:
    return parse_json(await read_body(request, limits), shape, limits)


def parse_call(body: bytes, limits: Limits, what: str = "the request") -> CallRequest:
    """Decodes a `CallRequest`, whose input defaults to null. Raises `BadRequest`."""
    call = parse_json(body, CallRequest, limits, what)
    if not len(call.input):
        check_wrapped(body, "input", CallRequest.__struct_fields__, limits, what)
        call.input = NO_INPUT
    return call


def check_wrapped(
    body: bytes, key: str, known: tuple[str, ...], limits: Limits, what: str = "the request"
) -> None:
    """Raises `BadRequest` if an object that lacks `key` has a member that is not `known`.

    That member is likely to be the input, misspelt or not wrapped. To pass over it would run the
    operation with its defaults.
    """
    try:
        parse_json(body, _object_of_only(known), limits, what)
    except BadRequest as refusal:
        name = clip(refusal.message.partition("unknown field `")[2].removesuffix("`"))
        message = f'{what} has no "{key}", but has {name}; put the input in "{key}"'
        raise unreadable(message) from None


@cache
def _object_of_only(names: tuple[str, ...]) -> Any:
    """Returns a type for an object that may have only these members.

    Decoding stops at the first other member, whereas a `dict` would hold them all.
    """
    fields = [(name, msgspec.Raw, NO_INPUT) for name in names]
    return msgspec.defstruct("Members", fields, forbid_unknown_fields=True)

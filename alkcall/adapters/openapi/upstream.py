"""Sends requests to a service, with a connection pool, retries and redirects.

Its errors reveal neither the service's address nor its secret.
"""

from __future__ import annotations

import contextlib
import email.utils
import functools
import ssl
import time
from collections.abc import AsyncIterator, Iterable
from typing import Any, Final

import httpx
import trio

from alkcall.adapters.openapi.foreign_json import read_json
from alkcall.registry.resources import Resource
from alkcall.wire import errors
from alkcall.wire.errors import CallError

_ATTEMPTS: Final = 3
_REDIRECTS: Final = 5
_CONNECT_TIME: Final = 10.0
_CLOSE_TIME: Final = 1.0
_ERROR_BODY_SIZE: Final = 4096
_ERROR_BODY_TIME: Final = 5.0
_SHORTEST_REAL_SECRET: Final = 12
_SAFE: Final = frozenset({"GET", "HEAD", "OPTIONS", "QUERY"})
_IDEMPOTENT: Final = _SAFE | {"PUT", "DELETE"}
_RETRYABLE_STATUSES: Final = frozenset({429, 503})


@functools.cache
def _trust() -> ssl.SSLContext:
    return ssl.create_default_context()


def _transport() -> httpx.AsyncHTTPTransport:
    """Makes a bare transport. A client would obey proxy variables, and share callers' cookies."""
    limits = httpx.Limits(max_keepalive_connections=20)
    return httpx.AsyncHTTPTransport(verify=_trust(), limits=limits)


class Reply:
    """A response whose body is read in chunks. Failures of the connection are `CallError`s."""

    def __init__(self, upstream: Upstream, response: httpx.Response) -> None:
        self.status = response.status_code
        self.headers = response.headers
        self.charset = response.charset_encoding
        self._upstream = upstream
        self._response = response
        self._chunks = response.aiter_raw()
        self._is_compressed = self.headers.get("content-encoding", "identity").lower() != "identity"
        self.after_effects = False  # True if a request ran, and then redirected to this GET

    async def receive(self) -> bytes:
        """Returns the next chunk of the body, which is empty at the end."""
        if self._is_compressed:
            # A few bytes can inflate to any size, and nothing compressed was asked for.
            message = f"{self._upstream.label} compressed its answer unasked"
            raise CallError(errors.INTERNAL, message)
        try:
            return await anext(self._chunks, b"")
        except httpx.ReadTimeout:
            message = f"{self._upstream.label} has stopped answering"
            raise CallError(errors.TIMEOUT, message) from None
        except httpx.HTTPError:
            raise self._upstream.cut() from None

    async def read(self, limit: int) -> tuple[bytes, bool]:
        """Returns at most `limit` bytes of the body, and whether that is all of it."""
        body = bytearray()
        while len(body) <= limit and (chunk := await self.receive()):
            body += chunk
        return bytes(body[:limit]), len(body) <= limit

    async def close(self) -> None:
        # httpx's nested generators close only when an exception passes through all of them.
        with trio.CancelScope(deadline=trio.current_time()), contextlib.suppress(httpx.HTTPError):
            async for _ in self._chunks:
                pass
        with trio.move_on_after(_CLOSE_TIME, shield=True):
            await self._response.aclose()


class Upstream:
    """The HTTP client of one service. `label` is what error messages call the service."""

    def __init__(self, label: str, base: httpx.URL, secrets: Iterable[str]) -> None:
        self.label = label
        self.base = base
        self.pool: Resource[httpx.AsyncHTTPTransport] = Resource(_transport)
        self._secrets = sorted(set(secrets), key=len, reverse=True)
        self._masks = dict.fromkeys(self._secrets, "<secret>")
        netloc = base.netloc.decode()
        self._places = [f"{base.scheme}://{netloc}", netloc, base.raw_host.decode()]

    def without_secrets(self, output: Any) -> Any:
        """Hides the secret in an output, since some services echo what they were sent.

        A short secret is left alone, because it may be a common word.
        """
        real = self._secrets and len(self._secrets[-1]) >= _SHORTEST_REAL_SECRET
        return _replaced(output, self._masks) if real else output

    def shown(self, reply: Reply) -> dict[str, str]:
        """Returns a reply's headers without cookies or secrets.

        Links to the service become paths.
        """
        hidden = self._masks | {f"{self._places[0]}/": "/"}
        return {k: _replaced(v, hidden) for k, v in reply.headers.items() if k != "set-cookie"}

    def cut(self) -> CallError:
        return errors.internal(errors.CONNECTION_CLOSED, f"the connection to {self.label} was cut")

    def details(self, body: bytes, whole: bool = True) -> Any:
        """Returns the start of an error's body, with the service's address and secret hidden."""
        hidden = self._masks | dict.fromkeys(self._places, "<upstream>")
        if whole and len(body) <= _ERROR_BODY_SIZE:
            with contextlib.suppress(ValueError, RecursionError):
                return _replaced(read_json(body), hidden)
        text = body.decode(errors="replace").replace("\\/", "/")
        return _replaced(text, hidden)[:_ERROR_BODY_SIZE]

    @contextlib.asynccontextmanager
    async def exchange(
        self, request: httpx.Request, deadline: float, tries: int = _ATTEMPTS
    ) -> AsyncIterator[Reply]:
        """Yields a successful reply. Leaving the block closes the request."""
        async with contextlib.AsyncExitStack() as stack:
            if self.pool.is_open:
                transport = self.pool.value
            else:
                transport = await stack.enter_async_context(_transport())
            with trio.move_on_at(deadline) as waiting:
                reply = await self._with_retries(transport, request, deadline, tries)
            if waiting.cancelled_caught:
                message = f"{self.label} did not answer in time"
                raise CallError(errors.TIMEOUT, message, retryable=True)
            try:
                yield reply
            finally:
                await reply.close()

    async def _with_retries(
        self,
        transport: httpx.AsyncHTTPTransport,
        request: httpx.Request,
        deadline: float,
        tries: int,
    ) -> Reply:
        """Sends a request until it succeeds, for as long as repeating it is safe.

        A PUT or DELETE is a mutation, so it is repeated only if it certainly did not run.
        """
        attempt = 1
        while True:
            delay = 0.1 * 2**attempt
            try:
                reply = await self._following_redirects(transport, request)
                if 200 <= reply.status < 300:
                    return reply
                error = await self._failure(reply)
                delay = max(delay, _retry_after(reply.headers))
                not_run, is_transient = error.retryable, reply.status in (502, 504)
            except CallError as failure:
                error = errors.copy_of(failure)
                not_run, is_transient = errors.never_started(error), True
            method = request.method
            again = (not_run and method in _IDEMPOTENT) or (is_transient and method in _SAFE)
            if not again or attempt == tries or trio.current_time() + delay >= deadline:
                raise errors.copy_of(error)
            attempt += 1
            await trio.sleep(delay)

    async def _following_redirects(
        self, transport: httpx.AsyncHTTPTransport, request: httpx.Request
    ) -> Reply:
        reply = await self._send(transport, request)
        for _ in range(_REDIRECTS):
            following = _redirected(request, reply)
            if following is None:
                break
            await reply.close()
            following.extensions = request.extensions
            ran = reply.after_effects or following.method != request.method
            try:
                request, reply = following, await self._send(transport, following)
            except CallError:
                raise self.cut() from None  # The first request did start.
            reply.after_effects = ran
        return reply

    async def _send(self, transport: httpx.AsyncHTTPTransport, request: httpx.Request) -> Reply:
        request.extensions.setdefault("timeout", {})["connect"] = _CONNECT_TIME
        await request.aread()  # So that a multipart body can be sent again
        try:
            return Reply(self, await transport.handle_async_request(request))
        except (httpx.ConnectError, httpx.ConnectTimeout) as exc:
            cause = ": its certificate is not trusted" if "CERTIFICATE" in str(exc) else ""
            message = f"{self.label} cannot be reached{cause}"
            raise errors.turned_away(errors.CONNECTION_CLOSED, message) from None
        except httpx.HTTPError:
            raise self.cut() from None

    async def _failure(self, reply: Reply) -> CallError:
        body, whole = b"", False
        try:
            with trio.move_on_after(_ERROR_BODY_TIME), contextlib.suppress(CallError):
                if reply.status >= 400:  # A redirect's body names its target.
                    # Read past the cut, so that no secret is left there in part.
                    body, whole = await reply.read(4 * _ERROR_BODY_SIZE)
        finally:
            await reply.close()
        return CallError(
            f"HTTP_{reply.status}",
            f"{self.label} answered with status {reply.status}",
            retryable=reply.status in _RETRYABLE_STATUSES and not reply.after_effects,
            details={"status": reply.status, "body": self.details(body, whole)},
        )


def _replaced(value: Any, replacements: dict[str, str]) -> Any:
    if isinstance(value, str):
        for old, new in replacements.items():
            value = value.replace(old, new)
    elif isinstance(value, list):
        return [_replaced(member, replacements) for member in value]
    elif isinstance(value, dict):
        return {_replaced(k, replacements): _replaced(v, replacements) for k, v in value.items()}
    return value


def _redirected(request: httpx.Request, reply: Reply) -> httpx.Request | None:
    """Returns the next request, if the reply redirects within the same origin.

    Other redirects are not followed, since the request carries credentials.
    """
    if reply.status not in (301, 302, 303, 307, 308) or "location" not in reply.headers:
        return None
    try:
        url = request.url.join(reply.headers["location"])
    except httpx.InvalidURL:
        return None
    if (url.scheme, url.netloc) != (request.url.scheme, request.url.netloc):
        return None
    if reply.status in (307, 308) or request.method in ("GET", "HEAD"):
        return httpx.Request(request.method, url, headers=request.headers, content=request.content)
    headers = [(k, v) for k, v in request.headers.raw if not k.lower().startswith(b"content-")]
    return httpx.Request("GET", url, headers=headers) if reply.status == 303 else None


def _retry_after(headers: httpx.Headers) -> float:
    text = headers.get("retry-after", "").strip()
    try:
        if text.isdecimal():
            return float(text)
        return float(email.utils.parsedate_to_datetime(text).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0.0

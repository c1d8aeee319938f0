"""Finds the route for each request, after applying the origin rules and CORS."""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Iterable
from typing import Final, TypeAlias

import attrs

from alkcall.gateway.origins import OriginRules
from alkcall.gateway.requests import caller_of, token_in, wait_for_keys
from alkcall.gateway.responses import error_response
from alkcall.http.messages import BadRequest, Request, Response, unreadable
from alkcall.http.upgrade import Upgrade
from alkcall.log import Log
from alkcall.transport.address import WEBSOCKET_PATH
from alkcall.wire.errors import NOT_FOUND, CallError, clip

log = Log("http")

# These paths skip the origin rules. They reveal nothing, and other sites may link to the console.
_OPEN_TO_LINKS: Final = ("/healthz", "/readyz", "/")
_PREFLIGHT: Final = {
    "access-control-allow-methods": "GET, POST, DELETE",
    "access-control-allow-private-network": "true",
    "access-control-max-age": "600",
}


@attrs.frozen
class Route:
    """An HTTP path, and the function that answers requests for it.

    `{name}` in the path matches any text, and a route for GET also serves HEAD. `answer` runs in a
    light task, and refuses a request by raising `CallError`.
    """

    path: str
    answer: Callable[[Request], Awaitable[Response]]
    methods: tuple[str, ...] = ("GET",)


@attrs.frozen
class SocketRoute:
    """A WebSocket path, and the function that serves its connections.

    `serve` runs in a trio task. It may raise `CallError` only before it accepts the connection.
    """

    path: str
    serve: Callable[[Upgrade], Awaitable[None]]


AnyRoute: TypeAlias = Route | SocketRoute


class App:
    """The `Application` that the HTTP server calls. It passes each request to its route."""

    def __init__(self, routes: Iterable[AnyRoute], rules: OriginRules, prefix: str = "") -> None:
        self.has_issuers = False
        self.refusal = error_response
        self._rules = rules
        self._prefix = prefix
        self._exact: dict[str, list[Route]] = {}
        self._patterns: list[tuple[re.Pattern[str], Route]] = []
        self._sockets: dict[str, SocketRoute] = {}
        for route in routes:
            if isinstance(route, SocketRoute):
                self._sockets[route.path] = route
            elif "{" in route.path:
                pattern = re.sub(r"\{(\w+)\}", r"(?P<\1>.*)", route.path)
                self._patterns.append((re.compile(pattern), route))
            else:
                self._exact.setdefault(route.path, []).append(route)

    def respond(self, request: Request) -> Awaitable[Response]:
        return self._respond_with_keys(request) if self.has_issuers else self._respond(request)

    async def _respond_with_keys(self, request: Request) -> Response:
        await wait_for_keys(request)
        return await self._respond(request)

    def _respond(self, request: Request) -> Awaitable[Response]:
        if self._prefix and request.path == self._prefix:  # The console's links are relative.
            return _ready(Response(b"", 308, {"location": self._prefix.rpartition("/")[2] + "/"}))
        self._admit(request)
        origin = request.headers.get("origin")
        if origin is not None and self._rules.lists(origin):
            request.exchange.extra_headers = {
                "access-control-allow-origin": origin,
                "access-control-expose-headers": "*",
                "vary": "origin",
            }
            if request.method == "OPTIONS":
                asked = request.headers.get("access-control-request-headers", "")
                headers = {**_PREFLIGHT, "access-control-allow-headers": asked}
                return _ready(Response(b"", 204, headers))
        return self._route(request)

    async def socket_route(self, request: Request) -> Callable[[Upgrade], Awaitable[None]] | None:
        """Returns the function that serves a WebSocket, or None if it speaks the call protocol."""
        self._admit(request)
        if request.path != WEBSOCKET_PATH and request.path not in self._sockets:
            raise _no_such_route(request)
        await wait_for_keys(request)
        if request.path != WEBSOCKET_PATH:
            return self._sockets[request.path].serve
        if token_in(request.headers) is not None:  # Without one, each call may bring its own.
            caller_of(request, reads_jobs=True)
        return None

    def _admit(self, request: Request) -> None:
        """Strips the prefix from the path, and raises if the origin rules refuse the request.

        The prefix is optional, since proxies and health checks differ on whether they send it.
        """
        if self._prefix and request.path.startswith(self._prefix + "/"):
            request.path = request.path.removeprefix(self._prefix)
        refusal = self._rules.refusal(request.headers, request.client.on_loopback)
        if refusal is not None and request.path not in _OPEN_TO_LINKS:
            log.info("request refused", cause=refusal.message)
            raise BadRequest(403, refusal)

    def _route(self, request: Request) -> Awaitable[Response]:
        method = "GET" if request.method == "HEAD" else request.method
        allowed: set[str] = set()
        for route in self._exact.get(request.path, ()):
            if method in route.methods:
                return route.answer(request)
            allowed.update(route.methods)
        for pattern, route in self._patterns:
            if match := pattern.fullmatch(request.path):
                if method in route.methods:
                    request.path_params = match.groupdict()
                    return route.answer(request)
                allowed.update(route.methods)
        if not allowed:
            raise _no_such_route(request)
        methods = ", ".join(sorted(allowed | {"HEAD"} if "GET" in allowed else allowed))
        response = error_response(unreadable(f"use {methods}", 405))
        response.headers["allow"] = methods
        return _ready(response)


async def _ready(response: Response) -> Response:
    return response


def _no_such_route(request: Request) -> CallError:
    return CallError(NOT_FOUND, f"no such route: {clip(request.path)}")

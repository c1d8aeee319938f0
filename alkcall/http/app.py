"""The ASGI application: the origin rules and CORS, in front of whatever routes are on."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from typing import Final

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.routing import BaseRoute, Match, Route
from starlette.types import Message, Receive, Scope, Send

from alkcall.http.origins import OriginRules
from alkcall.http.responses import error_response, json_response
from alkcall.wire.errors import INVALID_INPUT, NOT_FOUND, CallError, clip

log = logging.getLogger("alkcall.http")

# Neither tells anything of the node, and a link on another site may lead to the console.
_OPEN_TO_LINKS: Final = ("/healthz", "/")
_PREFLIGHT: Final = {
    "access-control-allow-methods": "GET, POST, DELETE",
    "access-control-allow-private-network": "true",
    "access-control-max-age": "600",
}


class App:
    """A route refuses a request by raising `CallError`."""

    def __init__(self, routes: Iterable[BaseRoute], rules: OriginRules) -> None:
        self._routes = list(routes)
        self._rules = rules

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        refusal = self._rules.refusal(headers, scope["state"]["client"].on_loopback)
        if refusal is not None and scope["path"] not in _OPEN_TO_LINKS:
            log.info("request refused", extra={"fields": {"cause": refusal.message}})
            return await json_response(refusal.to_payload(), 403)(scope, receive, send)
        if scope["type"] == "http" and self._rules.lists(headers.get("origin")):
            send = _with_cors(send, headers["origin"])
            if scope["method"] == "OPTIONS":
                asked = headers.get("access-control-request-headers", "")
                preflight = Response(
                    None, 204, {**_PREFLIGHT, "access-control-allow-headers": asked}
                )
                return await preflight(scope, receive, send)
        try:
            await self._route(scope, receive, send)
        except CallError as error:
            await error_response(error)(scope, receive, send)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> None:
        allowed: set[str] = set()
        for route in self._routes:
            match, found = route.matches(scope)
            if match is Match.FULL:
                return await route.handle({**scope, **found}, receive, send)
            if match is Match.PARTIAL and isinstance(route, Route):
                allowed |= route.methods or set()
        if not allowed:
            raise CallError(NOT_FOUND, f"no such route: {clip(scope['path'])}")
        methods = ", ".join(sorted(allowed))
        response = json_response(CallError(INVALID_INPUT, f"use {methods}").to_payload(), 405)
        response.headers["allow"] = methods
        await response(scope, receive, send)


def _with_cors(send: Send, origin: str) -> Send:
    async def send_with_cors(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            headers["access-control-allow-origin"] = origin
            headers["access-control-expose-headers"] = "*"
            headers.add_vary_header("origin")
        await send(message)

    return send_with_cors

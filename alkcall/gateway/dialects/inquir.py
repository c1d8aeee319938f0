"""Imitates Inquir's `/invoke/stream`, and its gateway paths, which each map to an operation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import attrs
import msgspec

from alkcall.gateway import feeds
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.framings import ID_RUNNING, Sse, sse_event
from alkcall.gateway.requests import (
    NO_INPUT,
    CallRequest,
    caller_of,
    check_wrapped,
    parse_json,
    read_body,
)
from alkcall.gateway.routes import Gateway
from alkcall.gateway.streaming import StreamedResponse
from alkcall.http.messages import Request, Response, unreadable
from alkcall.operation.schemas import read_output
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice
from alkcall.wire.values import Packed


class _Invocation(msgspec.Struct):
    event: msgspec.Raw = NO_INPUT


@attrs.frozen
class Inquir:
    """The dialect that serves Inquir's API. `paths` maps URL paths to operation names."""

    paths: Mapping[str, str] = attrs.Factory(dict)
    raw_strings: bool = False
    api_key_header: str = "x-api-key"
    timeout: float | None = None  # By default the node's `deadline`, for streams too

    def routes(self, gateway: Gateway) -> list[AnyRoute]:
        invoke = partial(self._invoke, gateway)
        routes: list[AnyRoute] = [
            Route("/functions/{id}/invoke/stream", partial(invoke, None), ("POST",))
        ]
        for path, name in self.paths.items():
            routes.append(Route(path, partial(invoke, name), ("GET", "POST")))
        return routes

    async def _invoke(self, gateway: Gateway, name: str | None, request: Request) -> Response:
        in_url = request.query_params.get("access_token") if request.method == "GET" else None
        caller = caller_of(request, request.headers.get(self.api_key_header, in_url))
        name = name or request.path_params["id"]
        spec, limits = gateway.dispatch.spec(caller.identity, name), gateway.limits
        framing = _Events(self.raw_strings, streams=spec is not None and spec.streams)
        framing.status_tells_refusal = spec is None
        if request.method == "POST":
            body = (await read_body(request, limits)).strip() or b"{}"
            if (event := parse_json(body, _Invocation, limits).event) is NO_INPUT:
                check_wrapped(body, "event", (), limits)
                if "event" in request.query_params:
                    raise unreadable("a POST has its event in the body, and not in the query")
        elif request.method == "HEAD" or (spec is not None and spec.op_type == "mutation"):
            return Response(b"", 405, headers={"allow": "POST"})
        elif "last-event-id" in request.headers:
            return Response(b"", 204)  # An `EventSource` that comes back must not run it again.
        else:
            text = request.query_params.get("event", "null")
            event = parse_json(text.encode(), msgspec.Raw, limits, "event")
            framing.opening = b"id: %b\n\n" % ID_RUNNING.encode()
        timeout = self.timeout or limits.deadline
        feed = feeds.running(gateway.dispatch, caller, name, event, notices=True, timeout=timeout)
        refuse = partial(gateway.failure, caller, CallRequest(name))
        return StreamedResponse(feed, framing, limits.heartbeat, refuse)


class _Events(Sse):
    """Frames a call as Inquir's events. The output of a query or mutation is a `done` event."""

    def __init__(self, raw_strings: bool, *, streams: bool) -> None:
        self._raw_strings = raw_strings
        self._streams = streams

    def notice(self, notice: Notice) -> bytes:
        return sse_event("log", notice) if notice.kind == "log" else b""

    def item(self, output: Packed, cursor: str | None) -> bytes:
        data = super().item(output, None)
        if not self._streams:
            return b"event: done\n" + data
        if self._raw_strings and isinstance(text := read_output(output), str):
            return text.rstrip("\r\n").encode() + b"\n\n"
        return data

    def ending(self, error: CallError | None) -> bytes:
        return b"" if error is None else sse_event("error", error.to_payload())

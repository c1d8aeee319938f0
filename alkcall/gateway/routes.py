"""The gateway's own routes, such as `/call`, `/subscribe` and `/batch`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Final
from urllib.parse import unquote

import msgspec

from alkcall.dispatch.context import new_request_id
from alkcall.dispatch.gate import Gate
from alkcall.gateway import feeds, framings
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.dispatch import GatewayDispatch
from alkcall.gateway.document import gateway_document
from alkcall.gateway.named_requests import read_named
from alkcall.gateway.operation_paths import OperationPaths
from alkcall.gateway.requests import (
    NO_INPUT,
    CallRequest,
    HttpCaller,
    caller_of,
    parse_call,
    parse_json,
    read_body,
    read_json,
)
from alkcall.gateway.responses import error_response, json_response, result_of
from alkcall.gateway.streaming import StreamedResponse
from alkcall.http.messages import BadRequest, Request, Response, unreadable
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.handlers import ResponseEnvelope
from alkcall.operation.spec import BUILT_IN_NAMESPACE
from alkcall.wire import errors
from alkcall.wire.errors import CallError
from alkcall.wire.values import as_json

BATCH_SIZE: Final = 1000
_ANY_BYTES: Final = framings.RawChunks.media_type
_STREAM_TYPES: Final = (framings.Sse.media_type, framings.Ndjson.media_type, _ANY_BYTES)
_PLAIN: Final = {"content-type": "text/plain; charset=utf-8"}
RESERVED_PATHS: Final = frozenset({
    "/call", "/subscribe", "/batch", "/search", "/schema", "/openapi.json", "/healthz", "/mcp",
    "/metrics", "/status", "/alknet/call",
})  # fmt: skip


class Gateway:
    """Answers the gateway's own routes. Dialects and `/mcp` make their calls through it too."""

    def __init__(
        self,
        dispatch: GatewayDispatch,
        gate: Gate,
        is_ready: Callable[[], bool],
        knows_tokens: Callable[[], bool],
    ) -> None:
        self.knows_tokens = knows_tokens
        self._is_ready = is_ready
        self.dispatch = dispatch
        self.limits = gate.limits
        self.gate = gate

    def routes(self) -> list[AnyRoute]:
        return [
            Route("/call", self._call, ("POST",)),
            Route("/subscribe", self._subscribe, ("GET", "POST")),
            Route("/call/{name}", self._call_by_name, ("POST",)),
            Route("/subscribe/{name}", self._subscribe, ("GET", "POST")),
            Route("/batch", self._batch, ("POST",)),
            Route("/search", self._search),
            Route("/schema", self._schema),
            Route("/openapi.json", self._document),
            Route("/healthz", self._health),
            Route("/readyz", self._ready),
        ]

    async def run(self, caller: HttpCaller, call: CallRequest) -> tuple[str, ResponseEnvelope]:
        """Runs a query or mutation, and returns its request id and its outcome."""
        options = caller.options(call.peer, call.affinity)
        outcome = await self.dispatch.invoke(
            caller.identity, call.operation, call.input, timeout=call.timeout, **options
        )
        return options["request_id"], outcome

    def parse_batch(self, texts: list[msgspec.Raw]) -> list[CallRequest]:
        """Decodes each request of a batch. Raises `BadRequest`."""
        if len(texts) > BATCH_SIZE:
            raise BadRequest(413, errors.too_large("the batch", "batch_size", BATCH_SIZE))
        return [
            parse_call(bytes(text), self.limits, f"request {n}") for n, text in enumerate(texts)
        ]

    async def run_batch(self, caller: HttpCaller, calls: list[CallRequest]) -> dict[str, Any]:
        """Runs calls in order, and returns all their results.

        The results are held in memory, so once they pass `frame_size` the other calls are refused.
        """
        results, size, most = [], 0, self.limits.frame_size
        for call in calls:
            if size > most:
                message = "not run: the batch's results are too large"
                refusal = errors.turned_away(errors.TOO_LARGE, message)
                results.append(result_of(new_request_id(), ResponseEnvelope.failure(refusal)))
            else:
                results.append(result_of(*await self.run(caller, call)))
                size += len(results[-1].get("output", b""))
        return {"results": results}

    def failure(self, caller: HttpCaller, call: CallRequest, error: CallError) -> Response:
        spec = self.dispatch.spec(caller.identity, call.operation, call.peer)
        return error_response(error, caller.identity, spec)

    async def answer(self, caller: HttpCaller, call: CallRequest) -> Response:
        request_id, outcome = await self.run(caller, call)
        if outcome.error is not None:
            response = self.failure(caller, call, outcome.error)
        else:
            response = json_response(result_of(request_id, outcome))
        response.headers["x-request-id"] = request_id
        return response

    async def _read_call(self, request: Request) -> CallRequest:
        return parse_call(await read_body(request, self.limits), self.limits)

    async def _call(self, request: Request) -> Response:
        return await self.answer(caller_of(request), await self._read_call(request))

    async def _call_by_name(self, request: Request) -> Response:
        caller = caller_of(request)
        call = await read_named(request, caller, self.dispatch, self.limits, "timeout_ms")
        request_id, outcome = await self.run(caller, call)
        if outcome.error is not None:
            response = self.failure(caller, call, outcome.error)
        else:
            response = json_response(msgspec.Raw(as_json(outcome.carried())))
            if preferred(request, ("application/json", _ANY_BYTES)) == _ANY_BYTES:
                response.body = framings.raw_bytes(outcome.carried())
                response.headers["content-type"] = _ANY_BYTES
        response.headers["x-request-id"] = request_id
        return response

    async def _batch(self, request: Request) -> Response:
        caller = caller_of(request)
        start: Any = await read_json(request, _start_of_a_batch(), self.limits)
        calls = self.parse_batch([text for text in msgspec.structs.astuple(start) if len(text)])
        return json_response(await self.run_batch(caller, calls))

    async def _search(self, request: Request) -> Response:
        return await self.answer(caller_of(request), CallRequest("services/list", NO_INPUT))

    async def _schema(self, request: Request) -> Response:
        caller = caller_of(request)
        if "name" not in request.query_params:
            raise unreadable("name the operation: /schema?name=namespace/operation")
        input = msgspec.Raw(msgspec.json.encode({"name": request.query_params["name"]}))
        return await self.answer(caller, CallRequest("services/schema", input))

    async def _document(self, request: Request) -> Response:
        document = gateway_document(BATCH_SIZE)
        try:
            specs = self.dispatch.specs(caller_of(request).identity)
        except CallError as refusal:
            document["info"]["description"] = f"No operations are shown: {refusal.message}."
            specs = []
        paths = OperationPaths(document)
        for spec in specs:
            if spec.namespace != BUILT_IN_NAMESPACE:
                paths.add(spec)
                await TRIO.pause()
        if any(spec.name == "services/jobs/start" for spec in specs):
            paths.add_jobs()
        return json_response(document)

    async def _health(self, _: Request) -> Response:
        if self.gate.draining:
            return Response(b"shutting down", 503, {**_PLAIN, "retry-after": "1"})
        return Response(b"ok", 200, {**_PLAIN})

    async def _ready(self, request: Request) -> Response:
        if self.gate.draining or self._is_ready():
            return await self._health(request)
        message = b"waiting for routes, keys or worker processes"
        return Response(message, 503, {**_PLAIN, "retry-after": "1"})

    async def _subscribe(self, request: Request) -> Response:
        by_get = request.method != "POST"
        last_id = request.headers.get("last-event-id")
        if request.method == "HEAD":
            return Response(b"", 405, headers={"allow": "GET, POST"})
        if last_id == framings.ID_ENDED:
            return Response(b"", 204)  # Which tells an `EventSource` to stop
        is_named = "name" in request.path_params
        from_query = self._from_query(request) if by_get and not is_named else None
        token_in_url = request.query_params.get("access_token") if by_get else None
        try:
            caller = caller_of(request, token_in_url)
        except CallError as refusal:
            return self.streamed(request, feeds.failing(refusal), new_request_id())
        if is_named:
            allowed = ["resume_from", *(("input", "access_token") if by_get else ("events",))]
            call = await read_named(request, caller, self.dispatch, self.limits, *allowed)
        else:
            call = from_query or await self._read_call(request)
        options = caller.options(call.peer, call.affinity)
        if last_id == framings.ID_RUNNING:
            message = "the stream was cut, and it is not resumable"
            feed = feeds.failing(errors.internal(errors.CONNECTION_CLOSED, message))
        else:
            resume_from = unquote(last_id) if last_id else call.resume_from
            feed = feeds.streaming(
                self.dispatch,
                caller,
                call.operation,
                call.input,
                resume_from=resume_from,
                notices=wants_notices(request),
                **options,
            )
        spec = self.dispatch.spec(caller.identity, call.operation, call.peer) if by_get else None
        resumable = spec is not None and spec.resumable and last_id != framings.ID_RUNNING
        refuse = partial(self.failure, caller, call)
        for_get = framings.EventSourceSse(resumable=resumable) if by_get else None
        return self.streamed(request, feed, options["request_id"], for_get, refuse)

    def _from_query(self, request: Request) -> CallRequest:
        query = request.query_params
        if "operation" not in query:
            raise unreadable("name the operation: /subscribe?operation=namespace/operation")
        text = query.get("input") or "null"
        input = parse_json(text.encode(), msgspec.Raw, self.limits, "input")
        peer, affinity = query.get("peer") or None, query.get("affinity")
        return CallRequest(
            query["operation"], input, None, peer, query.get("resume_from"), affinity
        )

    def streamed(
        self,
        request: Request,
        feed: feeds.Producer,
        request_id: str,
        for_get: framings.EventSourceSse | None = None,
        refuse: Any = error_response,
    ) -> Response:
        framing: framings.Framing
        wanted = preferred(request, _STREAM_TYPES)
        if wanted == framings.Ndjson.media_type:
            framing = framings.Ndjson(request_id)
        elif wanted == framings.RawChunks.media_type:
            framing = framings.RawChunks()
        elif request.method == "GET":
            framing = for_get or framings.EventSourceSse(resumable=False)
        elif request.query_params.get("events") == "all":
            framing = framings.SSE_WITH_END
        else:
            framing = framings.SSE
        response = StreamedResponse(feed, framing, self.limits.heartbeat, refuse)
        response.headers["x-request-id"] = request_id
        return response


@cache
def _start_of_a_batch() -> Any:
    """An array type that keeps one request more than a batch may have, and skips the rest."""
    fields = [(f"request{n}", msgspec.Raw, msgspec.Raw()) for n in range(BATCH_SIZE + 1)]
    return msgspec.defstruct("Batch", fields, array_like=True)


def preferred(request: Request, offered: tuple[str, ...]) -> str | None:
    """Returns the offered media type that `Accept` names with the highest weight, if any."""
    if request.headers.get("accept", "*/*") == "*/*":
        return None
    best, best_weight = None, 0.0
    for entry in request.headers.get("accept", "").lower().split(","):
        name, *parameters = (part.strip() for part in entry.split(";"))
        try:
            weight = next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
        except ValueError:
            continue
        if name in offered and weight > best_weight:
            best, best_weight = name, weight
    return best


def wants_notices(request: Request) -> bool:
    asked = request.method == "GET" or request.query_params.get("events") == "all"
    return asked and preferred(request, _STREAM_TYPES) != framings.RawChunks.media_type

"""The routes for jobs. Each is a call of an operation under `services/jobs/`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Final

import msgspec

from alkcall.gateway import feeds, framings
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.named_requests import read_named
from alkcall.gateway.requests import CallRequest, HttpCaller, caller_of
from alkcall.gateway.responses import json_response
from alkcall.gateway.routes import Gateway, wants_notices
from alkcall.http.messages import Request, Response, unreadable
from alkcall.jobs.values import with_member
from alkcall.wire.errors import FORBIDDEN, NOT_FOUND, CallError, clip
from alkcall.wire.values import Packed, as_json, pack

_OPERATIONS: Final = "services/jobs/"
_LONGEST_WAIT: Final = 3600.0


class JobRoutes:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def routes(self) -> list[AnyRoute]:
        return [
            Route("/start/{name}", self._start, ("POST",)),
            Route("/jobs", self._list),
            Route("/jobs/{id}/items", self._items),
            Route("/jobs/{id}/cancel", self._cancel, ("POST",)),
            Route("/jobs/{id}", self._get),
            Route("/jobs/{id}", self._delete, ("DELETE",)),
        ]

    def _caller(self, request: Request) -> HttpCaller:
        token = request.query_params.get("access_token") if request.method != "POST" else None
        caller = caller_of(request, token, reads_jobs=True)
        if self._gateway.dispatch.spec(caller.identity, _OPERATIONS + "start") is None:
            raise CallError(NOT_FOUND, "this node takes no jobs; give it --jobs STORE")
        return caller

    async def _answer(
        self, caller: HttpCaller, name: str, input: Packed, status: int = 200, wait: float = 0
    ) -> Response:
        call = CallRequest(_OPERATIONS + name, input, 1000 * (wait + self._gateway.limits.deadline))  # type: ignore[arg-type]
        request_id, outcome = await self._gateway.run(caller, call)
        if outcome.error is not None:
            response = self._gateway.failure(caller, call, outcome.error)
        else:
            response = json_response(msgspec.Raw(as_json(outcome.carried())), status)
        response.headers["x-request-id"] = request_id
        return response

    async def _start(self, request: Request) -> Response:
        caller, gateway = self._caller(request), self._gateway
        call = await read_named(
            request, caller, gateway.dispatch, gateway.limits, "timeout_ms", "linger"
        )
        members = {
            "operation": call.operation,
            "key": request.headers.get("idempotency-key"),
            "linger": _typed(request.query_params, "linger", float),
            "timeout": call.timeout,
            "peer": call.peer,
            "affinity": call.affinity,
        }
        return await self._answer(caller, "start", with_member(members, "input", call.input), 202)

    async def _get(self, request: Request) -> Response:
        asked = _asked(request, wait=float)
        wait = asked["wait"] = min(asked.get("wait", 0), _LONGEST_WAIT)
        return await self._answer(self._caller(request), "get", pack(asked), wait=max(wait, 0))

    async def _list(self, request: Request) -> Response:
        asked = _asked(request, status=str, operation=str, page=str, limit=int, all=bool)
        return await self._answer(self._caller(request), "list", pack(asked))

    async def _cancel(self, request: Request) -> Response:
        return await self._answer(self._caller(request), "cancel", pack(_asked(request)))

    async def _delete(self, request: Request) -> Response:
        return await self._answer(self._caller(request), "delete", pack(_asked(request)))

    async def _items(self, request: Request) -> Response:
        if request.method == "HEAD":
            return Response(b"", 405, {"allow": "GET"})
        if (last_id := request.headers.get("last-event-id")) == framings.ID_ENDED:
            return Response(b"", 204)  # Which tells an `EventSource` to stop
        caller, asked = self._caller(request), _asked(request, after=int, events=str)
        if asked.get("after", 0) < 0:
            raise unreadable("the query's after is a count of items")
        asked.pop("events", None)  # A GET has them all anyway.
        # Any other failure is an event, since an `EventSource` never returns after a bad status.
        check = CallRequest(_OPERATIONS + "get", pack({"id": asked["id"]}))  # type: ignore[arg-type]
        error = (await self._gateway.run(caller, check))[1].error
        if error is not None and error.code in (NOT_FOUND, FORBIDDEN):
            return self._gateway.failure(caller, check, error)
        options, name = caller.options(), _OPERATIONS + "items"
        feed = feeds.streaming(
            self._gateway.dispatch, caller, name, pack(asked),
            resume_from=last_id or None, notices=wants_notices(request), **options,
        )  # fmt: skip
        return self._gateway.streamed(request, feed, options["request_id"], _JobEvents())


class _JobEvents(framings.EventSourceSse):
    """A job's own failure is final, even if it was the loss of a worker."""

    def __init__(self) -> None:
        super().__init__(resumable=True)

    def can_resume_after(self, error: CallError) -> bool:
        return super().can_resume_after(error) and not error.details.get("nested")


def _asked(request: Request, **kinds: type) -> dict[str, Any]:
    """The job's id, if the path has one, and these members of the query. Raises `BadRequest`."""
    query = request.query_params
    if unknown := sorted(query.keys() - {"access_token", *kinds}):
        takes = ", ".join(kinds) or "nothing"
        raise unreadable(f"the query has {clip(', '.join(unknown))}; it takes {takes}")
    given = {name: _typed(query, name, kind) for name, kind in kinds.items() if name in query}
    return {**request.path_params, **given}


def _typed(query: Mapping[str, str], name: str, kind: type) -> Any:
    try:
        value = msgspec.convert(query[name], kind, strict=False) if name in query else None
        pack(value)  # Which refuses NaN and infinity
    except ValueError as exc:
        raise unreadable(f"the query's {name} cannot be read: {exc}") from None
    return value

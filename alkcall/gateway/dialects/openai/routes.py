"""The routes of OpenAI's API, under `/v1`."""

from __future__ import annotations

import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Final, TypeAlias
from urllib.parse import quote

import attrs
import msgspec

from alkcall.adapters.models.continuing import BUDGETS
from alkcall.flow.responses import StoppableSink
from alkcall.gateway import feeds
from alkcall.gateway.app import AnyRoute, Route
from alkcall.gateway.dialects.openai.answers import Answer, GeneratorsAnswer, ServersAnswer
from alkcall.gateway.dialects.openai.failures import refusal
from alkcall.gateway.requests import HttpCaller, caller_of, read_json
from alkcall.gateway.responses import json_response
from alkcall.gateway.routes import Gateway
from alkcall.gateway.streaming import Collector, StreamedResponse
from alkcall.http.messages import Request, Response, unreadable
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation import model_names
from alkcall.operation.model_names import CHAT, COMPLETIONS, EMBEDDINGS, NAMESPACE, ROUTE_MEMBER
from alkcall.operation.spec import OperationSpec
from alkcall.wire import errors
from alkcall.wire.errors import CallError, clip

_PREFIX_SIZE: Final = 512
_REMEMBERED_TIME: Final = 600.0
# The members of a request that the gateway itself acts on, when the model is a generator
_GATEWAY_MEMBERS: Final = frozenset(
    {"model", "stream", "stream_options", "messages", "prompt", *BUDGETS[:2]}
)


# When each model was last found, and its spec at that time
_RecentModels: TypeAlias = dict[str, tuple[float, OperationSpec]]


@attrs.frozen
class OpenAi:
    """The dialect that serves OpenAI's API."""

    def routes(self, gateway: Gateway) -> list[AnyRoute]:
        seen: _RecentModels = {}
        routes: list[AnyRoute] = [
            Route("/v1/models", partial(_guarded, gateway, _list)),
            Route("/v1/models/{model}", partial(_guarded, gateway, _describe)),
        ]
        for route in (CHAT, COMPLETIONS, EMBEDDINGS):
            answer = partial(_guarded, gateway, partial(_ask, route, seen))
            routes.append(Route(f"/v1/{route}", answer, ("POST",)))
        return routes


async def _guarded(
    gateway: Gateway,
    answer: Callable[[Gateway, HttpCaller, Request], Awaitable[Response]],
    request: Request,
) -> Response:
    """Identifies the caller, runs `answer`, and turns a `CallError` into OpenAI's format."""
    if not gateway.knows_tokens():  # OpenAI's clients send a key even where none is needed.
        request.headers.pop("authorization", None)
    caller = None
    try:
        return await answer(gateway, caller := caller_of(request), request)
    except CallError as error:
        return refusal(error, caller.identity if caller else None)


def _model_entry(spec: OperationSpec) -> dict[str, Any]:
    return {"id": model_names.id_of(spec), "object": "model", "created": 0, "owned_by": "alkcall"}


async def _list(gateway: Gateway, caller: HttpCaller, _: Request) -> Response:
    specs = gateway.dispatch.specs(caller.identity, NAMESPACE)
    return json_response({"object": "list", "data": [_model_entry(s) for s in specs if s.streams]})


async def _describe(gateway: Gateway, caller: HttpCaller, request: Request) -> Response:
    return json_response(_model_entry(await _find(gateway, caller, request.path_params["model"])))


async def _find(gateway: Gateway, caller: HttpCaller, model: str) -> OperationSpec:
    spec = gateway.dispatch.spec(caller.identity, NAMESPACE + model)
    try:
        if spec is None or model_names.id_of(spec) != model:
            spec = await gateway.dispatch.resolve(caller.identity, model_names.name_of(model))
    except CallError as error:
        if error.code != errors.NOT_FOUND:
            raise
        spec = None
    if spec is None or not spec.streams:
        raise CallError(errors.NOT_FOUND, f"there is no model {clip(model)}; /v1/models lists them")
    return spec


async def _find_or_miss(
    gateway: Gateway, caller: HttpCaller, model: str, seen: _RecentModels
) -> OperationSpec:
    """Finds a model, and reports one that has recently gone as unavailable rather than unknown.

    Such a model is probably restarting, and clients do not retry after a 404.
    """
    try:
        seen[model] = TRIO.now(), await _find(gateway, caller, model)
    except CallError as error:
        if error.code != errors.NOT_FOUND or model not in seen:
            raise
        when, spec = seen[model]
        if TRIO.now() > when + _REMEMBERED_TIME or spec.access_control.refusal(caller.identity):
            raise
        message = f"no server of the model {clip(model)} is up"
        raise errors.turned_away(errors.SHUTTING_DOWN, message) from None
    return seen[model][1]


async def _ask(
    route: str, seen: _RecentModels, gateway: Gateway, caller: HttpCaller, request: Request
) -> Response:
    body: dict[str, Any] = await read_json(request, dict[str, Any], gateway.limits)
    if not isinstance(model := body.get("model"), str):
        raise unreadable('the request must name its "model"')
    if not isinstance(streams := body.get("stream") or False, bool):
        raise unreadable('"stream" must be true or false')
    spec = await _find_or_miss(gateway, caller, model, seen)
    options, headers = caller.options(affinity=_conversation(body)), dict[str, str]()
    answer: Answer
    if ROUTE_MEMBER in model_names.members_of(spec):
        options["resumption"] = answer = ServersAnswer(model, route, body, gateway.dispatch.meter)
        input = answer.input
    else:
        answer = GeneratorsAnswer(model, route, body, gateway.dispatch.meter)
        input, ignored = _input_for(spec, route, body)
        headers = {"x-alkcall-ignored": clip(",".join(ignored))} if ignored else {}

    async def produce(sink: StoppableSink) -> None:
        try:
            await feeds.streaming(gateway.dispatch, caller, spec.name, input, **options)(sink)
            if isinstance(sink, Collector):
                whole.append(answer.whole(sink.items))
        finally:
            answer.measure()

    refuse, whole = partial(refusal, identity=caller.identity, spec=spec), list[bytes]()
    response: Response
    if streams and route != EMBEDDINGS:
        response = StreamedResponse(produce, answer, gateway.limits.heartbeat, refuse)
    else:
        each = answer.token if isinstance(answer, GeneratorsAnswer) else None
        try:
            await produce(Collector(gateway.limits.frame_size, answer, each))
        except CallError as error:
            return refuse(error)
        response = json_response(msgspec.Raw(whole[0]))
    response.headers |= {**headers, "x-request-id": options["request_id"]}
    return response


def _conversation(body: dict[str, Any]) -> str | None:
    """Returns an affinity key that stays the same as a conversation grows.

    It is `prompt_cache_key` if there is one. Otherwise it is a digest of the messages up to the
    user's first, or of the start of the prompt.
    """
    if isinstance(key := body.get("prompt_cache_key"), str):
        return key
    start: Any = body.get("prompt")
    if isinstance(messages := body.get("messages"), list):
        is_users = [isinstance(m, dict) and m.get("role") == "user" for m in messages]
        start = messages[: is_users.index(True) + 1] if any(is_users) else messages
    elif isinstance(start, str):
        start = start[:_PREFIX_SIZE]
    return None if start is None else hashlib.sha256(msgspec.json.encode(start)).hexdigest()


def _input_for(spec: OperationSpec, route: str, body: dict[str, Any]) -> tuple[Any, list[str]]:
    """Returns a generator's input for a request, and the names of the members that are ignored."""
    if route == EMBEDDINGS:
        raise unreadable("this model makes no embeddings")
    if body.get("n") not in (None, 1):
        raise unreadable("this model gives one choice, so n must be 1")
    known, asked = model_names.members_of(spec), dict(body)
    if route == COMPLETIONS and "prompt" not in known:
        asked["messages"] = [{"role": "user", "content": body.get("prompt")}]
    elif route == CHAT and "messages" not in known and "prompt" in known:
        with suppress(KeyError, IndexError, TypeError):
            asked["prompt"] = body["messages"][-1]["content"]
    schema = spec.input_schema
    others = schema.get("additionalProperties") if isinstance(schema, dict) else None
    is_open = others is not False and (others or not known)
    input = {k: v for k, v in asked.items() if v is not None and (is_open or k in known)}
    ignored = [k for k in body.keys() - input.keys() - _GATEWAY_MEMBERS if body[k] is not None]
    return input, sorted(quote(name, errors="replace") for name in ignored)

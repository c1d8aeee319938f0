"""Keeps a pool's models the same as a server's list of models."""

from __future__ import annotations

from contextlib import suppress
from typing import Annotated, Any, Final

import httpx
import msgspec
import trio

from alkcall.adapters.models.pool import ModelPool
from alkcall.adapters.models.serving import Model, ModelUpstream
from alkcall.adapters.models.settings import ModelServer
from alkcall.log import Log
from alkcall.wire.errors import TIMEOUT, CallError, clip

log = Log("models")

LOOK_TIME: Final = 1.0
_PATIENCE: Final = 10.0
_LONGEST_LIST: Final = 16 * 1024 * 1024
# For a server that reports no slots. It queues requests itself, and replicas still share by load.
_ASSUMED_SLOTS: Final = 256


class _ModelEntry(msgspec.Struct):
    id: str


class _ModelList(msgspec.Struct):
    data: list[_ModelEntry] | None  # Ollama's is null when it has no model.


class _Properties(msgspec.Struct):
    total_slots: Annotated[int, msgspec.Meta(ge=1, le=100_000)]


async def follow_server(settings: ModelServer, pool: ModelPool) -> None:
    """Polls a server's list of models for ever, and adds and removes them in the pool."""
    upstream = ModelUpstream(settings)
    served: list[str] = []
    server = id(settings)
    for stale in pool.models_of(server):  # This task failed, and has been started again.
        pool.remove(server, stale.id)
    slots, last_cause = settings.concurrency, None
    host = upstream.base.netloc.decode()
    async with upstream.pool.opened():
        while True:
            try:
                listed = await _get(upstream, upstream.url("models"), _ModelList)
                models, last_cause = list(dict.fromkeys(m.id for m in listed.data or ())), None
            except (CallError, ValueError) as exc:
                is_slow = isinstance(exc, CallError) and exc.code == TIMEOUT
                models = served if is_slow else []  # A server that is only busy keeps its models.
                if (cause := _cause(exc)) != last_cause:
                    last_cause = cause
                    log.warning("cannot list the models; still trying", server=host, cause=cause)
            if models and not served:
                slots = settings.concurrency or await _slots_of(upstream)
            for model in set(served) - set(models):
                pool.remove(server, model)
            for model in set(models) - set(served):
                pool.add(server, Model(model, upstream, settings, slots or _ASSUMED_SLOTS))
            if set(models) != set(served):
                names = clip(",".join(models))
                log.info("the server's models have changed", server=host, models=names)
            served = models
            with trio.move_on_after(LOOK_TIME):
                await upstream.failed.park()


def _cause(exc: Exception) -> str:
    if isinstance(exc, CallError):
        advice = {"HTTP_404": "; base_url usually ends in /v1", "HTTP_401": "; check its secret"}
        return exc.message + advice.get(exc.code, "")
    return "its answer is no list of models; base_url usually ends in /v1"


async def _slots_of(upstream: ModelUpstream) -> int | None:
    """Asks a server how many requests it runs at once. llama.cpp reports that at `/props`."""
    with suppress(CallError, ValueError):
        url = upstream.url("models").join("../props")
        return int((await _get(upstream, url, _Properties)).total_slots)
    return None


async def _get(upstream: ModelUpstream, url: httpx.URL, shape: type[Any]) -> Any:
    request = httpx.Request("GET", url, headers=upstream.headers)
    with trio.move_on_after(_PATIENCE):
        async with upstream.exchange(request, trio.current_time() + _PATIENCE, tries=1) as reply:
            text = (await reply.read(_LONGEST_LIST))[0]
        try:
            return msgspec.json.decode(text, type=shape)
        except RecursionError:
            raise ValueError("it is nested too deeply") from None
    raise CallError(TIMEOUT, f"{upstream.label} did not answer in time")

"""Runs the middleware in a worker process, around a call that the daemon forwards or adapts.

The daemon subscribes to `services/middleware` there, as the call's own caller. The first item says
that every middleware has reached its `yield`. The daemon then makes the call, whose items never
pass the worker, and sends the outcome as a signal. The stream's error, if any, replaces it.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Final

import attrs
import trio

from alkcall.bridges.mailbox import current_mailbox
from alkcall.calling.link import CallingLink
from alkcall.dispatch.callers import describe_caller
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.failures import NotReached
from alkcall.dispatch.spine import nested
from alkcall.flow.pump import Sink, Source
from alkcall.flow.subscription import Feed
from alkcall.loops.tasks import background
from alkcall.operation.handlers import HandlerRegistration, Stream
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.registry.registry import OperationRegistry
from alkcall.wire.errors import CallError, copy_of
from alkcall.wire.values import pack, unpack

_SPEC: Final = OperationSpec("services/middleware", OperationType.SUBSCRIPTION)


class WorkerMiddleware:
    """The daemon's side: a layer that has a worker process run the middleware around a call.

    `link` returns the link to a process that is serving.
    """

    needs_task = True

    def __init__(self, link: Callable[[], Awaitable[CallingLink]]) -> None:
        self._link = link

    async def around(self, ctx: OperationContext, call: Callable[[], Awaitable[Any]]) -> Any:
        if ctx.internal:  # A worker composed it, and has run its middleware already.
            return await call()
        caller = describe_caller(ctx) | {"peer": None}
        payload = {"operationId": f"/{_SPEC.name}", "caller": caller, **ctx.trace_context()}
        seconds = ctx.deadline and ctx.deadline - trio.current_time()
        failures: list[CallError] = []  # The last one counts.

        async def watch(feed: Feed, scope: trio.CancelScope) -> None:
            try:
                await feed.take()
            except CallError as error:
                failures.append(copy_of(error))
            scope.cancel()

        opening = (await self._link()).subscribing(payload, pack([ctx.operation, seconds]))
        async with opening as feed, background() as nursery:
            await feed.take()
            nursery.start_soon(watch, feed, nursery.cancel_scope)
            try:
                output = await call()
            except CallError as error:
                failures.append(copy_of(error))
            await feed.send_signal(pack(failures[0].to_payload() if failures else None))
            await trio.sleep_forever()
        if failures:
            raise NotReached(failures[-1])  # The spine passes this on unchanged.
        return output


class _MiddlewareRun(Source):
    """The worker process's side: runs the middleware around one call that the daemon makes."""

    def __init__(self, registry: OperationRegistry, input: Any, ctx: OperationContext) -> None:
        name, seconds = input
        ctx.deadline = seconds and trio.current_time() + seconds
        spec = attrs.evolve(_SPEC, name=name)  # For `ctx.operation`
        ctx.state.registration = attrs.evolve(ctx.state.registration, spec=spec)
        ctx.state.mailbox = current_mailbox()
        self._layers, self._ctx = registry.layers_of(name, False), ctx

    async def pour_into(self, sink: Sink) -> None:
        failure = None

        async def call() -> None:
            nonlocal failure
            sink.put(pack(None), None)
            try:
                failure = unpack(await sink.signals.next_packed())
            finally:  # An abort is seen as a cancellation, and not as the end of the signals.
                await trio.lowlevel.checkpoint_if_cancelled()
            if failure:
                raise CallError(**failure)

        try:
            await nested(self._layers, self._ctx, call)()
        except CallError as error:
            if error.to_payload() != failure:
                raise


def middleware_registration(registry: OperationRegistry) -> HandlerRegistration:
    def start(input: Any, ctx: OperationContext) -> Any:
        return _MiddlewareRun(registry, input, ctx)

    return HandlerRegistration(_SPEC, Stream(start))

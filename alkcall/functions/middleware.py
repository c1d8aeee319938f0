"""`@ops.middleware`: a generator that yields once, around a call.

What the call raises is thrown in at the `yield`. The generator may raise another error in its
place, but cannot hide it, since there would be no output to give.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import trio

from alkcall.bridges.runtimes import RuntimeName, asyncio_has_main_thread
from alkcall.dispatch.context import OperationContext
from alkcall.functions.offloads import CLOSE_TIME
from alkcall.loops.scheduler import current_scheduler
from alkcall.wire.errors import CallError, timed_out

T = TypeVar("T")


class Middleware:
    def __init__(self, function: Callable[[OperationContext], Any], runtime: RuntimeName) -> None:
        name = getattr(function, "__name__", "it")
        try:
            inspect.signature(function).bind(None)
        except TypeError:
            raise TypeError(f"the middleware {name} must take one argument, ctx") from None
        self.runtime: RuntimeName | None = None  # None for a plain generator
        self._opener: Callable[[OperationContext], AbstractAsyncContextManager[Any]]
        if inspect.isasyncgenfunction(function):
            self._opener, self.runtime = asynccontextmanager(function), runtime
        elif inspect.isgeneratorfunction(function):
            self._opener = _as_async(function)
        else:
            raise TypeError(f"the middleware {name} must yield once, where the call is to run")

    async def around(self, ctx: OperationContext, call: Callable[[], Awaitable[T]]) -> T:
        if self.runtime == "asyncio" or (self.runtime is None and asyncio_has_main_thread.get()):
            return await self._from_asyncio(ctx, call)
        failure: BaseException | None = None
        try:
            async with self._opener(ctx):
                try:
                    return await call()
                except BaseException as exc:
                    failure = exc
                    raise
            # A cancellation that ended here was by a timeout of its own.
            raise failure if isinstance(failure, Exception) else timed_out()
        finally:
            del failure  # Its traceback holds this frame.

    async def _from_asyncio(self, ctx: OperationContext, call: Callable[[], Awaitable[T]]) -> T:
        """It has a task there, and the call gets the context variables that it has set."""
        import asyncio

        from alkcall.bridges.handler_loop import current_home

        home, from_thread = current_home(), current_scheduler().from_thread
        entered, left, ended = trio.Event(), trio.Event(), asyncio.Event()
        scope, variables = trio.CancelScope(), copy_context()
        raised: list[BaseException] = []  # By the call
        own: list[BaseException] = []
        tasks: list[asyncio.Task[None]] = []

        async def hold() -> None:
            nonlocal variables
            try:
                async with self._opener(ctx):
                    variables = copy_context()
                    from_thread(entered.set)
                    await ended.wait()
                    if raised:
                        raise raised[0]
            except BaseException as exc:
                own.append(exc)
            for tell in (scope.cancel, left.set):
                from_thread(tell)

        home.soon(lambda: tasks.append(home.spawn(hold(), variables)))
        outputs = []
        try:
            with scope:
                await entered.wait()
                for variable, value in variables.items():
                    variable.set(value)
                try:
                    outputs.append(await call())
                except CallError as error:
                    raised.append(error)
                home.soon(ended.set)
            await left.wait()
            if own or not outputs:
                raise (own or raised or [timed_out()])[0]
            return outputs[0]
        finally:
            if not left.is_set():
                home.soon(lambda: home.loop.call_soon(tasks[0].cancel))  # Once it has begun
                with trio.move_on_after(CLOSE_TIME, shield=True):
                    await left.wait()
            for exceptions in (own, raised):  # Their tracebacks hold this frame.
                exceptions.clear()


def _as_async(function: Callable[[OperationContext], Any]) -> Any:
    opener = contextmanager(function)

    @asynccontextmanager
    async def opened(ctx: OperationContext) -> Any:
        with opener(ctx):
            yield

    return opened

"""`@ops.middleware`: a generator that yields once, around a call.

What the call raises is thrown in at the `yield`. The generator may raise another error in its
place, but cannot hide it, since there would be no output to give.
"""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from functools import partial
from typing import Any, TypeVar

from alkcall.bridges.runtimes import RuntimeName, asyncio_has_main_thread
from alkcall.dispatch.context import OperationContext
from alkcall.wire.errors import timed_out

T = TypeVar("T")


class Middleware:
    """A user's middleware function, as a `Layer` of the spine."""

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

    @property
    def needs_task(self) -> bool:
        """Whether it needs a trio task, which it does unless it runs on asyncio."""
        return self.runtime == "trio" or (
            self.runtime is None and not asyncio_has_main_thread.get()
        )

    async def around(self, ctx: OperationContext, call: Callable[[], Awaitable[T]]) -> T:
        if not self.needs_task:
            from alkcall.bridges.handler_loop import run_within

            own = ctx.state.composer.detached.own
            return await run_within(partial(self._opener, ctx), call, own)
        failure: BaseException | None = None
        try:
            async with self._opener(ctx):
                try:
                    return await call()
                except BaseException as exc:
                    failure = exc
                    raise
            # The middleware swallowed it. If it was a cancellation, its own timeout caused that.
            raise failure if isinstance(failure, Exception) else timed_out()
        finally:
            del failure  # Its traceback holds this frame.


def _as_async(function: Callable[[OperationContext], Any]) -> Any:
    opener = contextmanager(function)

    @asynccontextmanager
    async def opened(ctx: OperationContext) -> Any:
        with opener(ctx):
            yield

    return opened

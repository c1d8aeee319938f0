"""What lives as long as a registry is open."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.flow.tasks import background

T = TypeVar("T")

_CLOSE_TIME: Final = 5.0


class Resource(Generic[T]):
    """Something opened with its registry and closed after it. Handlers read `value`."""

    def __init__(self, factory: Callable[[], Any]) -> None:
        self._name = getattr(factory, "__name__", repr(factory))
        if inspect.isasyncgenfunction(factory):
            factory = asynccontextmanager(factory)
        elif inspect.isgeneratorfunction(factory):
            factory = contextmanager(factory)
        self._factory = factory
        self._held: list[T] = []

    @property
    def is_open(self) -> bool:
        return bool(self._held)

    @property
    def value(self) -> T:
        if not self._held:
            raise RuntimeError(
                f"the resource {self._name} is not open: serve its registry, "
                "or use `async with ops.open()`"
            )
        return self._held[0]

    async def _hold(
        self, release: trio.Event, task_status: trio.TaskStatus[trio.CancelScope]
    ) -> None:
        """Runs in its own task, so that the clean-up is not cancelled along with the node."""
        with trio.CancelScope() as scope:
            async with AsyncExitStack() as stack:
                manager = self._factory()
                if hasattr(manager, "__aenter__"):
                    self._held.append(await stack.enter_async_context(manager))
                else:
                    self._held.append(stack.enter_context(manager))
                stack.callback(self._held.clear)
                scope.shield = True
                task_status.started(scope)
                await release.wait()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        release = trio.Event()
        async with background() as nursery:
            scope: Any = await nursery.start(self._hold, release)
            try:
                yield
            finally:
                scope.deadline = trio.current_time() + _CLOSE_TIME
                release.set()

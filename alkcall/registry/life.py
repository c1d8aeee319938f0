"""What lives as long as a registry is open: its resources, and calls that outlive a parent."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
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
    async def _opened(self) -> AsyncIterator[None]:
        release = trio.Event()
        async with background() as nursery:
            scope: Any = await nursery.start(self._hold, release)
            try:
                yield
            finally:
                scope.deadline = trio.current_time() + _CLOSE_TIME
                release.set()


class Life:
    def __init__(self) -> None:
        self.resources: list[Resource[Any]] = []
        self._nursery: trio.Nursery | None = None
        self._detached = 0
        self._idle = trio.lowlevel.ParkingLot()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for resource in self.resources:
                if not resource.is_open:
                    await stack.enter_async_context(resource._opened())
            if self._nursery is None:
                self._nursery = await stack.enter_async_context(background())
                stack.callback(setattr, self, "_nursery", None)
            yield

    @property
    def detached(self) -> int:
        return self._detached

    def start_detached(self, call: Callable[[], Awaitable[None]]) -> bool:
        """Run `call` apart from its parent. False if the registry is not open."""
        if self._nursery is None:
            return False
        self._detached += 1
        self._nursery.start_soon(self._run_detached, call)
        return True

    async def _run_detached(self, call: Callable[[], Awaitable[None]]) -> None:
        try:
            await call()
        finally:
            self._detached -= 1
            if not self._detached:
                self._idle.unpark_all()

    async def wait_for_detached(self) -> None:
        while self._detached:
            await self._idle.park()

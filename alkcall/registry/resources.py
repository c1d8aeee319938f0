"""Resources: values that are opened with a registry, and closed after it."""

from __future__ import annotations

import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.bridges.runtimes import RuntimeName, asyncio_has_main_thread
from alkcall.dispatch.failures import runtime_advice
from alkcall.functions.annotations import layers_of
from alkcall.loops.tasks import background

T = TypeVar("T")

_CLOSE_TIME: Final = 5.0


class Resource(Generic[T]):
    """Something opened with its registry and closed after it. Handlers read `value`."""

    def __init__(self, factory: Callable[[], Any], runtime: RuntimeName = "trio") -> None:
        is_plain = runtime == "trio" and any(map(inspect.isgeneratorfunction, layers_of(factory)))
        self.runtime = None if is_plain else runtime  # None for one that needs no loop
        self.name = getattr(factory, "__name__", repr(factory))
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
                f"the resource {self.name} is not open: serve its registry, "
                "or use `async with ops.open()`"
            )
        return self._held[-1]

    async def _hold(
        self, release: trio.Event, task_status: trio.TaskStatus[trio.CancelScope]
    ) -> None:
        """Keep the resource open until `release` is set.

        This runs in its own task, so that the clean-up is not cancelled along with the node.
        """
        runtime = self.runtime or ("asyncio" if asyncio_has_main_thread.get() else "trio")
        on_asyncio = runtime == "asyncio"

        async def stay_open() -> None:
            # Without this, the `nursery.start` of a cancelled opener would never return.
            await trio.lowlevel.checkpoint_if_cancelled()
            scope.shield = True
            task_status.started(scope)
            # The failure of an asyncio resource's own tasks is raised when it closes.
            with trio.CancelScope(shield=on_asyncio):
                await release.wait()

        with trio.CancelScope() as scope:
            if on_asyncio:
                from alkcall.bridges.handler_loop import run_within

                return await run_within(self._entered, stay_open)
            async with self._entered():
                await stay_open()

    @asynccontextmanager
    async def _entered(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            try:
                manager = self._factory()
                if hasattr(manager, "__aenter__"):
                    value = await stack.enter_async_context(manager)
                else:
                    value = stack.enter_context(manager)
            except Exception as exc:
                exc.add_note(f"while opening the resource {self.name}{runtime_advice(exc)}")
                raise
            with self.replaced(value):
                yield

    @contextmanager
    def replaced(self, value: T) -> Iterator[None]:
        """Use this value for the length of the block, during which the resource counts as open."""
        self._held.append(value)
        try:
            yield
        finally:
            del self._held[max(n for n, held in enumerate(self._held) if held is value)]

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

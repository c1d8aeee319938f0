"""One result, which any thread may set and any thread or loop may wait for."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from alkcall.loops.runtime import GuestRuntime, wait_until
from alkcall.wire.errors import CallError, copy_of
from alkcall.wire.waiters import Waiters

T = TypeVar("T")


class Future(Generic[T]):
    """A value or a failure that comes later. Unlike asyncio's, it belongs to no loop.

    It needs no lock. A waiter registers before it reads `done`, and `settle` sets `done` before it
    reads the waiters, so at least one of them sees the other. `done` is set after the result, so
    whoever sees it can read the result. A wait that is cancelled leaves nothing behind.
    """

    def __init__(self) -> None:
        self.done = False
        self.failure: BaseException | None = None
        self._value: Any = None
        self._wakers: set[Callable[[], object]] = set()

    def settle(self, value: Any = None, failure: BaseException | None = None) -> None:
        """Set the result and wake the waiters. Once it is set, later calls do nothing."""
        if not self.done:
            self._value, self.failure, self.done = value, failure, True
            while self._wakers:
                with suppress(KeyError):  # Its waiter has just left.
                    self._wakers.pop()()

    async def wait(self, runtime: GuestRuntime, deadline: float = math.inf) -> bool:
        """Wait on this loop for the result. Returns false if the deadline came first."""
        waiters = Waiters()
        self._wakers.add(wake := partial(runtime.call_soon_threadsafe, waiters.wake))
        try:
            return await wait_until(runtime, lambda: self.done, waiters, deadline)
        finally:
            self._wakers.discard(wake)

    def when_done(self, callback: Callable[[], object]) -> None:
        """Have the callback called once there is a result, on any thread and perhaps twice."""
        self._wakers.add(callback)
        if self.done:
            self._wakers.discard(callback)
            callback()

    def block(self) -> T:
        """Wait in a thread that has no loop, and return the result."""
        self.when_done((settled := threading.Event()).set)
        settled.wait()
        return self.result()

    def result(self) -> T:
        if self.failure is not None:
            raise copy_of(self.failure) if isinstance(self.failure, CallError) else self.failure
        return self._value  # type: ignore[no-any-return]

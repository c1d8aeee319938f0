"""The interface that a driver needs of its event loop."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeAlias

from alkcall.loops.runtime import GuestRuntime

Callback: TypeAlias = Callable[[], object]


class Timer(Protocol):
    def cancel(self) -> None: ...


class Loop(GuestRuntime, Protocol):
    """An event loop that can watch sockets. The methods mean what they do in asyncio."""

    # Called if an exception from outside, such as Ctrl-C, has stopped the loop in mid-step
    on_interruption: set[Callback]

    def add_reader(self, descriptor: int, callback: Callback, /) -> object: ...
    def remove_reader(self, descriptor: int, /) -> object: ...
    def add_writer(self, descriptor: int, callback: Callback, /) -> object: ...
    def remove_writer(self, descriptor: int, /) -> object: ...
    def call_soon(self, callback: Callback, /) -> object: ...
    def call_later(self, delay: float, callback: Callback, /) -> Timer: ...

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run `work` in the background, until it returns or the loop's owner is done."""

"""What a driver needs of its loop."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeAlias

from alkcall.loops.runtime import GuestRuntime

Callback: TypeAlias = Callable[[], object]


class Timer(Protocol):
    def cancel(self) -> None: ...


class Loop(GuestRuntime, Protocol):
    """The names are asyncio's, and mean what they do there."""

    # Called if an exception from outside, such as Ctrl-C, has stopped the loop in mid-step
    on_interruption: set[Callback]

    def add_reader(self, descriptor: int, callback: Callback, /) -> object: ...
    def remove_reader(self, descriptor: int, /) -> object: ...
    def add_writer(self, descriptor: int, callback: Callback, /) -> object: ...
    def remove_writer(self, descriptor: int, /) -> object: ...
    def call_soon(self, callback: Callback, /) -> object: ...
    def call_later(self, delay: float, callback: Callback, /) -> Timer: ...

    def spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run it apart from any call, until it returns or the loop's owner is done."""


class OwnThread(threading.Thread):
    """One of a client's own. It never keeps the program from exiting."""

    def __init__(self, target: Callable[[], object]) -> None:
        super().__init__(target=target, name="alkcall", daemon=True)

    def run(self) -> None:
        pid = os.getpid()
        super().run()
        # Under gevent it lives on in a forked child, where `threading` has forgotten it and would
        # fail at its end.
        while os.getpid() != pid:
            time.sleep(3600)

"""Interrupts guests that were aborted or are out of time."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final

from alkcall.adapters.wasm.call import GuestCall

_PERIOD: Final = 0.01
_IDLE_PERIODS: Final = 20


class Watchdog:
    """A thread that interrupts guests when one must stop. It runs only while there are guests.

    An interrupt makes every running guest take the GIL and check on itself, so none is sent until
    some guest is due. It then repeats until that guest has gone, and so cannot be missed.
    """

    def __init__(self, interrupt: Callable[[], None]) -> None:
        self._interrupt = interrupt
        self._lock = threading.Lock()
        self._calls: set[GuestCall] = set()
        self._awake = False

    @contextmanager
    def watching(self, call: GuestCall) -> Iterator[None]:
        with self._lock:
            if not self._awake:
                threading.Thread(target=self._watch, name="wasm watchdog", daemon=True).start()
                self._awake = True
            self._calls.add(call)
        try:
            yield
        finally:
            with self._lock:
                self._calls.discard(call)

    def _watch(self) -> None:
        idle = 0
        while True:
            time.sleep(_PERIOD)
            with self._lock:
                idle = 0 if self._calls else idle + 1
                if idle >= _IDLE_PERIODS:
                    self._awake = False
                    return
                due = any(call.is_due() for call in self._calls)
            if due:
                self._interrupt()

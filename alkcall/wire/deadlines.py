"""One timer for all the calls on a connection: a timer each would cost a third of a call."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Final, Protocol

# The least time between two sweeps, so that many near deadlines do not cost a sweep each.
_GRAIN: Final = 0.005


class Timed(Protocol):
    """Something that has a deadline, at which `expire` is called."""

    def expire(self) -> None: ...


class Deadlines:
    """A set of deadlines that share one timer.

    The owner calls `sweep` at `next_sweep`. `on_earlier` is called when that time moves closer.
    """

    def __init__(self, on_earlier: Callable[[], None]) -> None:
        self.next_sweep = math.inf
        self.due: dict[Timed, float] = {}
        self._on_earlier = on_earlier

    def add(self, timed: Timed, deadline: float) -> None:
        self.due[timed] = deadline
        if deadline < self.next_sweep:
            self.next_sweep = deadline
            self._on_earlier()

    def discard(self, timed: Timed) -> None:
        self.due.pop(timed, None)

    def sweep(self, now: float) -> None:
        if now >= self.next_sweep:
            for timed in [timed for timed, deadline in self.due.items() if deadline <= now]:
                if self.due.pop(timed, None) is not None:
                    timed.expire()
            self.next_sweep = max(min(self.due.values(), default=math.inf), now + _GRAIN)

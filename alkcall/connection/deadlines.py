"""One timer for all the calls on a connection: a cancel scope each would cost a third of a call."""

from __future__ import annotations

import math
from typing import Final, Protocol

import trio

# The least time between two sweeps, so that many near deadlines do not cost a sweep each.
_GRAIN: Final = 0.005


class Timed(Protocol):
    def expire(self) -> None: ...


class Deadlines:
    def __init__(self) -> None:
        self._due: dict[Timed, float] = {}
        self._next_sweep = math.inf
        self._sleep = trio.CancelScope()

    def add(self, call: Timed, deadline: float) -> None:
        self._due[call] = deadline
        if deadline < self._next_sweep:
            self._next_sweep = self._sleep.deadline = deadline

    def has_one_call(self) -> bool:
        """Then no other request or answer is coming that could share a send with this one's."""
        return len(self._due) == 1

    def discard(self, call: Timed) -> None:
        self._due.pop(call, None)

    async def run(self) -> None:
        while True:
            with trio.CancelScope(deadline=self._next_sweep) as self._sleep:
                await trio.sleep_forever()
            now = trio.current_time()
            for call in [call for call, deadline in self._due.items() if deadline <= now]:
                self._due.pop(call, None)
                call.expire()
            self._next_sweep = max(min(self._due.values(), default=math.inf), now + _GRAIN)

"""How the state machine tells its driver that something has happened."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice


class Waiters(dict[Callable[[], object], None]):
    """An ordered set of callbacks, each called once, when something that they wait for happens.

    A callback must not block, or feed the state machine. It may be woken for nothing, so it checks
    again what it waits for.
    """

    __slots__ = ()

    def wake(self) -> None:
        if len(self) == 1:
            self.popitem()[0]()
        elif self:
            woken = list(self)
            self.clear()
            for waiter in woken:
                waiter()

    def wake_first(self, count: int) -> None:
        for waiter in list(islice(self, count)):
            del self[waiter]
            waiter()

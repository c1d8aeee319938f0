"""Tracks whether a replica keeps failing. It does no I/O, and the time is passed in."""

from __future__ import annotations

import math
from typing import Final

from alkcall.wire import errors
from alkcall.wire.errors import CallError

FAILURES_IN_A_ROW: Final = 3
FIRST_REST: Final = 5.0
LONGEST_REST: Final = 60.0
_BLAMELESS_REASONS: Final = (
    errors.OVERLOADED,
    errors.SHUTTING_DOWN,
    errors.TOO_LARGE,
    errors.SLOW_CONSUMER,
    errors.ABORTED,
)


def is_failure(error: CallError) -> bool | None:
    """Whether an error counts against a replica, or None if it says nothing of its health.

    An error that an operation gives on purpose does not count.
    """
    if error.code == errors.INTERNAL:
        return None if error.reason in _BLAMELESS_REASONS else True
    if error.code in (errors.NOT_FOUND, errors.FORBIDDEN, errors.INVALID_INPUT):
        return None
    return error.code == errors.TIMEOUT or error.code.startswith("HTTP_5")


class Health:
    """One replica's record of failures.

    A replica that fails several calls in a row is set aside. It then gets a single trial call after
    each rest, and is back when one succeeds.
    """

    __slots__ = ("_changed_at", "_rest", "failures", "rests_until")

    def __init__(self) -> None:
        self.failures = 0
        self.rests_until: float | None = None  # None unless it is set aside
        self._changed_at = -math.inf
        self._rest = 0.0

    def is_resting(self, now: float) -> bool:
        return self.rests_until is not None and now < self.rests_until

    def tried(self, now: float) -> float:
        """Note that a trial call has begun, and return when the next rest ends."""
        self.rests_until = now + self._rest
        return self.rests_until

    def not_tried(self, now: float) -> None:
        """End the rest at once, because the trial call was refused and so showed nothing."""
        if self.rests_until is not None:
            self.rests_until = now

    def succeeded(self, began: float, now: float) -> None:
        if began >= self._changed_at:
            self.failures = 0
            if self.rests_until is not None:
                self.rests_until, self._changed_at = None, now

    def failed(self, began: float, now: float, *, is_last: bool) -> None:
        """Count a failure.

        `is_last` means that no other replica is left, so this one stays in use.
        """
        if began < self._changed_at:
            return
        self.failures += 1
        if self.failures >= FAILURES_IN_A_ROW and not is_last:
            again = self.rests_until is not None or now - self._changed_at < LONGEST_REST
            self._rest = min(2 * self._rest, LONGEST_REST) if again else FIRST_REST
            self.rests_until, self._changed_at = now + self._rest, now

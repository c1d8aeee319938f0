"""Flow control for one stream on one hop, counted in bytes of frame bodies.

The sender may send while its balance is positive, so an item larger than the window still goes.
The receiver gives bytes back as its reader consumes them.
"""

from __future__ import annotations

from typing import Final

from alkcall.wire.limits import KIB, Limits

FIRST_WINDOW: Final = 64 * 1024
# What a caller may send as signals before the handler's first grant.
SIGNAL_WINDOW: Final = 256 * 1024
# How far below zero notices, which cannot wait, may take a balance.
NOTICE_ALLOWANCE: Final = 1024 * 1024
# On a short path the window is sized by time instead: large enough for work to come in batches,
# and small enough that a call beside the stream waits only a few milliseconds behind it.
_LEAST_DRAIN_TIME: Final = 0.003


def first_window(limits: Limits, others: int) -> int:
    """Return the window that a new stream starts with.

    `others` is the sum of the link's other windows. Once that is large a new window is small, so
    that all of them fit in `buffered_bytes`.
    """
    half = limits.buffered_bytes // 2
    size = FIRST_WINDOW if others + FIRST_WINDOW <= half else half // limits.calls_in_flight
    return min(max(size, KIB), FIRST_WINDOW, limits.window)


def largest_window(limits: Limits, others: int) -> int:
    """Return the size to which a window may grow, given the sum of the link's other windows.

    Each leaves room for the others to grow, and together they leave room for many new streams.
    """
    room = limits.buffered_bytes * 3 // 8 - others
    return min(limits.window, room * 2 // 3)


class ReceiveWindow:
    """The receiver's copy of the sender's balance.

    The window starts small, so that a stream whose reader is slow holds little. It doubles
    whenever the reader gets through all of it so fast that the window is what holds it back.
    """

    __slots__ = ("_lap_bytes", "_lap_start", "_owed", "balance", "size")

    def __init__(self, size: int, now: float) -> None:
        self.size = size
        self.balance = size
        self._owed = 0
        self._lap_bytes = 0
        self._lap_start = now

    def consumed(self, count: int, now: float, round_trip: float, largest: int) -> int:
        """Note that the reader is done with `count` bytes, and return the grant to send, or 0.

        Grants wait until they are worth a frame. That cannot stall the sender: once all is
        consumed, its balance is the window less what is owed, which is under a quarter of it.
        """
        self._owed += count
        self._lap_bytes += count
        if self._lap_bytes >= self.size:
            if now - self._lap_start < max(2 * round_trip, _LEAST_DRAIN_TIME):
                growth = max(0, min(self.size, largest - self.size))
                self.size += growth
                self._owed += growth
            self._lap_bytes, self._lap_start = 0, now
        if self._owed < self.size // 4:
            return 0
        grant, self._owed = self._owed, 0
        self.balance += grant
        return grant

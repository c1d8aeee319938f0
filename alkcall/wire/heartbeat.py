"""When to send `link.alive`, and when a silent link is dead."""

from __future__ import annotations

from typing import Final

_SILENT_BEATS: Final = 3
_TICKS_PER_BEAT: Final = 4


class Heartbeat:
    """Decides when to send a heartbeat, and when the other end has been silent too long.

    It counts ticks and not time, so that the peer is not blamed while this process is stalled.
    """

    def __init__(self, ours: float, theirs: float | None) -> None:
        self.tick = min(ours, theirs or ours) / _TICKS_PER_BEAT
        self._patience = round(_SILENT_BEATS * ours / self.tick)
        self._sends = self._received = -1
        self._quiet = self._silent = 0

    def should_send(self, sends: int) -> bool:
        """Whether a heartbeat is due. Call it once a tick, with the number of sends so far."""
        self._quiet = self._quiet + 1 if sends == self._sends else 1
        self._sends = sends
        return self._quiet == _TICKS_PER_BEAT

    def is_dead(self, received: int, listening: bool) -> bool:
        """Whether the link is dead. Call it once a tick, with the bytes received so far."""
        self._silent = self._silent + 1 if received == self._received and listening else 0
        self._received = received
        return self._silent >= self._patience

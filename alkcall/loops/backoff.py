"""How long to wait before trying again."""

from __future__ import annotations

import random
from typing import Final

_FIRST_DELAY: Final = 0.05
_LONGEST_DELAY: Final = 3.0


class Backoff:
    """Delays that double. Each is cut by up to half at random, so that retries spread out."""

    def __init__(self, longest: float = _LONGEST_DELAY) -> None:
        self._longest = longest
        self._step = _FIRST_DELAY

    def next_delay(self) -> float:
        step, self._step = self._step, min(2 * self._step, self._longest)
        return step * random.uniform(0.5, 1)

    def note_uptime(self, seconds: float) -> None:
        """Start the delays afresh, if the link or task lasted longer than the next delay could."""
        if seconds > self._step:
            self._step = _FIRST_DELAY

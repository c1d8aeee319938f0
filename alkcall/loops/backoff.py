"""How long to wait before trying again."""

from __future__ import annotations

import random
from typing import Final

_FIRST_DELAY: Final = 0.05
_LONGEST_DELAY: Final = 3.0


class Backoff:
    """Doubling delays, each a random half to whole of its step so that diallers spread out."""

    def __init__(self, longest: float = _LONGEST_DELAY) -> None:
        self._longest = longest
        self._step = _FIRST_DELAY

    def next_delay(self) -> float:
        step, self._step = self._step, min(2 * self._step, self._longest)
        return step * random.uniform(0.5, 1)

    def note_uptime(self, seconds: float) -> None:
        """Only a link or a task that lasted for a while starts the delays afresh."""
        if seconds > self._step:
            self._step = _FIRST_DELAY

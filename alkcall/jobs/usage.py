"""What each caller has in the store, against the limits."""

from __future__ import annotations

from collections import Counter

from alkcall.jobs.settings import JobSettings
from alkcall.wire.errors import CallError, overloaded


class Usage:
    """It is counted from the store as the node starts, and then follows each commit."""

    def __init__(self, settings: JobSettings) -> None:
        self.unfinished: Counter[str] = Counter()  # By owner
        self.total_bytes = 0
        self._excess = 0  # Bytes by which outputs have passed `store_bytes`, less those freed since
        self._bytes: Counter[str] = Counter()
        self._settings = settings

    def add(self, owner: str, jobs: int, size: int) -> None:
        self.total_bytes += size
        if jobs < 0 or size < 0:  # A job has ended, or been deleted.
            over = self.total_bytes - self._settings.store_bytes
            self._excess = max(0, min(self._excess + size, over))
        for counter, change in ((self.unfinished, jobs), (self._bytes, size)):
            counter[owner] += change
            if not counter[owner]:
                del counter[owner]

    def lack_of_room(self, owner: str, size: int = 0) -> CallError | None:
        settings = self._settings
        if self._bytes[owner] + size > settings.caller_bytes:
            return overloaded("caller_bytes", settings.caller_bytes)
        if self.total_bytes + size > settings.store_bytes:
            return overloaded("store_bytes", settings.store_bytes)
        return None

    def outputs_are_over_the_limit(self) -> bool:
        """Their size is not known beforehand, so all that can be done is to start no more jobs.

        Inputs over the limit do not count, since only starting their jobs can free them.
        """
        return self._excess > 0 and self.total_bytes > self._settings.store_bytes

    def refusal(self, owner: str, size: int) -> CallError | None:
        """Why this owner cannot start another job of this size, if it cannot."""
        if self.unfinished[owner] >= self._settings.caller_jobs:
            return overloaded("caller_jobs", self._settings.caller_jobs)
        return self.lack_of_room(owner, size)

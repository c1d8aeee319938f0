"""The readers of jobs: waking them, and noticing when a job has none."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final

import attrs

from alkcall.jobs.values import from_stored
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.buffer import Tap
from alkcall.wire.deadlines import Deadlines
from alkcall.wire.events import Notice, Response
from alkcall.wire.waiters import Waiters

_LOGS_KEPT: Final = 100


class Bulletin:
    """The latest news of one job, kept only while it has readers. All of it is committed."""

    def __init__(self) -> None:
        self.readers = 0
        self.changed = Waiters()
        self.changes = 0  # Counts its end, its deletion and a drain.
        self.recent: list[bytes] = []  # The items of the last commit, which end with item `last`
        self.last = 0
        self.taps: dict[Tap, int] = {}  # Of the readers that wait, with the last item of each
        self.progress: Notice | None = None
        self.logs: deque[Notice] | None = None  # The latest, of `logged` in all
        self.logged = 0


@attrs.define(eq=False)
class _Linger:
    """The time for which one job may go without a reader."""

    seconds: float
    expire: Callable[[], None]


class Audience:
    def __init__(self, on_abandoned: Callable[[str], None]) -> None:
        self.bulletins: dict[str, Bulletin] = {}
        self._on_abandoned = on_abandoned
        self._lingers: dict[str, _Linger] = {}
        # Apart from the scheduler's own timers, each sweep of which would look at all of these
        self._timers = Deadlines(self._schedule_sweep)

    def _schedule_sweep(self) -> None:
        current_scheduler().timers.add(self, self._timers.next_sweep)

    def expire(self) -> None:
        self._timers.sweep(TRIO.now())
        self._schedule_sweep()

    def close(self) -> None:
        current_scheduler().timers.discard(self)

    def expect_reader(self, id_: str, seconds: float) -> None:
        """From now on, the job is abandoned once it has had no reader for so long."""
        self._lingers[id_] = _Linger(seconds, lambda: self._on_abandoned(id_))
        self.note_reader(id_)

    def note_reader(self, id_: str, *, at_least: float = 0) -> None:
        """Start the job's time without a reader afresh."""
        if (linger := self._lingers.get(id_)) is not None:
            self._timers.discard(linger)
            if id_ not in self.bulletins:
                self._timers.add(linger, TRIO.now() + max(linger.seconds, at_least))

    @contextmanager
    def reading(self, id_: str) -> Iterator[Bulletin]:
        bulletin = self.bulletins.setdefault(id_, Bulletin())
        bulletin.readers += 1
        self.note_reader(id_)
        try:
            yield bulletin
        finally:
            bulletin.readers -= 1
            if not bulletin.readers:
                del self.bulletins[id_]
                self.note_reader(id_)

    def tell_items(self, id_: str, items: list[bytes], last: int) -> None:
        if (bulletin := self.bulletins.get(id_)) is not None:
            bulletin.recent, bulletin.last = items, last
            taps, must_wake = bulletin.taps, False
            for tap, after in taps.items():
                is_next = len(items) == 1 and after == last - 1
                if is_next and tap.push(Response(from_stored(items[0]), str(last))):
                    taps[tap] = last
                must_wake |= taps[tap] != last or not tap.is_open
            if must_wake:
                bulletin.changed.wake()

    def tell_notice(self, id_: str, notice: Notice) -> None:
        if (bulletin := self.bulletins.get(id_)) is None:
            return
        if notice.kind == "progress":
            bulletin.progress = notice
        else:
            bulletin.logs = bulletin.logs or deque(maxlen=_LOGS_KEPT)
            bulletin.logs.append(notice)
            bulletin.logged += 1
        bulletin.changed.wake()

    def tell_change(self, id_: str) -> None:
        if (bulletin := self.bulletins.get(id_)) is not None:
            bulletin.changes += 1
            bulletin.changed.wake()

    def tell_end(self, id_: str) -> None:
        if (linger := self._lingers.pop(id_, None)) is not None:
            self._timers.discard(linger)
        self.tell_change(id_)

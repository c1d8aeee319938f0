"""Takes the items of running jobs into the store."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Final

import attrs
import msgspec
import trio

from alkcall.flow.signals import Signals
from alkcall.jobs import tables
from alkcall.jobs.audience import Audience
from alkcall.jobs.settings import JobSettings
from alkcall.jobs.store import Store
from alkcall.jobs.tables import ItemRow, Job
from alkcall.jobs.usage import Usage
from alkcall.jobs.values import to_stored
from alkcall.loops.runtime import sleep_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.attempts import ATTACHED, CONFIRMATION_SIZE, ITEM_CHARGE
from alkcall.wire.buffer import ItemBuffer, ignore_consumed
from alkcall.wire.errors import CallError, too_large
from alkcall.wire.events import Notice
from alkcall.wire.limits import KIB
from alkcall.wire.values import Packed, pack
from alkcall.wire.waiters import Waiters

RETRY_TIME: Final = 1.0  # After the store has failed
_FULL: Final = 256 * KIB
# A commit costs as much as dozens of items. So while they keep coming, commits are this far apart.
_COMMIT_PERIOD: Final = 0.02


@attrs.define
class Archive:
    """The store, and all that must be told of what is committed to it."""

    settings: JobSettings
    store: Store
    usage: Usage
    audience: Audience
    behind: dict[Recording, None] = attrs.Factory(dict)  # Those with items to commit
    refused: list[Recording] = attrs.Factory(list)  # Those whose items the store failed to take
    has_items: Waiters = attrs.Factory(Waiters)

    async def keep_recording(self) -> None:
        """Commit all the jobs' waiting items together, again and again. It is a light task."""
        while True:
            while not self.behind:
                await TRIO.wait(self.has_items)
            began, recordings, self.behind = TRIO.now(), list(self.behind), {}
            if not await self._commit(recordings):
                # One job's items may be too large for the space that is left, and the rest fit.
                self.refused.extend([each for each in recordings if not await self._commit([each])])
            del recordings
            if not any(recording.is_urgent for recording in self.behind):
                await sleep_until(TRIO, began + _COMMIT_PERIOD)

    async def _commit(self, recordings: list[Recording]) -> bool:
        rows = [(recording.next_row(), recording.job.epoch) for recording in recordings]
        try:
            accepted = await self.store.write(partial(tables.append, rows=rows)).result()
        except CallError:
            return False
        for recording, (row, _) in zip(recordings, rows, strict=True):
            recording.committed(row, row.job in accepted)
        return True

    def retry_refused(self) -> None:
        self.behind.update(dict.fromkeys(self.refused))
        self.refused.clear()
        self.has_items.wake()


class Recording:
    """The sink of one job's calls. It keeps `job.items` equal to what has been committed."""

    closed = False

    def __init__(self, archive: Archive, job: Job, *, streams: bool) -> None:
        self.job = job
        self.output = b""  # Of a query or mutation, which is stored with its ending
        self.progress: Notice | None = None
        self.on_attached: Callable[[], object] = bool
        self._archive = archive
        self._streams = streams
        self._waiting: list[bytes] = []
        self._size = 0
        self._cursor: str | None = None
        self._unconfirmed = 0
        self._is_flushing = self._lacks_room = False
        self._changed = Waiters()
        self.begin_call()

    def begin_call(self) -> None:
        """Each call has signals of its own, which confirm its items to the worker."""
        self.signals = Signals(ItemBuffer(KIB, ignore_consumed))

    def put(self, value: Packed, cursor: str | None) -> bool:
        data, job, archive = to_stored(value), self.job, self._archive
        if job.size + job.item_bytes + self._size + len(data) > archive.settings.job_bytes:
            raise too_large("the job", "job_bytes", archive.settings.job_bytes)
        if not self._streams:
            self.output = data
            return False
        self._waiting.append(data)
        self._size += len(data) + ITEM_CHARGE
        self._cursor = cursor
        if len(self._waiting) == 1:
            archive.behind[self] = None
            archive.has_items.wake()
        return self._size >= _FULL or self._lacks_room

    def put_notice(self, notice: Notice) -> bool:
        if notice == ATTACHED:
            self.on_attached()
        else:
            self.progress = notice if notice.kind == "progress" else self.progress
            self._archive.audience.tell_notice(self.job.id, notice)
        return False

    def is_overdrawn(self) -> bool:
        return False

    def _must_wait(self) -> bool:
        self._lacks_room = self._archive.usage.lack_of_room(self.job.owner) is not None
        return self._size >= _FULL or self._lacks_room

    async def wait_for_room(self) -> None:
        while self._must_wait():
            await TRIO.wait(self._changed, TRIO.now() + RETRY_TIME)

    @property
    def is_urgent(self) -> bool:
        return self._is_flushing or self._size >= _FULL // 2

    def next_row(self) -> ItemRow:
        job, items = self.job, self._waiting
        total = job.item_bytes + self._size - len(items) * ITEM_CHARGE
        return ItemRow(job.number, job.items + len(items), total, self._cursor, _encode(items))

    def committed(self, row: ItemRow, is_accepted: bool) -> None:
        """The row is not accepted if the job has been cancelled meanwhile."""
        job, archive = self.job, self._archive
        count, size = row.last - job.items, row.total - job.item_bytes
        items, self._waiting = self._waiting[:count], self._waiting[count:]
        self._size -= size + count * ITEM_CHARGE
        if is_accepted:
            job.items, job.item_bytes, job.cursor = row.last, row.total, row.cursor
            archive.usage.add(job.owner, 0, size)
            self._lacks_room = archive.usage.lack_of_room(job.owner) is not None
            archive.audience.tell_items(job.id, items, row.last)
            self._confirm(size + count * ITEM_CHARGE)
        if self._waiting:
            archive.behind[self] = None
        self._changed.wake()

    def _confirm(self, size: int) -> None:
        self._unconfirmed += size
        inbox = self.signals.inbox
        if self._unconfirmed >= CONFIRMATION_SIZE and not inbox.ended:
            self._unconfirmed = 0
            inbox.add(pack({"stored": self.job.items - self.job.items_before}), 1)

    async def flush(self) -> None:
        """Return once every item so far is committed."""
        self._is_flushing = True
        while self._waiting:
            await TRIO.wait(self._changed)
        self._is_flushing = False
        await trio.lowlevel.checkpoint_if_cancelled()


_encode: Final = msgspec.msgpack.Encoder().encode

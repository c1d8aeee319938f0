"""Runs the store's statements in a thread, so that no disk holds up the node's loop.

All the writes that are waiting share one transaction, and so one flush to the disk. Reads run
between transactions, so they see only what a crash cannot take back.
"""

from __future__ import annotations

import queue
import sqlite3
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Final, Generic, TypeVar

import trio

from alkcall.bridges.mailbox import current_mailbox
from alkcall.jobs.reserve import Reserve
from alkcall.jobs.tables import Database
from alkcall.log import Log
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import OVERLOADED, CallError, copy_of, turned_away
from alkcall.wire.waiters import Waiters

T = TypeVar("T")

log = Log("jobs")

_MOST_IN_A_TRANSACTION: Final = 1000
_RECOVERY_TIME: Final = 3.0  # Small writes may go through between the failures of a large one.


class Statement(Generic[T]):
    """One piece of work for the store. It is done even if nobody waits for its `result`."""

    def __init__(self, work: Callable[[Database], T], then: Callable[[T], object] | None) -> None:
        self.work: Any = work
        self.writes = self.frees_space = False
        self.value: Any = None
        self.error: CallError | None = None
        self._then = then
        self._waiters = Waiters()

    def deliver(self) -> None:
        then, self._then, self.work = self._then, None, None
        self._waiters.wake()
        if then is not None and self.error is None:
            then(self.value)

    async def result(self) -> T:
        """Raises `overloaded`, with the limit `store`, if the store has failed."""
        while self.work is not None:
            await TRIO.wait(self._waiters)
        if self.error is not None:
            raise copy_of(self.error)
        return self.value  # type: ignore[no-any-return]


class Store:
    def __init__(self, db: Database, reserve: Reserve) -> None:
        self.commits = self.failures = 0
        self._db = db
        self._reserve = reserve
        self._post = current_mailbox().post
        self._waiting: queue.SimpleQueue[Statement[Any] | None] = queue.SimpleQueue()
        self._failed_at: float | None = None  # Until it works again

    def read(self, work: Callable[[Database], T]) -> Statement[T]:
        self._submit(statement := Statement(work, None))
        return statement

    def write(
        self,
        work: Callable[[Database], T],
        then: Callable[[T], object] | None = None,
        *,
        frees_space: bool = False,
    ) -> Statement[T]:
        """Writes keep their order. `then` is called on trio's thread, once this is committed."""
        statement = Statement(work, then)
        statement.writes, statement.frees_space = True, frees_space
        self._submit(statement)
        return statement

    def _submit(self, statement: Statement[Any]) -> None:
        self._waiting.put(statement)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """The block ends once all that was submitted in it is done."""
        thread = threading.Thread(target=self._serve, name="alkcall store", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._waiting.put(None)
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(thread.join)

    def _serve(self) -> None:
        while True:
            batch = [self._waiting.get()]
            while len(batch) < _MOST_IN_A_TRANSACTION and not self._waiting.empty():
                batch.append(self._waiting.get())
            self._execute([statement for statement in batch if statement is not None])
            if None in batch:
                return
            del batch

    def _execute(self, batch: list[Statement[Any]]) -> None:
        for statement in (statement for statement in batch if not statement.writes):
            try:
                statement.value = statement.work(self._db)
            except Exception as exc:
                statement.error = self._failure(exc)
            self._post(statement.deliver)
        if writes := [statement for statement in batch if statement.writes]:
            # One that is too large for the space that is left must not fail the small ones.
            # One that frees space gets a second try, now that the reserve has been given up.
            if not self._commit(writes) and (len(writes) > 1 or writes[0].frees_space):
                for statement in writes:
                    self._commit([statement])
            for statement in writes:
                self._post(statement.deliver)

    def _commit(self, writes: list[Statement[Any]]) -> bool:
        db, error, changes = self._db, None, self._db.total_changes
        try:
            self._reserve.before_write(db, frees_space=all(each.frees_space for each in writes))
            db.execute("BEGIN IMMEDIATE")
            for statement in writes:
                statement.value = statement.work(db)
            db.execute("COMMIT")
            self.commits += (has_written := db.total_changes != changes)
            if (
                has_written
                and self._failed_at
                and time.monotonic() > self._failed_at + _RECOVERY_TIME
            ):
                self._failed_at = None
                log.info("the job store works again")
        except Exception as exc:
            error = self._failure(exc)
            with suppress(sqlite3.Error):  # SQLite may have rolled back by itself.
                db.execute("ROLLBACK")
            self._reserve.after_failure(db)
        for statement in writes:
            statement.error = error
        return error is None

    def _failure(self, exc: Exception) -> CallError:
        self.failures += 1
        is_the_disks = isinstance(exc, sqlite3.Error)
        cause = str(exc) if is_the_disks else type(exc).__name__
        if self._failed_at is None:
            report = partial(log.error, exc_info=None if is_the_disks else exc)
            report(
                "the job store failed, so new jobs are refused and running ones pause", cause=cause
            )
        self._failed_at = time.monotonic()
        return turned_away(OVERLOADED, f"the job store failed: {cause}", limit="store")

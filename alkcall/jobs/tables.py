"""The store's tables, and every statement that reads or changes them.

Each function here runs on the store's thread, and one that writes runs inside a transaction. That
transaction may be rolled back and its work run again, so none changes anything but the database.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Sequence
from typing import Any, Final, NamedTuple, TypeAlias

import msgspec

from alkcall.wire.errors import CallError
from alkcall.wire.limits import KIB

Database: TypeAlias = sqlite3.Connection

QUEUED: Final = "queued"
RUNNING: Final = "running"
COMPLETED: Final = "completed"
FAILED: Final = "failed"
CANCELLED: Final = "cancelled"
DELETED: Final = "deleted"  # Nobody can see it, and it is yet to be purged.
STATUSES: Final = (QUEUED, RUNNING, COMPLETED, FAILED, CANCELLED)

FURTHEST_POSITION: Final = 1000
_PAGE_SIZE: Final = 128 * KIB
_ROWS_AT_ONCE: Final = 500

SCHEMA: Final = """
CREATE TABLE secrets (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE operations (name TEXT PRIMARY KEY, spec TEXT NOT NULL);
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    operation TEXT NOT NULL,
    owner TEXT NOT NULL,     -- The kind of credential, and then the caller's id. Empty if anonymous
    request TEXT NOT NULL,   -- JSON: the caller's identity, and the call's options
    created REAL NOT NULL,   -- All times are in seconds since 1970.
    size INTEGER NOT NULL,   -- Bytes of its input or its output, without its items
    key TEXT,
    digest BLOB,             -- Of the operation and the input, if it has a key
    linger REAL,
    peer TEXT,               -- The node that it is pinned to
    status TEXT NOT NULL,
    epoch INTEGER NOT NULL,  -- Rises whenever the job changes hands. A write must name it.
    attempts INTEGER NOT NULL,
    failures INTEGER NOT NULL,  -- Attempts that were cut off since its last item
    not_before REAL NOT NULL,
    started REAL,
    ended REAL,
    progress TEXT,
    error TEXT,
    secret TEXT,             -- This and the rest describe an attempt that a worker holds.
    node TEXT,
    items_before INTEGER NOT NULL,
    resume_from TEXT,
    contact REAL
);
CREATE UNIQUE INDEX jobs_by_key ON jobs (owner, key) WHERE key IS NOT NULL;
CREATE INDEX jobs_by_owner ON jobs (owner, number);
CREATE INDEX jobs_by_status ON jobs (owner, status, number);
CREATE INDEX jobs_by_operation ON jobs (owner, operation, number);
CREATE INDEX jobs_waiting ON jobs (operation, peer, number) WHERE status = 'queued';
CREATE INDEX jobs_by_end ON jobs (ended) WHERE ended IS NOT NULL;
CREATE TABLE payloads (job INTEGER PRIMARY KEY, value BLOB NOT NULL);  -- Its input, then its output
CREATE TABLE items (
    job INTEGER NOT NULL,
    last INTEGER NOT NULL,   -- The number of the last item in this row
    total INTEGER NOT NULL,  -- Bytes of the job's items, up to that one
    cursor TEXT,             -- That item's
    list BLOB NOT NULL,      -- MessagePack: an array of stored values
    PRIMARY KEY (job, last)
);
"""


class Queue(NamedTuple):
    """Jobs that wait for the same workers, and so start in order."""

    operation: str
    peer: str | None


class Job(msgspec.Struct, gc=False):
    """One row of `jobs`, and then what its last row of `items` says."""

    number: int
    id: str
    operation: str
    owner: str
    request: str
    created: float
    size: int
    key: str | None = None
    digest: bytes | None = None
    linger: float | None = None
    peer: str | None = None
    status: str = QUEUED
    epoch: int = 0
    attempts: int = 0
    failures: int = 0
    not_before: float = 0
    started: float | None = None
    ended: float | None = None
    progress: str | None = None
    error: str | None = None
    secret: str | None = None
    node: str | None = None
    items_before: int = 0
    resume_from: str | None = None
    contact: float | None = None
    items: int = 0
    item_bytes: int = 0
    cursor: str | None = None

    @property
    def has_ended(self) -> bool:
        return self.ended is not None

    @property
    def queue(self) -> Queue:
        return Queue(self.operation, self.peer)


class ItemRow(NamedTuple):
    job: int
    last: int
    total: int
    cursor: str | None
    list: bytes


_COLUMNS: Final = Job.__struct_fields__[:-3]
_INSERT: Final = f"INSERT INTO jobs VALUES (NULL{', ?' * (len(_COLUMNS) - 1)})"
_WITH_ITEMS: Final = """jobs LEFT JOIN items
    ON items.job = number AND last = (SELECT max(last) FROM items WHERE job = number)"""
_MEMBERS: Final = "jobs.*, coalesce(last, 0), coalesce(total, 0), cursor"
_SELECT: Final = f"SELECT {_MEMBERS} FROM {_WITH_ITEMS}"
_SELECT_WITH_INPUT: Final = f"""SELECT {_MEMBERS}, value FROM {_WITH_ITEMS}
    JOIN payloads ON payloads.job = number WHERE number IN"""


def _jobs(db: Database, condition: str, *values: Any) -> list[Job]:
    return [Job(*row) for row in db.execute(f"{_SELECT} WHERE {condition}", values).fetchall()]


# Reading


def find(db: Database, id_: str) -> Job | None:
    return next(iter(_jobs(db, "id = ? AND status != 'deleted'", id_)), None)


def find_by_key(db: Database, owner: str, key: str) -> Job | None:
    return next(iter(_jobs(db, "owner = ? AND key = ?", owner, key)), None)


def payload_of(db: Database, job: Job) -> bytes | None:
    row = db.execute("SELECT value FROM payloads WHERE job = ?", [job.number]).fetchone()
    return row and row[0]  # type: ignore[no-any-return]


def positions_of(db: Database, jobs: Sequence[Job]) -> dict[str, int]:
    """By id, each queued job's place in its queue, up to `FURTHEST_POSITION`."""
    query = f"""SELECT count(*) FROM (SELECT 1 FROM jobs
        WHERE status = 'queued' AND operation = ? AND peer IS ? AND number <= ?
        LIMIT {FURTHEST_POSITION})"""
    positions, is_far = {}, set[Queue]()
    for job in sorted((job for job in jobs if job.status == QUEUED), key=lambda job: job.number):
        positions[job.id] = FURTHEST_POSITION
        if job.queue not in is_far:
            positions[job.id] = db.execute(query, [*job.queue, job.number]).fetchone()[0]
        if positions[job.id] == FURTHEST_POSITION:
            is_far.add(job.queue)
    return positions


def newest(db: Database, equal: dict[str, str], before: int | None, most: int) -> list[Job]:
    """The jobs whose columns have these values."""
    conditions = "".join(f"{column} = ? AND " for column in equal)
    rest = "status != 'deleted' AND number < ? ORDER BY number DESC LIMIT ?"
    return _jobs(db, conditions + rest, *equal.values(), before or 2**62, most)


def items_after(db: Database, job: Job, after: int) -> list[bytes]:
    """The next page of them. It is empty only if there are no more."""
    items: list[bytes] = []
    query = "SELECT last, list FROM items WHERE job = ? AND last > ? ORDER BY last"
    rows, size = db.execute(query, [job.number, after]), 0
    for last, data in rows:
        items += msgspec.msgpack.decode(data)[after - last :]
        after, size = last, size + len(data)
        if size >= _PAGE_SIZE:
            break
    rows.close()
    return items


def next_waiting(
    db: Database, queue: Queue, taken: Collection[int], now: float, most: int, most_bytes: int
) -> tuple[list[tuple[Job, bytes]], bool]:
    """The oldest queued jobs that are due and not `taken`, with their inputs. Also, whether any
    more are queued."""
    waiting = "SELECT number FROM jobs WHERE status = 'queued' AND operation = ? AND peer IS ?"
    query = f"{waiting} AND not_before <= ? ORDER BY number LIMIT ?"
    due = db.execute(query, [*queue, now, most + len(taken)]).fetchall()
    numbers = [number for (number,) in due if number not in taken][: min(most, _ROWS_AT_ONCE)]
    found = []
    rows = db.execute(f"{_SELECT_WITH_INPUT} ({_marks(numbers)}) ORDER BY number", numbers)
    for *columns, input in rows:
        if most_bytes <= 0:
            break
        found.append((Job(*columns), input))
        most_bytes -= len(input)
    rows.close()
    query = f"{waiting} LIMIT 1 OFFSET ?"
    known = len(found) + sum(number in taken for (number,) in due)
    return found, db.execute(query, [*queue, known]).fetchone() is not None


def _marks(values: Collection[Any]) -> str:
    return ", ".join("?" * len(values))


class Contents(NamedTuple):
    """What a node must know of its store as it starts."""

    key: bytes
    specs: dict[str, str]
    usage: list[tuple[str, int, int]]  # An owner, its jobs that have not ended, and its bytes
    waiting: list[Queue]
    lingering: dict[str, float]
    running: list[tuple[Job, bytes]]
    unreleased: list[Job]  # They have ended, and a worker may not know it.


def contents(db: Database) -> Contents:
    usage = f"SELECT owner, sum(ended IS NULL), sum(size + coalesce(total, 0)) FROM {_WITH_ITEMS}"
    waiting = db.execute("SELECT DISTINCT operation, peer FROM jobs WHERE status = 'queued'")
    return Contents(
        db.execute("SELECT value FROM secrets WHERE name = 'read_token'").fetchone()[0],
        dict(db.execute("SELECT name, spec FROM operations")),
        db.execute(f"{usage} WHERE status != 'deleted' GROUP BY owner").fetchall(),
        [Queue(*row) for row in waiting],
        dict(db.execute("SELECT id, linger FROM jobs WHERE ended IS NULL AND linger IS NOT NULL")),
        [(job, payload_of(db, job) or b"null") for job in _jobs(db, "status = 'running'")],
        _jobs(db, "ended IS NOT NULL AND secret IS NOT NULL"),
    )


def unfinished_of(db: Database, owner: str) -> list[str]:
    query = "SELECT id FROM jobs WHERE owner = ? AND status IN ('queued', 'running') LIMIT ?"
    return [id_ for (id_,) in db.execute(query, [owner, _ROWS_AT_ONCE])]


def counts(db: Database) -> dict[str, int]:
    return dict(db.execute("SELECT status, count(*) FROM jobs GROUP BY status"))


# Writing


def insert(db: Database, job: Job, input: bytes) -> Job:
    """Returns the job, which now has its number."""
    job.number = db.execute(_INSERT, msgspec.structs.astuple(job)[1:-3]).lastrowid or 0
    db.execute("INSERT INTO payloads VALUES (?, ?)", [job.number, input])
    return job


def update(db: Database, number: int, epoch: int, changes: dict[str, Any]) -> bool:
    """Returns false, having changed nothing, if the job has gone on to a later epoch."""
    columns = ", ".join(f"{column} = ?" for column in changes)
    query = f"UPDATE jobs SET {columns} WHERE number = ? AND epoch = ?"
    return db.execute(query, [*changes.values(), number, epoch]).rowcount == 1


def finish(db: Database, number: int, epoch: int, changes: dict[str, Any], output: bytes) -> bool:
    """End a job. Its output, which may be empty, takes the place of its input."""
    if not update(db, number, epoch, changes | {"size": len(output), "epoch": epoch + 1}):
        return False
    db.execute("UPDATE payloads SET value = ? WHERE job = ?", [output, number])
    return True


def stop(db: Database, id_: str, now: float, error: CallError, *, forget: bool) -> Job | None:
    """Cancel a job, unless it has ended. Returns it as it was before."""
    if (job := find(db, id_)) is None:
        return None
    if not job.has_ended:
        text = msgspec.json.encode(error.to_payload()).decode()
        finish(db, job.number, job.epoch, {"status": CANCELLED, "ended": now, "error": text}, b"")
    if forget:
        query = "UPDATE jobs SET status = 'deleted', key = NULL, ended = 0 WHERE number = ?"
        db.execute(query, [job.number])
    return job


def append(db: Database, rows: list[tuple[ItemRow, int]]) -> set[int]:
    """Add each row whose job is still at the epoch that comes with it. Returns those jobs.

    It takes few statements, since each gives up the GIL and may wait long to get it back.
    """
    accepted: set[int] = set()
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE]
        values = ", ".join(["(?, ?, ?, ?, ?, ?)"] * len(part))
        current = f"""SELECT column1, column2, column3, column4, column5
            FROM (VALUES {values}) CROSS JOIN jobs WHERE number = column1 AND epoch = column6"""
        flat = [value for row, epoch in part for value in (*row, epoch)]
        if db.execute(f"INSERT INTO items {current}", flat).rowcount == len(part):
            accepted.update(row.job for row, _ in part)
        else:
            accepted.update(row[0] for row in db.execute(current, flat).fetchall())
    return accepted


def forget_attempt(db: Database, number: int) -> None:
    db.execute("UPDATE jobs SET secret = NULL, node = NULL WHERE number = ?", [number])


def remember(db: Database, specs: dict[str, str]) -> None:
    db.executemany("INSERT OR REPLACE INTO operations VALUES (?, ?)", specs.items())


def expire(db: Database, ended_before: float) -> list[Job]:
    """Mark some of the jobs that ended so long ago as deleted, and return them."""
    jobs = _jobs(db, "ended > 0 AND ended < ? LIMIT ?", ended_before, _ROWS_AT_ONCE)
    query = "UPDATE jobs SET status = 'deleted', key = NULL, ended = 0 WHERE number IN"
    db.execute(f"{query} ({_marks(jobs)})", [job.number for job in jobs])
    return jobs


def purge(db: Database) -> bool:
    """Free some of the space of deleted jobs, in a short step. Returns whether there was any."""
    deleted = "SELECT number FROM jobs WHERE ended IS NOT NULL AND ended = 0"
    query = f"DELETE FROM items WHERE rowid IN (SELECT rowid FROM items WHERE job IN ({deleted})"
    if db.execute(f"{query} LIMIT {_ROWS_AT_ONCE // 5})").rowcount:
        return True
    some = f"({deleted} AND secret IS NULL LIMIT {_ROWS_AT_ONCE})"
    db.execute(f"DELETE FROM payloads WHERE job IN {some}")
    return db.execute(f"DELETE FROM jobs WHERE number IN {some}").rowcount > 0

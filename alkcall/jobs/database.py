"""Opens a store's SQLite file, and refuses any other file without touching it."""

from __future__ import annotations

import fcntl
import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Final

from alkcall.jobs.reserve import Reserve
from alkcall.jobs.settings import IN_MEMORY
from alkcall.jobs.tables import SCHEMA, Database
from alkcall.transport.forks import keep_from_children

FORMAT: Final = 1
_APPLICATION_ID: Final = int.from_bytes(b"alkj")
_MAGIC: Final = b"SQLite format 3\0"
_LONGEST_LOG: Final = 16 * 2**20


class UnusableStore(Exception):
    """The message says why, without naming the file."""


@contextmanager
def opened(path: str) -> Iterator[Database]:
    """Raises `UnusableStore`. The node has the file to itself for the block."""
    with ExitStack() as stack:
        reserve = Reserve(path)
        try:
            if path != IN_MEMORY:
                stack.enter_context(_locked(path))
                reserve.give_up_if_disk_is_full()
            # An absolute path, so that SQLite takes no name for a URI
            name = path if path == IN_MEMORY else os.path.abspath(path)
            db = sqlite3.connect(name, isolation_level=None, check_same_thread=False)
            _prepare(stack.enter_context(closing(db)))
        except OSError as exc:
            raise UnusableStore(f"it cannot be opened: {exc.strerror}") from None
        except sqlite3.Error as exc:
            cause = "its disk is full" if reserve.give_up_if_disk_is_full() else exc
            raise UnusableStore(f"it cannot be read: {cause}") from None
        yield db


@contextmanager
def _locked(path: str) -> Iterator[None]:
    """This lock is not one of SQLite's, so that other programs can still read and back up."""
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "rb", buffering=0) as file:
        if not stat.S_ISREG(mode := os.fstat(file.fileno()).st_mode):
            raise UnusableStore("it is not a file")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UnusableStore("another node is using it") from None
        keep_from_children(file)
        if header := file.read(100):
            if not header.startswith(_MAGIC) or int.from_bytes(header[68:72]) != _APPLICATION_ID:
                raise UnusableStore("it is not a job store of alkcall's")
            _check_format(int.from_bytes(header[60:64]))
        if mode & 0o077:  # As a copy from a backup may be
            os.fchmod(file.fileno(), 0o600)
        yield


def _check_format(version: int) -> None:
    if version > FORMAT:
        raise UnusableStore(f"its format is {version}, and this alkcall reads {FORMAT}; upgrade it")


def _prepare(db: Database) -> None:
    _check_format(version := db.execute("PRAGMA user_version").fetchone()[0])
    if not version:  # Before there is a write-ahead log, so that the file's own header says it
        db.executescript(f"""BEGIN; {SCHEMA}
            INSERT INTO secrets VALUES ('read_token', x'{os.urandom(32).hex()}');
            PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {FORMAT}; COMMIT""")
    # A full `secure_delete` would need as much space in the log as a deletion frees.
    db.executescript(f"""PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
        PRAGMA secure_delete = FAST;
        PRAGMA journal_size_limit = {_LONGEST_LOG}; PRAGMA temp_store = MEMORY""")

"""Keeps some disk space back, so that jobs can be cancelled and deleted once the disk is full.

Even a deletion goes through SQLite's write-ahead log, so it needs space. When the disk fills, the
reserve is given up. Until it can be made again the store may not grow, which leaves that space to
the log.
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Final

from alkcall.jobs.settings import IN_MEMORY
from alkcall.jobs.tables import Database
from alkcall.wire.limits import MIB

_SIZE: Final = 8 * MIB  # Twice the log's usual length
_ANY_NUMBER_OF_PAGES: Final = 2**32 - 2


class Reserve:
    """Its methods block, so a running node calls them on the store's thread."""

    def __init__(self, store: str) -> None:
        self._file = Path(f"{store}-reserve").absolute()
        self._has_no_disk = self._is_held = store == IN_MEMORY

    def _free_and_wanted(self) -> tuple[int, int]:
        disk = os.statvfs(self._file.parent)
        return disk.f_bavail * disk.f_frsize, min(_SIZE, disk.f_blocks * disk.f_frsize // 4)

    def give_up_if_disk_is_full(self) -> bool:
        with suppress(OSError):
            free, wanted = self._free_and_wanted()
            if not self._has_no_disk and free < wanted // 8:
                self._is_held = False
                self._file.unlink(missing_ok=True)
                return True
        return False

    def after_failure(self, db: Database) -> None:
        if self.give_up_if_disk_is_full():
            with suppress(sqlite3.Error):  # Once the log has been copied, its space is used again.
                db.execute("PRAGMA wal_checkpoint").fetchall()

    def before_write(self, db: Database, *, frees_space: bool) -> None:
        if not self._is_held:
            self._is_held = self._make()
            # SQLite takes a limit below the file's present size to mean that size.
            pages = _ANY_NUMBER_OF_PAGES if self._is_held or frees_space else 1
            db.execute(f"PRAGMA max_page_count = {pages}").fetchall()

    def _make(self) -> bool:
        """Returns false only for lack of space. Any other failure must not stop the store."""
        with suppress(OSError):
            free, wanted = self._free_and_wanted()
            if not self._file.exists():
                if free < wanted * 3 // 2:
                    return False
                self._file.touch(0o600)
                self._file.write_bytes(bytes(wanted))
        return True

"""`--reload`. watchfiles says when to look, and the files' times say whether anything is new."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Final

import trio
from watchfiles import PythonFilter, awatch

from alkcall.node.config import ConfigError

log = logging.getLogger("alkcall.node")

_LOOK_ANYWAY: Final = 2000  # In ms, for file systems that report nothing


def _versions(folders: list[str]) -> dict[Path, tuple[float, int]]:
    found = {}
    for file in (file for folder in folders for file in Path(folder).glob("[!.]*.py")):
        with suppress(OSError):
            status = file.stat()
            found[file] = status.st_ctime, status.st_size
    return found


async def reload_on_changes(
    folders: Callable[[], list[str]], replace: Callable[[], Awaitable[None]], loaded_at: float
) -> None:
    logging.getLogger("watchfiles").setLevel(logging.WARNING)
    known = {
        file: version for file, version in _versions(folders()).items() if version[0] < loaded_at
    }
    while True:
        if _versions(folders()) == known:
            await _wait_for_a_change(folders(), known)
        known, watched = _versions(folders()), folders()
        try:
            await replace()
            log.info("the operations were reloaded")
        except ConfigError as exc:
            log.error(
                "not reloaded; the old code is serving", extra={"fields": {"cause": str(exc)}}
            )
        known |= _versions([folder for folder in folders() if folder not in watched])


async def _wait_for_a_change(folders: list[str], known: object) -> None:
    while _versions(folders) == known:
        changes = awatch(
            *folders,
            watch_filter=PythonFilter(),
            recursive=False,
            rust_timeout=_LOOK_ANYWAY,
            yield_on_timeout=True,
        )
        try:
            async with aclosing(changes):
                async for _ in changes:
                    if _versions(folders) != known:
                        return
        except (OSError, ValueError):  # A folder has gone, or the system has no watches left.
            await trio.sleep(_LOOK_ANYWAY / 1000)

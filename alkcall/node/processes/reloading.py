"""`--reload`. watchfiles says when to look, and the files' times say whether anything is new."""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Final

import trio
from watchfiles import PythonFilter, awatch

from alkcall.log import Log
from alkcall.loops.tasks import background
from alkcall.node.config import ConfigError

log = Log("node")

_POLL_INTERVAL: Final = 2000  # In ms, for file systems that report nothing


def _with_packages(folders: list[str]) -> list[Path]:
    """The folders and the packages within them, which a handler may import only when it runs."""
    found = list(map(Path, folders))
    for folder in found:
        marks = folder.glob("[!.]*/__init__.py")
        found += [m.parent for m in marks if m.parent not in found and not m.parent.is_symlink()]
    return found


def _versions(folders: list[str]) -> dict[Path, tuple[float, int]]:
    found = {}
    for file in (file for folder in _with_packages(folders) for file in folder.glob("[!.]*.py")):
        with suppress(OSError):
            status = file.stat()
            found[file] = status.st_ctime, status.st_size
    return found


async def reload_on_changes(
    folders: Callable[[], list[str]], replace: Callable[[], Awaitable[None]], loaded_at: float
) -> None:
    logging.getLogger("watchfiles").setLevel(logging.WARNING)
    versions = _versions(folders())
    known = {file: version for file, version in versions.items() if version[0] < loaded_at}
    while True:
        if _versions(folders()) == known:
            await _wait_for_a_change(folders(), known)
        known, watched = _versions(folders()), folders()
        log.info("the code has changed, and is being loaded")
        async with background() as nursery:
            nursery.start_soon(_give_up_at_a_change, watched, known, nursery.cancel_scope)
            try:
                await replace()
                log.info("the operations were reloaded")
            except ConfigError as exc:
                log.error("not reloaded; the old code is serving", cause=str(exc))
        looked_at = _with_packages(watched)
        known |= {f: v for f, v in _versions(folders()).items() if f.parent not in looked_at}


async def _give_up_at_a_change(folders: list[str], known: object, scope: trio.CancelScope) -> None:
    await _wait_for_a_change(folders, known)
    scope.cancel()


async def _wait_for_a_change(folders: list[str], known: object) -> None:
    while _versions(folders) == known:
        changes = awatch(
            *_with_packages(folders),
            watch_filter=PythonFilter(),
            recursive=False,
            rust_timeout=_POLL_INTERVAL,
            yield_on_timeout=True,
        )
        try:
            async with aclosing(changes):
                async for _ in changes:
                    if _versions(folders) != known:
                        return
        except (OSError, ValueError):  # A folder has gone, or the system has no watches left.
            await trio.sleep(_POLL_INTERVAL / 1000)

"""Keeps compiled code on disk, so that a module is compiled once and not at every start.

An entry is named for its module, and begins with a digest of wasmtime's version and the code. One
that is damaged, or that another version or processor made, is compiled again and replaced.
"""

from __future__ import annotations

import hashlib
import importlib.metadata
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Final, TypeVar

import wasmtime
from wasmtime.component import Component

from alkcall.adapters.wasm.sandbox import engine
from alkcall.log import Log

log = Log("wasm")

Compiled = TypeVar("Compiled", wasmtime.Module, Component)

VERSION: Final = importlib.metadata.version("wasmtime")
_DIGEST_SIZE: Final = 32
_KEEP_UNUSED: Final = 30 * 24 * 3600


def compiled(kind: type[Compiled], binary: bytes) -> Compiled:
    """Returns the compiled form of `binary`, from the cache if it is there.

    A cache that cannot be used costs time, but never raises an error.
    """
    try:
        entry = _folder() / hashlib.sha256(binary).hexdigest()
    except (OSError, RuntimeError) as exc:
        log.warning("compiled guests are not cached: %s", exc)
        return kind(engine, binary)
    with suppress(OSError, wasmtime.WasmtimeError):
        content = entry.read_bytes()
        code = content[_DIGEST_SIZE:]
        if content[:_DIGEST_SIZE] == _digest(code):
            with suppress(OSError):
                entry.touch()
            return kind.deserialize(engine, code)
    result = kind(engine, binary)
    try:
        _write(entry, result.serialize())
        _prune(entry.parent)
    except OSError as exc:
        log.warning("compiled guests are not cached: %s", exc)
    return result


def _folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (base if base.is_absolute() else Path.home() / ".cache") / "alkcall" / "wasm"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        # An entry is machine code, which runs with no sandbox but what was compiled into it.
        raise PermissionError(f"another user can write to {folder}")
    return folder


def _digest(code: bytes | bytearray) -> bytes:
    digest = hashlib.sha256(VERSION.encode())
    digest.update(code)
    return digest.digest()


def _write(entry: Path, code: bytearray) -> None:
    """Writes an entry atomically, by renaming, since several daemons may share the folder."""
    descriptor, draft = tempfile.mkstemp(dir=entry.parent)
    try:
        with open(descriptor, "wb") as file:
            file.writelines((_digest(code), code))
        os.replace(draft, entry)
    finally:
        Path(draft).unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    for entry in folder.iterdir():
        with suppress(OSError):
            if entry.stat().st_mtime < time.time() - _KEEP_UNUSED:
                entry.unlink()

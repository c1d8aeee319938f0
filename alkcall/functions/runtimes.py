"""Which loop an `async def` runs on."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import trio

RuntimeName: TypeAlias = Literal["trio", "asyncio"]

# The asyncio loop of the program for which this trio run was started, if any
programs_loop: trio.lowlevel.RunVar[Any] = trio.lowlevel.RunVar("program's loop", default=None)
_home: trio.lowlevel.RunVar[list[Any]] = trio.lowlevel.RunVar("asyncio home")


def asyncio_home() -> list[Any]:
    """Holds this trio run's `Home`, once a handler or a resource has needed it."""
    try:
        return _home.get()
    except LookupError:
        _home.set([])
        return _home.get()


def checked_runtime(name: object) -> RuntimeName:
    if name not in ("trio", "asyncio"):
        raise ValueError(
            f'runtime is "trio" or "asyncio", not {name!r}; a plain def always runs in a thread'
        )
    return name

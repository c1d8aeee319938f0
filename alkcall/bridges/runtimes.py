"""Which loop an `async def` runs on."""

from __future__ import annotations

from typing import Any, Final, Literal, TypeAlias

import trio

RuntimeName: TypeAlias = Literal["trio", "asyncio"]

CLOSE_TIME: Final = 0.5  # How long a trio task waits for its work on another thread to unwind

# The asyncio loop of the program for which this trio run was started, if any
programs_loop: trio.lowlevel.RunVar[Any] = trio.lowlevel.RunVar("program's loop", default=None)


# The `HandlerLoop` of this trio run, once something has needed it
handler_loop: trio.lowlevel.RunVar[Any] = trio.lowlevel.RunVar("handler loop", default=None)

# Whether asyncio runs on the main thread. If so, a resource or a middleware that is a plain
# generator runs on that loop too, so that it stays on the thread that imported it.
asyncio_has_main_thread = trio.lowlevel.RunVar("asyncio has the main thread", default=False)


def checked_runtime(name: object) -> RuntimeName:
    if name not in ("trio", "asyncio"):
        raise ValueError(
            f'runtime is "trio" or "asyncio", not {name!r}; a plain def always runs in a thread'
        )
    return name

"""Background tasks that survive their own failure."""

from __future__ import annotations

import traceback
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from alkcall.log import Log
from alkcall.loops.backoff import Backoff
from alkcall.loops.tasks import leaves

log = Log("node")


async def keep_running(name: str, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
    """Run `work` until it returns. If it raises, log that and start it again after a pause.

    The log has the kind of exception and its place. Its text is left out, since these tasks talk
    to other programs and it might quote a secret.
    """
    backoff = Backoff(longest=30.0)
    while True:
        began = trio.current_time()
        try:
            return await work(*arguments)
        except Exception as exc:
            cause = next(leaves(exc))
            places = [f"{f.filename}:{f.lineno}" for f in traceback.extract_tb(cause.__traceback__)]
            log.error(
                "a background task failed, and is started again",
                task=name,
                cause=type(cause).__name__,
                at="".join(places[-1:]),
            )
        backoff.note_uptime(trio.current_time() - began)
        await trio.sleep(backoff.next_delay())

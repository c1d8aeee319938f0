"""Helpers for trio's nurseries and the exception groups that they raise."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

import trio


def require_trio(name: str, instead: str) -> None:
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError(f"{name} is for trio; under asyncio, use {instead}")


def leaves(exc: BaseException) -> Iterator[BaseException]:
    if isinstance(exc, BaseExceptionGroup):
        for member in exc.exceptions:
            yield from leaves(member)
    else:
        yield exc


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks end with the block, and which leaves the block's exception bare.

    User code runs inside several of our nurseries, and must not find its errors in groups.
    """
    raised: BaseException | None = None
    try:
        async with trio.open_nursery() as nursery:
            try:
                yield nursery
            except BaseException as exc:
                if any(isinstance(leaf, trio.Cancelled) for leaf in leaves(exc)):
                    raise  # It may be the nursery's own, and must meet its scope.
                raised = exc
            finally:
                nursery.cancel_scope.cancel()
        if raised is not None:
            raise raised
    finally:
        raised = None  # The traceback holds this frame.

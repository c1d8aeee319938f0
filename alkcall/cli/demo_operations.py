"""The operations of `alkcall demo` and `alkcall serve --demo`."""

from __future__ import annotations

import itertools
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from typing import Annotated

import attrs
import trio
from msgspec import Meta

from alkcall.dispatch.context import OperationContext
from alkcall.operation.handlers import Item
from alkcall.registry.registry import OperationRegistry
from alkcall.wire.errors import INVALID_INPUT, CallError

ops = OperationRegistry()

Count = Annotated[int, Meta(ge=0)]
Seconds = Annotated[float, Meta(ge=0)]


@attrs.define
class Streams:
    running: int = 0
    completed: int = 0
    aborted: int = 0


_streams = Streams()


@contextmanager
def _counted() -> Iterator[None]:
    _streams.running += 1
    try:
        yield
        _streams.completed += 1
    except BaseException:
        _streams.aborted += 1
        raise
    finally:
        _streams.running -= 1


def _digits_of_pi() -> Iterator[int]:
    """Yields the digits of pi for ever.

    It folds in terms of pi = 2 + 1/3 (2 + 2/5 (2 + 3/7 (...))) until the next digit is certain.
    """
    scale, offset, divisor = 1, 0, 1  # What is left of pi is (scale * tail + offset) / divisor.
    for k in itertools.count(1):
        offset, divisor = (offset + 2 * scale) * (2 * k + 1), divisor * (2 * k + 1)
        scale *= k
        # Every tail lies between 3 and 4.
        while (digit := (3 * scale + offset) // divisor) == (4 * scale + offset) // divisor:
            yield digit
            scale, offset = 10 * scale, 10 * (offset - digit * divisor)


@ops.subscription("demo/pi")
async def pi(digits: Count | None = None, delay: Seconds = 0.05) -> AsyncIterator[int]:
    """The digits of pi, computed one by one, for ever unless `digits` says how many."""
    with _counted():
        for digit in itertools.islice(_digits_of_pi(), digits):
            yield digit
            await trio.sleep(delay)


@ops.subscription("demo/count", resumable=True)
async def count(
    ctx: OperationContext, to: Count = 10, delay: Seconds = 0
) -> AsyncIterator[Item[int]]:
    """Count from 1. It is resumable: each number is its own cursor."""
    last = ctx.resume_from or "0"
    if not last.isdecimal():
        raise CallError(INVALID_INPUT, "a cursor of demo/count is the last number received")
    with _counted():
        for n in range(int(last) + 1, to + 1):
            yield Item(n, cursor=str(n))
            if delay:
                await trio.sleep(delay)


@ops.query("demo/streams")
async def streams() -> Streams:
    """How many of the demo's streams are running, have completed, and were aborted."""
    return _streams


@ops.query("math/add")
async def add(a: int | float, b: int | float) -> int | float:
    """Add two numbers."""
    return a + b

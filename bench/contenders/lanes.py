"""Calls in flight, for the contenders on asyncio and for those with callbacks."""

import asyncio
import queue
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any

from bench.loads import Load, check


async def on_asyncio(echo: Callable[[Any], Awaitable[Any]], load: Load, count: int) -> float:
    expected = load.expected

    async def lane() -> None:
        for _ in range(count // load.in_flight):
            check(await echo(expected) == expected)

    await echo(expected)
    began = perf_counter()
    await asyncio.gather(*(lane() for _ in range(load.in_flight)))
    return perf_counter() - began


def blocking(
    echo: Callable[[Any], Any],
    start: Callable[[Any, Any], object],
    finish: Callable[[Any], Any],
    load: Load,
    count: int,
) -> float:
    """One call at a time uses `echo`. More use `start(value, callback)`, and then `finish`."""
    expected = load.expected
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    echo(expected)
    began = perf_counter()
    if load.in_flight == 1:
        for _ in range(count):
            check(echo(expected) == expected)
    else:
        for number in range(count + load.in_flight):
            if number >= load.in_flight:
                check(finish(done.get(timeout=30)) == expected)
            if number < count:
                start(expected, done.put)
    return perf_counter() - began

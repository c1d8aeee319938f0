"""The same handlers on each runtime, which BENCH_RUNTIME chooses."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import trio

from alkcall import OperationRegistry
from bench import operations
from bench.loads import word

RUNTIME = os.environ["BENCH_RUNTIME"]
ops = OperationRegistry(runtime="asyncio" if RUNTIME == "asyncio" else "trio")
sleep = asyncio.sleep if RUNTIME == "asyncio" else trio.sleep


async def words(count: int, gap: float) -> AsyncIterator[dict[str, Any]]:
    for number in range(count):
        yield word(number)
        await sleep(gap)


def plain_words(count: int, gap: float) -> Iterator[dict[str, Any]]:
    for number in range(count):
        yield word(number)
        time.sleep(gap)


def plain_echo(
    name: str, seq: int, value: float, ok: bool, tags: list[str], note: str
) -> dict[str, Any]:
    return {"name": name, "seq": seq, "value": value, "ok": ok, "tags": tags, "note": note}


ops.subscription("bench/words")(plain_words if RUNTIME == "threads" else words)
ops.query("bench/echo")(plain_echo if RUNTIME == "threads" else operations.echo)

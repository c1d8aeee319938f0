"""What alkcall serves in the benchmark: ordinary typed handlers."""

import os
from collections.abc import AsyncIterator
from functools import cache
from typing import Any

import trio

from alkcall import OperationContext, OperationRegistry
from bench import loads

ops = OperationRegistry()


@ops.query("bench/echo")
async def echo(
    name: str, seq: int, value: float, ok: bool, tags: list[str], note: str
) -> dict[str, Any]:
    return {"name": name, "seq": seq, "value": value, "ok": ok, "tags": tags, "note": note}


@ops.query("bench/bytes")
async def zeros(size: int) -> bytes:
    return bytes(size)


@ops.query("bench/matrix")
async def matrix(raw: bool) -> Any:
    return _matrix().tobytes() if raw else _matrix()


@cache
def _matrix() -> Any:
    import numpy

    return numpy.random.default_rng(0).random((256, 768), "float32")


@ops.subscription("bench/repeat")
async def repeat(count: int, size: int, raw: bool = False) -> AsyncIterator[Any]:
    value = loads.chunk(size) if raw else loads.item(size)
    for _ in range(count):
        yield value


@ops.subscription("bench/idle")
async def idle() -> AsyncIterator[Any]:
    yield loads.item(1)
    await trio.Event().wait()


@ops.subscription("bench/answers")
async def answers(ctx: OperationContext) -> AsyncIterator[Any]:
    async for value in ctx.signals:
        yield value


for number in range(int(os.environ.get("BENCH_OPERATIONS", 0))):
    ops.query(f"filler/{number}")(echo)

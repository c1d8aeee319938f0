"""Served by the released code and the current alike, so it may use only what was released."""

import collections
from typing import Any

import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry

ops = OperationRegistry()

# By a key of the caller's choosing, since tests share a daemon.
produced = collections.Counter()
closed = collections.defaultdict(trio.Event)


@ops.query("mixed/echo")
async def echo(value: Any) -> Any:
    return value


@ops.mutation("mixed/refuse")
async def refuse() -> None:
    raise CallError("BUSY", "come back later", retryable=True, details={"queue": [1, 2]})


@ops.query("mixed/crash")
async def crash() -> None:
    raise RuntimeError("a private matter")


@ops.subscription("mixed/repeat")
async def repeat(value: Any, times: int, fail: bool = False):
    for _ in range(times):
        yield value
    if fail:
        raise CallError("MIDWAY", "it broke", details={"after": times})


@ops.subscription("mixed/chunks")
async def chunks(key: str, count: int, size: int):
    for n in range(count):
        produced[key] += size
        yield n.to_bytes(4) * (size // 4)


@ops.query("mixed/produced")
async def get_produced(key: str) -> int:
    return produced[key]


@ops.query("mixed/work")
async def work(ctx: OperationContext) -> str:
    ctx.log("loaded", level="warning", rows=2)
    ctx.progress(1, 2, "half")
    return "done"


@ops.subscription("mixed/steps")
async def steps(ctx: OperationContext):
    for n in range(2):
        ctx.progress(n, 2)
        yield n


@ops.subscription("mixed/mirror")
async def mirror(ctx: OperationContext):
    async for value in ctx.signals:
        yield value
    yield "end"


@ops.subscription("mixed/hold")
async def hold(key: str):
    try:
        yield "held"
        await trio.sleep_forever()
    finally:
        closed[key].set()


@ops.query("mixed/closed")
async def wait_until_closed(key: str) -> bool:
    await closed[key].wait()
    return True


@ops.subscription("mixed/stall", resumable=True)
async def stall(ctx: OperationContext):
    """Only a resumption gets past the third item."""
    if ctx.resume_from is None:
        for n in range(3):
            yield Item(n, cursor=str(n))
        await trio.sleep_forever()
    for n in range(int(ctx.resume_from) + 1, 6):
        yield Item(n, cursor=str(n))

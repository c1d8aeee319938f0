"""What the workers serve as jobs. Each start of a handler is written to a journal first."""

import os

import trio

from alkcall import OperationContext, OperationRegistry
from tests.chaos.operations import journal

ops = OperationRegistry()


def begin(ctx, key):
    journal(f"{key} {ctx.job_id}")
    return os.urandom(4).hex()


async def once(ctx: OperationContext, key: str, seconds: float):
    run = begin(ctx, key)
    await trio.sleep(seconds)
    return [key, 0, run]


ops.query("chaos/query", concurrency=2)(once)
ops.mutation("chaos/mutation", concurrency=2)(once)


@ops.subscription("chaos/stream", concurrency=2)
async def stream(ctx: OperationContext, key: str, seconds: float, count: int):
    run, burst = begin(ctx, key), max(1, count // 20)
    for n in range(count):
        if n % burst == 0:
            await trio.sleep(seconds * burst / count)
        yield [key, n, run]

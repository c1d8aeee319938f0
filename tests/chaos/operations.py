"""What the workers serve. Each run of a handler with effects is written to a journal first."""

import os

import trio

from alkcall import Item, OperationContext, OperationRegistry

ops = OperationRegistry()


def journal(key):
    with open(os.environ["CHAOS_JOURNAL"], "a") as file:
        file.write(f"{key}\n")


@ops.query("chaos/query")
async def query(key: str, seconds: float):
    await trio.sleep(seconds)
    return key


@ops.mutation("chaos/mutation")
async def mutation(key: str, seconds: float):
    journal(key)
    return await query(key, seconds)


@ops.subscription("chaos/stream")
async def stream(key: str, count: int, seconds: float, endless: bool):
    journal(key)
    for n in range(count):
        yield [key, n]
        if n % 50 == 0:
            await trio.sleep(seconds)
    if endless:
        await trio.sleep_forever()


@ops.subscription("chaos/resumable", resumable=True)
async def resumable(ctx: OperationContext, key: str, count: int, seconds: float, endless: bool):
    for n in range(int(ctx.resume_from or -1) + 1, count):
        yield Item([key, n], str(n))
        if n % 50 == 0:
            await trio.sleep(seconds)
    if endless:
        await trio.sleep_forever()

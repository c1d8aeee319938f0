"""The same operations, written for trio, for asyncio and for threads."""

import asyncio
import collections
import contextvars
import time

import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry

RUNTIMES = ["trio", "asyncio", "threads"]
variable = contextvars.ContextVar("variable", default=None)


def service(runtime):
    ops = OperationRegistry(runtime="asyncio" if runtime == "asyncio" else "trio")
    ops.counts = collections.Counter()

    @ops.query("a/child", visibility="internal")
    def child(ctx: OperationContext, hang: bool = False):
        ops.counts["child"] += 1
        while hang and not ctx.aborted:
            time.sleep(0.005)
        ops.counts["child ended"] += 1
        return [ctx.internal, variable.get()]

    (_plain if runtime == "threads" else _async)(ops, ops.counts, runtime)
    return ops


def _async(ops, counts, runtime):
    sleep = asyncio.sleep if runtime == "asyncio" else trio.sleep

    @ops.query("a/swap")
    async def swap(value: int):
        old = variable.get()
        variable.set(value)
        await sleep(0)
        return [old, variable.get()]

    @ops.query("a/fail", capabilities={"key": "s3cret"})
    async def fail(ctx: OperationContext, how: str):
        _fail(ctx, how)

    @ops.mutation("a/hang")
    async def hang():
        counts["started"] += 1
        try:
            await sleep(3600)
        finally:
            if runtime == "asyncio":
                await sleep(0.01)
            counts["finished"] += 1

    @ops.query("a/parent", uses=["a/child"])
    async def parent(ctx: OperationContext, hang: bool = False):
        variable.set("the parent's")
        ctx.log("asking")
        return await ctx.env.invoke("a/child", {"hang": hang})

    @ops.subscription("a/count", resumable=True)
    async def count(ctx: OperationContext, to: int, size: int = 0, fail: bool = False):
        row = {}
        try:
            for n in range(int(ctx.resume_from or -1) + 1, to):
                counts["produced"] += 1
                row.update(n=n, text="x" * size)
                yield Item(row, cursor=str(n))
            if fail:
                raise CallError("OWN", "it broke")
        finally:
            if runtime == "asyncio":
                await sleep(0.01)
            counts["finished"] += 1

    @ops.subscription("a/double", signals=int)
    async def double(ctx: OperationContext):
        async for n in ctx.signals:
            ctx.progress(n)
            yield 2 * n

    @ops.subscription("a/polled")
    async def polled(ctx: OperationContext):
        while not ctx.signals.ended:
            for value in ctx.signals.poll():
                yield value
            await sleep(0.001)


def _plain(ops, counts, _):
    @ops.query("a/swap")
    def swap(value: int):
        old = variable.get()
        variable.set(value)
        return [old, variable.get()]

    @ops.query("a/fail", capabilities={"key": "s3cret"})
    def fail(ctx: OperationContext, how: str):
        _fail(ctx, how)

    @ops.mutation("a/hang")
    def hang():
        counts["started"] += 1
        try:
            while True:
                trio.from_thread.check_cancelled()
                time.sleep(0.005)
        finally:
            counts["finished"] += 1

    @ops.query("a/parent", uses=["a/child"])
    def parent(ctx: OperationContext, hang: bool = False):
        variable.set("the parent's")
        ctx.log("asking")
        return trio.from_thread.run(ctx.env.invoke, "a/child", {"hang": hang})

    @ops.subscription("a/count", resumable=True)
    def count(ctx: OperationContext, to: int, size: int = 0, fail: bool = False):
        row = {}
        try:
            for n in range(int(ctx.resume_from or -1) + 1, to):
                counts["produced"] += 1
                row.update(n=n, text="x" * size)
                yield Item(row, cursor=str(n))
            if fail:
                raise CallError("OWN", "it broke")
        finally:
            counts["finished"] += 1

    @ops.subscription("a/double", signals=int)
    def double(ctx: OperationContext):
        for n in ctx.signals:
            ctx.progress(n)
            yield 2 * n

    @ops.subscription("a/polled")
    def polled(ctx: OperationContext):
        while not (ctx.signals.ended or ctx.aborted):
            yield from ctx.signals.poll()
            time.sleep(0.001)


def _fail(ctx, how):
    if how == "secret":
        raise KeyError(ctx.capabilities["key"])
    raise {
        "own": CallError("OWN", "it broke", details=[1]),
        "error": KeyError("missing"),
        "exit": SystemExit(3),
        "cancelled": asyncio.CancelledError(),
    }[how]

"""Handlers that end in whichever way their caller asks, holding large values until they do."""

import asyncio
import time

import trio

from alkcall import CallError, OperationContext, OperationRegistry
from tests.leaks.support import large

RUNTIMES = ["trio", "asyncio", "thread"]
GONE = CallError("GONE", "one error, raised again and again")


def end_as(ending):
    if ending == "error":
        raise CallError("NO", "no", details={"text": large()})
    if ending == "shared error":
        raise GONE
    if ending == "crash":
        try:
            raise KeyError
        except KeyError as exc:
            kept = exc  # A handler's own cycle: this frame, the exception and its traceback
        raise RuntimeError from kept
    return object() if ending == "no data" else large()


def operations(began, **options):
    """`began` is a list, which grows as each handler that waits starts to."""
    ops = OperationRegistry()

    for runtime, sleep in (("trio", trio.sleep), ("asyncio", asyncio.sleep)):

        def add(runtime=runtime, sleep=sleep):
            async def work(ending):
                if ending == "wait":
                    began.append(runtime)
                    await sleep(100)
                return end_as(ending)

            @ops.query(f"{runtime}/once", runtime=runtime, **options)
            async def once(text: str, ending: str, ctx: OperationContext):
                ctx.log("started")
                return await work(ending)

            @ops.subscription(f"{runtime}/stream", runtime=runtime, resumable=True, **options)
            async def stream(text: str, ending: str, ctx: OperationContext):
                ctx.log("started")
                yield large()
                while ending == "flood":
                    yield large()
                yield await work(ending)

            uses = [f"{other}/{kind}" for other in RUNTIMES for kind in ("once", "stream")]

            @ops.query(f"{runtime}/parent", runtime=runtime, uses=uses)
            async def parent(text: str, ending: str, child: str, ctx: OperationContext):
                input = {"text": text, "ending": ending}
                try:
                    if child.endswith("once"):
                        return await ctx.env.invoke(child, input)
                    async with ctx.subscribe(child, input) as items:
                        return [item async for item in items]
                except CallError as error:
                    return error.code

        add()

    def blocking_work(ending, ctx):
        if ending == "wait":
            began.append("thread")
            while not ctx.aborted:
                time.sleep(0.002)
        return end_as(ending)

    @ops.query("thread/once", **options)
    def blocking_once(text: str, ending: str, ctx: OperationContext):
        ctx.log("started")
        return blocking_work(ending, ctx)

    @ops.subscription("thread/stream", resumable=True, **options)
    def blocking_stream(text: str, ending: str, ctx: OperationContext):
        yield large()
        while ending == "flood":
            yield large()
        yield blocking_work(ending, ctx)

    return ops

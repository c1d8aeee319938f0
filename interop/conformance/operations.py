"""The operations that the conformance runner calls, for alkcall.

alkcall serve interop/conformance/operations.py
"""

import collections
import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Any

import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry

ops = OperationRegistry()
_states: dict[str, dict[str, int]] = collections.defaultdict(lambda: {"running": 0, "produced": 0})


@contextlib.contextmanager
def _running(key: str) -> Iterator[dict[str, int]]:
    state = _states[key]
    state["running"] += 1
    try:
        yield state
    finally:
        state["running"] -= 1


@ops.query("conformance/echo")
async def echo(value: Any = None) -> Any:
    """Answers with its value."""
    return value


@ops.mutation("conformance/fail")
async def fail(code: str) -> None:
    """Fails with the given code."""
    raise CallError(code, "as asked", details={"asked": True})


@ops.query("conformance/wait")
async def wait(key: str = "") -> None:
    """Never answers."""
    with _running(key):
        await trio.sleep_forever()


@ops.query("conformance/state")
async def state(key: str) -> dict[str, int]:
    """How many handlers run under this key, and how many items they have produced."""
    return _states[key]


@ops.subscription("conformance/count")
async def count(to: int, pad: int = 0, then: str = "complete", key: str = "") -> AsyncIterator[Any]:
    """Counts from zero, and then completes, fails or waits."""
    with _running(key) as state:
        for n in range(to):
            state["produced"] += 1
            yield {"n": n, "pad": "x" * pad}
        if then == "fail":
            raise CallError("MIDWAY", "as asked")
        if then == "wait":
            await trio.sleep_forever()


@ops.query("conformance/locked", scopes=["conformance"])
async def locked(n: int) -> int:
    """Needs a scope."""
    return n


@ops.query("conformance/hidden", scopes=["conformance"], visibility="internal")
async def hidden() -> None:
    """Cannot be reached from outside."""


@ops.query("conformance/report")
async def report(ctx: OperationContext) -> str:
    """Logs, reports progress and answers."""
    ctx.log("working")
    ctx.progress(1, 2)
    return "done"


@ops.subscription("conformance/steps")
async def steps(ctx: OperationContext, to: int) -> AsyncIterator[int]:
    """Reports progress before each item."""
    for n in range(to):
        ctx.progress(n, to)
        yield n


@ops.subscription("conformance/resume", resumable=True)
async def resume(ctx: OperationContext, to: int) -> AsyncIterator[Any]:
    """Counts from zero, or from after the cursor."""
    for n in range(int(ctx.resume_from or -1) + 1, to):
        yield Item(n, cursor=str(n))


@ops.subscription("conformance/signals", signals=Any)
async def signals(ctx: OperationContext) -> AsyncIterator[Any]:
    """Yields each signal, and completes at the end mark."""
    async for value in ctx.signals:
        yield value

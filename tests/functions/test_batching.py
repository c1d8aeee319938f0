import asyncio
import threading

import pytest
import trio

from alkcall import CallError, OperationRegistry, batched, testing
from tests.support.nodes import fails, until

KINDS = [
    ("trio", "plain"),
    ("asyncio", "plain"),
    ("thread", "plain"),
    ("trio", "async"),
    ("asyncio", "async"),
]


def cancelled(_):
    raise asyncio.CancelledError


def serving(runtime, kind, compute, **options):
    async def on_the_loop(values):
        await (trio if runtime == "trio" else asyncio).sleep(0)
        return compute(values)

    function = batched(**options)(compute if kind == "plain" else on_the_loop)
    ops = OperationRegistry(runtime="trio" if runtime == "thread" else runtime)

    async def awaiting(n: int):
        return await function(n)

    def blocking(n: int):
        return function(n)

    ops.query("a/b")(blocking if runtime == "thread" else awaiting)
    return testing.connect(ops)


async def call_all(conn, values):
    results = {}

    async def one(n):
        try:
            results[n] = await conn.call("a/b", {"n": n})
        except CallError as error:
            results[n] = error.code

    async with trio.open_nursery() as nursery:
        for n in values:
            nursery.start_soon(one, n)
    return [results[n] for n in values]


@pytest.mark.parametrize(("runtime", "kind"), KINDS)
async def test_full_batches_go_at_once_and_each_caller_gets_its_own(runtime, kind):
    sizes = []

    def compute(values):
        sizes.append(len(values))
        return [CallError("ODD", "") if n == 5 else n * n for n in values]

    async with serving(runtime, kind, compute, size=4, wait=3600) as conn:
        assert await call_all(conn, range(8)) == [0, 1, 4, 9, 16, "ODD", 36, 49]
    assert sizes == [4, 4]


@pytest.mark.parametrize(("runtime", "kind"), KINDS)
@pytest.mark.parametrize(
    "wrong",
    [
        lambda _: [],
        lambda _: None,
        lambda _: 1 / 0,
        lambda _: "a",
        lambda _: next(iter([])),
        cancelled,
    ],
)
async def test_a_lone_value_goes_after_the_wait_and_a_failed_batch_stops_no_later_one(
    runtime, kind, wrong
):
    async with serving(
        runtime, kind, lambda values: values if values[0] else wrong(values)
    ) as conn:
        with fails("INTERNAL"):
            await conn.call("a/b", {"n": 0})
        assert await conn.call("a/b", {"n": 1}) == 1


@pytest.mark.parametrize("runtime", ["trio", "asyncio", "thread"])
async def test_the_value_of_a_caller_who_has_left_is_not_run(runtime):
    seen, release = [], threading.Event()

    def compute(values):
        seen.extend(values)
        release.wait(20)
        return values

    async with serving(runtime, "plain", compute, wait=0) as conn, trio.open_nursery() as nursery:
        nursery.start_soon(conn.call, "a/b", {"n": 0})
        await until(lambda: seen)
        with fails("TIMEOUT"):
            await conn.call("a/b", {"n": 1}, timeout=0.1)
        await until(lambda: conn.caller._dispatch._spine.detached.count <= 1)
        release.set()
        assert await conn.call("a/b", {"n": 2}) == 2
    assert seen == [0, 2]


def test_what_cannot_be_batched_is_refused():
    with pytest.raises(TypeError, match="one list"):
        batched()(lambda self, values: values)
    with pytest.raises(ValueError, match="size"):
        batched(size=0)

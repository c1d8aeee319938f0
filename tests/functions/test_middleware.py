import asyncio
import contextlib
import contextvars

import pytest
import trio

from alkcall import CallError, OperationRegistry, testing
from tests.support.graphs import offering
from tests.support.nodes import client, collect, fails, has, node, until
from tests.support.web import http

USER = contextvars.ContextVar("user", default=None)


def audited(handlers, middleware):
    ops, seen = OperationRegistry(runtime="trio" if handlers == "thread" else handlers), []

    def around(ctx):
        if ctx.affinity == "refuse":
            raise CallError("QUOTA", "spent")
        USER.set(f"{USER.get()} in {ctx.operation}")
        try:
            yield
            seen.append("ok")
        except CallError as error:
            seen.append(error.code)
        except BaseException:
            seen.append("aborted")
            raise

    async def around_async(ctx):
        await (trio if middleware == "trio" else asyncio).sleep(0)
        with contextlib.contextmanager(around)(ctx):
            yield

    if middleware == "plain":
        ops.middleware(around)
    else:
        ops.middleware(runtime=middleware)(around_async)

    def once(fail: bool = False):
        seen.append("ran")
        return 1 / 0 if fail else USER.get()

    def stream(count: int = 1):
        for _ in range(count):
            yield USER.get()

    async def once_async(fail: bool = False):
        return once(fail)

    async def stream_async(count: int = 1):
        for item in stream(count):
            yield item

    ops.query("a/once")(once if handlers == "thread" else once_async)
    ops.subscription("a/stream")(stream if handlers == "thread" else stream_async)
    return ops, seen


@pytest.mark.parametrize("middleware", ["trio", "asyncio", "plain"])
@pytest.mark.parametrize("handlers", ["trio", "asyncio", "thread"])
async def test_it_refuses_sets_variables_and_sees_the_outcome(handlers, middleware):
    ops, seen = audited(handlers, middleware)
    async with node(ops) as server, client(server) as conn, http(server) as web:
        await conn.call("services/list")
        assert await conn.call("a/once") == "None in a/once"
        assert await collect(conn, "a/stream") == ["None in a/stream"]
        assert (await web.post("/call", json={"operation": "a/once"})).json()[
            "output"
        ] == "None in a/once"
        assert (
            await web.post("/subscribe", json={"operation": "a/stream"})
        ).text == 'data: "None in a/stream"\n\n'
        assert seen == ["ran", "ok", "ok"] * 2
        seen.clear()
        with fails("QUOTA"):
            await conn.call("a/once", affinity="refuse")
        with fails("INTERNAL"):  # Though the middleware swallows it
            await conn.call("a/once", {"fail": True})
        with fails("INVALID_INPUT"):
            await conn.call("a/once", {"fail": 1})
        async with conn.subscribe("a/stream", {"count": 10**9}) as items:
            await anext(items)
        await until(lambda: len(seen) == 4)
        assert seen == ["ran", "INTERNAL", "INVALID_INPUT", "aborted"]


@pytest.mark.parametrize("runtime", ["trio", "asyncio"])
async def test_its_own_timeout_stops_the_handler(runtime):
    ops = OperationRegistry()
    ops.query("a/b")(trio.sleep_forever)

    @ops.middleware(runtime=runtime)
    async def patience(ctx):
        try:
            if runtime == "trio":
                with trio.fail_after(0.01):
                    yield
            else:
                async with asyncio.timeout(0.01):
                    yield
        except (trio.TooSlowError, TimeoutError):
            raise CallError("SLOW", "") from None

    async with testing.connect(ops) as conn:
        with fails("SLOW"):
            await conn.call("a/b")


async def test_it_covers_its_own_registry_and_what_its_node_forwards():
    seen = []
    inner, outer, beside = offering("inner/a"), offering("outer/a"), offering("beside/a")
    outer.include(inner)

    def noting(name):
        def note(ctx):
            seen.append(name)
            yield

        return note

    inner.middleware(noting("inner"))
    outer.middleware(noting("outer"))
    async with (
        node(offering("far/a")) as far,
        node(outer, beside, peers=[far]) as hub,
        client(hub) as conn,
    ):
        await has(hub, "far/a")
        for name, expected in {
            "inner": ["outer", "inner"],
            "outer": ["outer"],
            "beside": [],
            "far": ["outer"],
        }.items():
            seen.clear()
            await conn.call(f"{name}/a")
            assert seen == expected


async def test_one_that_is_misshapen_is_told_so():
    ops = offering("a/b")
    with pytest.raises(TypeError, match="must yield once"):
        ops.middleware(lambda ctx: None)
    with pytest.raises(TypeError, match="one argument"):
        ops.middleware(lambda request, call_next: None)
    ops.middleware(lambda ctx: (yield from ()))
    async with testing.connect(ops) as conn:
        with fails("INTERNAL") as failure:
            await conn.call("a/b")
    assert "didn't yield" in str(failure.value.__cause__)

"""Handlers behave alike on trio, on asyncio and in threads, here through a hub."""

import contextlib
import logging

import pytest
import trio

import alkcall
from alkcall.loops.tasks import background
from tests.functions.handlers import RUNTIMES, service
from tests.support.nodes import chain, client, collect, ends_clean, fails, steady, until
from tests.support.web import http

pytestmark = pytest.mark.parametrize("runtime", RUNTIMES)


@contextlib.asynccontextmanager
async def served(runtime):
    ops = service(runtime)
    async with chain(ops) as nodes, client(nodes[-1]) as conn, ends_clean(*nodes, conn):
        conn.counts, conn.nodes = ops.counts, nodes
        yield conn


async def test_calls_at_once_each_have_their_own_answer_and_their_own_variables(runtime):
    answers = {}

    async def swap(n):
        answers[n] = await conn.call("a/swap", {"value": n})

    async with served(runtime) as conn:
        async with trio.open_nursery() as nursery:
            for n in range(200):
                nursery.start_soon(swap, n)
        async with http(conn.nodes[0]) as web:
            for n in range(2):
                reply = await web.post("/call", json={"operation": "a/swap", "input": {"value": n}})
                assert reply.json()["output"] == [None, n]
    assert answers == {n: [None, n] for n in range(200)}


async def test_failures(runtime):
    async with served(runtime) as conn:
        with fails("OWN") as caught:
            await conn.call("a/fail", {"how": "own"})
        assert caught.value.details == [1]
        for how in ("error", "exit", "cancelled"):
            with fails("INTERNAL", match="reference"):
                await conn.call("a/fail", {"how": how})
        assert await conn.call("a/swap", {"value": 1}) == [None, 1]


def test_a_log_record_and_a_test_both_get_the_exception_but_never_a_secret(runtime, caplog):
    with alkcall.testing.sync_connect(service(runtime)) as conn:
        with fails("INTERNAL") as caught:
            conn.call("a/fail", {"how": "error"})
        assert caught.value.__cause__ is caplog.records[0].exc_info[1]
        assert caught.value.__cause__.args == ("missing",)
        with fails("INTERNAL") as caught:
            conn.call("a/fail", {"how": "secret"})
    text = logging.Formatter().format(caplog.records[1]) + repr(caught.value.__cause__)
    assert "KeyError: '<key>'" in text and "s3cret" not in text


async def test_an_abort_and_a_deadline_stop_the_handler_and_its_finally_runs(runtime, caplog):
    async with served(runtime) as conn:
        async with background() as nursery:
            nursery.start_soon(conn.call, "a/hang")
            await until(lambda: conn.counts["started"])
        await until(lambda: conn.counts["finished"] == 1)
        with fails("TIMEOUT"):
            await conn.call("a/hang", timeout=0.5)
        await until(lambda: conn.counts["finished"] == conn.counts["started"])
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_composition_notices_and_the_abort_of_a_child(runtime):
    async with served(runtime) as conn:
        notices = []
        assert await conn.call("a/parent", on_notice=notices.append) == [True, "the parent's"]
        assert [notice.message for notice in notices] == ["asking"]
        async with background() as nursery:
            nursery.start_soon(conn.call, "a/parent", {"hang": True})
            await until(lambda: conn.counts["child"] == 2)
        await until(lambda: conn.counts["child ended"] == 2)


async def test_a_stream_is_whole_and_in_order_and_its_error_comes_last(runtime):
    async with served(runtime) as conn:
        received = []
        with fails("OWN"):
            async with conn.subscribe(
                "a/count", {"to": 20_000, "fail": True}, resume_from="9"
            ) as items:
                async for item in items:
                    received.append(item["n"])
        assert received == list(range(10, 20_000)) and items.cursor == "19999"


async def test_a_slow_reader_holds_the_generator_back_and_leaving_closes_it(runtime):
    async with served(runtime) as conn:
        async with conn.subscribe("a/count", {"to": 10**9, "size": 10_000}) as items:
            await anext(items)
            assert await steady(lambda: conn.counts["produced"]) < 100
        await until(lambda: conn.counts["finished"])


async def test_a_generator_that_never_waits_starves_no_other_call(runtime):
    async with served(runtime) as conn, background() as nursery:

        async def swallow():
            async with conn.subscribe("a/count", {"to": 10**12}) as items:
                async for _ in items:
                    pass

        nursery.start_soon(swallow)
        await until(lambda: conn.counts["produced"])
        assert len(await collect(conn, "a/count", {"to": 5})) == 5


async def test_signals_and_their_notices_keep_their_order(runtime):
    async with served(runtime) as conn:
        seen = []
        async with conn.subscribe("a/double", on_notice=lambda n: seen.append(-n.done)) as items:
            for n in (1, 2, "three"):
                await items.signal(n)
            with fails("INVALID_INPUT"):
                async for item in items:
                    seen.append(item)
        assert seen == [-1, 2, -2, 4]
        async with conn.subscribe("a/polled") as items:
            for n in range(50):
                await items.signal(n)
            await items.end_signals()
            assert [item async for item in items] == list(range(50))


def test_in_a_test_the_generator_is_closed_once_its_block_is_left(runtime):
    ops = service(runtime)
    with alkcall.testing.sync_connect(ops) as conn:
        with conn.subscribe("a/count", {"to": 10**9}) as items:
            next(items)
        assert ops.counts["finished"] == 1

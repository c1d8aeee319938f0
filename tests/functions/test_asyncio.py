"""What is particular to handlers, resources and nodes on asyncio."""

import asyncio
import contextlib
import threading

import aiohttp
import fastapi
import pytest
import trio
import uvicorn
from aiohttp import web

import alkcall
from alkcall import (
    ConfigError,
    HandlerRegistration,
    OperationContext,
    OperationRegistry,
    OperationSpec,
    Stream,
    streams,
)
from alkcall.bridges.handoff import Handoff
from alkcall.testing import aio_connect, sync_connect
from tests.support.nodes import client, fails, free_address, node, steady, until
from tests.test_streams import OPERATORS


def test_a_handler_on_the_wrong_loop_is_told_the_fix():
    ops = OperationRegistry()
    for name, runtime, wait in [
        ("a/sleep", "trio", lambda: asyncio.sleep(1)),
        ("a/yield", "trio", lambda: asyncio.sleep(0)),
        ("a/trio", "asyncio", lambda: trio.sleep(1)),
    ]:

        async def handler(wait=wait):
            await wait()

        ops.query(name, runtime=runtime)(handler)
    with sync_connect(ops) as conn:
        for name, fix in [("a/sleep", "asyncio"), ("a/yield", "asyncio"), ("a/trio", "trio")]:
            with fails("INTERNAL", match=f'runtime="{fix}"'):
                conn.call(name)
    with pytest.raises(ValueError, match="not 'threads'"):
        OperationRegistry(runtime="threads")


def test_a_resource_on_the_wrong_loop_is_told_the_fix():
    ops = OperationRegistry()
    ops.resource(aiohttp.TCPConnector)
    with pytest.raises(RuntimeError, match=r'TCPConnector.*runtime="asyncio"'):
        sync_connect(ops)


def test_resources_and_handlers_share_one_loop_and_a_finally_still_has_its_resource():
    ops, log = OperationRegistry(runtime="asyncio"), []

    @ops.resource
    async def pool():
        task = asyncio.current_task()
        yield asyncio.get_running_loop()
        await asyncio.sleep(0)
        log.append(("closed", task is asyncio.current_task()))

    @ops.resource(runtime="trio")
    def token():
        yield trio.lowlevel.current_trio_token()

    async def raw(input, ctx):
        try:
            yield pool.value is asyncio.get_running_loop()
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.7)
            log.append(("finally", pool.is_open and token.is_open))

    ops.register(HandlerRegistration(OperationSpec("a/raw", "subscription"), Stream(raw)))
    with sync_connect(ops) as conn, conn.subscribe("a/raw") as items:
        assert next(items) is True
    assert log == [("finally", True), ("closed", True)]


async def test_a_resource_that_is_still_opening_is_cancelled():
    ops, log = OperationRegistry(runtime="asyncio"), []

    @ops.resource
    async def model():
        log.append("loading")
        try:
            await asyncio.sleep(3600)
        finally:
            log.append("stopped")
        yield

    async with trio.open_nursery() as nursery:

        async def open_it():
            async with ops.open():
                pass

        nursery.start_soon(open_it)
        await until(lambda: log)
        nursery.cancel_scope.cancel()
    assert log == ["loading", "stopped"]


def test_a_test_can_replace_a_resource():
    ops, opened = OperationRegistry(), []

    @ops.resource
    def model():
        opened.append(True)
        yield "real"

    ops.query("a/which")(lambda: model.value)
    with sync_connect(ops, resources={model: "fake"}) as conn:
        assert (conn.call("a/which"), opened) == ("fake", [])
    with sync_connect(ops) as conn:
        assert conn.call("a/which") == "real"
    with pytest.raises(TypeError, match="not a resource"):
        sync_connect(ops, resources={"model": "fake"})


def test_the_deadline_is_on_the_loops_clock_and_children_share_it():
    ops = OperationRegistry(runtime="asyncio")

    @ops.query("a/child", runtime="trio")
    async def child(ctx: OperationContext):
        return ctx.deadline - trio.current_time()

    @ops.query("a/parent", uses=["a/child"])
    async def parent(ctx: OperationContext):
        return [ctx.deadline - asyncio.get_running_loop().time(), await ctx.env.invoke("a/child")]

    with sync_connect(ops) as conn:
        assert [50 < left <= 100.1 for left in conn.call("a/parent", timeout=100)] == [True, True]


async def test_a_generators_own_timeouts_work_while_its_reader_is_stalled():
    ops, log = OperationRegistry(runtime="asyncio"), []

    @ops.subscription("a/timeouts")
    async def timeouts():
        for n in range(500):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.001):
                    log.append(n)
                    yield [n, "x" * 1000]

    async with node(ops) as server, client(server) as conn, conn.subscribe("a/timeouts") as items:
        assert await steady(lambda: len(log)) < 500
        assert [n async for n, _ in items] == list(range(500))


def test_a_wait_for_a_signal_that_times_out_loses_none():
    ops = OperationRegistry(runtime="asyncio")

    @ops.subscription("a/echo")
    async def echo(ctx: OperationContext):
        while True:
            with contextlib.suppress(TimeoutError):
                value = await asyncio.wait_for(anext(ctx.signals), 0.0005)
                yield value

    with sync_connect(ops) as conn, conn.subscribe("a/echo") as items:
        assert [items.signal(n) and next(items) for n in range(200)] == list(range(200))


def test_a_flood_of_notices_is_bounded_and_what_was_skipped_is_counted():
    ops, notices = OperationRegistry(runtime="asyncio"), []

    @ops.subscription("a/flood")
    async def flood(ctx: OperationContext):
        for _ in range(5000):
            ctx.log("x" * 1000)
        done.set()
        yield 1

    done = threading.Event()
    with sync_connect(ops) as conn, conn.subscribe("a/flood", on_notice=notices.append) as items:
        assert done.wait(30) and list(items) == [1]
    counts = [notice.data["skipped"] if notice.data else 1 for notice in notices]
    assert sum(counts) == 5000 and len(notices) < 4000


@pytest.mark.parametrize("ending", ["break", "cancel", "reader fails", "source fails"])
@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_keeps_backpressure_and_closes_its_source(name, ending):
    log = []

    async def source():
        try:
            async with asyncio.timeout(60):
                for n in range(5 if ending == "source fails" else 50):
                    log.append(n)
                    yield n
            raise KeyError
        finally:
            await asyncio.sleep(0)
            log.append("closed")

    async def main():
        raised = {"break": (), "cancel": asyncio.CancelledError}.get(ending, KeyError)
        with pytest.raises(raised) if raised else contextlib.nullcontext():
            async with OPERATORS[name](source()) as items:
                async for _ in items:
                    if ending == "source fails":
                        continue
                    for _ in range(100):
                        await asyncio.sleep(0)
                    assert len(log) <= 4
                    if ending == "break":
                        break
                    if ending == "reader fails":
                        raise KeyError
                    asyncio.current_task().cancel()
        assert log[-1] == "closed" and len(asyncio.all_tasks()) == 1

    asyncio.run(main())


def test_operators_over_subscriptions_in_a_handler():
    ops = OperationRegistry(runtime="asyncio")

    @ops.subscription("a/numbers")
    async def numbers(to: int):
        for n in range(to):
            yield n
        await asyncio.Event().wait()

    @ops.subscription("a/batches", uses=["a/numbers"])
    async def batches(ctx: OperationContext):
        both = streams.join(*(ctx.subscribe("a/numbers", {"to": to}) for to in (2, 3)))
        async with streams.batch(both, 100, seconds=0.05) as flow:
            async for batch in flow:
                yield batch

    with sync_connect(ops) as conn, conn.subscribe("a/batches") as items:
        received = next(items)
        while len(received) < 5:
            received += next(items)
    assert sorted(received) == [0, 0, 1, 1, 2]


def test_an_asyncio_test_shares_its_loop_with_the_handlers():
    ops = OperationRegistry(runtime="asyncio")

    @ops.query("a/loop")
    async def which_loop():
        return id(asyncio.get_running_loop())

    async def main():
        async with aio_connect(ops) as conn:
            assert await conn.call("a/loop") == id(asyncio.get_running_loop())

    asyncio.run(main())


def test_a_node_in_a_fastapi_lifespan_shares_its_objects_and_drains_with_it():
    ops, inner, outer = OperationRegistry(runtime="asyncio"), free_address(), free_address()

    @contextlib.asynccontextmanager
    async def lifespan(app):
        app.state.queue = asyncio.Queue()
        async with alkcall.aio.open_node(ops, listen=[inner]) as app.state.node:
            yield

    app = fastapi.FastAPI(lifespan=lifespan)

    @app.post("/put")
    async def put(value: int):
        app.state.queue.put_nowait(value)

    @ops.mutation("a/get")
    async def get():
        return await app.state.queue.get()

    async def main():
        server = uvicorn.Server(
            uvicorn.Config(app, port=int(outer.split(":")[1]), log_config=None, ws="none")
        )
        serving = asyncio.create_task(server.serve())
        async with (
            alkcall.aio.connect(inner, lazy=True) as conn,
            aiohttp.ClientSession() as session,
        ):
            first, second = (asyncio.create_task(conn.call("a/get")) for _ in range(2))
            while not server.started or app.state.node.statistics().served_calls < 2:
                await asyncio.sleep(0.005)
            await session.post(f"http://{outer}/put?value=7")
            assert await first == 7
            server.should_exit = True
            while not conn.caller.link.end.ending:
                await asyncio.sleep(0.005)
            app.state.queue.put_nowait(8)
            assert await second == 8
        await serving

    asyncio.run(asyncio.wait_for(main(), 60))


def test_an_embedded_node_reports_why_it_cannot_start_and_stops_at_once_on_an_error():
    async def main():
        with pytest.raises(KeyError):
            async with alkcall.aio.open_node(listen=["127.0.0.1:0"]) as first:
                with pytest.raises(ConfigError, match="in use"):
                    async with alkcall.aio.open_node(listen=first.addresses):
                        pass
                raise KeyError
        async with alkcall.aio.open_node(listen=first.addresses):
            pass
        with pytest.raises(RuntimeError, match=r"alkcall\.aio\.open_node"):
            async with alkcall.open_node():
                pass

    asyncio.run(main())


WORKER = """
import aiohttp, aiosqlite, alkcall
ops = alkcall.OperationRegistry(runtime="asyncio")
session = ops.resource(aiohttp.ClientSession)

@ops.resource
async def database():
    async with aiosqlite.connect(":memory:") as opened:
        await opened.execute("create table words (word)")
        yield opened

@ops.subscription("llm/words")
async def words(url: str):
    try:
        async with session.value.get(url) as response:
            async for line in response.content:
                yield line.decode().strip()
    finally:
        await database.value.execute("insert into words values ('left')")

@ops.query("llm/left")
async def left():
    return (await database.value.execute_fetchall("select count(*) from words"))[0][0]
"""


def test_through_a_hub_leaving_a_stream_closes_the_workers_upstream_request(daemons, tmp_path):
    (tmp_path / "worker.py").write_text(WORKER)
    worker = daemons.start("worker.py")
    hub, upstream = daemons.start("--peer", worker.address), free_address()

    async def main():
        closed = asyncio.Queue()

        async def generate(request):
            response = web.StreamResponse()
            await response.prepare(request)
            try:
                await response.write(b"word\n")
                await asyncio.Event().wait()
            finally:
                closed.put_nowait(True)

        app = web.Application()
        app.router.add_get("/", generate)
        runner = web.AppRunner(app, handler_cancellation=True)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", int(upstream.split(":")[1])).start()
        async with alkcall.aio.connect(hub.address) as conn:
            while len((await conn.call("services/list-peers"))["peers"]) < 2:
                await asyncio.sleep(0.01)
            for _ in range(3):
                async with conn.subscribe("llm/words", {"url": f"http://{upstream}/"}) as items:
                    assert await anext(items) == "word"
                await closed.get()
            while await conn.call("llm/left") != 3:
                await asyncio.sleep(0.01)
        await runner.cleanup()

    asyncio.run(asyncio.wait_for(main(), 60))
    worker.process.terminate()
    assert worker.process.wait(30) == 0
    assert {entry.get("level") for entry in worker.log()} == {"info"}


TRACED = """
import asyncio, alkcall
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
trace.set_tracer_provider(TracerProvider())
ops = alkcall.OperationRegistry(runtime="asyncio")

def current():
    span = trace.get_current_span()
    return [span.name, span.get_span_context().span_id, span.parent.span_id]

ops.query("a/child")(current)

@ops.query("a/parent", uses=["a/child"])
async def parent(ctx):
    await asyncio.sleep(0)
    return [current(), await ctx.env.invoke("a/child")]
"""


def test_a_calls_span_is_current_on_asyncio_and_in_a_thread(daemons, tmp_path):
    (tmp_path / "traced.py").write_text(TRACED)
    with alkcall.sync.connect(daemons.start("traced.py").address) as conn:
        parent, child = conn.call("a/parent", traceparent=f"00-{'1' * 32}-{7:016x}-01")
    assert (parent[0], parent[2], child[0], child[2]) == ("a/parent", 7, "a/child", parent[1])


async def test_a_generator_that_never_awaits_is_stopped_though_its_reader_left_a_full_queue(
    monkeypatch,
):
    ops, made = OperationRegistry(runtime="asyncio"), []
    put = Handoff.put

    def put_and_be_left(handoff, *arguments):
        room = put(handoff, *arguments)
        handoff.close()
        return room

    @ops.subscription("a/flood")
    async def flood():
        turned = []
        asyncio.get_running_loop().call_soon(turned.append, True)
        while not turned and len(made) < 1000:
            made.append(1)
            yield "x" * 50_000

    monkeypatch.setattr(Handoff, "put", put_and_be_left)
    async with alkcall.testing.connect(ops) as conn, conn.subscribe("a/flood") as items:
        assert len([item async for item in items]) <= 1  # One may pass before it is closed.
    assert len(made) <= 2

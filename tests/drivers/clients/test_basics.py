"""The blocking, asyncio and in-memory clients."""

import asyncio
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import alkcall
from alkcall import ConnectError, Identity, OperationContext, OperationRegistry
from tests.support.daemons import OPERATIONS, Daemons, wait_until
from tests.support.nodes import fails, free_address


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("clients")) as daemons:
        yield daemons.start(OPERATIONS).address


def running(conn):
    counts = conn.call("test/counts")
    return counts.get("started", 0) - counts.get("finished", 0)


def test_the_blocking_client(address):
    with alkcall.sync.connect(address) as conn:
        with ThreadPoolExecutor(8) as pool:
            assert list(
                pool.map(lambda n: conn.call("test/echo", {"value": n}), range(100))
            ) == list(range(100))
        received = []
        with fails("MIDWAY"), conn.subscribe("test/count", {"to": 20_000, "fail": True}) as items:
            received.extend(items)
        assert received == list(range(20_000))
        with conn.subscribe("test/resumable", {"to": 10**9}) as items:
            assert (next(items), items.cursor) == (0, "0")
        with fails("INTERNAL", "aborted"):
            next(items)
        with fails("TIMEOUT"):
            conn.call("test/wait", timeout=0.05)
    with fails("INTERNAL", "connection_closed"):
        conn.call("test/echo")
    with pytest.raises(ConnectError):
        alkcall.sync.connect(free_address())
    wait_until(lambda: "alkcall" not in [thread.name for thread in threading.enumerate()])


@pytest.mark.parametrize(
    "blocked",
    [
        "conn.call('test/wait')",
        "\n        with conn.subscribe('test/count', {'to': 0, 'hang': True}) as s: next(s)",
    ],
)
def test_ctrl_c_aborts_the_call_and_leaves_the_connection_usable(daemons, blocked):
    address = daemons.start(OPERATIONS).address
    script = f"""
import alkcall, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
with alkcall.sync.connect("{address}") as conn:
    try: {blocked}
    except KeyboardInterrupt:
        while "finished" not in conn.call("test/counts"): pass
        print("aborted")
"""
    with alkcall.sync.connect(address) as conn:
        with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
            wait_until(lambda: running(conn))
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30)[0] == b"aborted\n"


def test_the_asyncio_client(daemons):
    address = daemons.start(OPERATIONS).address

    async def main():
        async with alkcall.aio.connect(address) as conn:
            echoes = await asyncio.gather(
                *(conn.call("test/echo", {"value": n}) for n in range(100))
            )
            assert echoes == list(range(100))
            async with conn.subscribe("test/count", {"to": 3, "delay": 0.05}) as items:
                received = []
                while len(received) < 3:  # A read that is cancelled loses nothing.
                    try:
                        async with asyncio.timeout(0.005):
                            received.append(await anext(items))
                    except TimeoutError:
                        pass
                assert received == [0, 1, 2]
            before = (await conn.call("test/counts"))["started"]
            task = asyncio.create_task(conn.call("test/wait"))
            while (await conn.call("test/counts"))["started"] == before:
                pass
            task.cancel()
            while len(set((await conn.call("test/counts")).values())) > 1:
                pass
            with fails("NOT_FOUND"):
                await conn.call("a/absent")
        with pytest.raises(ConnectError):
            async with alkcall.aio.connect(free_address()):
                pass

    asyncio.run(asyncio.wait_for(main(), 30))


ops = OperationRegistry()


@ops.resource
def greeting():
    yield "hello"


@ops.query("a/greet", scopes=["greet"])
def greet(ctx: OperationContext):
    ctx.log("greeting")
    return (greeting.value, ctx.identity.id)


@ops.subscription("a/double")
async def double(ctx: OperationContext):
    async for n in ctx.signals:
        ctx.progress(n)
        yield 2 * n


GREETER = Identity("g", ["greet"])


def test_a_registry_in_memory_from_a_plain_test():
    threads = []
    with alkcall.testing.sync_connect(ops, identity=GREETER) as conn:
        assert conn.call(
            "a/greet", on_notice=lambda _: threads.append(threading.current_thread())
        ) == ["hello", "g"]
        with conn.subscribe(
            "a/double", on_notice=lambda _: threads.append(threading.current_thread())
        ) as items:
            items.signal(2)
            items.end_signals()
            assert list(items) == [4]
    assert threads == [threading.current_thread()] * 2


async def test_a_registry_in_memory_from_trio():
    async with alkcall.testing.connect(ops) as conn:
        with fails("FORBIDDEN"):
            await conn.call("a/greet")


def test_a_registry_in_memory_from_asyncio():
    async def main():
        notices = []
        async with alkcall.testing.aio_connect(ops, identity=GREETER) as conn:
            assert await conn.call("a/greet", on_notice=notices.append) == ["hello", "g"]
            async with conn.subscribe("a/double") as items:
                await items.signal(3)
                await items.end_signals()
                assert [item async for item in items] == [6]
        assert [notice.message for notice in notices] == ["greeting"]

    asyncio.run(main())


def test_importing_alkcall_loads_nothing_heavy_and_every_public_name_exists():
    script = "import sys, alkcall; assert 'trio' not in sys.modules; alkcall.connect; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {
        "starlette",
        "hypercorn",
        "httpx",
        "cryptography",
        "jsonschema_rs",
        "opentelemetry",
        "rich",
    }
    assert all(getattr(alkcall, name) for name in alkcall.__all__)

"""alkcall, through its public API and with its defaults."""

import contextlib
import json
import statistics
from collections.abc import AsyncIterator
from functools import partial
from time import perf_counter

import trio

import alkcall
from bench.contenders import lanes, sse
from bench.loads import HOST, Load, check, item
from bench.processes import allow_descriptors, resident_kib

TOKEN = "bench"


@contextlib.asynccontextmanager
async def connected(address: str) -> AsyncIterator[alkcall.CallConnection]:
    async with alkcall.connect(
        address, token=TOKEN if address.startswith("nats") else None
    ) as conn:
        with trio.fail_after(30):
            while True:  # A forwarder needs a moment to have its routes.
                with contextlib.suppress(alkcall.CallError):
                    await conn.call("bench/echo", item(1))
                    break
                await trio.sleep(0.05)
        yield conn


async def work(conn: alkcall.CallConnection, load: Load, count: int) -> float:
    expected = load.expected

    async def lane(calls: int) -> None:
        for _ in range(calls):
            check(await conn.call("bench/echo", expected) == expected)

    began = perf_counter()
    if load.name in ("W1", "W2"):
        async with trio.open_nursery() as nursery:
            for _ in range(load.in_flight):
                nursery.start_soon(lane, count // load.in_flight)
    else:
        input = {"count": count, "size": load.size, "raw": load.name == "W4"}
        async with conn.subscribe("bench/repeat", input) as items:
            async for value in items:
                count -= value == expected
        check(count == 0)
    return perf_counter() - began


@contextlib.asynccontextmanager
async def crowd(
    conn: alkcall.CallConnection, address: str, streams: int, connections: int
) -> AsyncIterator[None]:
    """Idle streams on `conn`, and idle connections beside it."""
    allow_descriptors()

    async def hold(task_status: trio.TaskStatus[None]) -> None:
        async with connected(address):
            task_status.started()
            await trio.sleep_forever()

    async with contextlib.AsyncExitStack() as stack, trio.open_nursery() as nursery:
        for items in [
            await stack.enter_async_context(conn.subscribe("bench/idle")) for _ in range(streams)
        ]:
            check(await anext(items) == item(1))
        for _ in range(connections):
            await nursery.start(hold)
        yield
        nursery.cancel_scope.cancel()


def drive(address: str, load: Load, count: int, streams: int = 0, connections: int = 0) -> float:
    if load.name == "W5":
        body = json.dumps(
            {"operation": "bench/repeat", "input": {"count": count, "size": load.size}}
        )
        head = f"POST /subscribe HTTP/1.1\r\nhost: {HOST}\r\ncontent-length: {len(body)}\r\n\r\n"
        return sse.read_events(int(address.rpartition(":")[2]), head + body, load, count)

    async def main() -> float:
        async with connected(address) as conn, crowd(conn, address, streams, connections):
            if streams or connections:
                await work(conn, load, count)  # A crowd's arrival is followed by a full collection.
            return await work(conn, load, count)

    return trio.run(main)


def latency_beside(address: str, load: Load, seconds: float) -> float:
    """The 99th percentile, in ms, of calls that share a connection with a stream at full speed."""

    async def main() -> float:
        times = []
        async with connected(address) as conn, trio.open_nursery() as nursery:
            nursery.start_soon(work, conn, load, 10**9)
            await trio.sleep(0.2)
            with trio.move_on_after(seconds):
                while True:
                    times.append(await work(conn, Load("W1"), 1))
            nursery.cancel_scope.cancel()
        return statistics.quantiles(times, n=100)[98] * 1000

    return trio.run(main)


def slowest_beside_an_answer(address: str, size: int) -> float:
    """The slowest, in ms, of the calls made one after another while a large answer arrives."""

    async def main() -> float:
        times = []

        async def fetch() -> None:
            check(len(await conn.call("bench/bytes", {"size": size})) == size)
            nursery.cancel_scope.cancel()

        async with connected(address) as conn, trio.open_nursery() as nursery:
            nursery.start_soon(fetch)
            while True:
                times.append(await work(conn, Load("W1"), 1))
        return max(times) * 1000

    return trio.run(main)


def memory(address: str, pid: int, streams: int, connections: int = 0) -> float:
    """The server's KiB for each idle stream, or each idle connection."""

    async def main() -> float:
        async with connected(address) as conn, crowd(conn, address, 100, 10):
            before = resident_kib(pid)
            async with crowd(conn, address, streams, connections):
                return (resident_kib(pid) - before) / (streams + connections)

    return trio.run(main)


def drive_asyncio(address: str, load: Load, count: int) -> float:
    import uvloop

    async def main() -> float:
        async with alkcall.aio.connect(address) as conn:
            return await lanes.on_asyncio(partial(conn.call, "bench/echo"), load, count)

    return uvloop.run(main())


def drive_blocking(address: str, load: Load, count: int) -> float:
    with alkcall.sync.connect(address) as conn:
        expected, began = load.expected, perf_counter()
        for _ in range(count):
            check(conn.call("bench/echo", expected) == expected)
        return perf_counter() - began


def matrix_time(address: str, raw: bool, calls: int = 100) -> float:
    """In ms, to fetch 256 x 768 floats: as an array, or as their bytes."""
    with alkcall.sync.connect(address, arrays=True) as conn:
        conn.call("bench/matrix", {"raw": raw})
        began = perf_counter()
        for _ in range(calls):
            check(len(conn.call("bench/matrix", {"raw": raw})) == 256 * (768 * 4 if raw else 1))
        return (perf_counter() - began) / calls * 1000

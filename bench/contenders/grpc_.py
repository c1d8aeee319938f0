"""gRPC with orjson for its messages: on threads, and on asyncio with uvloop."""

import asyncio
import itertools
import sys
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any

import grpc
import uvloop
from orjson import dumps, loads

from bench.contenders import lanes
from bench.loads import HOST, Load, check, chunk, item
from bench.processes import resident_kib

OPTIONS = [("grpc.enable_http_proxy", 0)]


def service(echo: Any, repeat: Any, idle: Any = None) -> list[Any]:
    stream = grpc.unary_stream_rpc_method_handler
    methods = {
        "echo": grpc.unary_unary_rpc_method_handler(echo, loads, dumps),
        "W3": stream(repeat, loads, dumps),
        "W4": stream(repeat, loads),
        "idle": stream(idle, loads, dumps),
    }
    return [grpc.method_handlers_generic_handler("bench", methods)]


def values(request: list[Any], _: object = None) -> Iterator[Any]:
    name, size, count = request
    return itertools.repeat(chunk(size) if name == "W4" else item(size), count)


def open_stream(channel: Any, load: Load, count: int) -> Any:
    method = channel.unary_stream(
        f"/bench/{load.name}", dumps, loads if load.name == "W3" else None
    )
    return method([load.name, load.size, count])


def drive_threads(port: int, load: Load, count: int) -> float:
    with grpc.insecure_channel(f"ipv4:{HOST}:{port}", OPTIONS) as channel:
        echo, expected = channel.unary_unary("/bench/echo", dumps, loads), load.expected
        if load.name in ("W1", "W2"):

            def start(value: Any, callback: Any) -> None:
                echo.future(value).add_done_callback(callback)

            return lanes.blocking(echo, start, lambda future: future.result(), load, count)
        echo(1)
        began = perf_counter()
        check(sum(value == expected for value in open_stream(channel, load, count)) == count)
        return perf_counter() - began


_loop: asyncio.AbstractEventLoop | None = None


def on_loop(work: Any) -> Any:
    """gRPC's poller binds to the first loop that it meets."""
    global _loop
    _loop = _loop or uvloop.new_event_loop()
    return _loop.run_until_complete(work)


def drive(port: int, load: Load, count: int) -> float:
    async def main() -> float:
        async with grpc.aio.insecure_channel(f"ipv4:{HOST}:{port}", OPTIONS) as channel:
            echo, expected, left = (
                channel.unary_unary("/bench/echo", dumps, loads),
                load.expected,
                count,
            )
            if load.name in ("W1", "W2"):
                return await lanes.on_asyncio(echo, load, count)
            await echo(1)
            began = perf_counter()
            async for value in open_stream(channel, load, count):
                left -= value == expected
            check(left == 0)
            return perf_counter() - began

    return float(on_loop(main()))


def memory(port: int, pid: int, streams: int) -> float:
    async def main() -> float:
        async with grpc.aio.insecure_channel(f"ipv4:{HOST}:{port}", OPTIONS) as channel:
            idle, held, before = channel.unary_stream("/bench/idle", dumps, loads), [], 0
            for number in range(100 + streams):
                before = resident_kib(pid) if number == 100 else before
                held.append(idle(1))
                check(await held[-1].read() == item(1))
            return (resident_kib(pid) - before) / streams

    return float(on_loop(main()))


async def serve_on_uvloop(port: int) -> None:
    async def echo(request: Any, _: object) -> Any:
        return request

    async def repeat(request: list[Any], _: object) -> AsyncIterator[Any]:
        for value in values(request):
            yield value

    async def idle(*_: object) -> AsyncIterator[Any]:
        yield item(1)
        await asyncio.Event().wait()

    server = grpc.aio.server(handlers=service(echo, repeat, idle))
    server.add_insecure_port(f"{HOST}:{port}")
    await server.start()
    await server.wait_for_termination()


def serve_on_threads(port: int) -> None:
    server = grpc.server(ThreadPoolExecutor(4), service(lambda request, _: request, values))
    server.add_insecure_port(f"{HOST}:{port}")
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    if sys.argv[2:] == ["threads"]:
        serve_on_threads(int(sys.argv[1]))
    else:
        uvloop.run(serve_on_uvloop(int(sys.argv[1])))

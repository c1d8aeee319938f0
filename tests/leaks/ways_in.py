"""Each way to make a call. Each returns what it was told, in short, and keeps nothing else."""

import asyncio
import contextlib
import json

import trio

import alkcall
from alkcall import CallError
from tests.support.nodes import client


async def _through(conn, name, input, timeout=None, **options):
    try:
        if not name.endswith("stream"):
            await conn.call(name, input, timeout=timeout, **options)
            return "ok"
        async with conn.subscribe(name, input, **options) as items:
            async for _ in items:
                if input["ending"] == "flood":
                    break
        return "ok"
    except CallError as error:
        return error.code


@contextlib.asynccontextmanager
async def on_a_link(node, options=None, **connecting):
    async with client(node, **connecting) as conn:
        yield lambda *call: _through(conn, *call, **options or {})


def with_notices(node):
    return on_a_link(node, {"on_notice": id})


def reconnecting(node):
    return on_a_link(node, reconnect=True)


@contextlib.asynccontextmanager
async def over_websocket(node):
    async with alkcall.connect(f"ws://{node.addresses[0]}") as conn:
        yield lambda *call: _through(conn, *call)


@contextlib.asynccontextmanager
async def in_memory(node):
    async with alkcall.testing.connect(node.registry) as conn:
        yield lambda *call: _through(conn, *call)


@contextlib.asynccontextmanager
async def from_asyncio(node):
    async def call(*call):
        async with alkcall.aio.connect(node.addresses[0]) as conn:
            return await _through(conn, *call)

    yield lambda *given: trio.to_thread.run_sync(lambda: asyncio.run(call(*given)))


@contextlib.asynccontextmanager
async def blocking(node, scheme=""):
    def call(name, input, timeout=None):
        try:
            if not name.endswith("stream"):
                conn.call(name, input, timeout=timeout)
                return "ok"
            with conn.subscribe(name, input) as items:
                for _ in items:
                    if input["ending"] == "flood":
                        break
            return "ok"
        except CallError as error:
            return error.code

    conn = await trio.to_thread.run_sync(alkcall.sync.connect, scheme + node.addresses[0])
    try:
        yield lambda *given: trio.to_thread.run_sync(call, *given)
    finally:
        await trio.to_thread.run_sync(conn.close)


def blocking_over_websocket(node):
    return blocking(node, "ws://")


async def post(node, path, body, *, leaves=None):
    """Returns the response, or as much as came before the bytes at which it `leaves`.

    It uses a bare socket, since HTTP clients have cycles of their own.
    """
    host, port = node.addresses[0].split(":")
    data = json.dumps(body).encode()
    head = f"POST {path} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n"
    head += f"content-type: application/json\r\ncontent-length: {len(data)}\r\n\r\n"
    async with await trio.open_tcp_stream(host, int(port)) as stream:
        await stream.send_all(head.encode() + data)
        received = bytearray()
        async for more in stream:
            received += more
            if leaves and leaves in received:
                break
    return received


def _code_in(response):
    return response.partition(b'"code":"')[2].partition(b'"')[0].decode() or "ok"


@contextlib.asynccontextmanager
async def over_http(node):
    async def call(name, input, timeout=None):
        route = "subscribe" if name.endswith("stream") else "call"
        query = f"?timeout_ms={timeout * 1000}" if timeout else ""
        leaves = b"xxx" if input["ending"] == "flood" else None
        return _code_in(await post(node, f"/{route}/{name}{query}", input, leaves=leaves))

    yield call


@contextlib.asynccontextmanager
async def in_an_envelope(node):
    async def call(name, input, timeout=None):
        request = {"operation": name, "input": input, "timeout_ms": timeout and timeout * 1000}
        if name.endswith("stream"):
            leaves = b"xxx" if input["ending"] == "flood" else None
            return _code_in(await post(node, "/subscribe", request, leaves=leaves))
        return _code_in(await post(node, "/batch", [request]))

    yield call


# A task that is cancelled aborts its call.
ON_TRIO = [
    on_a_link, with_notices, reconnecting, over_websocket, in_memory, over_http, in_an_envelope,
]  # fmt: skip
IN_THREADS = [from_asyncio, blocking, blocking_over_websocket]

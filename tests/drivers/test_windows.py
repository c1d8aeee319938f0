import contextlib

import pytest
import trio

from alkcall import CallError, Limits, connect
from tests.support.base import Wire
from tests.support.relay import serving

# Room for a few first windows, and not for as many as `offered_windows` asks for.
LIMITS = Limits(buffered_bytes=2**20)
ERROR = {"code": "BROKEN", "message": "it broke", "retryable": False}


class Server:
    """The far end of a link that takes credit, played by the test."""

    def __init__(self):
        self._arrived, self._events = trio.open_memory_channel(1000)

    async def serve(self, stream):
        wire = Wire(stream)
        self.send = wire.send
        while event := await wire.receive():
            await self._arrived.send(event)

    async def next(self, type_):
        with trio.fail_after(20):
            async for event in self._events:
                if event["type"] == type_:
                    return event


@contextlib.asynccontextmanager
async def link(travel=lambda: None):
    server = Server()
    async with serving(server.serve) as address, connect(address, limits=LIMITS) as conn:
        await server.next("link.hello")
        travel()
        await server.send("link.hello", "", {"version": 1})
        yield conn, server


async def offered_windows(conn, server):
    """The first windows of streams that are all open together, and then all left."""
    windows = []
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(20):
            await stack.enter_async_context(conn.subscribe("a/stream"))
            windows.append((await server.next("call.requested"))["payload"]["window"])
    assert windows[-1] < windows[0], "the link must run short of room for a leak to show"
    return windows


async def test_a_stream_that_its_reader_left_gives_back_its_window():
    async with link() as (conn, server):
        before = await offered_windows(conn, server)
        assert await offered_windows(conn, server) == before


@pytest.mark.parametrize(
    ("ending", "payload"), [("call.completed", {}), ("call.error", ERROR), ("call.aborted", {})]
)
async def test_a_stream_that_the_other_end_ended_gives_back_its_window_once(ending, payload):
    async with link() as (conn, server):
        before = await offered_windows(conn, server)
        async with conn.subscribe("a/stream") as items:
            await server.send(ending, (await server.next("call.requested"))["id"], payload)
            with contextlib.suppress(CallError):
                assert [item async for item in items] == []
        assert await offered_windows(conn, server) == before


async def test_an_answered_call_with_notices_gives_back_its_window():
    async with link() as (conn, server):
        before = await offered_windows(conn, server)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: conn.call("a/query", on_notice=print))
            request = await server.next("call.requested")
            assert request["payload"]["window"] == before[0]
            await server.send("call.responded", request["id"], {"output": None})
        assert await offered_windows(conn, server) == before


async def test_a_window_that_has_grown_is_given_back_whole(mock_clock):
    def travel():
        mock_clock.jump(4)  # On so long a path any reader is fast, and its window grows.

    mock_clock.rate = 1
    async with link(travel) as (conn, server):
        before = await offered_windows(conn, server)
        async with conn.subscribe("a/stream") as items, trio.open_nursery() as nursery:
            request = await server.next("call.requested")
            window = request["payload"]["window"]
            travel()
            await server.send("call.responded", request["id"], {"output": "x" * window})
            await anext(items)
            nursery.start_soon(anext, items, None)
            assert (await server.next("call.credit"))["payload"]["bytes"] > 1.5 * window
            await server.send("call.completed", request["id"], {})
        assert await offered_windows(conn, server) == before

"""On HTTP/2, whatever befalls one stream touches no other."""

import json

import pytest
import trio
from h2.errors import ErrorCodes
from h2.events import ConnectionTerminated, DataReceived, RemoteSettingsChanged, StreamReset
from hyperframe.frame import GoAwayFrame

from tests.http.raw import http2
from tests.support.nodes import killable, node, until
from tests.support.operations import Service


async def test_many_resets_leave_a_running_call_alone():
    service = Service()
    async with node(service.ops) as server, http2(server) as web:
        waiting = await web.post("/call", "test/wait")
        assert await web.echo(0) == 0  # And so has its windows
        for _ in range(1200):
            web.h2.reset_stream(await web.post("/subscribe", "test/count", {"to": 1, "hang": True}))
        assert await web.echo(1) == 1
        await until(lambda: server.statistics().served_calls == 1)
        service.release.set()
        assert json.loads(await web.body(waiting))["output"] == "worker"


async def test_one_stream_too_many_is_refused_alone():
    service = Service()
    async with node(service.ops, http2_streams=3) as server, http2(server) as web:
        ids = [await web.post("/call", "test/wait") for _ in range(4)]
        assert (await web.event(StreamReset, ids[3])).error_code == ErrorCodes.REFUSED_STREAM
        assert web.h2.remote_settings.max_concurrent_streams == 3
        service.release.set()
        assert all([b"worker" in await web.body(id_) for id_ in ids[:3]])


async def test_hundreds_of_streams_leave_room_for_a_call():
    async with node(Service().ops) as server, http2(server) as web:
        await web.flush()
        await web.event(RemoteSettingsChanged)
        for _ in range(300):
            await web.post("/subscribe", "test/count", {"to": 1, "hang": True})
        assert await web.echo(1) == 1


@pytest.mark.parametrize(
    "header",
    [
        ("Upper", "a"),
        ("connection", "close"),
        (":odd", "a"),
        ("content length", "41"),
        *[("content-length", length) for length in ("0", "1", "999", "two", "-1", "9" * 5000)],
    ],
    ids=lambda header: str(header)[:40],
)
async def test_a_malformed_request_costs_only_its_stream(header):
    async with node(Service().ops) as server, http2(server) as web:
        bad = await web.post("/call", "test/echo", headers=[header])
        assert (await web.event(StreamReset, bad)).error_code == ErrorCodes.PROTOCOL_ERROR
        assert await web.echo(1) == 1


async def test_a_head_past_its_limit_is_refused_alone():
    async with node(Service().ops) as server, http2(server) as web:
        bad = await web.post("/call", "test/echo", headers=[("cookie", "x" * 70_000)])
        assert b"head is longer than 65536 bytes" in await web.body(bad)
        assert await web.echo(1) == 1


async def test_a_stream_whose_window_stays_shut_is_held_back_and_then_reset_alone():
    service = Service()
    async with node(service.ops, send_stall=0.5) as server, http2(server) as web:
        stalled = await web.post("/subscribe", "test/chunks", {"to": 10_000})
        await web.event(DataReceived, stalled)
        assert await web.echo(1) == 1
        assert (await web.event(StreamReset, stalled)).error_code == ErrorCodes.CANCEL
        assert await web.echo(2) == 2
        assert service.counts["produced"] < 10 and service.counts["finished"] == 1


async def test_a_clients_goaway_lets_its_running_call_finish():
    service = Service()
    async with node(service.ops) as server, http2(server) as web:
        id_ = await web.post("/call", "test/wait", {"seconds": 0.1})
        await web.stream.send_all(GoAwayFrame(0).serialize())
        assert b"worker" in await web.body(id_)
        assert (await web.event(ConnectionTerminated)).error_code == 0


async def test_a_drain_finishes_the_running_call_and_says_goaway():
    service = Service()
    async with killable(node(service.ops, grace=20)) as server, http2(server) as web:
        id_ = await web.post("/call", "test/wait", {"seconds": 0.2})
        await until(lambda: service.counts["started"])
        async with trio.open_nursery() as nursery:
            nursery.start_soon(server.drain)
            assert b"worker" in await web.body(id_)
            assert (await web.event(ConnectionTerminated)).last_stream_id == id_


async def test_an_idle_connection_ends_with_goaway():
    async with node(Service().ops, http_idle=0.2) as server, http2(server) as web:
        assert await web.echo(1) == 1
        assert (await web.event(ConnectionTerminated)).error_code == 0

"""A WebSocket client that knows only the base protocol."""

import contextlib
import json

import pytest
import trio
from trio_websocket import (
    ConnectionClosed,
    ConnectionRejected,
    wrap_client_stream,
    wrap_server_stream,
)

from alkcall import connect
from alkcall.loops.tasks import background
from tests.support.base import raw
from tests.support.nodes import configured, ends_clean, node, until
from tests.support.operations import Service
from tests.support.relay import relay, serving
from tests.support.secure import token_table


def request(operation, input=None):
    payload = {"operationId": operation, "input": input}
    return json.dumps({"type": "call.requested", "id": "1", "payload": payload}).encode()


@contextlib.asynccontextmanager
async def opened(address, **options):
    try:
        async with raw(address) as wire, background() as nursery:
            yield await wrap_client_stream(nursery, wire.stream, address, "/alknet/call", **options)
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


async def test_each_binary_message_is_one_envelope():
    async with node(Service().ops) as server, opened(server.addresses[0]) as socket:
        await socket.send_message(request("test/count", {"to": 100}))
        messages = [await socket.get_message() for _ in range(101)]
    assert all(isinstance(message, bytes) for message in messages)
    assert [json.loads(m)["payload"].get("output") for m in messages] == [*range(100), None]


async def test_leaving_with_a_thousand_items_unread_stops_the_handler():
    service = Service()
    async with node(service.ops) as server, ends_clean(server):
        async with opened(server.addresses[0]) as socket:
            await socket.send_message(request("test/chunks", {"to": 10**9, "size": 4}))
            await until(lambda: service.counts["produced"] > 1000)
        await until(lambda: service.counts["finished"])


async def test_pings_keep_an_idle_link_and_find_a_dead_one():
    service = Service()
    async with node(service.ops, heartbeat=0.1) as server, relay(server.addresses[0]) as between:
        async with opened(between.address) as socket:
            await socket.send_message(request("test/wait", {"seconds": 0.8}))
            assert json.loads(await socket.get_message())["type"] == "call.responded"
            await socket.send_message(request("test/wait"))
            await until(lambda: service.counts["started"] == 2)
            between.pause()
            await until(lambda: service.counts["finished"] == 2)
            between.cut()


async def test_a_page_gives_its_token_as_a_subprotocol_and_must_be_listed(tmp_path):
    text = 'listen = ["127.0.0.1:0"]\n[http]\norigins = ["https://app.example"]\n' + token_table(
        "web"
    )

    async def caller(origin, token):
        options = {
            "subprotocols": ["alkcall", f"bearer.{token}"],
            "extra_headers": [(b"origin", origin)],
        }
        async with opened(server.addresses[0], **options) as socket:
            assert socket.subprotocol == "alkcall"
            await socket.send_message(request("test/who").decode())
            return json.loads(await socket.get_message())["payload"]["output"]["caller"]

    async with configured(tmp_path, text, Service().ops) as server:
        assert await caller(b"https://app.example", "web-secret") == "web"
        for origin, token, status in [
            (b"https://app.example", "wrong", 401),
            (b"https://other.example", "web-secret", 403),
        ]:
            with pytest.raises(ConnectionRejected) as caught, trio.fail_after(10):
                await caller(origin, token)
            assert caught.value.status_code == status


async def test_a_base_server_that_agrees_to_the_first_subprotocol_can_be_called():
    """Node's `ws` does that unless it is given `handleProtocols`."""

    async def base_server(stream):
        async with background() as nursery:
            offer = await wrap_server_stream(nursery, stream)
            socket = await offer.accept(subprotocol=offer.proposed_subprotocols[0])
            with contextlib.suppress(ConnectionClosed):
                while True:
                    event = json.loads(await socket.get_message())
                    if event["type"] == "call.requested":
                        payload = {"output": event["payload"]["input"]}
                        answer = {"type": "call.responded", "id": event["id"], "payload": payload}
                        await socket.send_message(json.dumps(answer).encode())

    async with serving(base_server) as address, connect(f"ws://{address}") as conn:
        assert await conn.call("test/echo", "hello") == "hello"

import httpx2
import pytest
import trio
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from alkcall import OperationContext
from tests.support.nodes import configured, until
from tests.support.operations import Service
from tests.support.secure import token_table
from tests.support.web import http


# The SDK's client leaves its own HTTP library's generators to the garbage collector.
@pytest.mark.filterwarnings("ignore:Async generator 'http(x|core)2:ResourceWarning")
@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_official_client_works(mode, tmp_path):
    service = Service()
    service.ops.query("a/locked", scopes=["admin"])(lambda: 1)
    service.ops.query("z/getTime")(lambda: 1)

    @service.ops.mutation("a/slow", uses=["test/wait"])
    async def slow(ctx: OperationContext):
        """Takes its time."""
        ctx.progress(1, 4)
        await ctx.env.invoke("test/wait")

    async def cancel_on_progress(*report):
        assert report == (1, 4, None)
        scope.cancel()

    async with configured(
        tmp_path, 'listen = ["127.0.0.1:0"]\n' + token_table("m"), service.ops
    ) as server:
        url = f"http://{server.addresses[0]}/mcp"
        async with (
            httpx2.AsyncClient(headers={"authorization": "Bearer m-secret"}) as web,
            Client(streamable_http_client(url, http_client=web), mode=mode) as mcp,
        ):

            async def tool(name, /, **arguments):
                result = await mcp.call_tool(name, arguments)
                return (
                    result.structured_content["code"]
                    if result.is_error
                    else result.structured_content
                )

            assert [t.name for t in (await mcp.list_tools()).tools] == [
                "search",
                "schema",
                "call",
                "batch",
            ]
            assert [
                op["name"] for op in (await tool("search", query="its TIME"))["operations"]
            ] == ["a/slow"]
            first = await tool("search", limit=2)
            rest = await tool("search", offset=first["next_offset"])
            assert len(first["operations"]) + len(rest["operations"]) == first["total"]
            assert rest["next_offset"] is None
            assert (await tool("search", query="time"))["operations"][0]["name"] == "z/getTime"
            assert await tool("search", q="time") == "INVALID_INPUT"
            assert await tool("call", operation="test/who", peer="nobody") == "NOT_FOUND"
            assert await tool("call", operation="test/wait", timeout_ms=20) == "TIMEOUT"
            assert await tool("call", operation="test/who", input={}, what=1) == "INVALID_INPUT"
            assert (await tool("schema", name="test/echo"))["op_type"] == "query"
            assert (await tool("call", operation="test/who"))["caller"] == "m"
            assert await tool("call", operation="test/echo", input={"value": 1}) == {"output": 1}
            assert await tool("call", operation="a/locked") == "FORBIDDEN"
            assert await tool("call", operation="test/count") == "INVALID_OPERATION_TYPE"
            assert await tool("call") == "INVALID_INPUT"
            results = (
                await tool("batch", calls=[{"operation": "a/absent"}, {"operation": "test/echo"}])
            )["results"]
            assert [result["result"] for result in results] == ["error", "ok"]
            with trio.CancelScope() as scope:
                await mcp.call_tool(
                    "call", {"operation": "a/slow"}, progress_callback=cancel_on_progress
                )
            await until(lambda: service.counts["finished"], 10)
        async with http(server, headers={"authorization": "Bearer wrong"}) as web:
            assert (await web.post("/mcp", json={})).status_code == 401

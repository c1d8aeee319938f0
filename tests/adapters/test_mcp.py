import contextlib
import json
import os
import signal
import sys
from pathlib import Path

import pytest
import trio

from alkcall import ConfigError, Notice
from tests.support import mcp_server
from tests.support.daemons import server_process
from tests.support.nodes import client, configured, fails, free_address, has, node, until
from tests.support.upstream import response, upstream

TABLE = 'listen = ["127.0.0.1:0"]\n[[mcp]]\nnamespace = "m"\nexport = true\n'


@pytest.mark.parametrize("transport", ["stdio", "http"])
@pytest.mark.slow
async def test_a_server_imports_cancels_and_is_connected_again(transport, tmp_path):
    address, command = free_address(), [sys.executable, mcp_server.__file__]
    (tmp_path / "key").write_text("s3cret")
    stdio = f'command = {command}\nsecret_file = "key"\nsecret_variable = "API_KEY"'

    def serving():
        over_http = transport == "http"
        return (
            server_process([*command, address.split(":")[1]], address)
            if over_http
            else contextlib.nullcontext()
        )

    text = TABLE + (stdio if transport == "stdio" else f'url = "http://{address}/mcp"')
    with serving() as first:
        async with (
            configured(tmp_path, text) as worker,
            node(peers=[worker]) as hub,
            client(hub) as conn,
        ):
            await has(hub, "m/double", "m/die")
            spec = await conn.call("services/schema", {"name": "m/double"})
            assert (spec["op_type"], spec["description"]) == ("query", "The double tool.")
            assert await conn.call("m/double", {"n": 2}) == {"n": 4}
            said = "key <secret>" if transport == "stdio" else "key None"
            assert await conn.call("m/words") == [{"type": "text", "text": said}]
            with fails("MCP_TOOL_ERROR", match=said):
                await conn.call("m/fail")
            with fails("INVALID_INPUT"):
                await conn.call("m/double", {"n": "x"})
            notices = []
            with trio.CancelScope() as scope:
                await conn.call(
                    "m/wait", on_notice=lambda notice: (notices.append(notice), scope.cancel())
                )
            assert notices == [Notice("progress", message="half", done=1, total=2)]
            with trio.fail_after(10):
                while not (await conn.call("m/events"))["events"]:
                    await trio.sleep(0.02)
            with fails("MCP_TOOL_ERROR", match="session quota"):  # Which is no lost session
                await conn.call("m/words", {"n": -1})
            assert (await conn.call("m/events"))["events"]
            with fails("INTERNAL", "connection_closed"):
                await conn.call("m/die", timeout=10)
            if first is not None:
                first.wait(10)  # Or its port may be taken for the next one's.
            with serving():
                assert await conn.call("m/double", {"n": 3}) == {"n": 6}


@pytest.mark.parametrize("more", ['command = ["/no/such/program"]', 'url = "http://ADDRESS/mcp"'])
async def test_a_server_that_is_absent_is_an_error_at_start(more, tmp_path):
    with pytest.raises(ConfigError, match=r"mcp\[1\].*the m MCP server cannot be reached"):
        async with configured(tmp_path, TABLE + more.replace("ADDRESS", free_address())):
            pass


def scripted(state):
    """A server of the protocol with sessions. `state["refusal"]` is its answer to an old one."""

    async def answer(stream):
        seen = state["server"].seen[-1]
        message = json.loads(seen.body or "{}")
        method, session = message.get("method"), {"mcp_session_id": state["session"]}
        result = {
            "tools": [{"name": name, "inputSchema": {"type": "object"}} for name in state["tools"]]
        }
        if method == "initialize":
            info = {"name": "m", "version": "1"}
            result = {"protocolVersion": "2025-06-18", "capabilities": {}, "serverInfo": info}
        elif seen.method != "POST" or "mcp-session-id" not in seen.headers:
            return await stream.send_all(response(status=405))
        elif seen.headers["mcp-session-id"] != state["session"]:
            status, body = state["refusal"]
            return await stream.send_all(response(body or b"no", status, "application/json"))
        elif "id" not in message:
            return await stream.send_all(response(status=202))
        elif method == "tools/call":
            state["ran"] += 1
            result = {
                "content": [{"type": "text", "text": "x" * message["params"]["arguments"]["n"]}]
            }
        event = json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result})
        await stream.send_all(
            response(f"data: {event}\n\n".encode(), kind="text/event-stream", **session)
        )

    return answer


@contextlib.asynccontextmanager
async def following(tmp_path, **state):
    state |= {"session": "first", "tools": ["text"], "ran": 0}
    async with (
        upstream(scripted(state)) as state["server"],
        configured(tmp_path, TABLE + f'url = "{state["server"].url}"') as worker,
        client(worker) as conn,
    ):
        yield state, worker, conn


NO_SESSION = {
    "jsonrpc": "2.0",
    "error": {"code": -32000, "message": "No valid session"},
    "id": None,
}
# The SDK's client leaves its own HTTP library's generators to the garbage collector.
untidy = pytest.mark.filterwarnings("ignore:Async generator 'http(x|core)2:ResourceWarning")


@untidy
@pytest.mark.parametrize("refusal", [(400, NO_SESSION), (404, None), (403, None), (500, None)])
async def test_a_restarted_server_is_connected_again_whatever_it_answers(refusal, tmp_path):
    async with following(tmp_path, refusal=refusal) as (state, worker, conn):
        state |= {"session": "second", "tools": ["text", "new"]}
        if refusal[0] == 500:  # The mutation may have run, for all that anyone can tell.
            with fails("INTERNAL", "connection_closed"):
                await conn.call("m/text", {"n": 1})
        assert await conn.call("m/text", {"n": 1}) == [{"type": "text", "text": "x"}]
        assert state["ran"] == 1
        await until(lambda: "m/new" in worker.registry.table.names())


@untidy
async def test_large_results_arrive_up_to_a_named_limit(tmp_path):
    async with following(tmp_path) as (_, _, conn):
        assert len((await conn.call("m/text", {"n": 3_000_000}))[0]["text"]) == 3_000_000
        with fails("INTERNAL", "too_large", match="answer_size"):
            await conn.call("m/text", {"n": 33 * 2**20})


EVERYTHING = Path(sys.prefix, "node_modules/@modelcontextprotocol/server-everything/dist/index.js")


@untidy
@pytest.mark.skipif(not EVERYTHING.exists(), reason="server-everything is not installed")
@pytest.mark.parametrize("transport", ["stdio", "streamableHttp"])
async def test_a_restart_of_the_official_server_costs_only_the_running_calls(transport, tmp_path):
    address = free_address()
    command = ["node", "--require", str(tmp_path / "local.cjs"), str(EVERYTHING), transport]
    (tmp_path / "local.cjs").write_text(
        f"""require("fs").writeFileSync({str(tmp_path / "pid")!r}, `${{process.pid}}`);
        const {{ prototype }} = require("net").Server, listen = prototype.listen;
        prototype.listen = function () {{ return listen.call(this, {address.split(":")[1]}, "127.0.0.1"); }};"""
    )

    def serving():
        return (
            contextlib.nullcontext() if transport == "stdio" else server_process(command, address)
        )

    async def long_call(started):
        with fails("INTERNAL", "connection_closed"):
            input = {"duration": 20, "steps": 200}
            await conn.call(
                "m/trigger-long-running-operation", input, on_notice=lambda _: started.set()
            )

    async def echo():
        assert (await conn.call("m/echo", {"message": "hi"}))[0]["text"] == "Echo: hi"

    text = TABLE + (
        f"command = {command}" if transport == "stdio" else f'url = "http://{address}/mcp"'
    )
    with serving():
        async with configured(tmp_path, text) as worker, client(worker) as conn:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(long_call, started := trio.Event())
                await started.wait()
                os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
            with serving():
                async with trio.open_nursery() as nursery:
                    for _ in range(5):
                        nursery.start_soon(echo)


CHANGING = """
from mcp.server.mcpserver import Context, MCPServer
server = MCPServer("changing")
@server.tool()
async def change(ctx: Context) -> None:
    server.add_tool(lambda: 1, name="newer")
    server.remove_tool("change")
    await ctx.notify_tools_changed()
server.run()
"""


async def test_a_changed_list_of_tools_is_followed(tmp_path):
    (tmp_path / "server.py").write_text(CHANGING)
    async with (
        configured(tmp_path, TABLE + f"command = {[sys.executable, 'server.py']}") as worker,
        node(peers=[worker]) as hub,
        client(hub) as conn,
    ):
        await has(hub, "m/change")
        await conn.call("m/change")
        await has(hub, "m/newer")
        await until(lambda: "m/change" not in hub.registry.table.names())

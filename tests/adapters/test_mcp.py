import contextlib
import sys

import pytest
import trio

from alkcall import ConfigError, Notice
from tests.support import mcp_server
from tests.support.daemons import server_process
from tests.support.nodes import client, configured, fails, free_address, has, node

TABLE = 'listen = ["127.0.0.1:0"]\n[[mcp]]\nnamespace = "m"\nexport = true\n'


@pytest.mark.parametrize("transport", ["stdio", "http"])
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

"""A server written with the official SDK. Run with a port for HTTP, and without for stdio."""

import os
import sys

import anyio
import uvicorn
from mcp import MCPError, types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

events = []
NUMBER = {"type": "object", "properties": {"n": {"type": "integer"}}}
TOOLS = [
    types.Tool(name=name, description=f"The {name} tool.", input_schema=NUMBER)
    for name in ("double", "words", "fail", "wait", "events", "die")
]
TOOLS[0].annotations = types.ToolAnnotations(read_only_hint=True)


async def list_tools(ctx, params):
    start = int(params.cursor or 0) if params else 0
    return types.ListToolsResult(
        tools=TOOLS[start : start + 2], next_cursor=str(start + 2) if start < 4 else None
    )


async def call_tool(ctx, params):
    def text(words, **more):
        return types.CallToolResult(content=[types.TextContent(type="text", text=words)], **more)

    if params.name == "double":
        return text("", structured_content={"n": 2 * params.arguments["n"]})
    if params.name == "events":
        return text("", structured_content={"events": events})
    if params.arguments.get("n") == -1:
        raise MCPError(-32000, "session quota")
    if params.name == "die":
        os._exit(1)
    if params.name == "wait":
        try:
            await ctx.session.report_progress(1, 2, "half")
            await anyio.sleep(60)
        finally:
            events.append("wait ended")
    return text(f"key {os.environ.get('API_KEY')}", is_error=params.name == "fail")


server = Server("test", on_list_tools=list_tools, on_call_tool=call_tool)


async def over_stdio():
    async with stdio_server() as streams:
        await server.run(*streams, server.create_initialization_options())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        uvicorn.run(
            server.streamable_http_app(),
            host="127.0.0.1",
            port=int(sys.argv[1]),
            log_level="critical",
        )
    else:
        anyio.run(over_stdio)

"""The gateway as four MCP tools, so that a model's context does not grow with the catalogue."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any, Final

import msgspec
from mcp import types
from mcp.server.context import ServerRequestContext
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from alkcall.flow.responses import open_feed
from alkcall.http import feeds
from alkcall.http.requests import Caller, parse_call
from alkcall.http.routes import Gateway
from alkcall.operation.schemas import read_output
from alkcall.wire.errors import INVALID_INPUT, NOT_FOUND, CallError, clip
from alkcall.wire.events import Notice

_MOST_SESSIONS: Final = 10_000
_SESSION_IDLE_TIME: Final = 300

_REQUEST: Final = {
    "type": "object",
    "properties": {
        "operation": {"type": "string", "description": "A name from search, such as math/add"},
        "input": {"description": "As the operation's input_schema says"},
    },
    "required": ["operation"],
}


def _tool(name: str, description: str, schema: dict[str, Any], read_only: bool) -> types.Tool:
    hints = types.ToolAnnotations(read_only_hint=read_only)
    return types.Tool(name=name, description=description, input_schema=schema, annotations=hints)


_TOOLS: Final = [
    _tool(
        "search",
        "List the operations that you may call. "
        "With a query, those whose name or description has all its words.",
        {"type": "object", "properties": {"query": {"type": "string"}}},
        read_only=True,
    ),
    _tool(
        "schema",
        "Describe one operation: its input, output and errors.",
        {"type": "object", "properties": {"name": {"type": "string"}}, "required": ["name"]},
        read_only=True,
    ),
    _tool(
        "call",
        "Run one query or mutation. A subscription cannot be run here.",
        _REQUEST,
        read_only=False,
    ),
    _tool(
        "batch",
        "Run several queries or mutations, in order. One that fails does not stop the rest.",
        {
            "type": "object",
            "properties": {"calls": {"type": "array", "items": _REQUEST}},
            "required": ["calls"],
        },
        read_only=False,
    ),
]


class _Batch(msgspec.Struct):
    calls: list[msgspec.Raw]


def session_manager(gateway: Gateway) -> StreamableHTTPSessionManager:
    async def list_tools(_ctx: Any, _params: Any) -> types.ListToolsResult:
        return types.ListToolsResult(tools=_TOOLS)

    async def call_tool(
        ctx: ServerRequestContext[Any, Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        request: Any = ctx.request
        try:
            value, failed = await _run(gateway, request.state.caller, ctx, params), False
        except msgspec.ValidationError as exc:
            value, failed = CallError(INVALID_INPUT, f"invalid arguments: {exc}").to_payload(), True
        except CallError as error:
            value, failed = error.to_payload(), True
        text = msgspec.json.encode(value)
        data = msgspec.json.decode(text)
        return types.CallToolResult(
            content=[types.TextContent(type="text", text=text.decode())],
            structured_content=data if isinstance(data, dict) else {"output": data},
            is_error=failed,
        )

    server = Server(
        "alkcall", version=version("alkcall"), on_list_tools=list_tools, on_call_tool=call_tool
    )
    return StreamableHTTPSessionManager(
        server,
        session_idle_timeout=_SESSION_IDLE_TIME,
        max_sessions=_MOST_SESSIONS,
        max_request_body_size=gateway.limits.frame_size,
    )


async def _run(
    gateway: Gateway,
    caller: Caller,
    ctx: ServerRequestContext[Any, Any],
    params: types.CallToolRequestParams,
) -> Any:
    arguments = params.arguments or {}

    async def invoke(operation: str, input: Any) -> Any:
        async with open_feed(
            feeds.answering(gateway.dispatch, caller, operation, input, notices=True)
        ) as feed:
            while True:
                for item in await feed.take():
                    if not isinstance(item, Notice):
                        return read_output(item.output)
                    if item.done is not None:
                        await ctx.session.report_progress(item.done, item.total, item.message)

    if params.name == "search":
        words = str(arguments.get("query") or "").lower().split()
        listed = (await invoke("services/list", {"descriptions": True}))["operations"]
        return {
            "operations": [
                o
                for o in listed
                if all(w in f"{o['name']} {o['description']}".lower() for w in words)
            ]
        }
    if params.name == "schema":
        return await invoke("services/schema", arguments)
    if params.name == "call":
        call = parse_call(msgspec.json.encode(arguments), gateway.limits)
        return await invoke(call.operation, call.input)
    if params.name == "batch":
        texts = msgspec.json.decode(msgspec.json.encode(arguments), type=_Batch).calls
        return await gateway.run_batch(caller, gateway.parse_batch(texts))
    raise CallError(
        NOT_FOUND, f"no tool {clip(params.name)}; the tools are search, schema, call and batch"
    )

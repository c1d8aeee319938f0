"""Offers the gateway as four MCP tools: `search`, `schema`, `call` and `batch`.

One tool for each operation would make a model's context grow with the catalogue.
"""

from __future__ import annotations

import re
from importlib.metadata import version
from typing import Annotated, Any, Final

import msgspec
from mcp import types
from mcp.server.context import ServerRequestContext
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from alkcall.flow.responses import open_feed
from alkcall.gateway import feeds
from alkcall.gateway.requests import HttpCaller, parse_call
from alkcall.gateway.routes import Gateway
from alkcall.operation.schemas import read_output
from alkcall.wire.errors import INVALID_INPUT, NOT_FOUND, CallError, clip
from alkcall.wire.events import Notice

_MOST_SESSIONS: Final = 10_000
_SESSION_IDLE_TIME: Final = 300
_LONGEST_PAGE: Final = 200
_DESCRIPTION_SIZE: Final = 300

_REQUEST: Final[dict[str, Any]] = {
    "type": "object",
    "properties": {
        "operation": {"type": "string", "description": "A name from search, such as math/add"},
        "input": {"description": "As the operation's input_schema says"},
        "timeout_ms": {"type": "number", "description": "How long it may take"},
        "peer": {"type": "string", "description": "The one node that may serve it"},
        "affinity": {"type": "string", "description": "Calls with one key prefer one replica"},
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
        "With a query, those whose name or description has all its words, the best first. "
        "For more, pass the result's next_offset as offset.",
        {
            "type": "object",
            "properties": {
                "query": {"type": "string"},
                "limit": {"type": "integer", "minimum": 1, "maximum": _LONGEST_PAGE},
                "offset": {"type": "integer", "minimum": 0},
            },
        },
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


class _Batch(msgspec.Struct, forbid_unknown_fields=True):
    calls: list[dict[str, Any]]


class _Schema(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    peer: str | None = None


class _Search(msgspec.Struct, forbid_unknown_fields=True):
    query: str | None = None
    limit: Annotated[int, msgspec.Meta(ge=1, le=_LONGEST_PAGE)] = 50
    offset: Annotated[int, msgspec.Meta(ge=0)] = 0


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
    caller: HttpCaller,
    ctx: ServerRequestContext[Any, Any],
    params: types.CallToolRequestParams,
) -> Any:
    arguments = params.arguments or {}

    async def invoke(name: str, input: Any, **options: Any) -> Any:
        produce = feeds.answering(gateway.dispatch, caller, name, input, notices=True, **options)
        async with open_feed(produce) as feed:
            while True:
                for item in await feed.take():
                    if not isinstance(item, Notice):
                        return read_output(item.output)
                    if item.done is not None:
                        await ctx.session.report_progress(item.done, item.total, item.message)

    if params.name == "search":
        search = msgspec.convert(arguments, _Search)
        return _page((await invoke("services/list", {"descriptions": True}))["operations"], search)
    if params.name == "schema":
        return await invoke("services/schema", msgspec.convert(arguments, _Schema))
    if params.name == "call":
        call = parse_call(_checked(arguments), gateway.limits)
        options = {"timeout": call.timeout, "peer": call.peer, "affinity": call.affinity}
        return await invoke(call.operation, call.input, **options)
    if params.name == "batch":
        texts = [msgspec.Raw(_checked(call)) for call in msgspec.convert(arguments, _Batch).calls]
        return await gateway.run_batch(caller, gateway.parse_batch(texts))
    raise CallError(
        NOT_FOUND, f"no tool {clip(params.name)}; the tools are search, schema, call and batch"
    )


def _checked(call: dict[str, Any]) -> bytes:
    if unknown := sorted(call.keys() - _REQUEST["properties"].keys()):
        names, takes = clip(", ".join(unknown)), ", ".join(_REQUEST["properties"])
        raise CallError(INVALID_INPUT, f"a call has no {names}; it takes {takes}")
    return msgspec.json.encode(call)


def _page(operations: list[dict[str, Any]], search: _Search) -> dict[str, Any]:
    words = (search.query or "").lower().split()

    def rank(operation: dict[str, Any]) -> tuple[int, int, int]:
        name = operation["name"]
        parts = {part.lower() for part in re.findall(r"[A-Z]?[^\W_A-Z]+|[A-Z]+(?![a-z])", name)}
        in_name = sum(word in name.lower() for word in words)
        return -in_name, -sum(word in parts for word in words), len(name) if words else 0

    def matches(operation: dict[str, Any]) -> bool:
        text = f"{operation['name']} {operation['description']}".lower()
        return all(word in text for word in words)

    found = sorted(filter(matches, operations), key=rank)
    end = search.offset + search.limit
    return {
        "operations": [
            o | {"description": clip(o["description"], _DESCRIPTION_SIZE)}
            for o in found[search.offset : end]
        ],
        "total": len(found),
        "next_offset": end if end < len(found) else None,
    }

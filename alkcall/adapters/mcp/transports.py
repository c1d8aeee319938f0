"""Opens a connection to an MCP server, over HTTP or over a child's standard streams.

Each transport also records in the session what the SDK's errors leave out: a 5xx status, or the end
of the child's output.
"""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, Final, TypeAlias

import attrs
import trio

from alkcall.loops.tasks import background
from alkcall.wire.limits import MIB

if TYPE_CHECKING:
    from mcp import Client

TOOL_ERROR: Final = "MCP_TOOL_ERROR"
RESULT_SIZE: Final = 32 * MIB


@attrs.define
class McpSession:
    """One connection to an MCP server. It lasts until `scope` is cancelled."""

    scope: trio.CancelScope = attrs.Factory(trio.CancelScope)
    client: Client = attrs.field(init=False)
    server_errors: int = 0  # Counts 5xx responses, after which a request may or may not have run


Transport: TypeAlias = Callable[[McpSession], AbstractAsyncContextManager[Any]]


def over_http(url: str, secret: str | None) -> Transport:
    import httpx2
    from mcp.client.streamable_http import streamable_http_client

    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("an MCP server is an http:// or https:// URL, or a command as a list")

    @asynccontextmanager
    async def opened(session: McpSession) -> AsyncIterator[Any]:
        async def note(response: httpx2.Response) -> None:
            session.server_errors += response.is_server_error

        async with (
            httpx2.AsyncClient(
                headers={} if secret is None else {"authorization": f"Bearer {secret}"},
                timeout=httpx2.Timeout(None, connect=10),  # Each call has its own deadline.
                limits=httpx2.Limits(max_keepalive_connections=20),
                trust_env=False,
                event_hooks={"response": [note]},
            ) as http,
            streamable_http_client(
                url,
                http_client=http,
                keep_open_on_network_error=True,
                max_sse_event_size=RESULT_SIZE,
            ) as streams,
        ):
            yield streams

    return opened


def over_stdio(
    command: Sequence[str], env: dict[str, str], cwd: str | os.PathLike[str] | None
) -> Transport:
    import anyio
    from mcp import StdioServerParameters
    from mcp.client.stdio import stdio_client

    if not command:
        raise ValueError("the command is empty")
    folder = None if cwd is None else os.fspath(cwd)
    parameters = StdioServerParameters(
        command=command[0], args=list(command[1:]), env=env, cwd=folder
    )

    @asynccontextmanager
    async def opened(session: McpSession) -> AsyncIterator[Any]:
        """Starts the server. A task relays its output, and so notices if it dies while idle."""
        sender, receiver = anyio.create_memory_object_stream[Any]()

        async def pass_on(messages: Any) -> None:
            with sender, suppress(anyio.BrokenResourceError, anyio.ClosedResourceError):
                async for message in messages:
                    await sender.send(message)
            session.scope.cancel()

        with sender, receiver:
            async with stdio_client(parameters) as (output, input), background() as nursery:
                nursery.start_soon(pass_on, output)
                yield receiver, input

    return opened

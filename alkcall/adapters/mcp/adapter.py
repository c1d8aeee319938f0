"""`from_mcp`: the tools of an MCP server as operations, through the official SDK."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any, Final

import attrs
import msgspec
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.flow.tasks import background, leaves
from alkcall.operation.access import AccessControl, Capabilities
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import (
    ErrorSpec,
    OperationSpec,
    OperationType,
    Visibility,
    check_capacity,
)
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.errors import CallError, clip

if TYPE_CHECKING:
    from mcp import Client, MCPError
    from mcp.types import CallToolResult, Tool

log = logging.getLogger("alkcall.mcp")

TOOL_ERROR: Final = "MCP_TOOL_ERROR"
_START_TIME: Final = 30.0
_MOST_PAGES: Final = 10_000


@asynccontextmanager
async def from_mcp(
    server: str | Sequence[str],
    *,
    namespace: str,
    export: bool = False,
    scopes: Iterable[str] = (),
    secret: str | None = None,
    secret_variable: str | None = None,
    env: Mapping[str, str] | None = None,
    cwd: str | os.PathLike[str] | None = None,
    concurrency: int | None = None,
    queue: int | None = None,
) -> AsyncIterator[list[HandlerRegistration]]:
    """Yields a registration for each tool, which works while the block lasts.

    `server` is a URL, which gets `secret` as a bearer token, or a command as a list of words,
    which gets it in `secret_variable`. Raises `ConnectError` if the tools cannot be listed. A
    server that is lost later is connected again by the next call.
    """
    try:
        import mcp  # noqa: F401
    except ImportError:
        raise ConnectError("MCP needs the mcp extra: pip install 'alkcall[mcp]'") from None
    check_capacity(concurrency, queue)
    secrets = Capabilities({} if secret is None else {"secret": secret})
    if isinstance(server, str):
        opener = _over_http(server, secret)
    elif (secret is None) != (secret_variable is None):
        raise ValueError("a command needs both a secret and the secret_variable to put it in")
    else:
        variables = {
            **(env or {}),
            **({secret_variable: secret} if secret_variable and secret else {}),
        }
        opener = _over_stdio(server, variables, cwd)
    visibility = Visibility.EXTERNAL if export else Visibility.INTERNAL
    access = AccessControl(scopes)
    async with background() as nursery:
        link = _Link(
            nursery, opener, f"the {namespace} MCP server", secrets, not isinstance(server, str)
        )
        registrations: dict[str, HandlerRegistration] = {}
        for tool in await link.tools():
            try:
                spec = _spec(namespace, tool, visibility, access)
                spec = attrs.evolve(spec, concurrency=concurrency, queue=queue)
                if spec.name in registrations:
                    raise ValueError("an earlier tool has the same name")
                registrations[spec.name] = HandlerRegistration(
                    spec,
                    Once(link.handler(tool.name)),
                    provenance=Provenance.FROM_MCP,
                    capabilities=secrets,
                    check_input=SchemaCheck(spec.name, spec.input_schema, trusted=False),
                )
            except ValueError as exc:
                log.warning("%s/%s is not imported: %s", namespace, clip(tool.name), exc)
        yield list(registrations.values())


def _spec(
    namespace: str, tool: Tool, visibility: Visibility, access: AccessControl
) -> OperationSpec:
    read_only = tool.annotations is not None and tool.annotations.read_only_hint
    return OperationSpec(
        f"{namespace}/" + re.sub(r"\s+", "_", tool.name),
        OperationType.QUERY if read_only else OperationType.MUTATION,
        tool.input_schema,
        tool.output_schema or {},
        description=tool.description or "",
        visibility=visibility,
        error_schemas=[ErrorSpec(TOOL_ERROR, "The tool reported a failure.")],
        access_control=access,
    )


def _over_http(url: str, secret: str | None) -> Callable[[], AbstractAsyncContextManager[Client]]:
    import httpx2
    from mcp import Client
    from mcp.client.streamable_http import streamable_http_client

    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("an MCP server is an http:// or https:// URL, or a command as a list")

    @asynccontextmanager
    async def opened() -> AsyncIterator[Client]:
        headers = {} if secret is None else {"authorization": f"Bearer {secret}"}
        timeout = httpx2.Timeout(None, connect=10)  # Each call has its own deadline.
        async with httpx2.AsyncClient(
            headers=headers,
            timeout=timeout,
            limits=httpx2.Limits(max_keepalive_connections=20),
            trust_env=False,
        ) as http:
            async with Client(
                streamable_http_client(url, http_client=http, keep_open_on_network_error=True),
                cache=None,
            ) as client:
                yield client

    return opened


def _over_stdio(
    command: Sequence[str], env: dict[str, str], cwd: str | os.PathLike[str] | None
) -> Callable[[], AbstractAsyncContextManager[Client]]:
    from mcp import Client, StdioServerParameters

    if not command:
        raise ValueError("the command is empty")
    folder = None if cwd is None else os.fspath(cwd)
    parameters = StdioServerParameters(
        command=command[0], args=list(command[1:]), env=env, cwd=folder
    )
    return lambda: Client(parameters, cache=None)


class _Link:
    """The SDK's client lives in a task of its own, since it fails by ending its task group."""

    def __init__(
        self,
        nursery: trio.Nursery,
        opener: Callable[[], AbstractAsyncContextManager[Client]],
        label: str,
        secrets: Capabilities,
        is_a_process: bool,
    ) -> None:
        self._is_a_process = is_a_process
        self._nursery = nursery
        self._opener = opener
        self._label = label
        self._secrets = secrets
        self._client: Client | None = None
        self._attempt: trio.Event | None = None
        self._held = trio.CancelScope()
        self._cause = ""

    async def _connected(self) -> Client:
        if self._client is None:
            if self._attempt is None or self._attempt.is_set():
                self._attempt = trio.Event()
                self._nursery.start_soon(self._hold, self._attempt)
            await self._attempt.wait()
        if self._client is None:
            message = f"{self._label} cannot be reached ({self._cause})"
            raise errors.turned_away(errors.CONNECTION_CLOSED, message)
        return self._client

    async def _hold(self, attempt: trio.Event) -> None:
        client, self._cause = None, "no answer in time"
        try:
            with trio.move_on_after(_START_TIME) as self._held:
                async with self._opener() as client:
                    self._held.deadline, self._client = float("inf"), client
                    attempt.set()
                    await trio.sleep_forever()
        except Exception as exc:  # Its text may hold the URL, so only its kind is kept.
            cause = next(leaves(exc))
            self._cause = (
                cause.strerror or "" if isinstance(cause, OSError) else type(cause).__name__
            )
        finally:
            if self._client is client:
                self._client = None
            attempt.set()

    def _drop(self, client: Client) -> None:
        if self._client is client:
            self._client = None
            self._held.cancel()

    async def tools(self) -> list[Tool]:
        tools: list[Tool] = []
        cursor = None
        try:
            client = await self._connected()
            with trio.fail_after(_START_TIME):
                for _ in range(_MOST_PAGES):
                    page = await client.list_tools(cursor=cursor)
                    tools += page.tools
                    if not (cursor := page.next_cursor):
                        return tools
            cause = "the list has no end"
        except CallError as error:
            raise ConnectError(error.message) from None
        except Exception as exc:
            cause = type(next(leaves(exc))).__name__
        raise ConnectError(f"{self._label} did not list its tools ({cause})")

    def handler(self, tool: str) -> Callable[[Any, OperationContext], Any]:
        from mcp import MCPError

        async def call(input: Any, ctx: OperationContext) -> Any:
            async def report(progress: float, total: float | None, message: str | None) -> None:
                with suppress(ValueError):
                    ctx.progress(progress, total, message)

            client = await self._connected()
            try:
                result = await client.call_tool(
                    tool, msgspec.to_builtins(input), progress_callback=report
                )
            except MCPError as exc:
                raise self._failure(client, exc) from None
            return self._output(result)

        return call

    def _failure(self, client: Client, exc: MCPError) -> CallError:
        from mcp.shared.exceptions import ConnectionClosedError, SessionNotFoundError
        from mcp.types import INTERNAL_ERROR, INVALID_PARAMS

        if isinstance(exc, SessionNotFoundError):
            self._drop(client)
            return errors.turned_away(errors.CONNECTION_CLOSED, f"{self._label} has restarted")
        if isinstance(exc, ConnectionClosedError):
            if self._is_a_process:  # Over HTTP, each call has a connection of its own.
                self._drop(client)
            return errors.internal(errors.CONNECTION_CLOSED, f"{self._label} was lost")
        message = clip(self._secrets.redact(exc.message), 2000)
        if exc.code == INTERNAL_ERROR:
            return CallError(errors.INTERNAL, f"{self._label} failed: {message}")
        return CallError(
            errors.INVALID_INPUT if exc.code == INVALID_PARAMS else TOOL_ERROR, message
        )

    def _output(self, result: CallToolResult) -> Any:
        dumped = result.model_dump_json(by_alias=True, include={"content"}, exclude_none=True)
        blocks = msgspec.json.decode(self._secrets.redact(dumped))["content"]
        if result.is_error:
            text = " ".join(block["text"] for block in blocks if block["type"] == "text")
            raise CallError(
                TOOL_ERROR, clip(text, 2000) or "the tool failed", details={"content": blocks}
            )
        if result.structured_content is None:
            return blocks
        return msgspec.json.decode(
            self._secrets.redact(msgspec.json.encode(result.structured_content).decode())
        )

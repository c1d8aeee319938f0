"""Keeps a connection to one MCP server, and calls its tools."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final

import msgspec
import trio
from mcp import Client, MCPError, types
from mcp.shared.exceptions import ConnectionClosedError, SessionNotFoundError

from alkcall.adapters.mcp.transports import RESULT_SIZE, TOOL_ERROR, McpSession, Transport
from alkcall.dispatch.context import OperationContext
from alkcall.log import Log
from alkcall.loops.tasks import leaves
from alkcall.operation.access import Capabilities
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.errors import CallError, clip

log = Log("mcp")

_START_TIME: Final = 30.0
_PROBE_TIME: Final = 2.0
_LISTEN_GAP: Final = 1.0
_MOST_PAGES: Final = 10_000


class _SessionExpired(Exception):
    """The server no longer knows the session, and did not run the call."""


class McpLink:
    """The client of one MCP server. It connects when needed, and again after a loss.

    The SDK's client lives in a task of its own, because it fails by ending its task group.
    """

    def __init__(
        self, nursery: trio.Nursery, transport: Transport, label: str, secrets: Capabilities
    ) -> None:
        self.tools_may_differ = trio.Event()
        self._nursery = nursery
        self._transport = transport
        self._label = label
        self._secrets = secrets
        self._session: McpSession | None = None
        self._attempt: trio.Event | None = None
        self._cause = ""

    async def _connected(self) -> McpSession:
        if self._session is None or self._session.scope.cancel_called:
            if self._attempt is None or self._attempt.is_set():
                self._session, self._attempt = None, trio.Event()
                self._nursery.start_soon(self._hold, self._attempt)
            await self._attempt.wait()
        if self._session is None:
            raise self._unreachable(self._cause)
        return self._session

    def _unreachable(self, cause: str) -> CallError:
        message = f"{self._label} cannot be reached ({cause})"
        return errors.turned_away(errors.CONNECTION_CLOSED, message)

    async def _hold(self, attempt: trio.Event) -> None:
        """Connects, and holds the session until it ends. Sets `attempt` on success or failure."""
        session, self._cause = McpSession(), "it ended, or did not answer in time"
        session.scope.relative_deadline = _START_TIME
        try:
            with session.scope:
                async with Client(
                    self._transport(session), cache=None, message_handler=self._on_message
                ) as session.client:
                    session.scope.deadline, self._session = math.inf, session
                    attempt.set()
                    self.tools_may_differ.set()
                    await self._listen(session)
        except Exception as exc:  # Its text may hold the URL, so only its kind is kept.
            cause = next(leaves(exc))
            self._cause = type(cause).__name__
            if isinstance(cause, OSError):
                self._cause = cause.strerror or ""
        finally:
            session.scope.cancel()
            attempt.set()

    async def _listen(self, session: McpSession) -> None:
        """Listens for changes to the list of tools, for as long as the session lasts.

        Since the protocol of 2026-07-28, a client must ask for changes. That protocol has no
        sessions, so the end of this stream is the only sign that the server has restarted.
        """
        has_listened = False
        while True:
            with suppress(Exception):
                async with session.client.listen(tools_list_changed=True) as changes:
                    if has_listened:
                        self.tools_may_differ.set()
                    has_listened = True
                    async for _ in changes:
                        self.tools_may_differ.set()
            await trio.sleep(_LISTEN_GAP if has_listened else math.inf)

    async def _on_message(self, message: object) -> None:
        if isinstance(message, types.ToolListChangedNotification):
            self.tools_may_differ.set()

    async def tools(self) -> list[types.Tool]:
        """Lists all the server's tools. Raises `ConnectError`."""
        tools: list[types.Tool] = []
        cursor = None
        try:
            session = await self._connected()
            self.tools_may_differ = trio.Event()
            with trio.fail_after(_START_TIME):
                for _ in range(_MOST_PAGES):
                    page = await session.client.list_tools(cursor=cursor)
                    tools += page.tools
                    if not (cursor := page.next_cursor):
                        return tools
            cause = "the list has no end"
        except CallError as error:
            raise ConnectError(error.message) from None
        except Exception as exc:
            cause = type(next(leaves(exc))).__name__
            if isinstance(exc, MCPError) and self._session is session:
                self._session = None  # Its running calls may go on, but the next one dials.
                session.scope.deadline = trio.current_time() + _START_TIME
        raise ConnectError(f"{self._label} did not list its tools ({cause})")

    def handler(self, tool: str) -> Callable[[Any, OperationContext], Any]:
        async def call(input: Any, ctx: OperationContext) -> Any:
            for _ in range(2):
                with suppress(_SessionExpired):
                    return self._output(await self._call(tool, msgspec.to_builtins(input), ctx))
            raise errors.turned_away(errors.CONNECTION_CLOSED, f"{self._label} has restarted")

        return call

    async def _call(self, tool: str, input: Any, ctx: OperationContext) -> types.CallToolResult:
        async def report(progress: float, total: float | None, message: str | None) -> None:
            with suppress(ValueError):
                ctx.progress(progress, total, message)

        session = await self._connected()
        server_errors = session.server_errors
        try:
            return await session.client.call_tool(tool, input, progress_callback=report)
        except RuntimeError as exc:  # The SDK's way to say that a result breaks its own schema
            raise CallError(TOOL_ERROR, clip(self._secrets.redact(str(exc)), 400)) from None
        except MCPError as exc:
            failure, may_have_run = exc, session.server_errors > server_errors
        if "exceeded the" in failure.message and f" {RESULT_SIZE} byte" in failure.message:
            raise errors.too_large(f"the result from {self._label}", "answer_size", RESULT_SIZE)
        if isinstance(failure, ConnectionClosedError):
            if type(failure.__cause__).__name__ in ("ConnectError", "ConnectTimeout"):
                raise self._unreachable("it accepts no connection")
            raise self._lost()
        if isinstance(failure, SessionNotFoundError) or await self._refuses_all(session, failure):
            log.info("%s has forgotten its session, and is connected again", self._label)
            self._leave(session)
            raise self._lost() if may_have_run else _SessionExpired
        message = clip(self._secrets.redact(failure.message), 2000)
        if failure.code == types.INTERNAL_ERROR:
            raise CallError(errors.INTERNAL, f"{self._label} failed: {message}")
        is_input = failure.code == types.INVALID_PARAMS
        raise CallError(errors.INVALID_INPUT if is_input else TOOL_ERROR, message)

    def _leave(self, session: McpSession) -> None:
        """Stops using a session. It stays open briefly, for other calls to find it expired too."""
        if self._session is session:
            self._session = None
            session.scope.deadline = trio.current_time() + 2 * _PROBE_TIME

    async def _refuses_all(self, session: McpSession, failure: MCPError) -> bool:
        """Whether listing the tools fails just as a call did, which means the session expired.

        Servers refuse an old session in many ways, so the error alone does not tell.
        """
        try:
            with trio.move_on_after(_PROBE_TIME):
                await session.client.list_tools()
        except ConnectionClosedError:
            return False
        except MCPError as exc:
            return (exc.code, exc.message) == (failure.code, failure.message)
        return False

    def _lost(self) -> CallError:
        return errors.internal(errors.CONNECTION_CLOSED, f"{self._label} was lost")

    def _output(self, result: types.CallToolResult) -> Any:
        dumped = result.model_dump_json(by_alias=True, include={"content"}, exclude_none=True)
        blocks = msgspec.json.decode(self._secrets.redact(dumped))["content"]
        if result.is_error:
            text = " ".join(block["text"] for block in blocks if block["type"] == "text")
            message = clip(text, 2000) or "the tool failed"
            raise CallError(TOOL_ERROR, message, details={"content": blocks})
        if result.structured_content is None:
            return blocks
        text = msgspec.json.encode(result.structured_content).decode()
        return msgspec.json.decode(self._secrets.redact(text))

"""`from_mcp`, which makes a registration for each tool of a server and keeps them up to date."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Final

import attrs
import trio

from alkcall.adapters.mcp.transports import TOOL_ERROR, over_http, over_stdio
from alkcall.log import Log
from alkcall.loops.restarts import keep_running
from alkcall.loops.tasks import background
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
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.errors import ConnectError
from alkcall.wire.errors import clip

if TYPE_CHECKING:
    from mcp.types import Tool

    from alkcall.adapters.mcp.link import McpLink

log = Log("mcp")

_LIST_GAP: Final = 60.0  # How often to list the tools, for servers that announce no changes
_LEAST_LIST_GAP: Final = 0.5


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
    registry: OperationRegistry | None = None,
) -> AsyncIterator[list[HandlerRegistration]]:
    """Yields a registration for each tool, which works while the block lasts.

    `server` is a URL, which gets `secret` as a bearer token, or a command as a list of words,
    which gets it in `secret_variable`. Raises `ConnectError` if the tools cannot be listed. A
    server that is lost later is connected again by the next call. With a `registry`, the tools are
    registered there for as long as the block lasts, and change as the server's do.
    """
    try:
        from alkcall.adapters.mcp.link import McpLink
    except ImportError:
        raise ConnectError("MCP needs the mcp extra: pip install 'alkcall[mcp]'") from None
    check_capacity(concurrency, queue)
    secrets = Capabilities({} if secret is None else {"secret": secret})
    if isinstance(server, str):
        transport = over_http(server, secret)
    elif (secret is None) != (secret_variable is None):
        raise ValueError("a command needs both a secret and the secret_variable to put it in")
    else:
        variables = dict(env or {})
        if secret_variable and secret:
            variables[secret_variable] = secret
        transport = over_stdio(server, variables, cwd)
    visibility = Visibility.EXTERNAL if export else Visibility.INTERNAL
    access = AccessControl(scopes)

    def registrations_of(tools: list[Tool]) -> dict[str, HandlerRegistration]:
        found: dict[str, HandlerRegistration] = {}
        for tool in tools:
            try:
                spec = _spec(namespace, tool, visibility, access)
                spec = attrs.evolve(spec, concurrency=concurrency, queue=queue)
                if spec.name in found:
                    raise ValueError("an earlier tool has the same name")
                found[spec.name] = HandlerRegistration(
                    spec,
                    Once(link.handler(tool.name)),
                    provenance=Provenance.FROM_MCP,
                    capabilities=secrets,
                    check_input=SchemaCheck(spec.name, spec.input_schema, trusted=False),
                )
            except ValueError as exc:
                log.warning("%s/%s is not imported: %s", namespace, clip(tool.name), exc)
        return found

    async with background() as nursery:
        link = McpLink(nursery, transport, f"the {namespace} MCP server", secrets)
        registrations = registrations_of(tools := await link.tools())
        if registry is not None:
            for registration in registrations.values():
                registry.register(registration)
            following = (link, tools, registrations_of, registrations, registry)
            nursery.start_soon(keep_running, "list of tools", _follow, *following)
        try:
            yield list(registrations.values())
        finally:
            if registry is not None:
                for name in registrations:
                    registry.remove(name)


async def _follow(
    link: McpLink,
    tools: list[Tool],
    registrations_of: Callable[[list[Tool]], dict[str, HandlerRegistration]],
    served: dict[str, HandlerRegistration],
    registry: OperationRegistry,
) -> None:
    """Keeps the registry in step with the server's tools. They stay while it is unreachable."""
    while True:
        with trio.move_on_after(_LIST_GAP):
            await link.tools_may_differ.wait()
        with suppress(ConnectError):
            if tools != (tools := await link.tools()):
                _bring_up_to_date(registry, served, registrations_of(tools))
        await trio.sleep(_LEAST_LIST_GAP)


def _bring_up_to_date(
    registry: OperationRegistry,
    served: dict[str, HandlerRegistration],
    wanted: dict[str, HandlerRegistration],
) -> None:
    for name, old in list(served.items()):
        if name not in wanted or wanted[name].spec.to_wire() != old.spec.to_wire():
            registry.remove(name)
            del served[name]
    for name in sorted(wanted.keys() - served.keys()):
        try:
            registry.register(wanted[name])
            served[name] = wanted[name]
        except ValueError as exc:
            log.warning("%s is not imported: %s", clip(name), exc)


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

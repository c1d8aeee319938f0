"""`[[openapi]]`, `[[mcp]]`, `[[wasm]]` and `[[models]]`: checked when read, loaded at start."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from typing import Any

from alkcall.adapters.models.settings import ModelServer
from alkcall.node.config import Adapter
from alkcall.node.tables import ConfigTable
from alkcall.registry.registry import OperationRegistry

_COMMON = ("namespace", "export", "scopes", "secret_file", "secret_env", "concurrency", "queue")


def read_adapters(top: ConfigTable) -> tuple[Adapter, ...]:
    readers = {"openapi": _openapi, "mcp": _mcp, "wasm": _wasm}
    return tuple(read(table) for key, read in readers.items() for table in top.tables(key))


def _wasm(table: ConfigTable) -> Adapter:
    from alkcall.node.wasm_config import read_wasm

    compiled = read_wasm(table)

    def load(registry: OperationRegistry) -> None:
        with table.blame("name"):
            registry.register(compiled())

    return Adapter(table.values, load)


def _common(table: ConfigTable) -> dict[str, Any]:
    return {
        "namespace": table.require_name("namespace", "tools"),
        "export": table.get("export", bool, False),
        "scopes": table.each("scopes", str),
        "secret": table.secret("secret"),
        **table.capacity(),
    }


def _openapi(table: ConfigTable) -> Adapter:
    from alkcall.adapters.openapi.adapter import from_openapi, parse_base_url

    stream_keys = ("event_names", "event_data", "idle_timeout", "streams")
    table.allow(*_COMMON, "document", "base_url", "secret_header", *stream_keys)
    document = table.require("document", "openapi.json")
    source = document if "://" in document else table.existing_file("document") or document
    table.parsed("base_url", parse_base_url)
    options: dict[str, Any] = _common(table) | {
        "base_url": table.get("base_url", str),
        "secret_header": table.get("secret_header", str),
        "streams": table.each("streams", str),
        "event_names": table.get("event_names", bool, False),
    }
    if "event_data" in table.values:
        options["event_data"] = table.choice("event_data", "json", "text")
    if "idle_timeout" in table.values:
        options["idle_timeout"] = table.get("idle_timeout", float)

    def load(registry: OperationRegistry) -> None:
        with table.blame("document"):
            for registration in from_openapi(source, **options):
                registry.register(registration)

    return Adapter(table.values, load)


def _mcp(table: ConfigTable) -> Adapter:
    table.allow(*_COMMON, "url", "command", "env", "secret_variable")
    url, command, env = table.get("url", str), table.each("command", str), table.table("env")
    if (url is None) == (not command):
        advice = 'give either url = "http://..." or command = ["program", "argument"]'
        raise table.error("url", advice)
    options: dict[str, Any] = _common(table) | {
        "secret_variable": table.get("secret_variable", str),
        "env": {name: env.get(name, str) for name in env.values},
        "cwd": table.resolve("."),
    }

    def load(registry: OperationRegistry) -> None:
        from alkcall.adapters.mcp.adapter import from_mcp

        @registry.resource
        async def mcp_server() -> AsyncIterator[None]:
            async with AsyncExitStack() as stack:
                with table.blame("url" if url else "command"):
                    tools = from_mcp(url or command, registry=registry, **options)
                    await stack.enter_async_context(tools)
                yield

    return Adapter(table.values, load)


def check_base_url(text: str) -> str:
    from alkcall.adapters.openapi.adapter import parse_base_url

    parse_base_url(text)
    return text


def read_models(table: ConfigTable) -> ModelServer:
    table.allow(*_COMMON[1:], "base_url", "continues", "idle_timeout")
    table.require("base_url", "http://127.0.0.1:8080/v1")
    export, scopes = table.get("export", bool, False), table.each("scopes", str)
    if scopes and not export:
        raise table.error("scopes", "has no effect without export = true")
    secret, idle_timeout = table.secret("secret"), table.get("idle_timeout", float, 600.0)
    if secret is not None and not (secret.isascii() and secret.isprintable()):
        raise table.secret_error("the secret must be one line of ASCII")
    if not idle_timeout > 0:
        raise table.error("idle_timeout", "must be more than 0 seconds")
    return ModelServer(
        table.parsed("base_url", check_base_url) or "",
        export,
        scopes,
        secret,
        continues=table.get("continues", bool, False),
        idle_timeout=idle_timeout,
        **table.capacity(),
    )

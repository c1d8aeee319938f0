"""Typed functions and generators, served and forwarded across a graph of daemons.

These names are the public API. Each is imported on first use, so `import alkcall` is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from alkcall import aio, streams, sync, testing
    from alkcall.adapters.mcp.adapter import from_mcp
    from alkcall.adapters.openapi.adapter import from_jsonschema, from_openapi
    from alkcall.adapters.wasm.adapter import from_wasm
    from alkcall.calling.connection import CallConnection
    from alkcall.dispatch.context import AbortPolicy, OperationContext, OperationEnv
    from alkcall.drivers.connect import connect
    from alkcall.flow.subscription import Subscription
    from alkcall.functions.annotations import Input
    from alkcall.functions.batching import batched
    from alkcall.gateway.dispatch import GatewayDispatch
    from alkcall.graph.forwarding import from_call
    from alkcall.node.config import ConfigError
    from alkcall.node.node import Node
    from alkcall.node.opening import open_node
    from alkcall.operation.access import AccessControl, Identity
    from alkcall.operation.handlers import (
        HandlerKind,
        HandlerRegistration,
        Item,
        Once,
        ResponseEnvelope,
        Stream,
    )
    from alkcall.operation.spec import ErrorSpec, OperationSpec, OperationType, Visibility
    from alkcall.registry.registry import OperationRegistry
    from alkcall.transport.errors import ConnectError
    from alkcall.wire.errors import CallError
    from alkcall.wire.events import Notice
    from alkcall.wire.limits import Limits

__all__ = [
    "AbortPolicy",
    "AccessControl",
    "CallConnection",
    "CallError",
    "ConfigError",
    "ConnectError",
    "ErrorSpec",
    "GatewayDispatch",
    "HandlerKind",
    "HandlerRegistration",
    "Identity",
    "Input",
    "Item",
    "Limits",
    "Node",
    "Notice",
    "Once",
    "OperationContext",
    "OperationEnv",
    "OperationRegistry",
    "OperationSpec",
    "OperationType",
    "ResponseEnvelope",
    "Stream",
    "Subscription",
    "Visibility",
    "aio",
    "batched",
    "connect",
    "from_call",
    "from_jsonschema",
    "from_mcp",
    "from_openapi",
    "from_wasm",
    "open_node",
    "streams",
    "sync",
    "testing",
]

_HOMES = {
    "adapters.mcp.adapter": ("from_mcp",),
    "adapters.openapi.adapter": ("from_jsonschema", "from_openapi"),
    "adapters.wasm.adapter": ("from_wasm",),
    "calling.connection": ("CallConnection",),
    "drivers.connect": ("connect",),
    "functions.batching": ("batched",),
    "functions.annotations": ("Input",),
    "graph.forwarding": ("from_call",),
    "gateway.dispatch": ("GatewayDispatch",),
    "node.config": ("ConfigError",),
    "node.node": ("Node",),
    "node.opening": ("open_node",),
    "operation.access": ("AccessControl", "Identity"),
    "dispatch.context": ("AbortPolicy", "OperationContext", "OperationEnv"),
    "operation.handlers": (
        "HandlerKind", "HandlerRegistration", "Item", "Once", "ResponseEnvelope", "Stream",
    ),
    "registry.registry": ("OperationRegistry",),
    "operation.spec": ("ErrorSpec", "OperationSpec", "OperationType", "Visibility"),
    "flow.subscription": ("Subscription",),
    "transport.errors": ("ConnectError",),
    "wire.errors": ("CallError",),
    "wire.events": ("Notice",),
    "wire.limits": ("Limits",),
}  # fmt: skip

if not TYPE_CHECKING:  # A type checker should see only the names above.

    def __getattr__(name: str) -> Any:
        if name in ("aio", "streams", "sync", "testing"):
            return importlib.import_module(f"alkcall.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"alkcall.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'alkcall' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

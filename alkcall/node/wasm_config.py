"""One `[[wasm]]` table. `docs/wasm.md` describes every key."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

import attrs
import msgspec

from alkcall.adapters.wasm.adapter import from_wasm
from alkcall.adapters.wasm.limits import GuestLimits
from alkcall.node.tables import ConfigTable
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import BUILT_IN_NAMESPACE

_LIMIT_KEYS: Final = tuple(field.name for field in attrs.fields(GuestLimits))


def read_wasm(table: ConfigTable) -> Callable[[], HandlerRegistration]:
    """Check the table, which is cheap. The function that is returned compiles the module."""
    table.allow(
        "name", "module", "op_type", "description", "input_schema", "output_schema", "scopes",
        "visibility", "concurrency", "queue", *_LIMIT_KEYS,
    )  # fmt: skip
    name = table.require_name("name", "text/count")
    if name.partition("/")[0] == BUILT_IN_NAMESPACE:
        raise table.error("name", f"the namespace {BUILT_IN_NAMESPACE} is alkcall's own")
    module = table.resolve(table.require("module", "guest.wasm"))
    table.existing_file("module")
    options: dict[str, Any] = {
        "op_type": table.choice("op_type", "subscription", "query", "mutation"),
        "description": table.get("description", str, ""),
        "input_schema": _schema(table, "input_schema"),
        "output_schema": _schema(table, "output_schema"),
        "scopes": table.each("scopes", str),
        "visibility": table.choice("visibility", "external", "internal"),
        **table.capacity(),
        **{key: table.limit(key, GuestLimits) for key in _LIMIT_KEYS},
    }
    with table.blame("input_schema"):
        SchemaCheck(name, options["input_schema"]).compile()

    def register() -> HandlerRegistration:
        with table.blame("module"):
            return from_wasm(name, module, **options)

    return register


def _schema(table: ConfigTable, key: str) -> Any:
    # Through JSON, since TOML also has dates.
    return msgspec.json.decode(msgspec.json.encode(table.get(key, dict, {})))

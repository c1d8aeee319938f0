"""`services/list` and `services/schema`. They show a caller only what it could call."""

from __future__ import annotations

from typing import Any

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import Table
from alkcall.operation.handlers import HandlerRegistration, Once
from alkcall.operation.schemas import SchemaCheck
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.wire.errors import CallError, not_found

_LIST = OperationSpec(
    "services/list",
    OperationType.QUERY,
    {"type": "object", "properties": {"descriptions": {"type": "boolean", "default": False}}},
    {"type": "object", "properties": {"operations": {"type": "array"}}},
    description="List the operations that you may call.",
)
_SCHEMA = OperationSpec(
    "services/schema",
    OperationType.QUERY,
    {
        "type": "object",
        "properties": {"name": {"type": "string"}, "peer": {"type": ["string", "null"]}},
        "required": ["name"],
    },
    {"type": "object"},
    description="Describe one operation: its schemas, errors and access rules.",
)


def visible_spec(
    table: Table, name: str, ctx: OperationContext, peer: str | None = None
) -> OperationSpec | None:
    # Look as an outside caller would, even for a child call: Internal operations are never listed.
    outside = OperationContext(request_id=ctx.request_id, identity=ctx.identity, peer=peer)
    if ctx.identity is not None and ctx.identity.is_confined_from(name):
        return None
    try:
        return table.resolve(name, outside).spec
    except CallError:
        return None


def visible_specs(table: Table, ctx: OperationContext) -> list[OperationSpec]:
    specs = (visible_spec(table, name, ctx) for name in sorted(table.names()))
    return [spec for spec in specs if spec is not None]


def built_in(spec: OperationSpec, handler: Any) -> HandlerRegistration:
    """Make the registration of a built-in operation.

    Its schema is compiled on first use, so that a client never loads the validator.
    """
    return HandlerRegistration(spec, handler, check_input=SchemaCheck(spec.name, spec.input_schema))


def registrations(table: Table) -> list[HandlerRegistration]:
    async def list_operations(input: dict[str, Any], ctx: OperationContext) -> Any:
        specs = visible_specs(table, ctx)
        if input.get("descriptions"):
            return {"operations": [{**s.summary(), "description": s.description} for s in specs]}
        return {"operations": [spec.summary() for spec in specs]}

    async def describe(input: dict[str, Any], ctx: OperationContext) -> Any:
        spec = visible_spec(table, input["name"], ctx, input.get("peer"))
        if spec is None:
            raise not_found(input["name"].removeprefix("/"))
        return spec.to_wire()

    return [built_in(_LIST, Once(list_operations)), built_in(_SCHEMA, Once(describe))]

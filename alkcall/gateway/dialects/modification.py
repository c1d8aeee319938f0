"""Checks against an operation's schemas that a `modify` of the token protocol can take effect."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from alkcall.operation.schemas import SchemaCheck, invalid_input, pack_input
from alkcall.operation.spec import OperationSpec


def check_for_next_run(spec: OperationSpec, input: dict[str, Any], changes: dict[str, Any]) -> None:
    """Raises `INVALID_INPUT` unless the next generation can run with these changes.

    `input` is that generation's input. It already has the changes that the operation accepts.
    """
    for name in sorted(changes.keys() - input.keys()):
        raise invalid_input("the operation has no such parameter", f"$.{name}")
    SchemaCheck(spec.name, spec.input_schema, trusted=False)(pack_input(input))


def check_signal(spec: OperationSpec, signal: dict[str, Any]) -> None:
    """Raises `INVALID_INPUT` unless the running operation accepts this `modify` signal."""
    schema = spec.signal_schema
    SchemaCheck(spec.name, schema, trusted=False)(pack_input(signal))
    # A schema may allow members that it does not name, but the handler would silently drop them.
    shapes = [
        shape
        for branch in _branches(schema, schema)
        for shape in _branches(_members(branch).get("parameters"), schema)
        if _members(shape)
    ]
    if shapes and not any(shape.get("additionalProperties") for shape in shapes):
        for name in signal["parameters"]:
            if not any(name in _members(shape) for shape in shapes):
                raise invalid_input("it cannot be changed during a run", f"$.parameters.{name}")


def _members(schema: dict[str, Any]) -> dict[str, Any]:
    return members if isinstance(members := schema.get("properties"), dict) else {}


def _branches(schema: Any, root: Any, depth: int = 4) -> Iterator[dict[str, Any]]:
    """Yields a schema, and those that it combines or refers to, down to a fixed depth."""
    if isinstance(schema, dict) and depth:
        yield schema
        parts = [schema.get(key) for key in ("anyOf", "oneOf", "allOf")]
        found = [each for part in parts if isinstance(part, list) for each in part[:16]]
        if isinstance(root.get("$defs"), dict):
            found.append(root["$defs"].get(str(schema.get("$ref")).removeprefix("#/$defs/")))
        for each in found:
            yield from _branches(each, root, depth - 1)

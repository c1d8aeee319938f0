"""Whether a `modify` of the token protocol can take effect, as far as schemas can tell."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from alkcall.operation.schemas import SchemaCheck, invalid_input, pack_input
from alkcall.operation.spec import OperationSpec


def check_for_next_run(spec: OperationSpec, input: dict[str, Any], changes: dict[str, Any]) -> None:
    """Raises `INVALID_INPUT`. `input` has those of the changes that the operation takes."""
    for name in sorted(changes.keys() - input.keys()):
        raise invalid_input("the operation has no such parameter", f"$.{name}")
    SchemaCheck(spec.name, spec.input_schema, trusted=False)(pack_input(input))


def check_signal(spec: OperationSpec, signal: dict[str, Any]) -> None:
    """Raises `INVALID_INPUT`."""
    schema = spec.signal_schema
    SchemaCheck(spec.name, schema, trusted=False)(pack_input(signal))
    # An object with named members may allow others, and then its reader drops them.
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
    if isinstance(schema, dict) and depth:
        yield schema
        parts = [schema.get(key) for key in ("anyOf", "oneOf", "allOf")]
        found = [each for part in parts if isinstance(part, list) for each in part[:16]]
        if isinstance(root.get("$defs"), dict):
            found.append(root["$defs"].get(str(schema.get("$ref")).removeprefix("#/$defs/")))
        for each in found:
            yield from _branches(each, root, depth - 1)

"""The command `alkcall schema`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, Final

import attrs
import click

from alkcall.calling.connection import CallConnection
from alkcall.cli.client import (
    CommandClient,
    client_options,
    complete_operation,
    split_address,
    write_json,
)
from alkcall.cli.listings import operations_at, plain_table, show
from alkcall.operation.outline import Alternative, Outline
from alkcall.operation.spec import OperationSpec
from alkcall.wire.errors import clip
from alkcall.wire.text import printable

_DEEPEST: Final = 6
_CONSTRAINTS: Final = (
    "format", "pattern", "minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum", "minLength",
    "maxLength", "minItems", "maxItems",
)  # fmt: skip


@click.command()
@click.argument("words", nargs=-1, metavar="[ADDR] [OPERATION]", shell_complete=complete_operation)
@client_options
def schema(words: tuple[str, ...], **options: Any) -> None:
    """Describe an operation, or all of them: input, output, errors and access."""
    address, names = split_address(words)
    if len(names) > 1:
        raise click.UsageError("name one OPERATION, or none for all")

    async def work(connection: CallConnection) -> None:
        specs = await specs_at(connection, *names)
        if options["as_json"]:
            return await write_json(specs[0] if names else specs)
        await show(*(part for spec in specs for part in _described(OperationSpec.from_wire(spec))))

    CommandClient(address=address, **options).run(work, names[0] if names else "")


async def specs_at(connection: CallConnection, *names: str) -> list[Any]:
    wanted = names or await operations_at(connection)
    return [await connection.call("services/schema", {"name": name}) for name in wanted]


def _described(spec: OperationSpec) -> list[Any]:
    from rich.text import Text

    kind = f"{spec.op_type}, resumable" if spec.resumable else spec.op_type
    parts: list[Any] = [Text.assemble((spec.name, "bold"), f" ({kind})")]
    parts += map(printable, spec.description.splitlines())
    rows = plain_table("", "", "", "")
    rows.show_header = False
    whole, output = Outline.of(spec.input_schema), Outline.of(spec.output_schema)
    if whole.kinds == {"object"} and len(whole.alternatives) == 1:
        sections = {"input": list(_fields(whole, 0, set()))}
    else:
        sections = {"input": [(_type_name(whole), "", ""), *_fields(whole, 1, set())]}
    output_rows = [(_type_name(output), "", ""), *_fields(output, 1, set())]
    sections["item" if spec.streams else "output"] = output_rows
    sections["error"] = [(error.code, "", error.description) for error in spec.error_schemas]
    access = spec.access_control
    needs = [*access.required_scopes, " or ".join(access.required_scopes_any or ())]
    needs += [f"{access.resource_action} on {access.resource_type}"] if access.resource_type else []
    sections["needs"] = [(", ".join(filter(None, needs)), "", "")] * any(needs)
    for heading, lines in sections.items():
        for cells in lines:
            rows.add_row("" if cells[0][:1] == " " else f"  {heading}", *map(printable, cells))
    return [*parts, rows, ""]


def _fields(outline: Outline, depth: int, shown: set[bytes]) -> Iterator[tuple[str, str, str]]:
    """Yields a row for each member of an object, and for the members of those in turn.

    A type that appears again, as a recursive one does, is spelt out only the first time.
    """
    shapes = [shape for shape in _objects(outline) if shape.identity not in shown]
    for shape in shapes if depth < _DEEPEST else ():
        shown.add(shape.identity)
        if has_heading := len(shapes) > 1:
            yield f"{'  ' * depth}{'either' if shape is shapes[0] else 'or'} {shape.name}", "", ""
        for name, member in shape.members.items():
            inner, note = member.outline, "required" if member.required else "optional"
            if inner.default is not attrs.NOTHING:
                note = f"default {clip(json.dumps(inner.default), 40)}"
            text = f"{'  ' * (depth + has_heading)}{name}: {clip(_type_name(inner), 80)}"
            summary = clip(inner.description.partition("\n")[0], 100)
            yield text, ", ".join([note, *_constraints(inner)]), summary
            yield from _fields(inner, depth + has_heading + 1, shown)


def _constraints(outline: Outline) -> Iterator[str]:
    for keyword in _CONSTRAINTS:
        if (value := outline.alternatives[0].keyword(keyword)) is not None:
            yield f"{keyword} {clip(str(value), 40)}"


def _objects(outline: Outline, depth: int = 0) -> Iterator[Alternative]:
    for each in outline.alternatives if depth < 3 else ():
        if each.kind == "object" and each.members:
            yield each
        elif inner := {"array": each.item, "object": each.others}.get(each.kind):
            yield from _objects(inner, depth + 1)


def _type_name(outline: Outline, depth: int = 0) -> str:
    def name(each: Alternative) -> str:
        if each.kind == "literal":
            return " | ".join(map(json.dumps, each.values))
        if each.kind == "array" and depth < 3:
            return f"[{', '.join(_type_name(p, depth + 1) for p in each.positions or [each.item])}]"
        if each.kind == "object" and not each.members and each.others and depth < 3:
            return f"{{string: {_type_name(each.others, depth + 1)}}}"
        return each.name or each.kind if each.kind == "object" else each.kind

    return " | ".join(dict.fromkeys(map(name, outline.alternatives)))

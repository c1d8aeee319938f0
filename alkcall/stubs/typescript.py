"""Writes a TypeScript module whose `createClient` and `createStarter` wrap a JavaScript `Link`."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import Final

import attrs

from alkcall.operation.outline import Alternative, Outline
from alkcall.operation.spec import OperationSpec
from alkcall.stubs.naming import Namespace, TypeNames, unused
from alkcall.wire.text import printable

_HEAD: Final = """\
// A typed client, written by `alkcall stubs`. Do not edit it; write it again.

import type { CallOptions, Link, SubscribeOptions, Subscription } from "alkcall";"""
_RESERVED: Final = (
    "CallOptions", "Client", "Link", "SubscribeOptions", "Subscription", "Array", "Promise",
    "Record", "ReturnType", "Uint8Array", "Infinity", "NaN",
)  # fmt: skip
_SCALARS: Final = {
    "null": "null", "boolean": "boolean", "integer": "number", "number": "number",
    "string": "string", "bytes": "string",
}  # fmt: skip
_DEEPEST: Final = 6
# The types of jobs are named through this, so that a node's own type may be called `Job`.
_PACKAGE: Final = 'import("alkcall")'


def typescript_stubs(specs: Iterable[OperationSpec]) -> str:
    return _Module().text(Namespace.of(specs))


def _key(name: str) -> str:
    """Writes a name as a key of an object literal. A plain `__proto__` would set the prototype."""
    if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name != "new":
        return name
    return f"[{json.dumps(name)}]" if name == "__proto__" else json.dumps(name)


def _comment(text: str, indent: str) -> list[str]:
    text = text.strip().replace("*/", "*\\/").replace("@ts-", "@ ts-")
    lines = [printable(line).rstrip() for line in text.split("\n")]
    if len(lines) == 1:
        return [f"{indent}/** {lines[0]} */"] if text else []
    return [f"{indent}/**", *(f"{indent} * {line}".rstrip() for line in lines), f"{indent} */"]


class _Module:
    """Writes the module's text: an interface for each object type, and the two functions.

    A type may have one form for input and one for output, where bytes are always base64 and
    defaults are filled in.
    """

    def __init__(self) -> None:
        self._names = TypeNames(_RESERVED)
        self._sent: set[str] = set()

    def text(self, root: Namespace) -> str:
        client = self._function("createClient", root, starts=False)
        starter = self._function("createStarter", root, starts=True)
        types = [self._interface(name, shape) for name, shape in self._names.unwritten]
        alias = "export type Client = ReturnType<typeof createClient>;"
        note = "/** The same operations, each of which starts a job. */"
        return "\n\n".join([_HEAD, *types, client, alias, f"{note}\n{starter}"]) + "\n"

    def _function(self, name: str, root: Namespace, *, starts: bool) -> str:
        head, members = (
            f"export function {name}(link: Link) {{",
            self._members(root, "    ", starts),
        )
        return "\n".join([head, "  return {", *members, "  };", "}"])

    def _members(self, space: Namespace, indent: str, starts: bool) -> list[str]:
        lines, taken = [], set(space.children)
        for key, child in space.children.items():
            members = self._members(child, indent + "  ", starts)
            lines += [f"{indent}{_key(key)}: {{", *members, f"{indent}}},"]
        for key, spec in space.operations.items():
            whole = Outline.of(spec.input_schema)
            shape, input = whole.first("object"), self._type(whole, f"{spec.name} input", True)
            is_optional = whole.kinds == {"any"} or (
                shape and not any(member.required for member in shape.members.values())
            )
            output = self._type(Outline.of(spec.output_schema), f"{spec.name} output", False)
            if starts:
                verb, options, result = "start", f"{_PACKAGE}.StartOptions", "Promise"
                types = f"null, {output}" if spec.streams else f"{output}, never"
                output = f"{_PACKAGE}.Job<{types}>"
            elif spec.streams:
                verb, options, result = "subscribe", "SubscribeOptions", "Subscription"
            else:
                verb, options, result = "call", "CallOptions", "Promise"
            lines += _comment(spec.description, indent)
            lines += [
                f"{indent}{_key(unused(key, taken))}: (input{'?' * bool(is_optional)}: {input}, "
                f"options?: {options}): {result}<{output}> =>",
                f"{indent}  link.{verb}({json.dumps(spec.name)}, input, options),",
            ]
        return lines

    def _type(self, outline: Outline, hint: str, sent: bool, depth: int = 0) -> str:
        if depth > _DEEPEST:
            return "unknown"
        types = (self._one(each, hint, sent, depth + 1) for each in outline.alternatives)
        return " | ".join(dict.fromkeys(types))

    def _one(self, each: Alternative, hint: str, sent: bool, depth: int) -> str:
        if each.kind == "literal":
            return " | ".join(map(json.dumps, each.values))
        if each.kind == "array" and (positions := each.positions):
            return f"[{', '.join(self._type(p, hint, sent, depth) for p in positions)}]"
        if each.kind == "array":
            return f"Array<{self._type(each.item, f'{hint} item', sent, depth)}>"
        if each.kind == "object" and each.members:
            differs = each.mentions("contentEncoding", "default")
            name = self._names.of(each, hint, ("Input" if sent else "Output") * differs)
            self._sent.update([name] * sent)
            return name
        if each.kind == "object" and each.others:
            return f"Record<string, {self._type(each.others, f'{hint} value', sent, depth)}>"
        if each.kind == "object":
            return "Record<string, never>"
        if each.kind == "bytes" and sent:
            return "Uint8Array | string"
        return _SCALARS.get(each.kind, "unknown")

    def _interface(self, name: str, shape: Alternative) -> str:
        lines = [*_comment(shape.description, ""), f"export interface {name} {{"]
        for key, member in shape.members.items():
            kind = self._type(member.outline, f"{name} {key}", name in self._sent)
            lines += _comment(member.outline.description, "  ")
            is_filled = name not in self._sent and member.outline.default is not attrs.NOTHING
            lines.append(f"  {_key(key)}{'' if member.required or is_filled else '?'}: {kind};")
        return "\n".join([*lines, *["  [other: string]: unknown;"] * bool(shape.others), "}"])

"""One module, with `Client`, `AsyncioClient` and `SyncClient`."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable
from importlib import resources
from typing import Final

import attrs

from alkcall.operation.outline import Alternative, Outline
from alkcall.operation.spec import OperationSpec
from alkcall.stubs.naming import Namespace, TypeNames, camel_case, unused
from alkcall.wire.text import printable

_SCALARS: Final = {
    "null": "None", "boolean": "bool", "integer": "int", "number": "float", "string": "str",
    "bytes": "bytes",
}  # fmt: skip
_CLIENTS: Final = {
    "Client": ("Async", "alkcall.CallConnection"),
    "AsyncioClient": ("Async", "alkcall.aio.Connection"),
    "SyncClient": ("Sync", "alkcall.sync.Connection"),
}
# What a class's body uses, and so no member may be called
_RESERVED: Final = frozenset({
    "builtins", "typing", "self", "with_options", "Any", "Literal", "NotRequired", "TypedDict",
    "Options", "Array", "Stream", "SyncStream", "AbstractAsyncContextManager",
    "AbstractContextManager", "None", "True", "False", *_CLIENTS,
})  # fmt: skip
_DEEPEST: Final = 6


def python_stubs(specs: Iterable[OperationSpec]) -> str:
    return _Module(Namespace.of(specs)).text()


def _identifier(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)  # As Python does
    name = "".join(c if f"a{c}".isidentifier() else "_" for c in name).lstrip("_")
    name = name if name.isidentifier() else f"x{name}"
    return f"{name}_" if keyword.iskeyword(name) or name in _RESERVED else name


def _identifiers(names: Iterable[str], taken: set[str]) -> dict[str, str]:
    """Those that are fine as they stand come first, and so keep their names."""
    ordered = sorted(names, key=lambda name: _identifier(name) != name)
    return {name: unused(_identifier(name), taken) for name in ordered}


def _docstring(text: str, indent: str) -> list[str]:
    lines = [printable(line.replace("\\", "\\\\")).rstrip() for line in text.strip().split("\n")]
    body = f"\n{indent}".join(lines).replace('"', '\\"')
    body = re.sub(r" +\n", "\n", body) + (f"\n{indent}" if len(lines) > 1 else "")
    return [f'{indent}"""{body}"""'] if body else []


@attrs.frozen
class _Scope:
    hint: str  # What to call an object here, if it has no name
    hidden: Collection[str] = ()  # The names that the class around it has taken
    depth: int = 0

    def inner(self, hint: str = "") -> _Scope:
        return _Scope(f"{self.hint} {hint}", self.hidden, self.depth + 1)

    def builtin(self, name: str) -> str:
        return f"builtins.{name}" if name in self.hidden else name


class _Module:
    def __init__(self, root: Namespace) -> None:
        self._root = root
        parts = {p for space in root.all() for p in (*space.operations, *space.children)}
        self._names = TypeNames({*_RESERVED, *map(_identifier, parts)})
        self._classes = {
            space.path: unused("_" + camel_case(*space.path or ["root"]), self._names.taken)
            for space in root.all()
        }

    def text(self) -> str:
        classes = [self._class(s, kind) for kind in ("Async", "Sync") for s in self._root.all()]
        types = [self._typed_dict(name, shape) for name, shape in self._names.unwritten]
        clients = [
            f"class {name}({self._classes[()]}{kind}):\n"
            f"    def __init__(self, connection: {connection}) -> None:\n"
            "        super().__init__(connection, {})"
            for name, (kind, connection) in _CLIENTS.items()
        ]
        preamble = (resources.files("alkcall.stubs") / "preamble.py.txt").read_text().rstrip()
        return "\n\n\n".join([preamble, *types, *classes, *clients]) + "\n"

    def _class(self, space: Namespace, kind: str) -> str:
        taken: set[str] = set()
        children = _identifiers(space.children, taken)
        operations = _identifiers(space.operations, taken)
        parts = [f"class {self._classes[space.path]}{kind}(_Namespace):"]
        for key, child in space.children.items():
            inner = self._classes[child.path] + kind
            parts.append(
                f"    @{_Scope('', taken).builtin('property')}\n"
                f"    def {children[key]}(self) -> {inner}:\n"
                f"        return {inner}(self._connection, self._options)\n"
            )
        for key, spec in space.operations.items():
            parts.append(self._method(operations[key], spec, kind, _Scope(spec.name, taken)))
        return "\n".join(parts if taken else [*parts, "    pass"]).rstrip()

    def _method(self, name: str, spec: OperationSpec, kind: str, place: _Scope) -> str:
        parameters, input, notes = self._parameters(Outline.of(spec.input_schema), place)
        output = self._type(Outline.of(spec.output_schema), place.inner("output"))
        way, waits = "_call", kind == "Async" and not spec.streams
        if spec.streams:
            manager = (
                "AbstractAsyncContextManager[" if kind == "Async" else "AbstractContextManager[Sync"
            )
            way, output = "_subscribe", f"{manager}Stream[{output}]]"
        lines = [
            f"    {'async ' * waits}def {name}(",
            *(f"        {p}," for p in ["self", *parameters]),
        ]
        lines += [
            f"    ) -> {output}:",
            *_docstring("\n".join([spec.description, "", *notes]), " " * 8),
        ]
        lines.append(f"        _result: Any = {'await ' * waits}self.{way}({spec.name!r}, {input})")
        return "\n".join(
            [*lines, "        return _result  # type: ignore[no-any-return, unused-ignore]\n"]
        )

    def _parameters(self, whole: Outline, place: _Scope) -> tuple[list[str], str, list[str]]:
        """And the expression for the input, and a line on each that has something to say."""
        shape = whole.first("object")
        if shape is None or len(whole.alternatives) > 1 or (shape.others and not shape.members):
            is_optional = whole.kinds == {"any"} or (shape and len(whole.alternatives) == 1)
            kind = self._type(whole, place.inner("input"))
            return (
                [f"input: {kind}{' = _OMIT' * bool(is_optional)}"],
                "None if input is _OMIT else input",
                [],
            )
        names, parameters, notes = _identifiers(shape.members, taken := set[str]()), [], []
        for key, member in shape.members.items():
            outline = member.outline
            kind = self._type(outline, place.inner(key))
            if (
                (array := outline.first("array"))
                and array.item.kinds == {"any"}
                and not array.positions
            ):
                kind += " | Array"
            parameters.append(f"{names[key]}: {kind}{'' if member.required else ' = _OMIT'}")
            default = (
                ""
                if outline.default in (attrs.NOTHING, None)
                else f" (default {outline.default!r})"
            )
            notes += [f"{names[key]}: {(outline.description + default).strip()}"] * bool(
                outline.description or default
            )
        members = [f"{key!r}: {names[key]}" for key in shape.members]
        parameters = ["*", *parameters] if parameters else []
        if shape.others is not None:
            more = unused("more", taken)
            parameters.append(f"**{more}: {self._type(shape.others, place.inner(more))}")
            members.insert(0, f"**{more}")
        return parameters, f"_given({{{', '.join(members)}}})", notes

    def _type(self, outline: Outline, place: _Scope) -> str:
        if place.depth > _DEEPEST:
            return "Any"
        return " | ".join(dict.fromkeys(self._one(each, place) for each in outline.alternatives))

    def _one(self, each: Alternative, place: _Scope) -> str:
        if each.kind == "literal":
            return f"Literal[{', '.join(map(repr, each.values))}]"
        if each.kind == "array" and (positions := each.positions):
            listed = ", ".join(self._type(position, place.inner()) for position in positions)
            return f"{place.builtin('tuple')}[{listed}] | {place.builtin('list')}[Any]"
        if each.kind == "array":
            return f"{place.builtin('list')}[{self._type(each.item, place.inner('item'))}]"
        if each.kind == "object" and each.members:
            return self._names.of(each, place.hint)
        if each.kind == "object":
            values = self._type(each.others, place.inner("value")) if each.others else "Any"
            return f"{place.builtin('dict')}[{place.builtin('str')}, {values}]"
        return place.builtin(_SCALARS.get(each.kind, "Any"))

    def _typed_dict(self, name: str, shape: Alternative) -> str:
        is_plain = all(_identifier(key) == key and not key[0].isupper() for key in shape.members)
        place, lines = _Scope(name, shape.members if is_plain else ()), []
        for key, member in shape.members.items():
            kind = self._type(member.outline, place.inner(key))
            kind = kind if is_plain else repr(kind)
            kind = kind if member.required else f"NotRequired[{kind}]"
            if is_plain:
                lines += [f"    {key}: {kind}", *_docstring(member.outline.description, "    ")]
            else:
                lines.append(f"    {key!r}: {kind},")
        if is_plain:
            return "\n".join(
                [f"class {name}(TypedDict):", *_docstring(shape.description, "    "), *lines]
            )
        return "\n".join([f"{name} = TypedDict({name!r}, {{", *lines, "})"])

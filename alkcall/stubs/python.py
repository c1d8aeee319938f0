"""Writes a Python module with `Client`, `AsyncioClient` and `SyncClient`, and `start` for jobs.

What is written for jobs never takes a name from a node's types or operations. A type's name begins
with a capital, a member's never with an underscore, and a namespace's class ends in its kind.
"""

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
# Names that the generated classes use, which no member may therefore have
_RESERVED: Final = frozenset({
    "builtins", "typing", "self", "with_options", "Any", "Literal", "NotRequired", "TypedDict",
    "Options", "Array", "Stream", "SyncStream", "AbstractAsyncContextManager",
    "AbstractContextManager", "None", "True", "False", *_CLIENTS,
})  # fmt: skip
_DEEPEST: Final = 6
_KINDS: Final = ("Async", "Sync")
_START: Final = '''\
@typing.overload
def start(
    client: {root}Async, *, key: str | None = None, linger: float | None = None
) -> {root}AsyncStarter: ...
@typing.overload
def start(
    client: {root}Sync, *, key: str | None = None, linger: float | None = None
) -> {root}SyncStarter: ...
def start(client: Any, *, key: str | None = None, linger: float | None = None) -> Any:
    """The client's operations, each of which starts a job: `start(client).math.add(a=1)`."""
    starter = {root}SyncStarter if isinstance(client, {root}Sync) else {root}AsyncStarter
    starting = functools.partial(client._connection.start, key=key, linger=linger)
    return starter(starting, client._options)'''


def python_stubs(specs: Iterable[OperationSpec]) -> str:
    return _Module(Namespace.of(specs)).text()


def _identifier(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)  # As Python does
    name = "".join(c if f"a{c}".isidentifier() else "_" for c in name).lstrip("_")
    name = name if name.isidentifier() else f"x{name}"
    return f"{name}_" if keyword.iskeyword(name) or name in _RESERVED else name


def _identifiers(names: Iterable[str], taken: set[str]) -> dict[str, str]:
    """Maps names to unique identifiers. Those that are already valid get first choice."""
    ordered = sorted(names, key=lambda name: _identifier(name) != name)
    return {name: unused(_identifier(name), taken) for name in ordered}


def _docstring(text: str, indent: str) -> list[str]:
    lines = [printable(line.replace("\\", "\\\\")).rstrip() for line in text.strip().split("\n")]
    body = f"\n{indent}".join(lines).replace('"', '\\"')
    body = re.sub(r" +\n", "\n", body) + (f"\n{indent}" if len(lines) > 1 else "")
    return [f'{indent}"""{body}"""'] if body else []


@attrs.frozen
class _Scope:
    """Where in the generated module a type is being written."""

    hint: str  # What to call an object here, if it has no name
    hidden: Collection[str] = ()  # The names that the class around it has taken
    depth: int = 0

    def inner(self, hint: str = "") -> _Scope:
        return _Scope(f"{self.hint} {hint}", self.hidden, self.depth + 1)

    def builtin(self, name: str) -> str:
        return f"builtins.{name}" if name in self.hidden else name


class _Module:
    """Writes the module's text: the types, a class for each namespace, and the clients."""

    def __init__(self, root: Namespace) -> None:
        self._root = root
        parts = {p for space in root.all() for p in (*space.operations, *space.children)}
        self._names = TypeNames({*_RESERVED, *map(_identifier, parts)})
        self._classes = {
            space.path: unused("_" + camel_case(*space.path or ["root"]), self._names.taken)
            for space in root.all()
        }

    def text(self) -> str:
        kinds = [*_KINDS, *(f"{kind}Starter" for kind in _KINDS)]
        classes = [self._class(space, kind) for kind in kinds for space in self._root.all()]
        types = [self._typed_dict(name, shape) for name, shape in self._names.unwritten]
        clients = [
            f"class {name}({self._classes[()]}{kind}):\n"
            f"    def __init__(self, connection: {connection}) -> None:\n"
            "        super().__init__(connection, {})"
            for name, (kind, connection) in _CLIENTS.items()
        ]
        preamble = (resources.files("alkcall.stubs") / "preamble.py.txt").read_text().rstrip()
        aliases = [f"{unused(name, self._names.taken)} = _{name}" for name in ("Job", "SyncJob")]
        jobs = ["\n".join(aliases), _START.format(root=self._classes[()])]
        return "\n\n\n".join([preamble, *types, *classes, *clients, *jobs]) + "\n"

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

    def _method(self, name: str, spec: OperationSpec, kind: str, scope: _Scope) -> str:
        parameters, input, notes = self._parameters(Outline.of(spec.input_schema), scope)
        output = self._type(Outline.of(spec.output_schema), scope.inner("output"))
        verb, waits = "_call", kind == "Async" and not spec.streams
        if kind.endswith("Starter"):
            verb, waits = "_start", kind == "AsyncStarter"
            types = f"None, {output}" if spec.streams else f"{output}, typing.Never"
            output = f"{'_Job' if waits else '_SyncJob'}[{types}]"
        elif spec.streams:
            verb = "_subscribe"
            if kind == "Async":
                output = f"AbstractAsyncContextManager[Stream[{output}]]"
            else:
                output = f"AbstractContextManager[SyncStream[{output}]]"
        lines = [
            f"    {'async ' * waits}def {name}(",
            *(f"        {p}," for p in ["self", *parameters]),
            f"    ) -> {output}:",
            *_docstring("\n".join([spec.description, "", *notes]), " " * 8),
            f"        _result: Any = {'await ' * waits}self.{verb}({spec.name!r}, {input})",
            "        return _result  # type: ignore[no-any-return, unused-ignore]\n",
        ]
        return "\n".join(lines)

    def _parameters(self, whole: Outline, scope: _Scope) -> tuple[list[str], str, list[str]]:
        """Returns a method's parameters, the expression for its input, and its docstring notes."""
        shape = whole.first("object")
        if shape is None or len(whole.alternatives) > 1 or (shape.others and not shape.members):
            is_optional = whole.kinds == {"any"} or (shape and len(whole.alternatives) == 1)
            kind = self._type(whole, scope.inner("input"))
            parameter = f"input: {kind} = _OMIT" if is_optional else f"input: {kind}"
            return [parameter], "None if input is _OMIT else input", []
        names, parameters, notes = _identifiers(shape.members, taken := set[str]()), [], []
        for key, member in shape.members.items():
            outline = member.outline
            kind = self._type(outline, scope.inner(key))
            array = outline.first("array")
            if array and array.item.kinds == {"any"} and not array.positions:
                kind += " | Array"
            parameters.append(f"{names[key]}: {kind}{'' if member.required else ' = _OMIT'}")
            note = outline.description
            if outline.default not in (attrs.NOTHING, None):
                note += f" (default {outline.default!r})"
            if note:
                notes.append(f"{names[key]}: {note.strip()}")
        members = [f"{key!r}: {names[key]}" for key in shape.members]
        parameters = ["*", *parameters] if parameters else []
        if shape.others is not None:
            more = unused("more", taken)
            parameters.append(f"**{more}: {self._type(shape.others, scope.inner(more))}")
            members.insert(0, f"**{more}")
        return parameters, f"_given({{{', '.join(members)}}})", notes

    def _type(self, outline: Outline, scope: _Scope) -> str:
        if scope.depth > _DEEPEST:
            return "Any"
        return " | ".join(dict.fromkeys(self._one(each, scope) for each in outline.alternatives))

    def _one(self, each: Alternative, scope: _Scope) -> str:
        if each.kind == "literal":
            return f"Literal[{', '.join(map(repr, each.values))}]"
        if each.kind == "array" and (positions := each.positions):
            listed = ", ".join(self._type(position, scope.inner()) for position in positions)
            return f"{scope.builtin('tuple')}[{listed}] | {scope.builtin('list')}[Any]"
        if each.kind == "array":
            return f"{scope.builtin('list')}[{self._type(each.item, scope.inner('item'))}]"
        if each.kind == "object" and each.members:
            return self._names.of(each, scope.hint)
        if each.kind == "object":
            values = self._type(each.others, scope.inner("value")) if each.others else "Any"
            return f"{scope.builtin('dict')}[{scope.builtin('str')}, {values}]"
        return scope.builtin(_SCALARS.get(each.kind, "Any"))

    def _typed_dict(self, name: str, shape: Alternative) -> str:
        is_plain = all(_identifier(key) == key and not key[0].isupper() for key in shape.members)
        scope, lines = _Scope(name, shape.members if is_plain else ()), []
        for key, member in shape.members.items():
            kind = self._type(member.outline, scope.inner(key))
            kind = kind if is_plain else repr(kind)
            kind = kind if member.required else f"NotRequired[{kind}]"
            if is_plain:
                lines += [f"    {key}: {kind}", *_docstring(member.outline.description, "    ")]
            else:
                lines.append(f"    {key!r}: {kind},")
        if is_plain:
            docstring = _docstring(shape.description, "    ")
            return "\n".join([f"class {name}(TypedDict):", *docstring, *lines])
        return "\n".join([f"{name} = TypedDict({name!r}, {{", *lines, "})"])

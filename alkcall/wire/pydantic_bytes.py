"""Carries bytes and arrays through pydantic, which has no form for them in JSON.

pydantic does all the validating and serializing. This module only builds it a second validator and
serializer from the same core schema, with the leaves for bytes changed: coming in, a string there
is base64, and going out, bytes stay bytes. It is imported only for a user who has loaded pydantic.
"""

from __future__ import annotations

import base64
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Final, TypeAlias

from pydantic_core import (
    PydanticCustomError,
    PydanticSerializationUnexpectedValue,
    SchemaSerializer,
    SchemaValidator,
    core_schema,
)

Schema: TypeAlias = dict[str, Any]

# The members of a core schema that hold other schemas, alone or in lists or dicts. A dict's keys
# are always text, so their schema is left out.
_CHILDREN: Final = (
    "schema", "items_schema", "values_schema", "extras_schema", "return_schema", "lax_schema",
    "strict_schema", "json_schema", "python_schema", "arguments_schema", "serialization", "choices",
    "steps", "fields", "computed_fields", "definitions",
)  # fmt: skip


def _rewritten(node: Any, change: Callable[[Schema], Schema], skip: Callable[[Schema], Any]) -> Any:
    """Copy a core schema, passing each part through `change`, from the leaves up."""
    if isinstance(node, list | tuple):
        return type(node)(_rewritten(member, change, skip) for member in node)
    if not isinstance(node, dict):
        return node
    if not isinstance(node.get("type"), str):  # Fields by name, or choices by tag
        if "schema" in node and isinstance(node.get("name"), str):  # A named tuple's field
            return node | {"schema": _rewritten(node["schema"], change, skip)}
        return {key: _rewritten(member, change, skip) for key, member in node.items()}
    if _is_pydantics_own(node) or skip(node):
        return node
    return change(node | {k: _rewritten(node[k], change, skip) for k in _CHILDREN if k in node})


def _is_pydantics_own(node: Schema) -> bool:
    """Whether it is a type such as `Base64Bytes` or `SecretBytes`, with its own JSON form."""
    functions = (node.get("function"), node.get("serialization", {}).get("function"))
    return any(
        getattr(f["function"] if isinstance(f, dict) else f, "__module__", "") == "pydantic.types"
        for f in functions
    )


def parts_of(schema: Any) -> list[Schema]:
    """Return the schemas that a core schema is made of, including itself."""
    found: list[Schema] = []
    _rewritten(schema, lambda part: part, found.append)
    return found


@contextmanager
def _building_anew(schema: Schema) -> Iterator[None]:
    """Mark the schema's classes as incomplete for the length of the block.

    For a complete class pydantic would reuse what it has built, and not read the changed schema.
    """
    classes = {part.get("cls") for part in parts_of(schema) if part["type"] != "is-instance"}
    complete = [cls for cls in classes if cls and vars(cls).get("__pydantic_complete__")]
    for cls in complete:
        cls.__pydantic_complete__ = False
    try:
        yield
    finally:
        for cls in complete:
            cls.__pydantic_complete__ = True


# Coming in


def decoding_validator(schema: Any) -> SchemaValidator | None:
    """Build a validator that reads base64 strings as bytes, or return None if there are no bytes.

    It decodes at the leaf, so that a user's before-validator still gets what the caller sent.
    """
    if not any(part["type"] == "bytes" for part in parts_of(schema)):
        return None
    changed = _rewritten(schema, _decoding, lambda part: "val_json_bytes" in part.get("config", ()))
    with _building_anew(changed):
        return SchemaValidator(changed)


def _decoding(part: Schema) -> Any:
    if part["type"] == "bytes":
        return _before(_decoded, part)
    if part["type"] == "union":
        choices = [choice[0] if isinstance(choice, tuple) else choice for choice in part["choices"]]
        if any(choice["type"] == "str" for choice in choices):  # A string is text before base64.
            return part | {"choices": [c["schema"] if _decodes(c) else c for c in choices]}
    if part.get("custom_init"):  # Its `__init__` calls the class's own validator.
        return _before(functools.partial(_with_fields_decoded, _names_of_bytes(part)), part)
    return part


def _before(function: Callable[[Any], Any], part: Any) -> Any:
    ref = part.pop("ref", None)
    return core_schema.no_info_before_validator_function(function, part, ref=ref)


def _decodes(part: Schema) -> bool:
    return part["type"] == "function-before" and part["function"]["function"] is _decoded


def _decoded(value: Any) -> Any:
    try:
        return base64.b64decode(value, validate=True) if type(value) is str else value
    except ValueError:
        raise PydanticCustomError("base64", "Expected bytes, which in JSON are base64") from None


def _names_of_bytes(model: Schema) -> list[str]:
    fields: Schema = next((p["fields"] for p in parts_of(model) if p["type"] == "model-fields"), {})
    wrappers = {"model-field", "default", "nullable", "function-after", "function-before", "bytes"}
    return [
        name
        for key, field in fields.items()
        if any(map(_decodes, parts := parts_of(field))) and {p["type"] for p in parts} <= wrappers
        for name in (key, field.get("validation_alias"))
        if isinstance(name, str)
    ]


def _with_fields_decoded(names: list[str], value: Any) -> Any:
    if type(value) is not dict:
        return value
    return value | {name: _decoded(value[name]) for name in names if name in value}


# Going out

# While a value is serialized, each thing that JSON would spoil is set aside here. A string made of
# this mark and the thing's index takes its place, until pydantic has finished.
_set_aside: ContextVar[list[Any]] = ContextVar("set aside")
_MARK: Final = os.urandom(16).hex()


class Dumper:
    """Dumps a value as pydantic's JSON mode does, by alias, but keeps bytes, arrays and NaN."""

    def __init__(self, schema: Any) -> None:
        changed = _rewritten(
            schema, _keeping, lambda part: part.get("config", {}).get("ser_json_bytes") == "hex"
        )
        with _building_anew(changed):
            self._serializer = SchemaSerializer(changed)

    def __call__(self, value: Any, *, must_fit: bool = False, only: str | None = None) -> Any:
        """Return the value as plain data, or raise `ValueError`.

        With `must_fit`, a value that is not of the declared type is an error too.
        """
        aside: list[Any] = []
        token = _set_aside.set(aside)
        try:
            data = self._serializer.to_python(
                value, mode="json", by_alias=True, warnings="error" if must_fit else False,
                fallback=_mark, include=None if only is None else {only},
            )  # fmt: skip
        finally:
            _set_aside.reset(token)
        return _restored(data, aside) if aside else data


@functools.lru_cache(1024)
def dumper_of(cls: Any) -> Dumper:
    """Return the `Dumper` of a model or a pydantic dataclass."""
    return Dumper(dict(cls.__pydantic_core_schema__))


def _keeping(part: Schema) -> Schema:
    """Change one part of a schema so that it sets bytes aside, and does not encode them."""
    kind = part["type"]
    if kind in ("bytes", "any") and "serialization" not in part:
        return part | {"serialization": _plainly(_bytes_marked if kind == "bytes" else _marked)}
    if kind in ("function-plain", "function-wrap") and callable(part["function"]):  # A serializer
        if kind == "function-wrap":
            part = part | {"function": functools.partial(_seeing_no_marks, part["function"])}
        return {"return_schema": _ANYTHING} | part
    has_extras = part.get("config", {}).get("extra_fields_behavior") == "allow"
    if kind == "model" and has_extras and part["schema"]["type"] == "model-fields":
        return part | {"schema": {"extras_schema": _ANYTHING} | part["schema"]}
    return part


def _seeing_no_marks(serializer: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's wrap serializer, with a handler that returns real values and not marks."""

    def restoring(argument: Any) -> Any:
        if type(argument).__name__ != "SerializationCallable":
            return argument
        return lambda *given: _restored(argument(*given), _set_aside.get())

    return serializer(*map(restoring, arguments))


def _plainly(function: Callable[[Any], Any]) -> Any:
    return core_schema.plain_serializer_function_ser_schema(function)


def _mark(thing: Any) -> str:
    """Set a value aside, and return the string that stands for it.

    It is also the fallback for types that pydantic does not know, which `pack` may know or will
    name in its error.
    """
    (aside := _set_aside.get()).append(thing)
    return f"{_MARK}{len(aside) - 1}"


def _bytes_marked(value: Any) -> str:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise PydanticSerializationUnexpectedValue("Expected `bytes`")
    return _mark(value)


def _marked(value: Any) -> Any:
    """Set aside what JSON would spoil in a value that has no declared type."""
    kind: Any = type(value)
    if kind is str or kind is int or value is None:
        return value
    if isinstance(value, dict):
        return {key: _marked(member) for key, member in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_marked(member) for member in value]
    if isinstance(value, bytes | bytearray) or (kind is float and not math.isfinite(value)):
        return _mark(value)
    if hasattr(kind, "__pydantic_serializer__"):
        return _mark(dumper_of(kind)(value))
    if dataclasses.is_dataclass(kind):
        return {f.name: _marked(getattr(value, f.name)) for f in dataclasses.fields(kind)}
    return value


def _restored(data: Any, aside: list[Any]) -> Any:
    """Replace each mark in dumped data by the value that it stands for."""
    if type(data) is dict:
        return {key: _restored(member, aside) for key, member in data.items()}
    if type(data) is list:
        return [_restored(member, aside) for member in data]
    if type(data) is str and data.startswith(_MARK):
        return aside[int(data.removeprefix(_MARK))]
    return data


_ANYTHING: Final = core_schema.any_schema(serialization=_plainly(_marked))

"""JSON Schemas and input conversion from type hints, by msgspec.

msgspec refuses a union whose members look alike in JSON, such as two dataclasses. Such a hint is
rewritten with stand-in classes, which msgspec hands back to the hooks below.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, Union

import attrs
import msgspec


class _StandIn(type):
    members: tuple[Any, ...]
    build: Callable[[Any], Any]

    def __instancecheck__(cls, _: object) -> bool:
        return True  # msgspec checks what its hook returns against the class.


def _stand_in(members: tuple[Any, ...], build: Callable[[Any], Any] = lambda value: value) -> Any:
    return _StandIn("StandIn", (), {"members": members, "build": staticmethod(build)})


def supported(hint: Any, _within: tuple[Any, ...] = ()) -> Any:
    """`hint`, or an equivalent that msgspec accepts. Raises `TypeError` if there is none."""
    try:
        msgspec.json.Decoder(hint)
        return hint
    except TypeError:
        if hint in _within:
            raise
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        within = (*_within, hint)
        if origin in (Union, types.UnionType):
            # A string is text before it is base64.
            members = sorted(arguments, key=lambda member: member is bytes)
            return _stand_in(tuple(supported(member, within) for member in members))
        if origin is Annotated:
            return Annotated[supported(arguments[0], within), *arguments[1:]]
        if origin is not None and arguments:
            return origin[tuple(a if a is ... else supported(a, within) for a in arguments)]
        if dataclasses.is_dataclass(hint) or attrs.has(hint) or typing.is_typeddict(hint):
            return _record_stand_in(hint, within)
        raise


def _record_stand_in(record: Any, within: tuple[Any, ...]) -> Any:
    hints = typing.get_type_hints(record)
    if typing.is_typeddict(record):
        required = {name: name in record.__required_keys__ for name in hints}
    elif attrs.has(record):
        required = {f.name: f.default is attrs.NOTHING for f in attrs.fields(record) if f.init}
    else:
        missing = dataclasses.MISSING
        required = {
            f.name: f.default is missing and f.default_factory is missing
            for f in dataclasses.fields(record)
            if f.init
        }
    fields: dict[str, Any] = {name: supported(hints.get(name, Any), within) for name in required}
    optional: Any = typing.NotRequired
    make: Any = typing.TypedDict
    shadow = make(
        record.__name__, {n: h if required[n] else optional[h] for n, h in fields.items()}
    )
    return _stand_in((shadow,), lambda values: record(**values))


def convert(value: Any, hint: Any) -> Any:
    """Plain data as `hint`. Raises `msgspec.ValidationError`."""
    return msgspec.convert(value, hint, str_keys=True, dec_hook=_convert_stand_in)


def _convert_stand_in(hint: Any, value: Any) -> Any:
    if not isinstance(hint, _StandIn):
        raise NotImplementedError
    problems = []
    for member in hint.members:
        try:
            return hint.build(convert(value, member))
        except msgspec.ValidationError as exc:
            problems.append(str(exc).replace(" - at `$", " in `"))
    raise ValueError("; or ".join(problems))


def schema_of(hint: Any) -> dict[str, Any]:
    """The schema of a supported hint. Raises `TypeError` for a class that is not data."""
    definitions: dict[str, Any] = {}

    def describe(member: Any) -> dict[str, Any]:
        schema = msgspec.json.schema(member, schema_hook=describe_stand_in)
        definitions.update(schema.pop("$defs", {}))
        return schema

    def describe_stand_in(member: type) -> dict[str, Any]:
        if not isinstance(member, _StandIn):
            raise NotImplementedError
        return {"anyOf": [describe(choice) for choice in member.members]}

    schema = describe(hint)
    # Put the root's own definition in place, where a reader looks for it.
    reference = schema.pop("$ref", None)
    if reference is not None:
        name = reference.rpartition("/")[2]
        recursive = msgspec.json.encode(reference) in msgspec.json.encode(definitions)
        schema = {**(definitions[name] if recursive else definitions.pop(name)), **schema}
    return {**schema, "$defs": definitions} if definitions else schema

"""Helpers that look inside type hints.

They never import pydantic or numpy, and recognise their types only if the user has loaded them.
"""

from __future__ import annotations

import dataclasses
import sys
import types
import typing
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Union

import attrs
import msgspec


def library_of(thing: Any) -> str:
    """The top-level package that defines a class, or an object's class."""
    kind = thing if isinstance(thing, type) else type(thing)
    return kind.__module__.partition(".")[0]


def bare(hint: Any) -> Any:
    """Strip a hint of the aliases and qualifiers that say nothing about its values."""
    while True:
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if isinstance(hint, typing.NewType):
            hint = hint.__supertype__
        elif type(hint).__name__ == "TypeAliasType":
            hint = hint.__value__
        elif type(origin).__name__ == "TypeAliasType":
            hint = origin.__value__[arguments]
        elif origin in (typing.Final, typing.Required, typing.NotRequired):
            hint = arguments[0]
        else:
            return hint


def is_union(hint: Any) -> bool:
    return typing.get_origin(hint) in (Union, types.UnionType)


def is_annotated(hint: Any) -> bool:
    return typing.get_origin(hint) is Annotated


def is_ndarray(hint: Any) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and (typing.get_origin(hint) or hint) is numpy.ndarray


def is_pydantic(thing: Any) -> bool:
    """Whether this is a model, a type or a piece of metadata that only pydantic understands."""
    if "pydantic" not in sys.modules or typing.get_origin(thing) is not None:
        return False
    return (
        library_of(thing) in ("pydantic", "pydantic_core")
        or hasattr(thing, "__get_pydantic_core_schema__")
        or hasattr(thing, "__pydantic_validator__")
    )


def is_field(thing: Any) -> bool:
    return library_of(thing) == "pydantic" and type(thing).__name__ == "FieldInfo"


def is_record(hint: Any) -> bool:
    """Whether this is a class with named fields, such as a dataclass, a TypedDict or a model."""
    return isinstance(hint, type) and (
        dataclasses.is_dataclass(hint)
        or attrs.has(hint)
        or (issubclass(hint, dict) and hasattr(hint, "__required_keys__"))
        or issubclass(hint, msgspec.Struct)
        or (issubclass(hint, tuple) and hasattr(hint, "_fields"))
        or hasattr(hint, "model_fields")
    )


def fields_of(record: Any) -> dict[str, Any]:
    """The hint of each field. Raises `TypeError` if one cannot be resolved."""
    if hasattr(record, "model_fields"):
        return {
            name: Annotated[field.annotation, *field.metadata]
            if field.metadata
            else field.annotation
            for name, field in record.model_fields.items()
        }
    try:
        hints = typing.get_type_hints(record, include_extras=True)
    except NameError as exc:
        raise TypeError(f"a hint in {record.__name__} cannot be resolved: {exc}") from None
    return {n: hint for n, hint in hints.items() if typing.get_origin(hint) is not typing.ClassVar}


def names_of(record: Any, field: str) -> list[str]:
    """The names that a record's field may have in JSON."""
    if issubclass(record, msgspec.Struct):
        return [f.encode_name for f in msgspec.structs.fields(record) if f.name == field]
    info = getattr(record, "__pydantic_fields__", {}).get(field)
    alias = None if info is None else info.validation_alias or info.alias
    return [n for n in (field, *getattr(alias, "choices", [alias])) if isinstance(n, str)]


def parts_of(hint: Any, stop_at: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Yield the hint and all the hints within it, including the fields of records.

    A part for which `stop_at` is true is yielded, but what is within it is not.
    """
    waiting = [hint]
    seen: list[Any] = []
    while waiting:
        part = waiting.pop()
        if any(part is other for other in seen):
            continue
        seen.append(part)
        yield (part := bare(part))
        origin = typing.get_origin(part)
        if stop_at(part) or origin is typing.Literal or is_ndarray(part):
            continue
        waiting += typing.get_args(part)[: 1 if origin is Annotated else None]
        if is_record(origin or part):
            waiting += fields_of(origin or part).values()

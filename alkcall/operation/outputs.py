"""Sends only the declared fields of an output whose hint names a pydantic model.

An output is validated and then serialized, as FastAPI does. FastAPI fails one that does not fit.
Here it is rebuilt from the declared classes with each part validated if it can be, so that their
serializers and exclusions still apply.

This is loaded only for a user who has loaded pydantic.
"""

from __future__ import annotations

import dataclasses
import typing
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Final

import msgspec
import pydantic

from alkcall.log import Log
from alkcall.operation import hints
from alkcall.operation.inspection import (
    bare,
    fields_of,
    is_annotated,
    is_record,
    is_union,
    names_of,
)
from alkcall.operation.models import PydanticHint
from alkcall.wire.pydantic_bytes import dumper_of

log = Log("call")

_ABSENT: Final = object()
_SCALARS: Final = (str, bytes, bytearray, int, float, type(None))


class DeclaredFields:
    """A callable that reduces an output to the fields that its hint declares."""

    def __init__(self, hint: Any, operation: str) -> None:
        self._hint = hint
        self._operation = operation
        self._has_warned = False
        self._model: PydanticHint | None = None
        with suppress(TypeError):  # It has a part that pydantic cannot read.
            self._model = PydanticHint(hint)

    def __call__(self, output: Any) -> Any:
        if isinstance(output, Iterator):  # It may have to be read twice.
            output = list(output)
        if (model := self._model) is None:
            return _rebuilt(output, self._hint)
        try:
            return model.dump(model.fitted(output), must_fit=True)
        except Exception as exc:
            self._warn(exc)
        return model.dump(_rebuilt(output, self._hint))

    def _warn(self, exc: Exception) -> None:
        """Warn once. The warning names paths and no values, since the values may be private."""
        if not self._has_warned:
            self._has_warned, cause = True, type(exc).__name__
            if isinstance(exc, pydantic.ValidationError):
                first = exc.errors(include_url=False, include_input=False)[0]
                cause = f"{first['type']} at {'.'.join(map(str, ('$', *first['loc'])))}"
            log.warning(
                "an output does not fit its hint, so its declared fields are sent unchecked",
                operation=self._operation,
                cause=cause,
            )


def _rebuilt(value: Any, hint: Any) -> Any:
    """The value with an instance of exactly the declared class wherever the hint has a record."""
    hint = bare(hint)
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if is_annotated(hint):
        return _rebuilt(value, arguments[0])
    if isinstance(value, _SCALARS) or not hints.involves_pydantic(hint):
        return value
    if is_union(hint):
        return _rebuilt(value, max(arguments, key=lambda choice: _likeness(value, choice)))
    if is_record(origin or hint):
        return _record(value, origin or hint, arguments)
    if not (arguments and isinstance(origin, type)):
        return value
    if issubclass(origin, Mapping) and isinstance(value, Mapping):
        return {key: _rebuilt(member, arguments[-1]) for key, member in value.items()}
    if not _is_many(value):
        return _rebuilt(value, arguments[-1 if issubclass(origin, Mapping) else 0])
    each = [a for a in arguments[issubclass(origin, Mapping) :] if a is not ...]
    members = [_rebuilt(member, each[min(n, len(each) - 1)]) for n, member in enumerate(value)]
    return tuple(members) if origin is tuple else members


def _is_many(value: Any) -> bool:
    """Whether this is a collection of values. A database row is not, as its members have names."""
    has_names = any(hasattr(value, name) for name in ("keys", "_fields"))
    return isinstance(value, Iterable) and not (has_names or isinstance(value, pydantic.BaseModel))


def _likeness(value: Any, choice: Any) -> tuple[bool, bool, int]:
    """How well one of a union's choices suits a value."""
    choice = bare(choice)
    if is_annotated(choice):
        return _likeness(value, typing.get_args(choice)[0])
    if is_union(choice):
        return max(_likeness(value, member) for member in typing.get_args(choice))
    kind = typing.get_origin(choice) or choice
    if is_record(kind):
        is_instance = not issubclass(kind, dict) and isinstance(value, kind)
        held = [_member(value, kind, name) is not _ABSENT for name in fields_of(kind)]
        return is_instance, not _is_many(value), sum(held)
    if not hints.involves_pydantic(choice):
        return False, False, -1  # It would keep nothing back.
    return False, _is_many(value) != (isinstance(kind, type) and issubclass(kind, Mapping)), 0


def _member(holder: Any, record: Any, field: str) -> Any:
    info = getattr(record, "__pydantic_fields__", {}).get(field)
    for name in filter(None, [field, *names_of(record, field), info and info.serialization_alias]):
        with suppress(LookupError, AttributeError):
            return holder[name] if hasattr(type(holder), "keys") else getattr(holder, name)
    return _ABSENT


def _record(value: Any, record: Any, arguments: tuple[Any, ...]) -> Any:
    if issubclass(record, pydantic.BaseModel) and not isinstance(value, record):
        with suppress(Exception):  # It may be some other part of the output that does not fit.
            return _dumpable(record.model_validate(value, from_attributes=True))
    fields = fields_of(record)
    if getattr(record, "__pydantic_root_model__", False):
        root = value.root if isinstance(value, pydantic.RootModel) else value
        return record.model_construct(_rebuilt(root, fields["root"]))
    if _is_many(value) and issubclass(record, tuple):
        value = dict(zip(fields, value, strict=False))
    elif _is_many(value):
        return [_rebuilt(member, record[arguments] if arguments else record) for member in value]
    given = dict(zip(getattr(record, "__parameters__", ()), arguments, strict=False))
    members = {
        name: _rebuilt(member, _substituted(hint, given))
        for name, hint in fields.items()
        if (member := _member(value, record, name)) is not _ABSENT
    }
    if fields and not (members or isinstance(value, Mapping) or is_record(type(value))):
        raise TypeError(f"a {type(value).__name__} has none of the fields of {record.__name__}")
    if issubclass(record, tuple):
        return tuple(members.values())
    if issubclass(record, msgspec.Struct):
        can_copy = members.keys() == fields.keys() and type(value) is record
        return msgspec.structs.replace(value, **members) if can_copy else members
    if issubclass(record, pydantic.BaseModel):
        return _dumpable(_constructed(record, members, value))
    if not dataclasses.is_dataclass(record):
        return members
    instance = object.__new__(typing.cast(Any, record))
    for name, member in members.items():
        object.__setattr__(instance, name, member)
    return instance if members.keys() == fields.keys() else _partial_dict(record, members)


def _substituted(hint: Any, given: dict[Any, Any]) -> Any:
    """A field's hint, with a generic record's type variables filled in."""
    if isinstance(hint, typing.TypeVar):
        return given.get(hint, Any)
    variables = getattr(hint, "__parameters__", ()) if typing.get_origin(hint) else ()
    return hint[tuple(given.get(v, Any) for v in variables)] if variables else hint


def _constructed(model: Any, members: dict[str, Any], source: Any) -> Any:
    """Build a model from members that may not be valid."""
    instance = model.model_construct()
    vars(instance).update(members)
    for name, member in () if isinstance(source, model) else members.items():
        with suppress(Exception):  # A validator may hide something, so each runs if it can.
            model.__pydantic_validator__.validate_assignment(instance, name, member)
    in_order = {name: vars(instance)[name] for name in model.model_fields if name in vars(instance)}
    object.__setattr__(instance, "__dict__", in_order)
    if isinstance(source, model):
        for own in ("__pydantic_private__", "__pydantic_extra__"):
            if getattr(instance, own) is not None:
                object.__setattr__(instance, own, getattr(source, own))
    return instance


def _partial_dict(record: Any, members: dict[str, Any]) -> dict[str, Any]:
    """Return a dict in place of a dataclass that lacks a field, and so cannot be serialized."""
    infos = getattr(record, "__pydantic_fields__", {})
    return {name: v for name, v in members.items() if not getattr(infos.get(name), "exclude", None)}


def _dumpable(instance: Any) -> Any:
    """Return the instance if it can be serialized, or else a dict of the fields that can be.

    A serializer or a computed field may fail on a value that does not fit.
    """
    kind: Any = type(instance)
    dump = dumper_of(kind)
    with suppress(Exception):
        dump(instance)
        return instance
    dumped = {}
    for name in [*kind.model_fields, *kind.model_computed_fields]:
        with suppress(Exception):
            dumped.update(dump(instance, only=name))
    return dumped

"""Converts a value to what a hint asks for, or lists all the ways in which it does not fit."""

from __future__ import annotations

import collections.abc
import dataclasses
import functools
import itertools
import typing
from collections.abc import Iterator
from typing import Any, Final

import msgspec

from alkcall.operation import hints
from alkcall.operation.inspection import (
    bare,
    fields_of,
    is_annotated,
    is_record,
    is_union,
    parts_of,
)
from alkcall.operation.schemas import MOST_FAULTS, Fault, Invalid, read_input, refusal_of
from alkcall.operation.shaping import shaper_for
from alkcall.wire.foreign import complete_dataclasses
from alkcall.wire.values import Binary

_SEARCH_BUDGET: Final = 10_000  # How many members of one value are searched for further faults
_ABSENT: Final = object()


def plain_input(packed: Any) -> tuple[Any, bool]:
    """The data in a packed input, and whether it holds any `Array`. Raises `INVALID_INPUT`."""
    if type(packed) is Binary:
        return packed.plain, packed.has_arrays
    return read_input(packed), False


class Reader:
    """Converts plain data to what a hint asks for. Raises `TypeError` if the hint is not data."""

    def __init__(self, hint: Any) -> None:
        self.supported = hints.supported(hint)
        self.schema = hints.schema_of(self.supported)
        self._hint = hint
        self._model = hints.model_of(hint)
        self._shaped = shaper_for(hint)
        self._completes = any(map(has_class_defaults, parts_of(hint)))

    def read(self, value: Any, has_arrays: bool) -> Any:
        """Return the converted value. Raises `Invalid`."""
        value = self._shaped(value, has_arrays)
        if self._model is not None:
            return self._model.validate(value)
        try:
            converted = hints.convert(value, self.supported)
        except msgspec.ValidationError:
            faults = _faults(value, self._hint, "", iter(range(_SEARCH_BUDGET)))
            raise Invalid(list(itertools.islice(faults, MOST_FAULTS + 1))) from None
        return complete_dataclasses(converted) if self._completes else converted

    def read_packed(self, packed: Any, place: str) -> Any:
        """Unpack and convert a value. Raises `INVALID_INPUT`, with paths under `place`."""
        try:
            return self.read(*plain_input(packed))
        except Invalid as exc:
            raise refusal_of(exc.under(place)) from None


def has_class_defaults(part: Any, *, unset: bool = False) -> bool:
    """Whether this is a dataclass with defaults.

    With `unset`, only the fields that its `__init__` does not take are counted.
    """
    return (
        isinstance(part, type)
        and dataclasses.is_dataclass(part)
        and any(
            field.default is not dataclasses.MISSING and not (unset and field.init)
            for field in dataclasses.fields(part)
        )
    )


def missing(name: str, path: str = "") -> Fault:
    return Fault(path, f"Object missing required field `{name}`")


def _faults(value: Any, hint: Any, path: str, budget: Iterator[int]) -> Iterator[Fault]:
    """Yield all the faults of a value.

    msgspec stops at the first, so each member of a faulty value is tried alone.
    """
    try:
        supported, model = _checkers(hint)
    except TypeError:  # It cannot be hashed.
        supported, model = _checkers.__wrapped__(hint)
    try:
        model.validate(value) if model else hints.convert(value, supported)
        return
    except Invalid as exc:
        faults = exc.under(path)
    except msgspec.ValidationError as exc:
        problem, inner = hints.explained(exc)
        faults = [Fault(path + inner, problem)]
    found = False
    for (key, member, its_hint), _ in zip(_members(value, hint), budget, strict=False):
        step = f"[{key}]" if isinstance(key, int) else f".{key}"
        within = _faults(member, its_hint, path + step, budget)
        for fault in () if model else [missing(key, path)] if member is _ABSENT else within:
            found = True
            yield fault
    if not found:
        yield from faults


@functools.lru_cache(256)
def _checkers(hint: Any) -> tuple[Any, Any]:
    return hints.supported(hint), hints.model_of(hint)


def _members(value: Any, hint: Any) -> Iterator[tuple[Any, Any, Any]]:
    """The key, value and hint of each member, where the hint leaves no doubt about them."""
    hint = bare(hint)
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    choices = [argument for argument in arguments if argument is not type(None)]
    if is_annotated(hint) or (is_union(hint) and len(choices) == 1):
        yield from _members(value, choices[0])
    elif type(value) is dict and is_record(hint) and not hints.is_special_record(hint):
        fields = fields_of(hint)
        for name, (attribute, _, is_required) in hints.members_of(hint).items():
            if is_required or name in value:
                yield name, value.get(name, _ABSENT), fields.get(attribute, Any)
    elif not (arguments and isinstance(origin, type)) or is_record(origin):
        return
    elif type(value) is dict and issubclass(origin, collections.abc.Mapping):
        yield from ((key, member, arguments[-1]) for key, member in value.items())
    elif type(value) is list and origin is tuple and ... not in arguments:
        yield from zip(itertools.count(), value, arguments)
    elif type(value) is list and not issubclass(origin, collections.abc.Mapping):
        yield from ((index, member, arguments[0]) for index, member in enumerate(value))

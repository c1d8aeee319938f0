"""The constraints in a hint's metadata and in a parameter's default.

A constraint that nothing would enforce is refused, so that none is silently ignored.
"""

from __future__ import annotations

import dataclasses
import operator
import zoneinfo
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final

import attrs
import msgspec

from alkcall.operation.inspection import is_pydantic, library_of

# By annotated_types' class: its attribute, the test, the words, and JSON Schema's keyword
_BOUNDS: Final[dict[str, tuple[str, Callable[[Any, Any], Any], str, str]]] = {
    "Gt": ("gt", operator.gt, "greater than", "exclusiveMinimum"),
    "Ge": ("ge", operator.ge, "at least", "minimum"),
    "Lt": ("lt", operator.lt, "less than", "exclusiveMaximum"),
    "Le": ("le", operator.le, "at most", "maximum"),
    "MultipleOf": ("multiple_of", lambda v, n: not v % n, "a multiple of", "multipleOf"),
    "MinLen": ("min_length", lambda v, n: len(v) >= n, "of a length of at least", "min"),
    "MaxLen": ("max_length", lambda v, n: len(v) <= n, "of a length of at most", "max"),
}
_LENGTHS: Final = {"string": "Length", "array": "Items", "object": "Properties"}
# A default that comes from one of these libraries is an instruction to it, and not a value.
_FRAMEWORKS: Final = (
    "fastapi", "fast_depends", "litestar", "typer", "dependency_injector", "annotated_types",
)  # fmt: skip


def refusal(thing: Any, role: str) -> TypeError:
    kind = type(thing)
    if library_of(thing) == "fastapi":
        advice = "use ops.resource for a dependency, ctx for the caller, or pydantic.Field"
    else:
        advice = "use annotated_types, msgspec.Meta or pydantic.Field, or a string to describe it"
    return TypeError(
        f"{library_of(thing)}'s {kind.__name__} is not a {role} that alkcall knows; {advice}"
    )


def check_default(default: Any) -> None:
    markers = (dataclasses.Field, msgspec.Meta, type(msgspec.field()), type(attrs.field()))
    if isinstance(default, markers) or library_of(default) in _FRAMEWORKS:
        raise refusal(default, "default")


def _flattened(metadata: Iterable[Any]) -> Iterator[Any]:
    for member in metadata:
        is_group = getattr(member, "__is_annotated_types_grouped_metadata__", False)
        if is_group and not is_pydantic(member):
            yield from _flattened(member)
        elif member is not None:  # pydantic's `conint` leaves these.
            yield member


def description_in(member: Any) -> str | None:
    if isinstance(member, str):
        return member
    if library_of(member) == "annotated_types" and type(member).__name__ == "Unit":
        return f"In {member.unit}."
    return getattr(member, "documentation", None)


class Metadata:
    """The metadata of one `Annotated` hint, sorted by what enforces each item.

    msgspec and pydantic enforce their own, and `check` enforces those of annotated_types. Raises
    `TypeError` for any other.
    """

    def __init__(self, metadata: Iterable[Any]) -> None:
        self.for_msgspec: list[Any] = []
        self.for_pydantic: list[Any] = []
        self.checks: list[Any] = []
        self.description: str | None = None
        for member in _flattened(metadata):
            name = type(member).__name__
            if isinstance(member, msgspec.Meta):
                self.for_msgspec.append(member)
            elif (description := description_in(member)) is not None:
                self.description = description
            elif library_of(member) == "annotated_types" and (
                name in _BOUNDS or name in ("Predicate", "Timezone")
            ):
                self.checks.append(member)
            elif is_pydantic(member) and library_of(member) != "fastapi":
                self.for_pydantic.append(member)
            else:
                raise refusal(member, "constraint")

    def check(self, value: Any) -> Any:
        """Return the value, or raise `ValueError`. As in pydantic, None is not checked."""
        for member in self.checks if value is not None else ():
            if (wanted := _unmet(member, value)) is not None:
                raise ValueError(f"Expected a value {wanted}")
        return value

    def add_to(self, schema: dict[str, Any]) -> dict[str, Any]:
        """Return a copy of the schema, with the bounds that JSON Schema can express."""
        if "anyOf" in schema:
            return schema | {"anyOf": [self.add_to(choice) for choice in schema["anyOf"]]}
        schema, kind = dict(schema), schema.get("type")
        for member in self.checks:
            if bound := _BOUNDS.get(type(member).__name__):
                limit, keyword = getattr(member, bound[0]), bound[3]
                if keyword not in ("min", "max"):
                    if kind in ("integer", "number") and isinstance(limit, int | float):
                        schema[keyword] = limit
                elif kind in _LENGTHS and "contentEncoding" not in schema:
                    schema[keyword + _LENGTHS[kind]] = limit
        return schema


def _unmet(member: Any, value: Any) -> str | None:
    """Describe the constraint if the value breaks it, and otherwise return None."""
    name = type(member).__name__
    if name == "Predicate":
        words = f"that passes {getattr(member.func, '__name__', 'its predicate')}"
        return None if member.func(value) else words
    if name == "Timezone":
        if member.tz is None or member.tz is ...:
            wanted = "without" if member.tz is None else "with"
            is_met = (value.tzinfo is None) == (member.tz is None)
            return None if is_met else f"{wanted} a time zone"
        zone = zoneinfo.ZoneInfo(member.tz) if isinstance(member.tz, str) else member.tz
        same = value.utcoffset() == value.replace(tzinfo=zone).utcoffset()
        return None if same else f"in the time zone {member.tz}"
    attribute, holds, words, _ = _BOUNDS[name]
    limit = getattr(member, attribute)
    return None if holds(value, limit) else f"{words} {limit}"

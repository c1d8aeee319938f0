"""JSON Schemas and input conversion from type hints, by msgspec.

A hint that msgspec does not know, or knows only in part, is rewritten with stand-in classes, which
msgspec hands back to the hooks below: a union of two dataclasses, a path, a constraint. A hint that
involves pydantic anywhere is one stand-in as a whole, so that pydantic alone decides what it means.
"""

from __future__ import annotations

import collections
import collections.abc
import dataclasses
import ipaddress
import pathlib
import typing
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Final

import attrs
import msgspec

from alkcall.operation.constraints import Metadata, check_default, refusal
from alkcall.operation.inspection import (
    bare,
    fields_of,
    is_annotated,
    is_field,
    is_ndarray,
    is_pydantic,
    is_record,
    is_union,
    parts_of,
)
from alkcall.operation.schemas import Invalid

if TYPE_CHECKING:
    from alkcall.operation.models import PydanticHint

_AT: Final = " - at `$"
_ANYTHING: Final = (object, typing.Hashable, collections.abc.Hashable)
_FROM_TEXT: Final = (
    pathlib.PurePath, ipaddress.IPv4Address, ipaddress.IPv6Address, ipaddress.IPv4Network,
    ipaddress.IPv6Network,
)  # fmt: skip
# Containers that are checked as a list or a dict, and then made from it
_CONTAINERS: Final[dict[Any, tuple[Any, Callable[[Any], Any]]]] = {
    collections.abc.Iterable: (list, list),
    collections.deque: (list, collections.deque),
    collections.OrderedDict: (dict, collections.OrderedDict),
}


class _StandIn(type):
    """The metaclass of stand-ins: classes that take the place of a hint msgspec cannot handle."""

    convert: Callable[[Any], Any]  # Raises `ValueError`
    describe: Callable[[_Describer], dict[str, Any]]

    def __instancecheck__(cls, _: object) -> bool:
        return True  # msgspec checks what its hook returns against the class.


def _stand_in(convert: Callable[[Any], Any], describe: Callable[[_Describer], Any]) -> Any:
    members = {"convert": staticmethod(convert), "describe": staticmethod(describe)}
    return _StandIn("StandIn", (), members)


def _built_from(member: Any, build: Callable[[Any], Any]) -> Any:
    """Make a stand-in whose value is checked as `member`, and then passed to `build`."""
    return _stand_in(lambda value: build(convert(value, member)), lambda d: d.describe(member))


def supported(hint: Any) -> Any:
    """Return `hint`, or an equivalent that msgspec accepts. Raises `TypeError` if there is none."""
    return _Rewriter().rewrite(hint)


def _needs_a_stand_in(part: Any) -> bool:
    if is_annotated(part):
        return bool(Metadata(part.__metadata__).checks) or _needs_pydantic(part)
    return (
        _needs_pydantic(part)
        or is_ndarray(part)
        or any(part is other for other in _ANYTHING)
        or (typing.get_origin(part) or part) in list(_CONTAINERS)
        or (isinstance(part, type) and issubclass(part, _FROM_TEXT))
    )


def _has_pydantic_fields(part: Any) -> bool:
    """Whether this is a plain record that uses pydantic's `Field`, so that pydantic must read it.

    Raises `TypeError` if a default is another framework's marker.
    """
    if not is_record(part) or attrs.has(part) or issubclass(part, msgspec.Struct):
        return False
    marks = [f.default for f in dataclasses.fields(part)] if dataclasses.is_dataclass(part) else []
    for default in marks:
        check_default(default)
    for hint in fields_of(part).values():
        marks += getattr(bare(hint), "__metadata__", ())
    return any(map(is_field, marks))


class _Rewriter:
    """Replaces the parts of a hint that msgspec cannot handle with stand-ins.

    It remembers the records that it has seen, since a record may contain itself.
    """

    def __init__(self) -> None:
        self._records: dict[Any, Any] = {}

    def rewrite(self, hint: Any) -> Any:
        hint = bare(hint)
        if hint is typing.LiteralString:
            return str
        if (model := model_of(hint)) is not None:
            return _stand_in(model.validate, lambda d: model.schema(d.definitions, d.output))
        if is_annotated(hint):
            return self._annotated(hint)
        problem = TypeError(f"{hint} is not supported here")
        if not [part for part in parts_of(hint, is_pydantic) if _needs_a_stand_in(part)]:
            try:
                msgspec.json.Decoder(hint)
                return hint
            except TypeError as exc:
                problem = exc
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if any(hint is other for other in _ANYTHING):
            return Any
        if is_ndarray(hint):
            return _stand_in(_check_array, lambda _: {"type": "array"})
        if isinstance(hint, type) and issubclass(hint, _FROM_TEXT):
            return _built_from(str, hint)
        if is_union(hint):
            return self._union(arguments)
        if (origin or hint) in _CONTAINERS:
            base, build = _CONTAINERS[origin or hint]
            return _built_from(self.rewrite(base[arguments]) if arguments else base, build)
        if is_record(hint):
            return self._records.get(hint) or self._record(hint)
        if arguments and origin is not typing.Literal and not is_record(origin):
            return origin[tuple(a if a is ... else self.rewrite(a) for a in arguments)]
        raise problem

    def _annotated(self, hint: Any) -> Any:
        metadata = Metadata(hint.__metadata__)
        inner = self.rewrite(typing.get_args(hint)[0])
        if metadata.for_msgspec:
            inner = Annotated[inner, *metadata.for_msgspec]
            msgspec.json.Decoder(inner)
        checked = inner
        if metadata.checks:
            checked = _stand_in(
                lambda value: metadata.check(convert(value, inner)),
                lambda describer: metadata.add_to(describer.describe(inner)),
            )
        if metadata.description is None:
            return checked
        return Annotated[checked, msgspec.Meta(description=metadata.description)]

    def _union(self, arguments: tuple[Any, ...]) -> Any:
        # `bytes` goes last, so that a string is tried as text before it is tried as base64.
        hints = sorted((a for a in arguments if a is not type(None)), key=lambda a: a is bytes)
        members = [self.rewrite(member) for member in hints]
        union = members[0]
        if len(members) > 1:
            may_drop = [any(map(is_record, parts_of(hint))) for hint in hints]
            choices = list(zip(members, may_drop, strict=True))
            union = _stand_in(
                lambda value: _best_fit(value, choices),
                lambda describer: {"anyOf": [describer.describe(member) for member in members]},
            )
        return union if len(hints) == len(arguments) else typing.Optional[union]  # noqa: UP045

    def _record(self, record: Any) -> Any:
        """Make a stand-in that checks a record as a TypedDict, and then builds the record."""
        members = members_of(record)
        shadow: list[Any] = []

        def build(value: Any) -> Any:
            values = convert(value, shadow[0])
            return record(**{members[name][1]: member for name, member in values.items()})

        self._records[record] = stand_in = _stand_in(build, lambda d: d.describe_once(shadow[0]))
        hints = fields_of(record)
        optional: Any = typing.NotRequired
        make: Any = typing.TypedDict
        fields = {}
        for name, (attribute, _, required) in members.items():
            hint = self.rewrite(hints.get(attribute, Any))
            fields[name] = hint if required else optional[hint]
        shadow.append(make(record.__name__, fields))
        return stand_in


def is_special_record(record: Any) -> bool:
    """Whether a record is more than named fields, as a tagged struct or a named tuple is."""
    if issubclass(record, dict) or attrs.has(record) or dataclasses.is_dataclass(record):
        return False
    config = getattr(record, "__struct_config__", None)
    return config is None or bool(config.tag or config.array_like or config.forbid_unknown_fields)


def members_of(record: Any) -> dict[str, tuple[str, str, bool]]:
    """Map each field's input name to its attribute, its keyword and whether it is required."""
    if issubclass(record, dict):
        required: Any = record.__required_keys__
        return {name: (name, name, name in required) for name in fields_of(record)}
    if attrs.has(record):
        fields = (f for f in attrs.fields(record) if f.init)
        return {f.name: (f.name, f.alias, f.default is attrs.NOTHING) for f in fields}
    if dataclasses.is_dataclass(record):
        missing = dataclasses.MISSING
        return {
            f.name: (f.name, f.name, f.default is missing and f.default_factory is missing)
            for f in dataclasses.fields(record)
            if f.init
        }
    if is_special_record(record):
        problem = "has a field that needs a dataclass or a model around it"
        raise TypeError(f"{record.__name__} {problem}")
    return {f.encode_name: (f.name, f.name, f.required) for f in msgspec.structs.fields(record)}


def _needs_pydantic(part: Any) -> bool:
    if is_annotated(part):
        return any(map(is_pydantic, part.__metadata__))
    return is_pydantic(part) or _has_pydantic_fields(part)


def involves_pydantic(hint: Any) -> bool:
    return any(map(_needs_pydantic, parts_of(hint, is_pydantic)))


def model_of(hint: Any) -> PydanticHint | None:
    """Return pydantic's reading of a hint that involves pydantic. Raises `TypeError`.

    Returns None for any other hint, and for a container that pydantic cannot read, such as an attrs
    class with a model in it. msgspec then reads the container, and pydantic what is inside.
    """
    if not involves_pydantic(hint):
        return None
    from alkcall.operation.models import PydanticHint

    try:
        for part in parts_of(hint, is_pydantic):  # pydantic would pass over what it does not know.
            if is_annotated(part) and (unknown := Metadata(part.__metadata__).for_msgspec):
                raise refusal(unknown[0], "constraint beside pydantic's")
        return PydanticHint(hint)
    except TypeError:
        if _needs_pydantic(bare(hint)):
            raise
        return None


def _check_array(value: Any) -> Any:
    """Refuse anything but a numpy array. `shaping` has already converted whatever it could."""
    if not is_ndarray(type(value)):
        raise ValueError("Expected an array")
    return value


def _best_fit(value: Any, choices: list[tuple[Any, bool]]) -> Any:
    """Convert a value to the first of a union's choices that it fits.

    Each choice is paired with whether it contains records. A record ignores the fields that it does
    not know, so among such choices the one that keeps the most fields wins, as in pydantic.
    """
    problems: list[str] = []
    fitting: list[Any] = []
    for choice, has_records in choices:
        if fitting and not has_records:
            continue
        try:
            fitting.append(convert(value, choice))
        except msgspec.ValidationError as exc:
            problem, path = explained(exc)
            problems.append(f"{problem} in `{path}`" if path else problem)
        if fitting and not has_records:
            break
    if not fitting:
        raise ValueError("; or ".join(problems))
    return max(fitting, key=partial(_fields_kept, value)) if fitting[1:] else fitting[0]


def _fields_kept(sent: Any, converted: Any) -> int:
    if sent is converted:
        return 0
    if type(sent) is list and isinstance(converted, list | tuple):
        return sum(map(_fields_kept, sent, converted))
    if type(sent) is not dict:
        return 0
    if not isinstance(converted, dict):
        converted = {name: getattr(converted, name) for name in sent if hasattr(converted, name)}
    return sum(1 + _fields_kept(sent.get(key), member) for key, member in converted.items())


def convert(value: Any, hint: Any) -> Any:
    """Convert plain data to what `hint` asks for. Raises `msgspec.ValidationError`."""
    return msgspec.convert(value, hint, str_keys=True, dec_hook=_convert_stand_in)


def _convert_stand_in(hint: Any, value: Any) -> Any:
    if not isinstance(hint, _StandIn):
        raise NotImplementedError
    try:
        return hint.convert(value)
    except (msgspec.ValidationError, Invalid) as exc:
        raise ValueError(str(exc)) from None  # msgspec adds the outer path to this.


def explained(exc: msgspec.ValidationError) -> tuple[str, str]:
    """Split an error into its problem and its path, without the `$`.

    Each stand-in that the error passed through has added one part of the path.
    """
    problem, *paths = str(exc).split(_AT)
    return problem, "".join(path.removesuffix("`") for path in reversed(paths))


class _Describer:
    """Builds the JSON Schema of one hint, and collects the definitions that it refers to."""

    def __init__(self, output: bool) -> None:
        self.output = output
        self.definitions: dict[str, Any] = {}
        self._begun: set[Any] = set()

    def describe(self, member: Any) -> dict[str, Any]:
        schema = msgspec.json.schema(member, schema_hook=self._describe_stand_in)
        self.definitions.update(schema.pop("$defs", {}))
        return schema

    def describe_once(self, record: Any) -> dict[str, Any]:
        """Describe a record that may contain itself. After the first time, give a reference."""
        if record in self._begun:
            return {"$ref": f"#/$defs/{record.__name__}"}
        self._begun.add(record)
        return self.describe(record)

    def _describe_stand_in(self, member: type) -> dict[str, Any]:
        if not isinstance(member, _StandIn):
            raise NotImplementedError
        return member.describe(self) or {"description": "Any value"}


def schema_of(hint: Any, *, output: bool = False) -> dict[str, Any]:
    """The schema of a supported hint. Raises `TypeError` for a class that is not data."""
    describer = _Describer(output)
    schema, definitions = describer.describe(hint), describer.definitions
    # Put the root's own definition in place, where a reader looks for it.
    reference = schema.pop("$ref", None)
    if reference is not None:
        name = reference.rpartition("/")[2]
        recursive = msgspec.json.encode(reference) in msgspec.json.encode(definitions)
        schema = {**(definitions[name] if recursive else definitions.pop(name)), **schema}
    return {**schema, "$defs": definitions} if definitions else schema

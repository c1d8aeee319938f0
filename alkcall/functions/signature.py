"""A function's parameters as an operation's input, and its return hint as the output."""

from __future__ import annotations

import collections.abc
import dataclasses
import functools
import inspect
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Final, TypeAlias, TypeVar

import msgspec

from alkcall.dispatch.context import OperationContext
from alkcall.operation import hints
from alkcall.operation.constraints import Metadata, check_default
from alkcall.operation.handlers import Item, ResponseEnvelope
from alkcall.operation.inspection import (
    is_annotated,
    is_field,
    is_pydantic,
    is_union,
    parts_of,
)
from alkcall.operation.schemas import expects_object, invalid_input, read_input
from alkcall.operation.shaping import reader_for
from alkcall.wire.foreign import complete_dataclasses
from alkcall.wire.values import Binary, pack

T = TypeVar("T")


class _WholeInput:
    """The mark in `Input`."""


# The whole input is a T. Otherwise its members are the parameters.
Input: TypeAlias = Annotated[T, _WholeInput]

# Names that are often imported only for a type checker
_USUAL_NAMES = {
    **{name: getattr(typing, name) for name in typing.__all__},
    **{name: getattr(collections.abc, name) for name in collections.abc.__all__},
    **(_OURS := {"OperationContext": OperationContext, "Input": Input, "Item": Item}),
    "alkcall": types.SimpleNamespace(**_OURS),
}


def underlying(function: Any) -> Any:
    """The function whose hints and nature count: inside partials and callable objects."""
    while isinstance(function, functools.partial):
        function = function.func
    return function if inspect.isroutine(function) else function.__call__


_OF_JSON: Final = (
    str, int, float, bool, type(None), list, dict, Any, Annotated, typing.Literal, typing.Union,
    types.UnionType,
)  # fmt: skip


class Reader:
    """From a packed value to what one hint asks for. Raises `TypeError` if that is not data."""

    def __init__(self, hint: Any, supported: Any = None) -> None:
        self._supported = hints.supported(hint) if supported is None else supported
        self.schema = hints.schema_of(self._supported)
        self.read = reader_for(hint)
        self.shapes = self.read is not read_input
        self._completes = any(_has_class_defaults(part) for part in parts_of(hint))

    def convert(self, value: Any, place: str = "$") -> Any:
        try:
            converted = hints.convert(value, self._supported)
        except msgspec.ValidationError as exc:
            problem, path = hints.explained(exc)
            raise invalid_input(problem, place + path) from None
        return complete_dataclasses(converted) if self._completes else converted


def _has_class_defaults(part: Any, *, unset: bool = False) -> bool:
    """With `unset`, only such as even its own `__init__` leaves to the class."""
    return (
        isinstance(part, type)
        and dataclasses.is_dataclass(part)
        and any(
            field.default is not dataclasses.MISSING and not (unset and field.init)
            for field in dataclasses.fields(part)
        )
    )


class Signature:
    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.context_parameter: str | None = None
        self._whole: inspect.Parameter | None = None
        self._rest: Reader | None = None  # For **kwargs
        self._function = underlying(function)
        self._as_written: list[Any] = []  # Each member's name, hint and field
        self._supported: list[Any] = []
        bound = function.keywords if isinstance(function, functools.partial) else {}
        for parameter in inspect.signature(function).parameters.values():
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"{name}: input is passed by name, which {parameter} cannot take")
            try:
                if parameter.name not in bound:
                    self._add(parameter, self._hint_of(parameter.name))
            except NameError as exc:
                problem = f"the hint of {parameter.name!r} cannot be resolved: {exc}"
                raise TypeError(f"{name}: {problem}; import it when the program runs") from None
            except TypeError as exc:
                raise TypeError(
                    f"{name}: the parameter {parameter.name!r} is not data: {exc}"
                ) from None
        self._decode: Callable[[Any], Any] | None = None
        if self._whole is None:
            struct = self._struct(self._supported)
            self._reader = Reader(self._struct(self._as_written), struct)
            if self._rest is None and all(_is_json(field[1]) for field in self._supported):
                self._decode = msgspec.json.Decoder(struct).decode  # In a quarter of the time
            del self._reader.schema["title"]
            self._members = {field[2].name or field[0] for field in self._supported}
        elif self._supported or self._rest is not None:
            raise TypeError(
                f"{name}: {self._whole.name!r} is the whole input, so only ctx may join it"
            )
        self.input_schema = self._reader.schema
        self._null_is_empty = self._whole is None or expects_object(self.input_schema)
        try:
            self.returns = self._hint_of("return")
        except NameError:
            self.returns = Any  # Outputs are described, not checked.

    def _hint_of(self, name: str) -> Any:
        """Each by itself, so that one which cannot be resolved costs no other."""
        annotations = getattr(self._function, "__annotations__", {})
        if name not in annotations:
            return Any
        holder = types.SimpleNamespace(__annotations__={name: annotations[name]})
        known = getattr(inspect.unwrap(self._function), "__globals__", {})
        try:
            return typing.get_type_hints(holder, known, include_extras=True)[name]
        except NameError:
            names = _USUAL_NAMES | known | _names_around_the_caller()
            return typing.get_type_hints(holder, names, include_extras=True)[name]

    def _add(self, parameter: inspect.Parameter, hint: Any) -> None:
        if _is_context(hint) or (hint is Any and parameter.name == "ctx"):
            self.context_parameter = parameter.name
        elif parameter.kind is parameter.VAR_KEYWORD:
            self._rest = Reader(hint)
        elif is_annotated(hint) and any(mark is _WholeInput for mark in hint.__metadata__):
            if self._whole is not None:
                raise TypeError("only one parameter can be the whole input")
            rest = [mark for mark in hint.__metadata__ if mark is not _WholeInput]
            inner = typing.get_args(hint)[0]
            if is_field(parameter.default):
                raise TypeError("put the whole input's Field in its hint, with Annotated")
            check_default(parameter.default)
            self._whole, self._reader = (
                parameter,
                Reader(Annotated[inner, *rest] if rest else inner),
            )
        else:
            hint, field = _member(hint, parameter.default)
            supported = hints.supported(hint)
            hints.schema_of(supported)
            self._as_written.append((parameter.name, hint, field))
            self._supported.append((parameter.name, supported, field))

    def _struct(self, fields: list[Any]) -> Any:
        strict = self._rest is None
        return msgspec.defstruct("_Input", fields, kw_only=True, forbid_unknown_fields=strict)

    def arguments(self, packed: Any) -> dict[str, Any]:
        if self._decode is not None and type(packed) is msgspec.Raw:
            try:
                return msgspec.structs.asdict(self._decode(packed))
            except (ValueError, RecursionError):
                pass  # It is null, or what follows names its fault.
        reader, whole = self._reader, self._whole
        value = reader.read(packed)
        if value is None:
            if whole is not None and whole.default is not whole.empty:
                return {}
            value = {} if self._null_is_empty else None
        if whole is not None:
            return {whole.name: reader.convert(value)}
        arguments = msgspec.structs.asdict(reader.convert(value))
        if self._rest is not None:
            # As they came, since what these become is for their own hint to say.
            members = packed.plain if isinstance(packed, Binary) else value
            for key in [k for k in value if k not in self._members and k not in arguments]:
                member = self._rest.read(pack(members[key])) if self._rest.shapes else value[key]
                arguments[key] = self._rest.convert(member, f"$.{key}")
        return arguments


def _names_around_the_caller() -> dict[str, Any]:
    """The local names where the operation is being registered, as in a test or a factory."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("alkcall."):
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)


def _is_json(hint: Any) -> bool:
    """Whether it is made only of JSON's own types, so that reading it runs no code of a user's."""
    return all((typing.get_origin(part) or part) in _OF_JSON for part in parts_of(hint))


def _is_context(hint: Any) -> bool:
    if is_annotated(hint):
        hint = typing.get_args(hint)[0]
    if is_union(hint):
        return set(typing.get_args(hint)) == {OperationContext, type(None)}
    return hint is OperationContext


def _member(hint: Any, default: Any) -> tuple[Any, Any]:
    """A parameter's hint, and its msgspec field."""
    check_default(default)
    has_default, alias = default is not inspect.Parameter.empty, None
    if is_field(default) or (is_annotated(hint) and any(map(is_field, hint.__metadata__))):
        from alkcall.operation.models import as_parameter

        Metadata(getattr(hint, "__metadata__", ()))  # pydantic would drop what it does not know.
        hint, alias, field = as_parameter(hint, default if has_default else ...)
        if field.default_factory is not None:
            return hint, msgspec.field(default_factory=field.default_factory, name=alias)  # type: ignore[arg-type]
        default, has_default = field.default, not field.is_required()
    if not has_default:
        return hint, msgspec.field(name=alias)
    if default is None or isinstance(default, str | int | float | bytes):
        return hint, msgspec.field(default=default, name=alias)
    return hint, msgspec.field(default_factory=lambda: default, name=alias)


class Output:
    """What a return hint says of each output: its schema, and how it is made ready to send."""

    def __init__(self, hint: Any, *, streams: bool) -> None:
        if streams:
            origin = typing.get_origin(hint)
            iterates = isinstance(origin, type) and issubclass(
                origin, collections.abc.Iterable | collections.abc.AsyncIterable
            )
            hint = next(iter(typing.get_args(hint)), Any) if iterates else Any
            if typing.get_origin(hint) is Item:
                (hint,) = typing.get_args(hint)
        self.schema: dict[str, Any] = {}
        self.prepare: Callable[[Any], Any] | None = None
        if hint is Item or hint is ResponseEnvelope:
            return
        # Outputs are described, not checked, so a hint that is not data costs nothing.
        with suppress(TypeError):
            self.schema = hints.schema_of(hints.supported(hint), output=True)
        with suppress(TypeError):
            parts = list(parts_of(hint))
            if any(is_pydantic(part) for part in parts):
                from alkcall.operation.models import Model

                self.prepare = functools.partial(_prepared, Model(hint).dumper())
            elif any(_has_class_defaults(part, unset=True) for part in parts):
                self.prepare = functools.partial(_prepared, complete_dataclasses)


def _prepared(prepare: Callable[[Any], Any], output: Any) -> Any:
    if type(output) is Item:
        return Item(prepare(output.value), output.cursor)
    return output if type(output) is ResponseEnvelope else prepare(output)

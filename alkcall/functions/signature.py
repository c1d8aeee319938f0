"""A function's parameters as an operation's input."""

from __future__ import annotations

import collections
import copy
import functools
import inspect
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, Final

import msgspec

from alkcall.dispatch.context import OperationContext
from alkcall.functions.annotations import Annotations, WholeInput
from alkcall.operation import hints
from alkcall.operation.constraints import Metadata, check_default
from alkcall.operation.inputs import Reader, missing, plain_input
from alkcall.operation.inspection import (
    is_annotated,
    is_field,
    is_ndarray,
    is_record,
    is_union,
    parts_of,
)
from alkcall.operation.schemas import MOST_FAULTS, Fault, Invalid, expects_object, refusal_of

_JSON_TYPES: Final = (
    str, int, float, bool, type(None), list, dict, Any, Annotated, typing.Literal, typing.Union,
    types.UnionType,
)  # fmt: skip
_CONTAINERS: Final = (list, dict, set, bytearray, collections.deque, tuple)
_NO_DEFAULT: Final = inspect.Parameter.empty


class _Parameter:
    """One member of the input. `keys` are the names that it may have there."""

    def __init__(self, name: str, hint: Any, default: Any) -> None:
        check_default(default)
        self.name, self.keys = name, [name]
        self._field: Any = None  # pydantic's field, if any, which then gives the default
        if is_field(default) or (is_annotated(hint) and any(map(is_field, hint.__metadata__))):
            from alkcall.operation.models import as_parameter

            # This refuses unknown metadata, which pydantic would ignore.
            Metadata(getattr(hint, "__metadata__", ()))
            default = ... if default is _NO_DEFAULT else default
            hint, aliases, self._field = as_parameter(hint, default)
            self.keys = aliases or self.keys
            default = _NO_DEFAULT if self._field.is_required() else self._field.default
        self.reader = Reader(hint)
        self.is_required = default is _NO_DEFAULT
        self._default = default
        self._copy_of_default = _copier(default)

    def default(self, earlier: dict[str, Any]) -> Any:
        """Return the default for one call, given the earlier arguments. Raises `Invalid`."""
        if (field := self._field) is None:
            return self._copy_of_default()
        if field.default_factory is None:
            value = self._copy_of_default()
        elif getattr(field, "default_factory_takes_validated_data", False):
            value = field.default_factory(earlier)
        else:
            value = field.default_factory()
        return self.reader.read(value, False) if field.validate_default else value

    def as_struct_field(self) -> tuple[str, Any, Any]:
        default, options = self._default, dict[str, Any](name=self.keys[0])
        if default is None or isinstance(default, str | int | float | bytes):
            options["default"] = default
        elif not self.is_required:
            options["default_factory"] = self._copy_of_default
        return self.name, self.reader.supported, msgspec.field(**options)


def _copier(default: Any) -> Callable[[], Any]:
    """Return a function that gives each call its own copy of a default that is data.

    Any other object, such as a sentinel or a client, is meant to be shared.
    """
    kind = type(default)
    if not (isinstance(default, _CONTAINERS) or is_record(kind) or is_ndarray(kind)):
        return lambda: default
    try:
        copy.deepcopy(default)
    except Exception:  # It holds something that cannot be copied, such as a lock.
        return lambda: copy.copy(default)
    return lambda: copy.deepcopy(default)


class Signature:
    """Describes a function's parameters as an input schema, and turns inputs into arguments.

    Raises `TypeError` for a function whose parameters cannot be an input.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.annotations = Annotations(function)
        self.input_schema: dict[str, Any]
        self.context_parameter: str | None = None
        self._parameters: list[_Parameter] = []
        self._whole: _Parameter | None = None
        self._rest: Reader | None = None  # For **kwargs
        bound = function.keywords if isinstance(function, functools.partial) else {}
        for parameter in self.annotations.signature.parameters.values():
            if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL):
                raise TypeError(f"{name}: input is passed by name, which {parameter} cannot take")
            try:
                if parameter.name not in bound:
                    self._add(parameter, self.annotations.resolve(parameter.annotation))
            except NameError as exc:
                problem = f"the hint of {parameter.name!r} cannot be resolved: {exc}"
                raise TypeError(f"{name}: {problem}; import it when the program runs") from None
            except TypeError as exc:
                problem = f"the parameter {parameter.name!r} is not data: {exc}"
                raise TypeError(f"{name}: {problem}") from None
        self._decode: Callable[[Any], Any] | None = None
        if self._whole is None:
            self._describe_members()
        elif self._parameters or self._rest is not None:
            problem = f"{self._whole.name!r} is the whole input, so only ctx may join it"
            raise TypeError(f"{name}: {problem}")
        else:
            self.input_schema = self._whole.reader.schema
        self._null_is_empty = self._whole is None or expects_object(self.input_schema)

    def _add(self, parameter: inspect.Parameter, hint: Any) -> None:
        if _is_context(hint) or (hint is Any and parameter.name == "ctx"):
            self.context_parameter = parameter.name
        elif parameter.kind is parameter.VAR_KEYWORD:
            self._rest = Reader(hint)
        elif is_annotated(hint) and any(mark is WholeInput for mark in hint.__metadata__):
            if self._whole is not None:
                raise TypeError("only one parameter can be the whole input")
            rest = [mark for mark in hint.__metadata__ if mark is not WholeInput]
            inner = typing.get_args(hint)[0]
            inner = Annotated[inner, *rest] if rest else inner
            self._whole = _Parameter(parameter.name, inner, parameter.default)
        else:
            self._parameters.append(_Parameter(parameter.name, hint, parameter.default))

    def _describe_members(self) -> None:
        fields = [parameter.as_struct_field() for parameter in self._parameters]
        is_closed = self._rest is None
        struct = msgspec.defstruct("_Input", fields, kw_only=True, forbid_unknown_fields=is_closed)
        self.input_schema = hints.schema_of(struct)
        del self.input_schema["title"]
        self._keys = {key for parameter in self._parameters for key in parameter.keys}
        if is_closed and all(_is_json(hint) for _, hint, _ in fields):
            self._decode = msgspec.json.Decoder(struct).decode  # This is four times as fast.

    def arguments(self, packed: Any) -> dict[str, Any]:
        """Convert a packed input to the function's keyword arguments. Raises `INVALID_INPUT`."""
        if self._decode is not None and type(packed) is msgspec.Raw:
            try:
                return msgspec.structs.asdict(self._decode(packed))
            except (ValueError, RecursionError):
                # The slower path below accepts null, and lists all the faults of anything else.
                pass
        (value, has_arrays), whole = plain_input(packed), self._whole
        try:
            if value is None and whole is not None and not whole.is_required:
                return {whole.name: whole.default({})}
            if value is None and self._null_is_empty:
                value = {}
            if whole is not None:
                return {whole.name: whole.reader.read(value, has_arrays)}
            return self._from_members(value, has_arrays)
        except Invalid as exc:
            raise refusal_of(exc.under("$")) from None

    def _from_members(self, members: Any, has_arrays: bool) -> dict[str, Any]:
        if type(members) is not dict:
            _OBJECT_READER.read(members, has_arrays)  # This raises `Invalid`.
        arguments: dict[str, Any] = {}
        faults: list[Fault] = []
        for parameter in self._parameters:
            key = next((key for key in parameter.keys if key in members), None)
            try:
                if key is not None:
                    arguments[parameter.name] = parameter.reader.read(members[key], has_arrays)
                elif parameter.is_required:
                    faults.append(missing(parameter.keys[0]))
                elif not faults:
                    arguments[parameter.name] = parameter.default(arguments)
            except Invalid as exc:
                faults += exc.under(f".{key or parameter.keys[0]}")
        for key in members:
            if key in self._keys or len(faults) > MOST_FAULTS:
                continue
            try:
                if self._rest is None or key in arguments:
                    faults.insert(0, Fault("", f"Object contains unknown field `{key}`"))
                else:
                    arguments[key] = self._rest.read(members[key], has_arrays)
            except Invalid as exc:
                faults += exc.under(f".{key}")
        if faults:
            raise Invalid(faults)
        return arguments


_OBJECT_READER: Final = Reader(dict)


def _is_json(hint: Any) -> bool:
    """Whether a hint has only JSON's own types, so that reading it runs none of the user's code."""
    return all((typing.get_origin(part) or part) in _JSON_TYPES for part in parts_of(hint))


def _is_context(hint: Any) -> bool:
    if is_annotated(hint):
        hint = typing.get_args(hint)[0]
    if is_union(hint):
        return set(typing.get_args(hint)) == {OperationContext, type(None)}
    return hint is OperationContext

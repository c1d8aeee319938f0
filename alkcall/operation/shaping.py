"""Converts the arrays in an input to the form that their hints ask for, before it is checked.

An array becomes a numpy array where the hint says so, and nested lists everywhere else.
"""

from __future__ import annotations

import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from alkcall.operation.inspection import (
    bare,
    fields_of,
    is_annotated,
    is_ndarray,
    is_record,
    is_union,
    names_of,
    parts_of,
)
from alkcall.operation.schemas import Fault, Invalid
from alkcall.wire.arrays import Array
from alkcall.wire.values import with_arrays_as

# Converts a value, given its path. A value that does not fit is left for the check to refuse.
Shape: TypeAlias = Callable[[Any, str], Any]


def shaper_for(hint: Any) -> Callable[[Any, bool], Any]:
    """Return a function that converts the arrays in plain data as the hint asks.

    The function takes the data and whether it holds any `Array`. It raises `Invalid`.
    """
    shape = _ShapeBuilder().of(hint)

    def shaped(value: Any, has_arrays: bool) -> Any:
        value = value if shape is None else shape(value, "")
        try:
            return with_arrays_as(Array.to_list, value) if has_arrays else value
        except ValueError as exc:
            raise _invalid(str(exc), "") from None

    return shaped


def _invalid(problem: str, path: str) -> Invalid:
    return Invalid([Fault(path, problem)])


class _ShapeBuilder:
    """Builds the `Shape` of a hint. It remembers records, since one may contain itself."""

    def __init__(self) -> None:
        self._records: dict[Any, dict[Any, Shape]] = {}

    def of(self, hint: Any) -> Shape | None:
        hint = bare(hint)
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if is_ndarray(hint):
            return _array_shape(hint)
        if not any(map(is_ndarray, parts_of(hint))):
            return None
        if is_annotated(hint):
            return self.of(arguments[0])
        if is_union(hint):
            shapes = [self.of(member) for member in arguments]
            return lambda value, path: _in_turn(shapes, value, path)
        if is_record(origin or hint):
            return self._record(origin or hint)
        if origin is tuple and ... not in arguments:
            return _members(dict(enumerate(map(self.of, arguments))))
        is_mapping = isinstance(origin, type) and issubclass(origin, Mapping)
        return _members({}, self.of(arguments[-1 if is_mapping else 0]))

    def _record(self, record: Any) -> Shape | None:
        if getattr(record, "__pydantic_root_model__", False):
            return self.of(fields_of(record)["root"])
        if record not in self._records:
            self._records[record] = by_name = {}
            for position, (name, hint) in enumerate(fields_of(record).items()):
                if (shape := self.of(hint)) is not None:
                    names = [position] if issubclass(record, tuple) else names_of(record, name)
                    by_name.update(dict.fromkeys(names, shape))
        return _members(self._records[record])


def _in_turn(shapes: list[Shape | None], value: Any, path: str) -> Any:
    for shape in filter(None, shapes):
        value = shape(value, path)
    return value


def _members(named: Mapping[Any, Shape | None], others: Shape | None = None) -> Shape:
    def shape(value: Any, path: str) -> Any:
        if type(value) is dict:
            return {
                key: member if (s := named.get(key, others)) is None else s(member, f"{path}.{key}")
                for key, member in value.items()
            }
        if type(value) is list:
            return [
                member if (s := named.get(n, others)) is None else s(member, f"{path}[{n}]")
                for n, member in enumerate(value)
            ]
        return value

    return shape


def dtype_in(hint: Any) -> Any:
    """The scalar type in `NDArray[...]`, such as `np.float32` or `np.floating`, or None."""
    import numpy

    match typing.get_args(hint):
        case (_, dtype) if arguments := typing.get_args(dtype):
            if isinstance(scalar := typing.get_origin(arguments[0]) or arguments[0], type):
                return scalar if issubclass(scalar, numpy.generic) else None
    return None


def _array_shape(hint: Any) -> Shape:
    import numpy

    wanted = dtype_in(hint)

    def shape(value: Any, path: str) -> Any:
        try:
            if type(value) is Array:
                array = value.to_numpy()
            elif type(value) is list:
                array = numpy.array(with_arrays_as(Array.to_numpy, value))
            else:
                return value
        except ValueError:
            raise _invalid("Expected an array whose rows are of one length", path) from None
        if wanted is None and array.dtype.kind not in "biuf":
            raise _invalid("Expected an array of numbers", path)
        if wanted is None or numpy.issubdtype(array.dtype, wanted):
            return array
        if (cast := _cast(array, wanted)) is None:
            problem = f"Expected an array of {wanted.__name__}, which its values do not fit"
            raise _invalid(problem, path)
        return cast

    return shape


def _cast(array: Any, wanted: Any) -> Any:
    """Cast an array to a scalar type.

    Returns None if a value would change by more than rounding.
    """
    import numpy

    concrete: dict[Any, Any] = {numpy.floating: float, numpy.inexact: float, numpy.number: float}
    concrete |= {numpy.integer: int, numpy.signedinteger: int, numpy.unsignedinteger: numpy.uint64}
    dtype = numpy.dtype(concrete.get(wanted, wanted))
    source_kinds = {"f": "iuf", "i": "iu", "u": "iu"}.get(dtype.kind, "")
    if array.size and array.dtype.kind not in source_kinds:
        return None
    with numpy.errstate(over="ignore"):
        cast = array.astype(dtype)
    if dtype.kind == "f":
        return cast if (numpy.isinf(cast) == numpy.isinf(array)).all() else None
    return cast if ((cast == array) & ((cast < 0) == (array < 0))).all() else None

"""Arrays and bytes, put into the form that their hints ask for before an input is checked.

An array is numpy's only where the hint says so, and lists everywhere else. Bytes that came as
base64 are decoded, which pydantic would not do.
"""

from __future__ import annotations

import base64
import binascii
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import msgspec

from alkcall.operation.inspection import (
    bare,
    fields_of,
    is_annotated,
    is_ndarray,
    is_pydantic,
    is_record,
    is_union,
    parts_of,
)
from alkcall.operation.schemas import invalid_input, read_input
from alkcall.wire.arrays import Array
from alkcall.wire.values import Binary, with_arrays_as

# From a value and its path. One that does not fit is left as it is, for the check to refuse.
Shape: TypeAlias = Callable[[Any, str], Any]


def reader_for(hint: Any) -> Callable[[Any], Any]:
    """From a packed input to what its hint is checked against."""
    parts = list(parts_of(hint))
    by_pydantic = any(
        any(map(is_pydantic, part.__metadata__)) if is_annotated(part) else is_pydantic(part)
        for part in parts
    )
    if not (any(map(is_ndarray, parts)) or (by_pydantic and bytes in parts)):
        return read_input
    shape = _Shapes().of(hint)

    def read(packed: Any) -> Any:
        has_arrays = isinstance(packed, Binary) and packed.has_arrays
        value = packed.plain if has_arrays else read_input(packed)
        value = value if shape is None else shape(value, "$")
        try:
            return with_arrays_as(Array.to_list, value) if has_arrays else value
        except ValueError as exc:
            raise invalid_input(str(exc)) from None

    return read


class _Shapes:
    def __init__(self) -> None:
        self._records: dict[Any, dict[str, Shape]] = {}

    def of(self, hint: Any, decodes: bool = True) -> Shape | None:
        hint = bare(hint)
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if is_ndarray(hint):
            return _array_shape(hint)
        if hint is bytes:
            return _decoded if decodes else None
        if is_annotated(hint):
            encoded = any(type(m).__name__ == "EncodedBytes" for m in hint.__metadata__)
            return self.of(arguments[0], decodes and not encoded)
        if not any(is_ndarray(part) or part is bytes for part in parts_of(hint)):
            return None
        if is_union(hint):
            shapes = [self.of(member, decodes and str not in arguments) for member in arguments]
            return lambda value, path: _in_turn(shapes, value, path)
        if is_record(origin or hint):
            return self._record(origin or hint)
        if origin is tuple and ... not in arguments:
            return _members(dict(enumerate(self.of(member, decodes) for member in arguments)))
        if isinstance(origin, type) and issubclass(origin, Mapping):
            return _members({}, self.of(arguments[-1], decodes))
        return _members({}, self.of(arguments[0], decodes))

    def _record(self, record: Any) -> Shape | None:
        decodes = "val_json_bytes" not in getattr(record, "model_config", ())
        if getattr(record, "__pydantic_root_model__", False):
            return self.of(fields_of(record)["root"], decodes)
        if record not in self._records:
            self._records[record] = by_name = {}
            for place, (name, hint) in enumerate(fields_of(record).items()):
                if (shape := self.of(hint, decodes)) is not None:
                    names = [place] if issubclass(record, tuple) else _names(record, name)
                    by_name.update(dict.fromkeys(names, shape))
        return _members(self._records[record])


def _names(record: Any, name: str) -> list[str]:
    if issubclass(record, msgspec.Struct):
        return [f.encode_name for f in msgspec.structs.fields(record) if f.name == name]
    field = getattr(record, "__pydantic_fields__", {}).get(name)
    alias = None if field is None else field.validation_alias or field.alias
    return [n for n in (name, *getattr(alias, "choices", [alias])) if isinstance(n, str)]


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


def _decoded(value: Any, path: str) -> Any:
    try:
        return base64.b64decode(value, validate=True) if type(value) is str else value
    except (binascii.Error, ValueError):
        raise invalid_input("Expected bytes, which in JSON are base64", path) from None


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
            raise invalid_input("Expected an array whose rows are of one length", path) from None
        if wanted is None and array.dtype.kind not in "biuf":
            raise invalid_input("Expected an array of numbers", path)
        if wanted is None or numpy.issubdtype(array.dtype, wanted):
            return array
        if (cast := _cast(array, wanted)) is None:
            problem = f"Expected an array of {wanted.__name__}, which its values do not fit"
            raise invalid_input(problem, path)
        return cast

    return shape


def _cast(array: Any, wanted: Any) -> Any:
    """None if a value would change by more than rounding."""
    import numpy

    concrete: dict[Any, Any] = {numpy.floating: float, numpy.inexact: float, numpy.number: float}
    concrete |= {numpy.integer: int, numpy.signedinteger: int, numpy.unsignedinteger: numpy.uint64}
    dtype = numpy.dtype(concrete.get(wanted, wanted))
    if array.size and array.dtype.kind not in {"f": "iuf", "i": "iu", "u": "iu"}.get(
        dtype.kind, ""
    ):
        return None
    with numpy.errstate(over="ignore"):
        cast = array.astype(dtype)
    if dtype.kind == "f":
        return cast if (numpy.isinf(cast) == numpy.isinf(array)).all() else None
    return cast if ((cast == array) & ((cast < 0) == (array < 0))).all() else None

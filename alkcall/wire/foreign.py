"""Converts other libraries' objects to plain data.

No library is imported for this. Its types are recognised only if the program has loaded it.
"""

from __future__ import annotations

import dataclasses
import datetime
import ipaddress
import marshal
import os
import sys
from collections import deque
from collections.abc import Sequence
from typing import Any, Final

import msgspec

_ADDRESSES: Final = (
    ipaddress.IPv4Address, ipaddress.IPv6Address, ipaddress.IPv4Network, ipaddress.IPv6Network,
)  # fmt: skip


def is_ndarray(value: Any) -> bool:
    """Whether it is a numpy array. A masked array does not count: its bytes are not its values."""
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray) and not hasattr(value, "mask")


def simpler(value: Any) -> Any:
    """Convert a value one step toward plain data, or raise `TypeError` or `ValueError`."""
    kind: Any = type(value)
    if hasattr(kind, "__pydantic_serializer__"):
        from alkcall.wire.pydantic_bytes import dumper_of

        return dumper_of(kind)(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return _plain_time(value)
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", None) in ("M", "m") and kind.__module__ == "numpy":
        return [simpler(member) for member in value] if value.ndim else _numpy_time(value)
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars, tensors, series, array.array
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, _ADDRESSES):
        return str(value)
    if isinstance(value, deque):
        return list(value)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    package = kind.__module__.partition(".")[0]
    if package in ("pydantic", "pydantic_core") and not isinstance(value, type):
        return str(value)  # A URL; or a secret, which prints as stars
    raise TypeError(f"a value of type {kind.__name__} cannot be sent")


def _plain_time(value: Any) -> Any:
    """Convert a subclass of a time type, such as pandas' Timestamp, to its base class.

    A value with nanoseconds does not fit the base class, and becomes text.
    """
    if value != value:
        raise ValueError("NaT is not a time that JSON can hold")
    if getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, datetime.timedelta):
        return datetime.timedelta(value.days, value.seconds, value.microseconds)
    if isinstance(value, datetime.datetime):
        day, time = datetime.datetime.date(value), datetime.datetime.timetz(value)
        return datetime.datetime.combine(day, time)
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    return datetime.time(
        value.hour, value.minute, value.second, value.microsecond, value.tzinfo, fold=value.fold
    )


def _numpy_time(value: Any) -> Any:
    """Convert a numpy time. `tolist` alone gives a bare integer for what Python cannot hold."""
    plain = value.tolist()
    if plain is None:
        raise ValueError("NaT is not a time that JSON can hold")
    if type(plain) is not int:
        return plain
    if value.dtype.kind == "M":
        coarse = value.astype("M8[us]")
        is_exact = coarse == value and type(coarse.tolist()) is not int
        return coarse.tolist() if is_exact else str(value)
    nanoseconds = int(value.astype("m8[ns]", casting="safe").astype(int))
    whole, part = divmod(abs(nanoseconds), 10**9)
    if not part % 1000:
        return datetime.timedelta(microseconds=nanoseconds // 1000)
    return f"{'-' * (nanoseconds < 0)}PT{whole}.{part:09}S"


def without_pydantic_dataclasses(value: Any) -> Any:
    """Replace each pydantic dataclass in a value by what pydantic dumps for it.

    msgspec would write all of its fields, whatever pydantic was told about them.
    """
    try:
        marshal.dumps(value)  # The quickest proof that it holds only built-in types
        return value
    except ValueError:
        return _with_each_dumped(value)


def _with_each_dumped(value: Any) -> Any:
    """Dump the pydantic objects in a value. Returns the very same value if it holds none."""
    kind = type(value)
    if kind is str or kind is int or kind is float:
        return value
    if isinstance(value, list | tuple | set | frozenset | deque):
        members: dict[Any, Any] = dict(enumerate(value))
    elif isinstance(value, dict):
        members = value
    elif hasattr(kind, "__pydantic_serializer__"):
        return simpler(value)
    else:
        members = {name: getattr(value, name, None) for name in _field_names(value)}
    dumped = {key: _with_each_dumped(member) for key, member in members.items()}
    if all(dumped[key] is member for key, member in members.items()):
        return value
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.replace(value, **dumped)
    return dumped if isinstance(value, dict) or _field_names(value) else list(dumped.values())


def _field_names(value: Any) -> Sequence[str]:
    """Return the field names of a dataclass, struct or attrs instance, and otherwise none."""
    kind = type(value)
    if hasattr(kind, "__dataclass_fields__"):
        return [field.name for field in dataclasses.fields(value)]
    attributes = getattr(kind, "__attrs_attrs__", ())
    return getattr(kind, "__struct_fields__", None) or [field.name for field in attributes]


def complete_dataclasses(value: Any) -> Any:
    """Copy class-level defaults onto each dataclass instance in a value, in place.

    msgspec writes only the fields that an instance has set itself.
    """
    if isinstance(value, list | tuple | set | frozenset):
        for member in value:
            complete_dataclasses(member)
    elif isinstance(value, dict):
        for member in value.values():
            complete_dataclasses(member)
    elif hasattr(type(value), "__dataclass_fields__"):
        own = getattr(value, "__dict__", None)
        for field in dataclasses.fields(value):
            member = complete_dataclasses(getattr(value, field.name, None))
            if own is not None and member is field.default:
                own.setdefault(field.name, member)
    else:
        for name in _field_names(value):
            complete_dataclasses(getattr(value, name, None))
    return value

"""Other libraries' objects as plain data. No library is imported here; each is known if loaded."""

from __future__ import annotations

import dataclasses
import datetime
import ipaddress
import math
import os
import sys
from collections import deque
from typing import Any, Final

_ADDRESSES: Final = (
    ipaddress.IPv4Address, ipaddress.IPv6Address, ipaddress.IPv4Network, ipaddress.IPv6Network,
)  # fmt: skip


def is_ndarray(value: Any) -> bool:
    """Not a masked one, whose bytes are not its values."""
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray) and not hasattr(value, "mask")


def simpler(value: Any) -> Any:
    """One step nearer to plain data. Raises `TypeError` or `ValueError` if there is none."""
    kind = type(value)
    if hasattr(kind, "__pydantic_serializer__"):
        return dumped(kind.__pydantic_serializer__, value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return _plain_time(value)
    if (
        getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m")
        and kind.__module__ == "numpy"
    ):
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
    if kind.__module__.partition(".")[0] in ("pydantic", "pydantic_core") and not isinstance(
        value, type
    ):
        return str(value)  # A URL; or a secret, which prints as stars
    raise TypeError(f"a value of type {kind.__name__} cannot be sent")


def _plain_time(value: Any) -> Any:
    """A subclass, such as pandas' Timestamp, as its base class. Finer than that, it is text."""
    if value != value:
        raise ValueError("NaT is not a time that JSON can hold")
    if getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, datetime.timedelta):
        return datetime.timedelta(value.days, value.seconds, value.microseconds)
    if isinstance(value, datetime.datetime):
        return datetime.datetime.combine(
            datetime.datetime.date(value), datetime.datetime.timetz(value)
        )
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    return datetime.time(
        value.hour, value.minute, value.second, value.microsecond, value.tzinfo, fold=value.fold
    )


def _numpy_time(value: Any) -> Any:
    """`tolist` gives a bare integer for whatever Python's own classes cannot hold."""
    plain = value.tolist()
    if plain is None:
        raise ValueError("NaT is not a time that JSON can hold")
    if type(plain) is not int:
        return plain
    if value.dtype.kind == "M":
        coarse = value.astype("M8[us]")
        return (
            coarse.tolist() if coarse == value and type(coarse.tolist()) is not int else str(value)
        )
    whole, part = divmod(
        abs(nanoseconds := int(value.astype("m8[ns]", casting="safe").astype(int))), 10**9
    )
    if not part % 1000:
        return datetime.timedelta(microseconds=nanoseconds // 1000)
    return f"{'-' * (nanoseconds < 0)}PT{whole}.{part:09}S"


def dumped(serializer: Any, value: Any) -> Any:
    """As pydantic's JSON has it, by alias. But that would spoil bytes and arrays, and hide NaN."""
    python = serializer.to_python(value, by_alias=True, warnings=False)
    if _is_beyond_json(python):
        return python
    return serializer.to_python(value, mode="json", by_alias=True, warnings=False, fallback=simpler)


def _is_beyond_json(value: Any) -> bool:
    kind = type(value)
    if kind is str or kind is int or value is None:
        return False
    if kind is dict:
        return any(map(_is_beyond_json, value.values()))
    if kind is list or kind is tuple:
        return any(map(_is_beyond_json, value))
    if isinstance(value, float):
        return not math.isfinite(value)
    return kind is bytes or kind is bytearray or hasattr(value, "tolist")


def complete_dataclasses(value: Any) -> Any:
    """msgspec writes only the fields that an instance has set, and not its class's defaults."""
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
    elif hasattr(type(value), "__struct_fields__") or hasattr(type(value), "__attrs_attrs__"):
        names = getattr(value, "__struct_fields__", None) or [
            a.name for a in getattr(value, "__attrs_attrs__", ())
        ]
        for name in names:
            complete_dataclasses(getattr(value, name, None))
    return value

"""Other libraries' objects as plain data. No library is imported here; each is known if loaded."""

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
    """Not a masked one, whose bytes are not its values."""
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(value, numpy.ndarray) and not hasattr(value, "mask")


def simpler(value: Any) -> Any:
    """One step nearer to plain data. Raises `TypeError` or `ValueError` if there is none."""
    kind: Any = type(value)
    if hasattr(kind, "__pydantic_serializer__"):
        from alkcall.wire.pydantic_bytes import dumper_of

        return dumper_of(kind)(value)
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


def without_pydantic_dataclasses(value: Any) -> Any:
    """The value with each of those as pydantic dumps it. msgspec would write all their fields."""
    try:
        marshal.dumps(value)  # The quickest proof that it holds only built-in types
        return value
    except ValueError:
        return _with_each_dumped(value)


def _with_each_dumped(value: Any) -> Any:
    """Returns the very same value if there is none in it."""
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
    """Those of a dataclass, a struct or an attrs class, and none for anything else."""
    kind = type(value)
    if hasattr(kind, "__dataclass_fields__"):
        return [field.name for field in dataclasses.fields(value)]
    return getattr(kind, "__struct_fields__", None) or [
        field.name for field in getattr(kind, "__attrs_attrs__", ())
    ]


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
    else:
        for name in _field_names(value):
            complete_dataclasses(getattr(value, name, None))
    return value

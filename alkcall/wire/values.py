"""What can cross the wire: JSON's data, plus bytes.

A value is *packed* once, where it is produced, and stays packed through queues and forwarders
until somebody reads it. Packing is also a snapshot, so a handler may reuse what it yielded.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import msgspec
from msgspec import Raw

from alkcall.wire.limits import MAX_NESTING


class Binary:
    """Plain data that holds bytes somewhere, and so travels as CBOR where it can."""

    __slots__ = ("plain", "size")

    def __init__(self, plain: Any, size: int) -> None:
        self.plain = plain
        self.size = size

    def __len__(self) -> int:
        return self.size


Packed: TypeAlias = Raw | Binary


class NotData(ValueError):
    """A value has no form on the wire, or a packed one has none in Python."""


def _array_as_list(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars, tensors, array.array
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} cannot be sent")


_to_json = msgspec.json.Encoder(enc_hook=_array_as_list).encode
_to_msgpack = msgspec.msgpack.Encoder().encode
from_json = msgspec.json.Decoder().decode
_BYTES = (bytes, bytearray, memoryview)


def pack(value: Any) -> Packed:
    """Raises `NotData` for what would not arrive as it was sent, such as NaN."""
    kind = type(value)
    if kind is Raw or kind is Binary:
        return value  # type: ignore[no-any-return]
    if kind is bytes:
        return Binary(value, len(value))
    # msgspec writes bytes as base64 and NaN as null without a word, and looking for them in
    # Python costs several times the encoding. MessagePack marks both (0xC4 to 0xC6; 0xCB and a
    # full exponent), so a value whose MessagePack form lacks those bytes holds neither.
    try:
        probe = _to_msgpack(value)
        if not (0xC4 in probe or 0xC5 in probe or 0xC6 in probe) and not (
            0xCB in probe
            and (0x7F in probe or 0xFF in probe)
            and (b"\xcb\x7f" in probe or b"\xcb\xff" in probe)
        ):
            return Raw(_to_json(value))
    except (TypeError, ValueError, OverflowError, RecursionError):
        pass  # The thorough way handles it, or names the fault.
    return _pack_thoroughly(value)


def _pack_thoroughly(value: Any) -> Packed:
    try:
        builtins = msgspec.to_builtins(
            value, str_keys=True, builtin_types=_BYTES, enc_hook=_array_as_list
        )
        survey = Survey(MAX_NESTING)
        plain = survey.copy(builtins)
        return Binary(plain, _size_of(plain)) if survey.found_bytes else Raw(_to_json(plain))
    except RecursionError:
        raise NotData("the value is nested too deeply, or contains itself") from None
    except (TypeError, ValueError) as exc:
        raise NotData(str(exc)) from None


def _size_of(plain: Any) -> int:
    try:
        return len(_to_msgpack(plain))
    except OverflowError:  # An integer past 64 bits
        return len(_to_json(plain))


def unpack(value: Any) -> Any:
    """The plain data in a packed value. Anything else is returned as it is."""
    kind = type(value)
    if kind is Raw:
        try:
            return from_json(value)
        except (ValueError, RecursionError) as exc:  # 1e999 is JSON, but no float
            raise NotData(str(exc)) from None
    return value.plain if kind is Binary else value


def as_json(packed: Packed) -> Raw | bytes:
    """The JSON text of a packed value, in which bytes are base64 strings."""
    return _to_json(packed.plain) if isinstance(packed, Binary) else packed


class Survey:
    """Copies a tree of built-in types, and refuses all but plain data."""

    def __init__(self, nesting: int) -> None:
        self._nesting = nesting
        self.found_bytes = False

    def copy(self, value: Any, depth: int = 0) -> Any:
        kind = type(value)
        if kind is str or kind is int or kind is bool or value is None:
            return value
        if kind is float:
            if not math.isfinite(value):
                raise NotData(f"{value} is not a number that JSON can hold")
            return value
        if kind in _BYTES:
            self.found_bytes = True
            return bytes(value)
        if depth >= self._nesting:
            raise NotData(f"the value is nested more than {self._nesting} deep")
        if kind is list or kind is tuple:
            return [self.copy(member, depth + 1) for member in value]
        if kind is dict:
            if any(type(key) is not str for key in value):
                raise NotData("the keys of a map must be strings")
            return {key: self.copy(member, depth + 1) for key, member in value.items()}
        raise NotData(f"a value of type {kind.__name__} is not plain data")

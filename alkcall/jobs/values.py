"""Packed values in the store, and inside other values."""

from __future__ import annotations

import hashlib
from typing import Any, Final

import msgspec
from msgspec import Raw

from alkcall.wire import cbor
from alkcall.wire.limits import MAX_NESTING, Limits
from alkcall.wire.values import Binary, Packed, pack, unpack

_CBOR_LIST_OF_ONE: Final = 0x81  # No JSON text begins with this byte.
_ALREADY_CHECKED: Final = Limits(nesting=MAX_NESTING, frame_values=2**62)


def to_stored(value: Packed) -> bytes:
    """JSON text, or if the value has bytes or arrays in it, CBOR of a list that holds it."""
    return cbor.encode([value.plain]) if isinstance(value, Binary) else bytes(value)


def from_stored(data: bytes) -> Packed:
    if data[0] != _CBOR_LIST_OF_ONE:
        return Raw(data)
    return pack(cbor.decode(data, _ALREADY_CHECKED)[0])


def digest_of(operation: str, input: Packed) -> bytes:
    """The same for equal inputs, however their JSON was laid out."""
    plain = unpack(input)
    text = msgspec.json.encode([operation, {} if plain is None else plain], order="sorted")
    return hashlib.sha256(text).digest()


def with_member(members: dict[str, Any], name: str, value: Packed) -> Packed:
    """An object of these members and one more, which stays packed."""
    if isinstance(value, Binary):
        return pack(members | {name: value.plain})
    return Raw(msgspec.json.encode(members | {name: value}))

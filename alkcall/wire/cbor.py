"""CBOR, restricted to the data that JSON has, plus byte strings and typed arrays."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Final

import cbor2

from alkcall.wire.arrays import DTYPES_BY_TAG, MANY_DIMENSIONS_TAG, Array
from alkcall.wire.limits import Limits
from alkcall.wire.values import NotData, PlainCopier

_BIG_INTEGER_TAGS: Final = (2, 3)
# Python refuses to write an integer of more digits as text, so JSON could not carry it on.
_TOO_LONG: Final = 10**4300


class PastLimit(NotData):
    """A value exceeds one of the `Limits`. The argument is the name of that limit."""


class _TagDecoders(Mapping[int, Callable[..., Any]]):
    """Supplies a decoder for every tag, so that cbor2's own (regexes, cycles) never run."""

    def __getitem__(self, tag: int) -> Callable[..., Any]:
        def decode(value: Any, _immutable: bool) -> int | Array:
            if tag in DTYPES_BY_TAG and type(value) is bytes:
                return Array(DTYPES_BY_TAG[tag], value)
            if tag == MANY_DIMENSIONS_TAG:
                match value:
                    case [[*shape], Array(shape=[_]) as flat]:
                        return Array(flat.dtype, flat.data, tuple(shape))
            if tag not in _BIG_INTEGER_TAGS or type(value) is not bytes:
                raise NotData(f"tag {tag} is not plain data")
            magnitude = int.from_bytes(value) + (tag == 3)
            if magnitude >= _TOO_LONG:
                raise NotData("an integer is too long")
            return magnitude if tag == 2 else -magnitude

        return decode

    def __iter__(self) -> Iterator[int]:
        return iter(_BIG_INTEGER_TAGS)

    def __len__(self) -> int:
        return len(_BIG_INTEGER_TAGS)


_TAGS: Final = _TagDecoders()


def starts_a_map(first_byte: int) -> bool:
    return 0xA0 <= first_byte <= 0xBF


def encode(plain: Any) -> bytes:
    """Encode data that has passed a `PlainCopier`.

    Anything else may be nested deeply enough to make cbor2 overflow the C stack.
    """
    return cbor2.dumps(plain, default=_encode_array)


def _encode_array(encoder: cbor2.CBOREncoder, array: Array) -> None:
    flat = cbor2.CBORTag(array.tag, array.data)
    many = len(array.shape) > 1
    encoder.encode(cbor2.CBORTag(MANY_DIMENSIONS_TAG, [array.shape, flat]) if many else flat)


def bytes_head(size: int) -> bytes:
    """Return the CBOR head that precedes a byte string of this size."""
    if size < 256:
        return bytes([0x40 + size] if size < 24 else [0x58, size])
    return b"\x59" + size.to_bytes(2) if size < 0x10000 else b"\x5a" + size.to_bytes(4)


def decode(data: bytes, limits: Limits, copier: PlainCopier | None = None) -> Any:
    nesting = limits.nesting
    if len(data) > limits.frame_values and _more_values_than(data, limits.frame_values):
        raise PastLimit("frame_values")
    stream = io.BytesIO(data)
    try:
        value = _decoder(stream, nesting).decode()
    except cbor2.CBORError as exc:
        if "nesting depth" in str(exc):
            raise PastLimit("nesting") from None
        raise NotData(str(exc.__cause__ or exc)) from None
    if stream.tell() != len(data):
        raise NotData("bytes follow the CBOR value")
    return (copier or PlainCopier(nesting)).copy(value)


def _more_values_than(data: bytes, limit: int) -> bool:
    """Return whether `data` holds more than `limit` values, by reading only their heads.

    It runs before decoding, because one byte can be an array that costs a hundred once it is built.
    """
    position = 0
    for _ in range(limit):
        if position >= len(data):
            return False
        major, argument = divmod(data[position], 32)
        position += 1
        if 24 <= argument <= 27:
            width = 1 << (argument - 24)
            argument = int.from_bytes(data[position : position + width])
            position += width
        elif argument > 27:
            continue
        if major in (2, 3):
            position += argument
        elif major in (4, 5) and argument > limit:
            return True
    return position < len(data)


def leading_strings(head: bytes, count: int) -> list[str]:
    """Return the first keys and values of a map, while they are strings. It may be cut short."""
    strings: list[str] = []
    decoder = _decoder(io.BytesIO(head[1:]), 1)
    try:
        while len(strings) < count and isinstance(value := decoder.decode(), str):
            strings.append(value)
    except cbor2.CBORError:
        pass
    return strings


def _decoder(stream: io.BytesIO, nesting: int) -> cbor2.CBORDecoder:
    return cbor2.CBORDecoder(
        stream,
        read_size=len(stream.getvalue()) or 1,
        semantic_decoders=_TAGS,
        max_depth=nesting,
        strict_hashable_types=True,
    )

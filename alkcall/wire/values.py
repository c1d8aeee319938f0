"""What can cross the wire: JSON's data, plus bytes and arrays of numbers.

A value is *packed* once, where it is produced, and stays packed through queues and forwarders
until somebody reads it. Packing is also a snapshot, so a handler may reuse what it yielded.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, Final, TypeAlias

import msgspec
from msgspec import Raw

from alkcall.wire import foreign
from alkcall.wire.arrays import Array
from alkcall.wire.errors import INTERNAL, CallError
from alkcall.wire.limits import MAX_NESTING


class Binary:
    """Plain data that holds bytes or `Array`s somewhere, and so travels as CBOR where it can."""

    __slots__ = ("has_arrays", "has_bytes", "plain", "size")

    def __init__(
        self, plain: Any, size: int, has_bytes: bool = True, has_arrays: bool = False
    ) -> None:
        self.plain = plain
        self.size = size
        self.has_bytes = has_bytes
        self.has_arrays = has_arrays

    def __len__(self) -> int:
        return self.size


Packed: TypeAlias = Raw | Binary


class NotData(ValueError):
    """A value has no form on the wire, or a packed one has none in Python."""

    path = "$"


_to_json = msgspec.json.Encoder().encode
_to_msgpack = msgspec.msgpack.Encoder().encode
_from_msgpack = msgspec.msgpack.Decoder().decode
from_json = msgspec.json.Decoder().decode
_SMALL: Final = 512
_BYTES = (bytes, bytearray, memoryview)
_PLAIN: Final = frozenset({dict, list, str, int, float, bool, tuple, type(None)})


def pack(value: Any) -> Packed:
    """Encode a value for the wire. Raises `NotData` if it would arrive changed, as NaN would."""
    kind = type(value)
    if kind not in _PLAIN:
        if kind is Raw or kind is Binary:
            return value  # type: ignore[no-any-return]
        if kind is bytes:
            return Binary(value, len(value))
    # msgspec writes bytes as base64 and NaN as null without a word, and looking for them in
    # Python costs several times the encoding. MessagePack marks both (0xC4 to 0xC6; 0xCB and a
    # full exponent), so a value whose MessagePack form lacks those bytes holds neither.
    given = value
    try:
        if "pydantic.dataclasses" in sys.modules:
            kind = type(value := foreign.without_pydantic_dataclasses(value))
        if kind not in _PLAIN and hasattr(kind, "__dataclass_fields__"):
            foreign.complete_dataclasses(value)
        probe = _to_msgpack(value)
        if not (0xC4 in probe or 0xC5 in probe or 0xC6 in probe) and not (
            0xCB in probe
            and (0x7F in probe or 0xFF in probe)
            and (b"\xcb\x7f" in probe or b"\xcb\xff" in probe)
        ):
            return Raw(_to_json(value))
        # Those bytes are also in some floats and letters. Then both forms read back the same.
        if len(probe) <= _SMALL and _from_msgpack(probe) == from_json(text := _to_json(value)):
            return Raw(text)
    except (TypeError, ValueError, OverflowError, RecursionError):
        pass  # The thorough way handles it, or names the fault.
    try:
        return _pack_thoroughly(value)
    except RecursionError:
        raise NotData("the value is nested too deeply, or contains itself") from None
    except (TypeError, ValueError) as exc:
        path = _path_of_fault(given)
        error = NotData(str(exc) if path == "$" else f"{exc}, at {path}")
        error.path = path
        raise error from None


def _simpler(value: Any) -> Any:
    return (foreign.is_ndarray(value) and Array.of(value)) or foreign.simpler(value)


def _pack_thoroughly(value: Any) -> Packed:
    builtins = msgspec.to_builtins(
        value, str_keys=True, builtin_types=(*_BYTES, Array), enc_hook=_simpler
    )
    copier = PlainCopier(MAX_NESTING)
    plain = copier.copy(builtins)
    if not (copier.found_bytes or copier.found_arrays):
        return Raw(_to_json(plain))
    return Binary(plain, _size_of(plain), copier.found_bytes, copier.found_arrays)


def _size_of(plain: Any) -> int:
    sizes: list[int] = []

    def count(array: Array) -> None:
        sizes.append(len(array.data))

    try:
        return len(msgspec.msgpack.encode(plain, enc_hook=count)) + sum(sizes)
    except OverflowError:  # An integer past 64 bits
        sizes.clear()
        return len(msgspec.json.encode(plain, enc_hook=count)) + sum(sizes)


def _path_of_fault(value: Any) -> str:
    """Return the path, such as `$.a[0]`, of the member that keeps a value from being packed."""
    path = "$"
    for _ in range(32):
        for step, member in _members(value):
            try:
                _pack_thoroughly(member)
            except (TypeError, ValueError, RecursionError):
                path, value = path + step, member
                break
        else:
            break
    return path


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    kind = type(value)
    if isinstance(value, dict):
        yield from ((f".{key}"[:100], member) for key, member in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"[{n}]", member) for n, member in enumerate(value))
    elif not isinstance(value, type):
        names = [field.name for field in getattr(kind, "__attrs_attrs__", ())]
        for table in ("__dataclass_fields__", "__struct_fields__", "__pydantic_fields__"):
            names += getattr(kind, table, ())
        yield from ((f".{name}", getattr(value, name, None)) for name in names)


def unpack(value: Any, arrays: bool = False) -> Any:
    """Return the plain data in a packed value, and anything else as it is.

    Arrays become lists, or numpy arrays if `arrays` is set.
    """
    kind = type(value)
    try:
        if kind is Raw:
            return from_json(value)
        if kind is not Binary:
            return value
        if not value.has_arrays:
            return value.plain
        return with_arrays_as(Array.to_numpy if arrays else Array.to_list, value.plain)
    except (ValueError, RecursionError) as exc:  # 1e999 is JSON, but no float
        raise NotData(str(exc)) from None


def with_arrays_as(convert: Callable[[Array], Any], plain: Any) -> Any:
    kind = type(plain)
    if kind is list:
        return [with_arrays_as(convert, member) for member in plain]
    if kind is dict:
        return {key: with_arrays_as(convert, member) for key, member in plain.items()}
    return convert(plain) if kind is Array else plain


def without_arrays(packed: Binary) -> Any:
    """Return the plain data with its arrays as lists. Raises `CallError` if one cannot be."""
    if not packed.has_arrays:
        return packed.plain
    try:
        return with_arrays_as(lambda array: array.to_list(finite=True), packed.plain)
    except ValueError as exc:
        raise CallError(INTERNAL, f"the value cannot be sent to this reader: {exc}") from None


def as_lists(packed: Packed) -> Packed:
    """Return a packed value in which any arrays have become lists."""
    has_arrays = isinstance(packed, Binary) and packed.has_arrays
    return pack(without_arrays(packed)) if has_arrays else packed  # type: ignore[arg-type]


def plain_copy(value: Any) -> Any:
    """Copy a value as it would arrive in an error's details or a notice, which hold no arrays."""
    packed = pack(value)
    if isinstance(packed, Binary) and packed.has_arrays:
        packed = pack(unpack(packed))
    return unpack(packed)


def as_json(packed: Packed) -> Raw | bytes:
    """The JSON text of a packed value, in which bytes are base64 strings. Raises `CallError`."""
    return _to_json(without_arrays(packed)) if isinstance(packed, Binary) else packed


class PlainCopier:
    """Copies a tree of built-in types, and refuses all but plain data."""

    def __init__(self, nesting: int) -> None:
        self._nesting = nesting
        self.found_bytes = self.found_arrays = False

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
        if kind is Array:
            self.found_arrays = True
            return value
        if depth >= self._nesting:
            raise NotData(f"the value is nested more than {self._nesting} deep")
        if kind is list or kind is tuple:
            return [self.copy(member, depth + 1) for member in value]
        if kind is dict:
            if any(type(key) is not str for key in value):
                raise NotData("the keys of a map must be strings")
            return {key: self.copy(member, depth + 1) for key, member in value.items()}
        raise NotData(f"a value of type {kind.__name__} is not plain data")

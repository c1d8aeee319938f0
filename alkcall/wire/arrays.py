"""Arrays of numbers as their raw bytes, with no need of numpy. CBOR has them in RFC 8746."""

from __future__ import annotations

import math
import struct
from typing import Any, Final

MANY_DIMENSIONS_TAG: Final = 40
_MOST_DIMENSIONS: Final = 32
# Each row becomes a list, and an empty array can claim any number of rows at no cost in bytes.
_MOST_ROWS: Final = 2**22

# The CBOR tag and the `struct` letter of each numpy dtype. CBOR has no typed array of booleans and
# numpy has no clamped bytes, so booleans take the tag of clamped bytes.
_TYPES: Final = {"|u1": (64, "B"), "|b1": (68, "?"), "|i1": (72, "b")} | {
    order + kind: (tag + 4 * (order == "<"), letter)
    for order in "<>"
    for kind, tag, letter in [
        ("u2", 65, "H"), ("u4", 66, "I"), ("u8", 67, "Q"),
        ("i2", 73, "h"), ("i4", 74, "i"), ("i8", 75, "q"),
        ("f2", 80, "e"), ("f4", 81, "f"), ("f8", 82, "d"),
    ]
}  # fmt: skip
DTYPES_BY_TAG: Final = {tag: dtype for dtype, (tag, _) in _TYPES.items()}


class Array:
    """An array of numbers, held as raw bytes in row order.

    Raises `ValueError` if the bytes do not fit the shape.
    """

    __slots__ = ("data", "dtype", "shape")

    def __init__(self, dtype: str, data: bytes, shape: tuple[int, ...] | None = None) -> None:
        count, rest = divmod(len(data), int(dtype[2]))
        shape = (count,) if shape is None else shape
        if (
            rest
            or not 0 < len(shape) <= _MOST_DIMENSIONS
            or not all(type(size) is int and 0 <= size < 2**40 for size in shape)
            or math.prod(shape) != count
            or math.prod(filter(None, shape)) >= 2**56
        ):
            raise ValueError("an array's bytes do not fit its type and shape")
        self.dtype, self.data, self.shape = dtype, data, shape

    @classmethod
    def of(cls, array: Any) -> Array | None:
        """Copy a numpy array, or return None if it does not hold plain numbers."""
        if array.dtype.str not in _TYPES or not 0 < array.ndim <= _MOST_DIMENSIONS:
            return None
        return cls(array.dtype.str, array.tobytes(), array.shape)

    @property
    def tag(self) -> int:
        return _TYPES[self.dtype][0]

    def to_numpy(self) -> Any:
        """Return a writable numpy array, as one that was made in this process would be."""
        import numpy

        if self.dtype == "|b1":  # Any byte but 0 and 1 would be a boolean that misbehaves.
            return numpy.frombuffer(self.data, "u1").reshape(self.shape) != 0
        return numpy.frombuffer(self.data, self.dtype).reshape(self.shape).copy()

    def to_list(self, *, finite: bool = False) -> list[Any]:
        """Return the array as nested lists.

        Raises `ValueError` for too many rows, and with `finite` also for NaN and infinity.
        """
        shape = self.shape
        if sum(math.prod(shape[:depth]) for depth in range(len(shape))) > _MOST_ROWS:
            raise ValueError(f"an array of shape {shape} has too many rows to become lists")
        order, letter = self.dtype[0].replace("|", "<"), _TYPES[self.dtype][1]
        rows: Any = list(struct.unpack(f"{order}{math.prod(shape)}{letter}", self.data))
        if finite and self.dtype[1] == "f" and not all(map(math.isfinite, rows)):
            raise ValueError("an array holds NaN or infinity, which JSON cannot")
        for depth in range(len(shape) - 1, 0, -1):
            size = shape[depth]
            rows = [rows[n * size : (n + 1) * size] for n in range(math.prod(shape[:depth]))]
        return rows  # type: ignore[no-any-return]

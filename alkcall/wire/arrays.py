"""Arrays of numbers as their raw bytes, with no need of numpy. CBOR has them in RFC 8746."""

from __future__ import annotations

import math
import struct
from typing import Any, Final

MANY_DIMENSIONS_TAG: Final = 40
_MOST_DIMENSIONS: Final = 32
# A list for each row is what costs memory, and an empty array's bytes put no bound on its rows.
_MOST_ROWS: Final = 2**22

# By numpy's name for each: the tag, and struct's letter. CBOR has no typed array of booleans, and
# numpy no clamped bytes, so the one takes the other's tag.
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
    """Its elements are in `data`, row by row. Raises `ValueError` if they do not fit the shape."""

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
        """A snapshot of a numpy array, or None if it is not of plain numbers."""
        if array.dtype.str not in _TYPES or not 0 < array.ndim <= _MOST_DIMENSIONS:
            return None
        return cls(array.dtype.str, array.tobytes(), array.shape)

    @property
    def tag(self) -> int:
        return _TYPES[self.dtype][0]

    def to_numpy(self) -> Any:
        """Writable, as one that was made here would be."""
        import numpy

        if self.dtype == "|b1":  # Any byte but 0 and 1 would be a boolean that misbehaves.
            return numpy.frombuffer(self.data, "u1").reshape(self.shape) != 0
        return numpy.frombuffer(self.data, self.dtype).reshape(self.shape).copy()

    def to_list(self, *, finite: bool = False) -> list[Any]:
        """Raises `ValueError` for too many rows, or with `finite` for NaN and infinity."""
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

"""How deep and how many-parted a JSON text is, found without decoding it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from typing import Final

from alkcall.wire.limits import KIB, Limits

_ONE_BRACKET: Final = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE: Final = bytes(set(range(256)) - set(b'[]{}"'))
_STEPS: Final = bytes.maketrans(b"[]", b"\x01\xff")  # 1 and -1, as signed bytes
_BLOCK: Final = 64 * KIB


def limit_passed(text: bytes, limits: Limits) -> str | None:
    """The name of the limit that a text is past, if any.

    Exact for valid JSON. Each step runs in C, so a large text does not hold up the loop.
    """
    if len(text) <= 2 * limits.nesting:
        return None
    # `replace` counts with memchr, which is ten times as fast as `count` on ordinary text.
    most = limits.nesting + 1
    if (
        2 * len(text) - len(text.replace(b"[", b"", most)) - len(text.replace(b"{", b"", most))
        < most
    ):
        return None
    depth = count = 0
    for brackets in _brackets_outside_strings(text):
        opened = brackets.count(b"[")
        if (count := count + opened) > limits.frame_values:
            return "frame_values"
        if depth + opened > limits.nesting and depth + _highest(brackets) > limits.nesting:
            return "nesting"
        depth += 2 * opened - len(brackets)
    return None


def _brackets_outside_strings(text: bytes) -> Iterator[bytes]:
    """A block at a time, because splitting at quotes costs many times the size of the text."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    in_string = 0
    for start in range(0, len(text), _BLOCK):
        marks = text[start : start + _BLOCK].translate(_ONE_BRACKET, _NOT_STRUCTURE)
        parts = marks.replace(b'""', b"").split(b'"')
        yield b"".join(parts[in_string::2])
        in_string = (in_string + len(parts) - 1) % 2


def _highest(brackets: bytes) -> int:
    # Taking out a valley, "][", leaves the highest point where it was, and most texts are flat.
    for _ in range(3):
        brackets = brackets.replace(b"][", b"")
    return max(accumulate(memoryview(brackets.translate(_STEPS)).cast("b"), initial=0))

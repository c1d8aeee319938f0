"""Checks the depth of a JSON text, and its number of containers, without decoding it."""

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
    """Return the name of the limit that a JSON text exceeds, if any.

    Exact for valid JSON. Each step runs in C, so a large text does not hold up the loop.
    """
    if len(text) <= 2 * limits.nesting:
        return None
    # `replace` counts with memchr, which is ten times as fast as `count` on ordinary text.
    most = limits.nesting + 1
    without_openers = len(text.replace(b"[", b"", most)) + len(text.replace(b"{", b"", most))
    if 2 * len(text) - without_openers < most:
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
    """Yield the brackets that are not inside strings, with braces turned into square ones.

    It works a block at a time, because splitting at quotes costs many times the size of the text.
    """
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    in_string = 0
    for start in range(0, len(text), _BLOCK):
        marks = text[start : start + _BLOCK].translate(_ONE_BRACKET, _NOT_STRUCTURE)
        parts = marks.replace(b'""', b"").split(b'"')
        yield b"".join(parts[in_string::2])
        in_string = (in_string + len(parts) - 1) % 2


def _highest(brackets: bytes) -> int:
    """Return the greatest depth that a sequence of brackets reaches."""
    # Taking out a valley, "][", leaves the highest point where it was, and most texts are flat.
    for _ in range(3):
        brackets = brackets.replace(b"][", b"")
    return max(accumulate(memoryview(brackets.translate(_STEPS)).cast("b"), initial=0))

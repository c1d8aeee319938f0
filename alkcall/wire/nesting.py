"""How deep and how many-parted a JSON text is, found without decoding it."""

from __future__ import annotations

from typing import Final

from alkcall.wire.limits import Limits

_ONE_BRACKET: Final = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE: Final = bytes(set(range(256)) - set(b'[]{}"'))
_BLOCK: Final = 4096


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
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = text.translate(_ONE_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    if brackets.count(b"[") > limits.frame_values:
        return "frame_values"
    depth = 0
    for start in range(0, len(brackets), _BLOCK):
        block = brackets[start : start + _BLOCK]
        if _climbs_past(block, limits.nesting - depth):
            return "nesting"
        depth += 2 * block.count(b"[") - len(block)
    return None


def _climbs_past(brackets: bytes, room: int) -> bool:
    # Taking out a valley, "][", leaves the highest point where it was.
    while b"][" in brackets and brackets.count(b"[") > room:
        brackets = brackets.replace(b"][", b"")
    return brackets.count(b"[") > room

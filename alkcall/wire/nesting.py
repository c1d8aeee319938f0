"""How deep a JSON text goes, found without decoding it."""

from __future__ import annotations

from typing import Final

_ONE_BRACKET: Final = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE: Final = bytes(set(range(256)) - set(b'[]{}"'))
_BLOCK: Final = 4096


def json_deeper_than(text: bytes, limit: int) -> bool:
    """Exact for valid JSON. Each step runs in C, so a large text does not hold up the loop."""
    if len(text) <= 2 * limit or text.count(b"[") + text.count(b"{") <= limit:
        return False
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = text.translate(_ONE_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(marks.split(b'"')[::2])
    depth = 0
    for start in range(0, len(brackets), _BLOCK):
        block = brackets[start : start + _BLOCK]
        if _climbs_past(block, limit - depth):
            return True
        depth += 2 * block.count(b"[") - len(block)
    return False


def _climbs_past(brackets: bytes, room: int) -> bool:
    # Taking out a valley, "][", leaves the highest point where it was.
    while b"][" in brackets and brackets.count(b"[") > room:
        brackets = brackets.replace(b"][", b"")
    return brackets.count(b"[") > room

"""Runs: a stream's small items, queued one after another, as one `call.items` frame.

No item waits for a run. An item in one is too short to be nested past its reader's limit, so a run
never fails for one item's sake.
"""

from __future__ import annotations

from typing import Any, Final

from msgspec import Raw

from alkcall.wire.limits import KIB

LARGEST_RUN: Final = 32 * KIB
MOST_ITEMS: Final = 128
# The credit that an item takes beside its bytes. Its reader holds about that much more for it.
ITEM_CHARGE: Final = 64
_LARGEST_ITEM: Final = 250
_ENVELOPE_DEPTH: Final = 3
_TAIL: Final = b"]}}"


def largest_item(nesting: Any) -> int:
    """For a reader with this limit on nesting, if it has given one."""
    return min(_LARGEST_ITEM, 2 * (nesting - _ENVELOPE_DEPTH)) if isinstance(nesting, int) else 0


class ItemBatch(list[Raw]):
    """The items so far of a frame whose place in an outbox is kept."""

    __slots__ = ("_head", "_place")

    def begin(self, parts: list[Any], head: bytes) -> int:
        """Returns the size of its body, to which each item adds its own and a comma."""
        self._head, self._place = head, len(parts)
        parts += (b"", b"", b"")
        return len(head) + len(_TAIL) - 1

    def end(self, parts: list[Any]) -> None:
        items = b",".join(self)
        size = len(self._head) + len(items) + len(_TAIL)
        parts[self._place : self._place + 3] = size.to_bytes(4) + self._head, items, _TAIL
        self.clear()

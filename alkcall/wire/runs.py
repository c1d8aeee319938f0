"""Packs a stream's consecutive small items into one `call.items` frame, called a *run*.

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
    """Return the size of the largest item that may join a run, given the reader's nesting limit.

    It is 0 if the reader has stated no limit.
    """
    return min(_LARGEST_ITEM, 2 * (nesting - _ENVELOPE_DEPTH)) if isinstance(nesting, int) else 0


class ItemBatch(list[Raw]):
    """The items of the run that is being built. Its position in the outbox is reserved."""

    __slots__ = ("_head", "_index")

    def begin(self, parts: list[Any], head: bytes) -> int:
        """Reserve the frame's position in `parts`, and return the size of its body so far.

        Each item will add its own size and a comma.
        """
        self._head, self._index = head, len(parts)
        parts += (b"", b"", b"")
        return len(head) + len(_TAIL) - 1

    def end(self, parts: list[Any]) -> None:
        """Write the finished frame into its reserved position."""
        items = b",".join(self)
        size = len(self._head) + len(items) + len(_TAIL)
        parts[self._index : self._index + 3] = size.to_bytes(4) + self._head, items, _TAIL
        self.clear()

"""The constants of a job's attempt, on which a hub and a worker must agree."""

from __future__ import annotations

from typing import Final

import msgspec

from alkcall.wire.errors import CallError, never_started, turned_away
from alkcall.wire.events import Failure, Notice
from alkcall.wire.limits import KIB

FEATURE: Final = "jobs"
HOLD_TIME: Final = 600.0  # For which a worker keeps an attempt whose hub is away

# A hub confirms items at least once for this many bytes, counting `ITEM_CHARGE` more for each.
CONFIRMATION_SIZE: Final = 128 * KIB
ITEM_CHARGE: Final = 64

# The first event of every stream of an attempt
ATTACHED: Final = Notice("log", "debug", "attached", {"attempt": "attached"})

_FAILED: Final = "ATTEMPT_FAILED"
_NOT_HELD: Final = "not_held"


def as_verdict(error: CallError) -> CallError:
    """Wrap the error that ended an attempt, so that it is not taken for one of the path's."""
    return CallError(_FAILED, error.message, details=error.to_payload())


def verdict_in(error: object) -> CallError | None:
    if not isinstance(error, CallError) or error.code != _FAILED:
        return None
    try:
        return msgspec.convert(error.details, Failure).to_error()
    except msgspec.ValidationError:
        return None


def not_held(node: str) -> CallError:
    """The refusal of an attempt that would have to pass a node which knows no jobs."""
    return turned_away(_NOT_HELD, "a node on the way knows no jobs", node=node)


def unable_to_hold(error: CallError) -> str | None:
    """The node that a `not_held` was bound for, or None for any other error."""
    node = error.reason == _NOT_HELD and never_started(error) and error.details.get("node")
    return node if isinstance(node, str) else None

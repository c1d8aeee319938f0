"""Admission of the calls that come from outside a node, whichever way they come."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Final, Protocol, TypeAlias

import trio

from alkcall.dispatch.context import OperationContext
from alkcall.operation.access import Identity
from alkcall.wire.errors import FORBIDDEN, SHUTTING_DOWN, CallError, overloaded, turned_away
from alkcall.wire.limits import Limits

_MOST_EXEMPT: Final = 65_536

# From a request's token, if it has one, to the caller; None is anonymous. Raises `FORBIDDEN`.
Identify: TypeAlias = Callable[[str | None], Identity | None]


def identify_nobody(token: str | None) -> Identity | None:
    """For an end that knows no tokens."""
    if token is not None:
        raise CallError(FORBIDDEN, "unknown or expired token")
    return None


class RootCall(Protocol):
    ctx: OperationContext

    @property
    def operation(self) -> str: ...

    def identify_again(self) -> Identity | None: ...

    def end(self, error: CallError) -> None:
        """Stop the handler, and give the caller this error."""


class Gate:
    """Counts running calls, limits them, and can end them: on revocation, or at shutdown."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.draining = False
        self._calls: dict[RootCall, float] = {}  # With when each began
        self._exempt: set[RootCall] = set()
        self._paid_until: dict[str | None, float] = {}  # By identity; as many as are configured
        self._idle = trio.lowlevel.ParkingLot()

    def __len__(self) -> int:
        return len(self._calls)

    def running(self) -> Iterable[tuple[RootCall, float]]:
        return self._calls.items()

    def enter(self, call: RootCall, now: float, *, exempt: bool = False) -> None:
        limits = self.limits
        if self.draining:
            raise turned_away(SHUTTING_DOWN, "the node is shutting down")
        if exempt and len(self._exempt) < _MOST_EXEMPT:
            self._exempt.add(call)
            self._calls[call] = now
            return
        if len(self._calls) - len(self._exempt) >= limits.total_calls:
            raise overloaded("total_calls", limits.total_calls)
        # Each call costs its share of a second, and a caller may be one second in debt.
        caller = None if call.ctx.identity is None else call.ctx.identity.id
        cost = 1 / limits.call_rate
        paid_until = self._paid_until.get(caller, now)
        debt = paid_until - now if paid_until > now else 0.0
        if debt and debt + cost > 1.000001:
            raise overloaded("call_rate", limits.call_rate)
        self._paid_until[caller] = now + debt + cost
        self._calls[call] = now

    def leave(self, call: RootCall) -> None:
        self._calls.pop(call, None)
        self._exempt.discard(call)
        if self.draining and not self._calls:
            self._idle.unpark_all()

    def revalidate(self) -> None:
        """End the calls whose caller is no longer known, or has lost any of its rights."""
        for call in list(self._calls):
            try:
                before, current = call.ctx.identity, call.identify_again()
                # A watch shows at each moment what its caller may see, so it need not end.
                adapts = call.operation.removeprefix("/") == "services/watch"
                if before is None or adapts or (current and current.covers(before)):
                    call.ctx.identity = current
                    continue
            except CallError:
                pass
            call.end(CallError(FORBIDDEN, "the caller's access was revoked, or has expired"))

    def end_all(self, error: CallError) -> None:
        for call in list(self._calls):
            call.end(error)

    async def wait_until_drained(self) -> None:
        while self._calls:
            await self._idle.park()

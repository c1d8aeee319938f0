"""Admits the calls that come from outside a node, over links and over HTTP alike."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from typing import Final, Protocol, TypeAlias

import trio

from alkcall.dispatch.context import OperationContext
from alkcall.operation.access import Identity
from alkcall.wire.errors import (
    FORBIDDEN,
    SHUTTING_DOWN,
    CallError,
    access_revoked,
    only_reads_a_job,
    overloaded,
    turned_away,
)
from alkcall.wire.limits import Limits

_MOST_EXEMPT: Final = 65_536
_ACCOUNTS_KEPT: Final = 1024

# Finds the caller from a request's token, if any. None is anonymous. Raises `FORBIDDEN`.
Identify: TypeAlias = Callable[[str | None], Identity | None]


class KeysAwaited(CallError):
    """A token cannot be checked yet, because its issuer's keys are being fetched.

    Code that is able to wait awaits `wait()`, and then checks the token again.
    """

    def __init__(self, wait: Callable[[], Awaitable[object]]) -> None:
        super().__init__(FORBIDDEN, "the token's key is not known", retryable=True)
        self.wait = wait


def identify_nobody(token: str | None) -> Identity | None:
    """The `Identify` of an end that knows no tokens, where every caller is anonymous."""
    if token is not None:
        raise CallError(FORBIDDEN, "unknown or expired token")
    return None


class RootCall(Protocol):
    """A call from outside the node, as the gate sees it."""

    ctx: OperationContext

    @property
    def operation(self) -> str: ...

    def identify_again(self) -> Identity | None: ...

    def end(self, error: CallError) -> None:
        """Stop the handler, and give the caller this error."""


class _Account:
    """One identity's running calls, and how much of its call rate it has used."""

    __slots__ = ("calls", "paid_until")

    def __init__(self, now: float) -> None:
        self.calls = 0
        self.paid_until = now


class Gate:
    """Counts running calls, limits them, and can end them: on revocation, or at shutdown."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.draining = False
        self._calls: dict[RootCall, tuple[float, _Account]] = {}  # With each one's start time
        self._exempt = _Account(0)
        self._accounts: dict[str | None, _Account] = {}  # By identity
        self._next_closing = _ACCOUNTS_KEPT
        self._idle = trio.lowlevel.ParkingLot()

    def __len__(self) -> int:
        return len(self._calls)

    def running(self) -> Iterable[tuple[RootCall, float]]:
        return ((call, began) for call, (began, _) in self._calls.items())

    def enter(self, call: RootCall, now: float, *, exempt: bool = False) -> None:
        """Admit a call, or raise if the node is draining or a limit is reached.

        Up to `_MOST_EXEMPT` calls that are `exempt` count against no limit.
        """
        limits = self.limits
        if self.draining:
            raise turned_away(SHUTTING_DOWN, "the node is shutting down")
        if call.ctx.identity is not None and call.ctx.identity.is_confined_from(call.operation):
            raise only_reads_a_job()
        if exempt and self._exempt.calls < _MOST_EXEMPT:
            self._exempt.calls += 1
            self._calls[call] = now, self._exempt
            return
        if len(self._calls) - self._exempt.calls >= limits.total_calls:
            raise overloaded("total_calls", limits.total_calls)
        identity, rate, most = call.ctx.identity, limits.call_rate, limits.identity_calls
        caller = None if identity is None else identity.id
        if identity is not None and (own := identity.allowance) is not None:
            rate, most = own.call_rate or rate, own.calls_in_flight or most
        if (account := self._accounts.get(caller)) is None:
            account = self._open_account(caller, now)
        if account.calls >= most:
            raise overloaded("identity_calls", most)
        # Each call costs its share of a second, and a caller may be one second in debt.
        debt = account.paid_until - now if account.paid_until > now else 0.0
        if debt and debt + 1 / rate > 1.000001:
            raise overloaded("call_rate", rate)
        account.paid_until = now + debt + 1 / rate
        account.calls += 1
        self._calls[call] = now, account

    def _open_account(self, caller: str | None, now: float) -> _Account:
        """Open an account. Idle ones are dropped, as a token issuer can name countless callers."""
        if len(self._accounts) >= self._next_closing:
            accounts = self._accounts.items()
            self._accounts = {k: a for k, a in accounts if a.calls or a.paid_until > now}
            self._next_closing = max(_ACCOUNTS_KEPT, 2 * len(self._accounts))
        return self._accounts.setdefault(caller, _Account(now))

    def leave(self, call: RootCall) -> None:
        if (entry := self._calls.pop(call, None)) is not None:
            entry[1].calls -= 1
        if self.draining and not self._calls:
            self._idle.unpark_all()

    def end_expired(self, wall_time: float) -> None:
        for call in list(self._calls):
            own = call.ctx.identity and call.ctx.identity.allowance
            if own and own.expires is not None and own.expires <= wall_time:
                call.end(access_revoked())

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
            call.end(access_revoked())

    def end_all(self, error: CallError) -> None:
        for call in list(self._calls):
            call.end(error)

    async def wait_until_drained(self) -> None:
        while self._calls:
            await self._idle.park()

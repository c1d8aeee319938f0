"""Chooses which of a client's addresses to use."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import Final, TypeAlias

from alkcall.calling.link import CallingLink
from alkcall.loops.runtime import Runtime, wait_until
from alkcall.transport.address import Address
from alkcall.transport.errors import ConnectError, cannot_connect, no_answer
from alkcall.wire.end import CLOSED_HERE
from alkcall.wire.limits import Limits
from alkcall.wire.waiters import Waiters

Dial: TypeAlias = Callable[[Address], Awaitable[CallingLink]]

# A peer that is silent this long may speak only the base protocol, and be waiting for a request.
_HELLO_TIME: Final = 0.2
_HEAD_START: Final = 1.0


class _Candidates:
    """The links that have connected so far.

    None is chosen until it has been heard from, since a frozen or loading node's port accepts too.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.links: dict[CallingLink, Address] = {}
        self._runtime = runtime
        self._changed = Waiters()

    def add(self, link: CallingLink, address: Address) -> None:
        self.links[link] = address
        link.end.changed[self._changed.wake] = None

    def chosen(self) -> CallingLink | None:
        return next((link for link in self.links if link.end.heard and not link.end.ending), None)

    def silent(self) -> list[CallingLink]:
        return [link for link in self.links if not (link.end.heard or link.end.ending)]

    async def wait(self, deadline: float) -> None:
        await wait_until(
            self._runtime, lambda: self.chosen() or not self.silent(), self._changed, deadline
        )


async def first_to_answer(
    runtime: Runtime, addresses: Sequence[Address], dial: Dial, limits: Limits
) -> tuple[CallingLink, Address]:
    """Dial the addresses in order, and return the first link whose node answers.

    Each address has a head start on the next. Raises a `ConnectError` that gives every cause.
    """
    if len(addresses) == 1:
        return await dial(addresses[0]), addresses[0]
    candidates, failures, give_up = _Candidates(runtime), [], 0.0
    chosen = None
    try:
        for address in addresses:
            try:
                candidates.add(link := await dial(address), address)
            except ConnectError as exc:
                failures.append(exc)
                continue
            began = runtime.now()
            give_up, turn = began + limits.handshake_time, min(_HEAD_START, limits.handshake_time)
            await candidates.wait(began + min(_HELLO_TIME, turn / 2))
            if link in candidates.silent():
                link.provoke(give_up)
            await candidates.wait(began + turn)
            if candidates.chosen():
                break
        await candidates.wait(give_up)
        # A node that is draining is still better than none: it tells each call why.
        heard = (link for link in candidates.links if link.end.heard and not link.end.closed)
        if chosen := candidates.chosen() or next(heard, None):
            return chosen, candidates.links[chosen]
        for link, address in candidates.links.items():
            if link.end.closed:
                failures.append(cannot_connect(address, link.end.close_reason))
            else:
                failures.append(no_answer(address, limits.handshake_time))
        raise ConnectError("; ".join(map(str, failures)))
    finally:
        for link in candidates.links.keys() - {chosen}:
            link.end.close(CLOSED_HERE)

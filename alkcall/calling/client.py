"""Makes a client's calls over whichever of its addresses is up."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from functools import partial
from typing import Any, Final, TypeAlias

import attrs

from alkcall.calling import failover
from alkcall.calling.choice import Dial, first_to_answer
from alkcall.calling.failover import Hop, ResumingFeed
from alkcall.calling.link import CallingLink, ConnectionStatistics, OpenFeed, Subscribing
from alkcall.calling.options import ConnectSettings
from alkcall.flow.subscription import OnNotice
from alkcall.loops.backoff import Backoff
from alkcall.loops.runtime import Runtime, wait_until
from alkcall.transport.errors import ConnectError
from alkcall.wire import errors
from alkcall.wire.end import CLOSED_HERE
from alkcall.wire.errors import CallError
from alkcall.wire.events import Payload
from alkcall.wire.values import Packed, pack, unpack
from alkcall.wire.waiters import Waiters

# Runs a coroutine apart from any call, until it returns or the client's owner cancels it.
Spawn: TypeAlias = Callable[[Callable[[], Coroutine[Any, Any, None]]], object]

_ASK_AGAIN: Final = 0.2


class Client:
    """A `Caller` that stays with one address until its link ends, and then takes the next.

    Without `reconnect` a call is never repeated, and a lost link stays lost, unless this program
    itself lost it.
    """

    def __init__(
        self, settings: ConnectSettings, runtime: Runtime, dial: Dial, spawn: Spawn
    ) -> None:
        self.limits = settings.limits
        self.runtime = runtime
        self.link: CallingLink | None = None
        self.changed = Waiters()
        self.closed = False
        self._settings = settings
        self._dial = dial
        self._spawn = spawn
        self._addresses = list(settings.addresses)  # The next to try comes first.
        # A draining node's link stays open beside the new one, for the calls still on it.
        # Each maps to what is known of which operations may be repeated over it.
        self._links: dict[CallingLink, dict[Any, bool]] = {}
        self._backoff = Backoff()
        self._dialling = False
        self._cause = ""  # Why the last dialling failed

    async def start(self) -> None:
        """Connect, or raise `ConnectError`.

        A lazy client only starts dialling in the background.
        """
        if self._settings.lazy:
            self._dial_again(0)
        else:
            await self._connect()

    async def close(self) -> None:
        self.closed = True
        try:
            for link in list(self._links):
                await link.finish()
        finally:
            self.close_at_once()

    def close_at_once(self) -> None:
        self.closed = True
        for link in list(self._links):
            link.end.close(CLOSED_HERE)
        self.changed.wake()

    async def _connect(self) -> None:
        addresses = self._addresses
        link, address = await first_to_answer(self.runtime, addresses, self._dial, self.limits)
        if self.closed:
            return link.end.close(CLOSED_HERE)
        turn = addresses.index(address) + 1
        self._addresses = addresses[turn:] + addresses[:turn]
        self.link, self._links[link], self._cause = link, {}, ""
        self._dialling = False
        self._watch(link, self.runtime.now())
        self.changed.wake()

    def _watch(self, link: CallingLink, since: float) -> None:
        """Forget a link once it has closed, and dial again once it is ending."""
        if link.end.closed:
            self._links.pop(link, None)
        else:
            link.end.changed[partial(self._watch, link, since)] = None
        is_lost = link.end.ending and link is self.link
        if is_lost and self._settings.reconnect and not self._dialling:
            self._backoff.note_uptime(self.runtime.now() - since)
            self._dial_again(0 if link.lost_here else self._backoff.next_delay())

    def _dial_again(self, delay: float) -> None:
        if not (self._dialling or self.closed):
            self._dialling = True
            self._spawn(partial(self._keep_dialling, delay))

    async def _keep_dialling(self, delay: float) -> None:
        runtime = self.runtime
        while not await wait_until(
            runtime, lambda: self.closed, self.changed, runtime.now() + delay
        ):
            try:
                return await self._connect()
            except ConnectError as exc:
                self._cause = str(exc)
            if not self._settings.reconnect:
                break
            delay = self._backoff.next_delay()
        self._dialling = False
        self.changed.wake()

    def _link_at_hand(self) -> CallingLink | None:
        """Return the link to call on now, or None if a call should wait for a new one."""
        link = self.link
        if link is not None:
            link.catch_up()
            if link.end.ending and (self._settings.reconnect or link.lost_here):
                return None
        return link

    async def wait_for_link(self, deadline: float) -> CallingLink | None:
        link = self._link_at_hand()
        if link is None:
            self._dial_again(0)
            runtime = self.runtime
            deadline = min(deadline, runtime.now() + self.limits.resume_time)
            while link is None and self._dialling and not self.closed and runtime.now() < deadline:
                await runtime.wait(self.changed, deadline)
                link = self._link_at_hand()
        return link

    def no_link(self) -> CallError:
        cause = f"; {self._cause}" if self._cause and not self.closed else ""
        return errors.turned_away(errors.CONNECTION_CLOSED, f"connection closed{cause}")

    def call(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice | None = None
    ) -> Awaitable[Packed]:
        if not self._settings.reconnect and (link := self._link_at_hand()) is not None:
            return link.call(payload, input, deadline, on_notice)
        return self._call_when_linked(payload, input, deadline, on_notice)

    async def _call_when_linked(
        self, payload: Payload, input: Packed, deadline: float, on_notice: OnNotice | None
    ) -> Packed:
        try:
            if self._settings.reconnect:
                return await failover.call(_Routes(self, payload, input), deadline, on_notice)
            if (link := await self.wait_for_link(deadline)) is None:
                raise errors.timed_out() if self.runtime.now() >= deadline else self.no_link()
        except CallError as error:
            if error.code == errors.TIMEOUT and self._dialling and self._cause:
                error.message += f"; {self._cause}"
            raise
        return await link.call(payload, input, deadline, on_notice)

    def subscribing(self, payload: Payload, input: Packed) -> Subscribing:
        async def open_feed() -> OpenFeed:
            if self._settings.reconnect:
                return await ResumingFeed(_Routes(self, payload, input)).open()
            if (link := await self.wait_for_link(math.inf)) is None:
                raise self.no_link()
            return await link.subscribe(payload, input)

        return Subscribing(open_feed)

    async def is_repeatable(
        self, link: CallingLink, payload: Payload, deadline: float, *, afresh: bool
    ) -> bool:
        """Ask the node whether an operation is safe to repeat, and remember the answer.

        It is asked before the call, since the node may be gone afterwards.
        """
        known, key = self._links.get(link, {}), (payload["operationId"], payload.get("peer"))
        shown = {"auth_token": payload["auth_token"]} if "auth_token" in payload else {}
        if afresh or key not in known:
            known.pop(key, None)
            deadline = min(deadline, self.runtime.now() + self.limits.deadline)
            asked = pack({"name": key[0][1:], "peer": key[1]})
            request = {"operationId": "/services/schema", **shown}
            try:
                spec = unpack(await link.call(request, asked, deadline))
            except CallError:
                return False
            known[key] = isinstance(spec, dict) and (
                spec.get("op_type") == "query" or spec.get("resumable") is True
            )
        return known[key]

    def statistics(self) -> ConnectionStatistics:
        links = {*self._links, self.link}  # A closed one may still have unread items.
        each = [attrs.astuple(link.statistics()) for link in links if link is not None]
        return ConnectionStatistics(*map(sum, zip(*each, strict=True)))


class _Routes:
    """The `failover.Routes` of one call by a client. Its only route is the current link."""

    first = True
    patience = 0.0
    resumption: failover.Resumption | None = None

    def __init__(self, client: Client, payload: Payload, input: Packed) -> None:
        self._client = client
        self._payload = payload
        self._input = input
        self.runtime = client.runtime
        self.limits = client.limits
        self.attempts = client.limits.attempts

    async def pick(self, failed: list[Hashable], resuming: bool, deadline: float) -> Hop | None:
        client = self._client
        if (link := await client.wait_for_link(deadline)) is None:
            return None
        repeatable = await client.is_repeatable(link, self._payload, deadline, afresh=bool(failed))
        if resuming and not repeatable:  # A restarted hub may not have its routes yet.
            return None
        node = link.end.greeting.node if link.end.greeting else None
        node_id = node.id if node else None
        return Hop(link, dict(self._payload), self._input, repeatable, link, node_id)

    def release(self, hop: Hop) -> None:
        pass  # There is no load to share.

    async def wait_for_change(self, deadline: float) -> None:
        if self._client.closed:
            raise errors.connection_closed()
        runtime = self.runtime
        await runtime.wait(self._client.changed, min(deadline, runtime.now() + _ASK_AGAIN))

    def no_route(self) -> CallError:
        return self._client.no_link()

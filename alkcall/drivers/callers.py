"""Which driver a blocking or asyncio connection gets."""

from __future__ import annotations

import sys
from functools import partial
from typing import Protocol

from alkcall.calling.client import Client
from alkcall.calling.connection import Caller
from alkcall.calling.options import ConnectSettings
from alkcall.drivers.dialling import SCHEMES
from alkcall.drivers.loop import Loop
from alkcall.drivers.socket_link import open_link
from alkcall.transport.errors import ConnectError


class OwnedCaller(Caller, Protocol):
    """One that was never started connects at its first call."""

    async def start(self) -> None: ...
    async def close(self) -> None: ...
    def close_at_once(self) -> None: ...


class MakeCaller(Protocol):
    """A connection makes a caller for each process and loop that uses it. One owns the rest."""

    def __call__(self, loop: Loop, *, owner: bool) -> OwnedCaller: ...


def callers_for(plan: ConnectSettings) -> MakeCaller:
    if plan.registry is None and all(address.scheme in SCHEMES for address in plan.addresses):
        return lambda loop, *, owner: Client(plan, loop, partial(open_link, loop, plan), loop.spawn)
    monkey = sys.modules.get("gevent.monkey")
    if monkey is not None and monkey.is_module_patched("select"):
        raise ConnectError(
            "WebSocket, NATS and registry= need trio, which cannot run under gevent's patches; "
            "use host:port, tls:// or unix://"
        )
    from alkcall.drivers.connect import connected
    from alkcall.drivers.threaded import Threaded

    return Threaded(partial(connected, plan), plan.limits)

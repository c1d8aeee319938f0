"""Chooses the driver for a blocking or asyncio connection."""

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
    """A `Caller` that its connection starts and closes.

    If never started, it connects at its first call.
    """

    async def start(self) -> None: ...
    async def close(self) -> None: ...
    def close_at_once(self) -> None: ...


class MakeCaller(Protocol):
    """Makes a connection's caller for each process and loop that uses the connection.

    Closing the `owner` also closes whatever the callers share.
    """

    def __call__(self, loop: Loop, *, owner: bool) -> OwnedCaller: ...


def callers_for(settings: ConnectSettings) -> MakeCaller:
    """Use plain sockets on the program's own loop if possible, and otherwise trio in a thread."""

    def make_client(loop: Loop, *, owner: bool) -> Client:
        return Client(settings, loop, partial(open_link, loop, settings), loop.spawn)

    if settings.registry is None and all(each.scheme in SCHEMES for each in settings.addresses):
        return make_client
    monkey = sys.modules.get("gevent.monkey")
    if monkey is not None and monkey.is_module_patched("select"):
        raise ConnectError(
            "WebSocket, NATS and registry= need trio, which cannot run under gevent's patches; "
            "use host:port, tls:// or unix://"
        )
    from alkcall.drivers.connect import connected
    from alkcall.drivers.threaded import ThreadCallerFactory

    return ThreadCallerFactory(partial(connected, settings), settings.limits)

"""A request that opens a WebSocket. On `/alknet/call` that is a whole connection, both ways."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import trio

from alkcall.http.messages import Request
from alkcall.transport.link import ByteStream, Rewound
from alkcall.transport.websocket import FRAMES_SUBPROTOCOL, PLAIN_SUBPROTOCOL, WebSocket
from alkcall.wire.limits import Limits


def subprotocols_in(headers: Mapping[str, str]) -> list[str]:
    offered = headers.get("sec-websocket-protocol")
    return [] if offered is None else [name.strip() for name in offered.split(",")]


@attrs.frozen
class Upgrade:
    """A request for a WebSocket that has yet to be accepted, and the stream that it came on."""

    request: Request
    stream: Rewound  # From the start of the request, which the WebSocket library reads again

    def choose(self, *subprotocols: str) -> str | None:
        """Return the first of `subprotocols` that the client offers, if any."""
        offered = subprotocols_in(self.request.headers)
        return next((name for name in subprotocols if name in offered), None)

    async def accept_frames(self, nursery: trio.Nursery, limits: Limits) -> ByteStream:
        websocket = WebSocket(nursery, self.stream, limits)
        await websocket.accept(self.choose(FRAMES_SUBPROTOCOL, PLAIN_SUBPROTOCOL))
        return websocket.frames()

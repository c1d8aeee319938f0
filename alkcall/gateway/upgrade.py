"""A request that opens a WebSocket. On `/alknet/call` that is a whole connection, both ways."""

from __future__ import annotations

import attrs
import trio

from alkcall.gateway.requests import caller_of, subprotocols_in, token_in
from alkcall.http.messages import Request
from alkcall.transport.link import ByteStream, Rewound
from alkcall.transport.websocket import FRAMES_SUBPROTOCOL, PLAIN_SUBPROTOCOL, WebSocket
from alkcall.wire.limits import Limits


@attrs.frozen
class Upgrade:
    request: Request
    stream: Rewound  # From the start of the request, which the WebSocket library reads again

    @property
    def token(self) -> str | None:
        return token_in(self.request.headers)

    def identify(self) -> None:
        """Raises `FORBIDDEN` for a wrong token. Without one, each call may bring its own."""
        if self.token is not None:
            caller_of(self.request)

    def choose(self, *subprotocols: str) -> str | None:
        offered = subprotocols_in(self.request.headers)
        return next((name for name in subprotocols if name in offered), None)

    async def accept_frames(self, nursery: trio.Nursery, limits: Limits) -> ByteStream:
        websocket = WebSocket(nursery, self.stream, limits)
        await websocket.accept(self.choose(FRAMES_SUBPROTOCOL, PLAIN_SUBPROTOCOL))
        return websocket.frames()

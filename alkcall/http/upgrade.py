"""`GET /alknet/call`: a WebSocket that is a whole connection, with calls both ways."""

from __future__ import annotations

import logging
import re
from typing import Final

import msgspec
import trio

from alkcall.http.origins import OriginRules
from alkcall.http.requests import token_in
from alkcall.http.responses import status_of
from alkcall.http.server import Client
from alkcall.transport.address import WEBSOCKET_PATH
from alkcall.transport.link import ByteStream, Rewound
from alkcall.transport.websocket import FRAMES_SUBPROTOCOL, WebSocket
from alkcall.wire.errors import CallError
from alkcall.wire.limits import Limits

log = logging.getLogger("alkcall.http")

# A page that offers its token as a subprotocol must be answered with another that it offered.
PLAIN_SUBPROTOCOL: Final = "alkcall"
_LONGEST_HEAD: Final = 16 * 1024
_REQUEST_LINE: Final = b"GET " + WEBSOCKET_PATH.encode()
_UPGRADE: Final = re.compile(rb"\r\nupgrade:[ \t]*websocket[ \t]*\r\n", re.IGNORECASE)
_HOST: Final = re.compile(rb"\r\nhost:([^\r]*)", re.IGNORECASE)


async def sniff_upgrade(stream: trio.abc.ReceiveStream, head: bytes) -> tuple[bool, bytes]:
    """Whether this request opens a call WebSocket, and all that was read to find out."""
    while _REQUEST_LINE.startswith(head[: len(_REQUEST_LINE)]) and len(head) < _LONGEST_HEAD:
        if b"\r\n\r\n" in head:
            return head[len(_REQUEST_LINE)] in b" ?" and _UPGRADE.search(head) is not None, head
        more = await stream.receive_some()
        if not more:
            break
        head += more
    return False, head


async def accept_upgrade(
    nursery: trio.Nursery,
    stream: ByteStream,
    head: bytes,
    client: Client,
    rules: OriginRules,
    limits: Limits,
) -> tuple[ByteStream, str | None]:
    """Returns the stream of frames, and the token that came with the handshake."""
    websocket = WebSocket(nursery, Rewound(stream, head), limits)
    request = await websocket.request()
    headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in request.headers}
    host = _HOST.search(head)  # wsproto takes these two out of the headers.
    headers["host"] = host[1].decode("latin-1").strip() if host else ""
    headers["sec-websocket-protocol"] = ",".join(request.proposed_subprotocols)
    token, status = token_in(headers), 403
    refusal = rules.refusal(headers, client.on_loopback)
    if refusal is None and token is not None:
        try:
            client.identify(token)
        except CallError as error:
            refusal, status = error, status_of(error, None, None)
    if refusal is not None:
        log.info("request refused", extra={"fields": {"cause": refusal.message}})
        body = msgspec.json.encode(refusal.to_payload())
        await websocket.reject(request, status, body)
        raise trio.BrokenResourceError(refusal.message)
    offered = request.proposed_subprotocols
    chosen = next(
        (name for name in (FRAMES_SUBPROTOCOL, PLAIN_SUBPROTOCOL) if name in offered), None
    )
    return await websocket.accept(request, chosen), token

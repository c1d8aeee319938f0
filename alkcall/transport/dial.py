"""Dials an address on trio, and returns a verified link."""

from __future__ import annotations

import trio

from alkcall.transport.address import Address
from alkcall.transport.errors import cannot_connect, describe, no_answer
from alkcall.transport.link import STREAM_ERRORS, ByteStream, Carrier, Link, TokenRefused
from alkcall.transport.options import DialOptions
from alkcall.transport.sockets import open_socket
from alkcall.transport.tls import TlsStream
from alkcall.transport.tls_engine import TlsFailure
from alkcall.wire.limits import Limits


async def dial(
    nursery: trio.Nursery, address: Address, options: DialOptions, limits: Limits, token: str | None
) -> Link:
    """Open a link to `address`, or raise `ConnectError`.

    When it is done, the caller closes `link.carrier` and then cancels `nursery`.

    A WebSocket shows `token` in its handshake too, where a server or a proxy may want it.
    """
    shown = token if token and token.isascii() and token.isprintable() else None
    try:
        with trio.fail_after(limits.handshake_time):
            try:
                return await _link(nursery, address, options, limits, shown)
            except TokenRefused:
                # Dial without the token, so that each call gets `FORBIDDEN`, as on other
                # transports.
                return await _link(nursery, address, options, limits, None)
    except trio.TooSlowError:
        raise no_answer(address, limits.handshake_time) from None
    except (OSError, UnicodeError, TlsFailure, *STREAM_ERRORS) as exc:
        raise cannot_connect(address, describe(exc)) from None


async def _link(
    nursery: trio.Nursery, address: Address, options: DialOptions, limits: Limits, token: str | None
) -> Link:
    carrier = await _carrier(address, options, limits)
    stream: ByteStream = carrier
    fingerprint = None
    try:
        if address.encrypted:
            from alkcall.transport.tls_client import client_engine, verified

            stream = TlsStream(stream, client_engine(address, options.key, options.ca))
            await stream.handshake()
            fingerprint = verified(stream.engine, address)
        if address.websocket:
            from alkcall.transport.websocket import WebSocket

            websocket = WebSocket(nursery, stream, limits)
            await websocket.dial(address, token)
            stream = websocket.frames()
    except BaseException:
        carrier.close()
        raise
    plain = address.scheme == "tcp"
    return Link(
        stream, carrier, str(address), fingerprint, pinged=address.websocket, dialled_plain=plain
    )


async def _carrier(address: Address, options: DialOptions, limits: Limits) -> Carrier:
    if address.scheme == "nats":
        from alkcall.transport.nats import open_nats

        return await open_nats(address, limits)
    trusted = address.encrypted or options.allow_plaintext
    return await open_socket(address, limits, loopback_only=not trusted)

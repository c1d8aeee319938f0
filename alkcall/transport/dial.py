"""From an address to a verified link."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import trio

from alkcall.transport.address import Address
from alkcall.transport.link import STREAM_ERRORS, ByteStream, Carrier, ConnectError, Link
from alkcall.transport.sockets import describe, open_socket
from alkcall.wire.limits import Limits

if TYPE_CHECKING:
    from alkcall.transport.keys import Key


@attrs.frozen
class DialOptions:
    key: Key | None = None
    ca: Path | None = None
    allow_plaintext: bool = False


async def dial(
    nursery: trio.Nursery, address: Address, options: DialOptions, limits: Limits
) -> Link:
    """Raises `ConnectError`. The caller closes `link.carrier`, and then cancels `nursery`."""
    try:
        with trio.fail_after(limits.handshake_time):
            carrier = await _carrier(address, options, limits)
            try:
                return await _layers(nursery, carrier, address, options, limits)
            except BaseException:
                carrier.close()
                raise
    except trio.TooSlowError:
        cause = f"no answer in {limits.handshake_time:g} s (the limit handshake_time)"
    except (OSError, UnicodeError, *STREAM_ERRORS) as exc:
        cause = describe(exc)
    raise ConnectError(f"cannot connect to {address}: {cause}")


async def _carrier(address: Address, options: DialOptions, limits: Limits) -> Carrier:
    if address.scheme == "nats":
        from alkcall.transport.nats import open_nats

        return await open_nats(address, limits)
    trusted = address.encrypted or options.allow_plaintext
    return await open_socket(address, limits, loopback_only=not trusted)


async def _layers(
    nursery: trio.Nursery, carrier: Carrier, address: Address, options: DialOptions, limits: Limits
) -> Link:
    stream: ByteStream = carrier
    fingerprint = None
    if address.encrypted:
        from alkcall.transport.tls_client import start_tls

        stream, fingerprint = await start_tls(stream, address, options.key, options.ca)
    if address.websocket:
        from alkcall.transport.websocket import WebSocket

        stream = await WebSocket(nursery, stream, limits).dial(address)
    plain = address.scheme == "tcp"
    return Link(
        stream, carrier, str(address), fingerprint, pinged=address.websocket, dialled_plain=plain
    )

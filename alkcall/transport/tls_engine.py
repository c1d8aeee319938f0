"""TLS without I/O.

Two libraries do the cryptography, each where it alone can. The standard `ssl` checks a server
against a CA and a host name. pyOpenSSL accepts a client's certificate without knowing it in
advance, so that its fingerprint can be looked up afterwards.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Final, Protocol

ALPN_FRAMES: Final = "alknet/call"
# The server name that a client sends when it expects the node's key, not its ordinary certificate.
KEY_SERVER_NAME: Final = "key.alkcall.invalid"
RECORD_SIZE: Final = 16 * 1024


class NeedsInput(Exception):
    """The engine needs more bytes from the other end."""


class TlsFailure(Exception):
    """TLS has failed. The message says why, and holds no secret."""


class Engine(Protocol):
    """One side of a TLS session. Ciphertext goes in by `feed`, and comes out by `outgoing`."""

    def handshake(self) -> None: ...
    def feed(self, ciphertext: bytes) -> None: ...
    def read(self) -> bytes: ...
    def write(self, plaintext: bytes | bytearray | memoryview) -> None: ...
    def shutdown(self) -> None:
        """Write close_notify. It never fails, and reading goes on."""

    def outgoing(self) -> bytes: ...
    def peer_certificate(self) -> bytes | None: ...
    def protocol(self) -> str | None: ...


async def shake_hands(
    engine: Engine,
    send: Callable[[bytes], Awaitable[None]],
    receive: Callable[[], Awaitable[bytes | bytearray]],
) -> None:
    while True:
        try:
            with suppress(NeedsInput):
                return engine.handshake()
        finally:  # After a failure, this sends the alert that says why.
            if ciphertext := engine.outgoing():
                await send(ciphertext)
        data = await receive()
        if not data:
            raise TlsFailure("the other end closed during the TLS handshake")
        engine.feed(bytes(data))


def decrypt(engine: Engine) -> tuple[bytes, bool, TlsFailure | None]:
    """Return the plaintext that has arrived, whether the stream has ended, and any failure."""
    records = []
    try:
        while record := engine.read():
            records.append(record)
    except NeedsInput:
        return b"".join(records), False, None
    except TlsFailure as exc:
        return b"".join(records), True, exc
    return b"".join(records), True, None

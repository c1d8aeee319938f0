"""TLS 1.3 on any stream.

Two libraries do the cryptography, each where it alone can. The standard `ssl` checks a server
against a CA and a host name. pyOpenSSL accepts a client's certificate without knowing it in
advance, so that its fingerprint can be looked up afterwards.
"""

from __future__ import annotations

from typing import Final, Protocol

import trio

from alkcall.transport.link import ByteStream, Layer

ALPN_FRAMES: Final = "alknet/call"
# The server name that a client sends when it expects the node's key, not its ordinary certificate.
KEY_SERVER_NAME: Final = "key.alkcall.invalid"
RECORD_SIZE: Final = 16 * 1024


class WantsMore(Exception):
    """The engine needs more bytes from the other end."""


class Engine(Protocol):
    """TLS without I/O. A failure is a `trio.BrokenResourceError`."""

    def handshake(self) -> None: ...
    def feed(self, ciphertext: bytes) -> None: ...
    def read(self) -> bytes: ...
    def write(self, plaintext: bytes | bytearray | memoryview) -> None: ...
    def outgoing(self) -> bytes: ...
    def peer_certificate(self) -> bytes | None: ...
    def protocol(self) -> str | None: ...


class TlsStream(Layer):
    """After the handshake TLS 1.3 never has to write in order to read, so this needs no lock.

    An end without close_notify is a plain end: the call protocol marks its own ends.
    """

    def __init__(self, inner: ByteStream, engine: Engine) -> None:
        super().__init__(inner)
        self.engine = engine
        self._unread = self._unsent = b""
        self._ended = False
        self._failure: Exception | None = None

    async def handshake(self) -> None:
        while True:
            try:
                self.engine.handshake()
                return
            except WantsMore:
                pass
            finally:  # Also the alert that says why it failed
                if ciphertext := self.engine.outgoing():
                    await self.inner.send_all(ciphertext)
            data = await self.inner.receive_some()
            if not data:
                raise trio.BrokenResourceError("the other end closed during the TLS handshake")
            self.engine.feed(bytes(data))

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        if data:
            self.engine.write(data)
        unsent, self._unsent = self._unsent, b""
        await self.inner.send_all(unsent + self.engine.outgoing())

    def try_send(self, data: bytes) -> bytes | None:
        if self._unsent:
            return data
        try:
            self.engine.write(data)
        except trio.BrokenResourceError:
            return data
        self._unsent = self.inner.try_send(self.engine.outgoing()) or b""
        return b"" if self._unsent else None

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        self._unread = self._unread or self._decrypt()
        if self._unread or self._ended:
            await trio.lowlevel.checkpoint()
        while not self._unread and not self._ended:
            data = await self.inner.receive_some()
            if not data:
                return b""
            self.engine.feed(bytes(data))
            self._unread = self._decrypt()
        if not self._unread and self._failure is not None:
            raise self._failure
        data = self._unread[:max_bytes]
        self._unread = self._unread[len(data) :]
        return data

    def _decrypt(self) -> bytes:
        """Every whole record that has arrived, so that the frames in them are read as a batch."""
        records = []
        try:
            while not self._ended:
                records.append(self.engine.read())
                self._ended = not records[-1]
        except WantsMore:
            pass
        except trio.BrokenResourceError as exc:
            self._ended, self._failure = True, exc
        return b"".join(records)

"""TLS on any trio stream."""

from __future__ import annotations

import trio

from alkcall.loops.trio_runtime import TRIO
from alkcall.transport.link import GOING_AWAY, ByteStream, StreamLayer
from alkcall.transport.tls_engine import Engine, TlsFailure, decrypt, shake_hands


class TlsStream(StreamLayer):
    """Encrypts another stream with TLS.

    It needs no lock, because without renegotiation TLS never has to write in order to read. A
    missing close_notify counts as a normal end, because the call protocol marks its own ends.
    """

    def __init__(self, inner: ByteStream, engine: Engine) -> None:
        super().__init__(inner)
        self.engine = engine
        self._unread = self._unsent = b""
        self._ended = False
        self._may_close = True
        self._failure: Exception | None = None

    async def handshake(self) -> None:
        try:
            await shake_hands(self.engine, self.inner.send_all, self.inner.receive_some)
        except TlsFailure as exc:
            raise trio.BrokenResourceError(str(exc)) from None

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            if data:
                self.engine.write(data)
        except TlsFailure as exc:
            raise trio.BrokenResourceError(str(exc)) from None
        unsent, self._unsent = self._unsent, b""
        self._may_close = False  # Stays False if the send is cut short in the middle of a record
        await self.inner.send_all(unsent + self.engine.outgoing())
        self._may_close = True

    async def send_eof(self) -> None:
        if self._may_close:
            self.engine.shutdown()
            await self.send_all(b"")
            self._may_close = False
        await self.inner.send_eof()

    async def aclose(self) -> None:
        self.say_goodbye()
        await self.inner.aclose()

    def say_goodbye(self, code: int = GOING_AWAY) -> None:
        if self._may_close and not self._unsent:
            self._may_close = False
            self.engine.shutdown()
            self.inner.try_send(self.engine.outgoing())

    def try_send(self, data: bytes) -> bytes | None:
        if self._unsent:
            return data
        try:
            self.engine.write(data)
        except TlsFailure:
            return data
        self._unsent = self.inner.try_send(self.engine.outgoing()) or b""
        return b"" if self._unsent else None

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        self._unread = self._unread or self._decrypt()
        if self._unread or self._ended:
            await TRIO.pause()
        while not self._unread and not self._ended:
            data = await self.inner.receive_some()
            if not data:
                return b""
            self.engine.feed(bytes(data))
            self._unread = self._decrypt()
        if not self._unread and self._failure is not None:
            raise trio.BrokenResourceError(str(self._failure))
        data = self._unread[:max_bytes]
        self._unread = self._unread[len(data) :]
        return data

    def _decrypt(self) -> bytes:
        plaintext = b""
        if not self._ended:
            plaintext, self._ended, self._failure = decrypt(self.engine)
        return plaintext

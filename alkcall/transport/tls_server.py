"""The listening side of TLS."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Final

import trio
from cryptography.hazmat.primitives import serialization
from OpenSSL import SSL, crypto

from alkcall.transport.client_hello import ClientHello, read_client_hello
from alkcall.transport.keys import Key, certificate_fingerprints
from alkcall.transport.link import ByteStream
from alkcall.transport.tls import TlsStream
from alkcall.transport.tls_engine import (
    ALPN_FRAMES,
    KEY_SERVER_NAME,
    RECORD_SIZE,
    NeedsInput,
    TlsFailure,
)

_PROTOCOLS: Final = (ALPN_FRAMES.encode(), b"h2", b"http/1.1")
_DRAIN_SIZE: Final = 120 * 1024


class TlsServer:
    """Accepts TLS, with the node's key for clients that pin it and any certificate for the rest.

    alkcall's own protocol is always TLS 1.3, and its callers are asked for their keys. HTTP under
    the ordinary certificate may be TLS 1.2. A browser is not asked there, since it would ask its
    user; any other client is, if the node `knows_keys`.
    """

    def __init__(
        self,
        key: Key | None,
        certificate: tuple[Path, Path] | None,
        *,
        knows_keys: bool = False,
        http2: bool = True,
    ) -> None:
        """Raises `ValueError` if the certificate cannot be used."""
        self._knows_keys = knows_keys
        # The contexts for HTTP under the certificate, by whether they ask the client for a key
        self._public: dict[bool, SSL.Context] = {}
        contexts = []
        if certificate is not None:
            contexts.append(_with_certificate(_context(), *certificate))
            for asks in (False, True):
                context = _context(SSL.TLS1_2_VERSION, asks=asks)
                self._public[asks] = _with_certificate(context, *certificate)
        if key is not None:
            contexts.append(context := _context())
            context.use_certificate(key.certificate())
            context.use_privatekey(key.private)
        protocols = [name for name in _PROTOCOLS if http2 or name != b"h2"]
        for context in (*contexts, *self._public.values()):
            context.set_alpn_select_callback(partial(_choose_protocol, protocols))
        self._default, self._for_key = contexts[0], contexts[-1]

    def _context_for(self, hello: ClientHello) -> SSL.Context:
        if hello.server_name == KEY_SERVER_NAME.encode():
            return self._for_key
        if not self._public or ALPN_FRAMES.encode() in hello.protocols:
            return self._default
        # alkcall's own WebSocket dialler is told from a browser's by offering nothing older.
        return self._public[not hello.from_browser and (self._knows_keys or hello.only_tls_1_3)]

    async def accept(self, inner: ByteStream) -> tuple[TlsStream, str | None]:
        """Returns the stream and the client's fingerprint, if it showed a certificate."""
        data = b""
        while (hello := read_client_hello(data)) is None:
            if not (more := await inner.receive_some()):
                raise trio.BrokenResourceError("the other end closed during the TLS handshake")
            data += more
        stream = TlsStream(inner, _Engine(self._context_for(hello)))
        stream.engine.feed(data)
        await stream.handshake()
        der = stream.engine.peer_certificate()
        return stream, None if der is None else certificate_fingerprints(der)[0]


def _context(oldest: int = SSL.TLS1_3_VERSION, *, asks: bool = True) -> SSL.Context:
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_min_proto_version(oldest)
    context.set_cipher_list(b"ECDHE+AESGCM:ECDHE+CHACHA20")  # For 1.2: those that HTTP/2 allows
    if asks:  # Any certificate will do: it proves a key, and the key is what gets looked up.
        context.set_verify(SSL.VERIFY_PEER, lambda *_: True)
    # No resumption, so that every connection proves its key afresh.
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION)
    context.set_session_id(b"alkcall")
    return context


def _with_certificate(context: SSL.Context, chain: Path, private_key: Path) -> SSL.Context:
    try:
        context.use_certificate_chain_file(chain)
    except SSL.Error:
        raise ValueError(f"{chain} is not a readable PEM certificate") from None
    try:
        private: Any = serialization.load_pem_private_key(private_key.read_bytes(), None)
        context.use_privatekey(private)
        context.check_privatekey()
    except (OSError, ValueError, TypeError, SSL.Error):
        raise ValueError(f"{private_key} is not the unencrypted PEM key of {chain}") from None
    return context


def _choose_protocol(known: list[bytes], _: SSL.Connection, offered: list[bytes]) -> Any:
    return next((name for name in known if name in offered), SSL.NO_OVERLAPPING_PROTOCOLS)


def _broken(exc: SSL.Error) -> TlsFailure:
    causes = exc.args[0] if exc.args and isinstance(exc.args[0], list) else []
    return TlsFailure(f"TLS failed ({causes[0][-1] if causes else 'no cause given'})")


class _Engine:
    """The listening `Engine`, made with pyOpenSSL."""

    def __init__(self, context: SSL.Context) -> None:
        self._tls = SSL.Connection(context, None)
        self._tls.set_accept_state()

    def handshake(self) -> None:
        try:
            self._tls.do_handshake()
        except SSL.WantReadError:
            raise NeedsInput from None
        except SSL.Error as exc:
            raise _broken(exc) from None

    def feed(self, ciphertext: bytes) -> None:
        self._tls.bio_write(ciphertext)

    def read(self) -> bytes:
        try:
            return self._tls.recv(RECORD_SIZE)
        except SSL.WantReadError:
            raise NeedsInput from None
        except SSL.ZeroReturnError:
            return b""
        except SSL.Error as exc:
            raise _broken(exc) from None

    def write(self, plaintext: bytes | bytearray | memoryview) -> None:
        try:
            self._tls.sendall(plaintext)
        except SSL.Error as exc:
            raise _broken(exc) from None

    def shutdown(self) -> None:
        with suppress(SSL.Error):
            self._tls.shutdown()

    def outgoing(self) -> bytes:
        pieces: list[bytes] = []
        try:
            while not pieces or len(pieces[-1]) == _DRAIN_SIZE:
                pieces.append(self._tls.bio_read(_DRAIN_SIZE))
        except SSL.WantReadError:
            pass
        return b"".join(pieces)

    def peer_certificate(self) -> bytes | None:
        certificate = self._tls.get_peer_certificate()
        if certificate is None:
            return None
        return crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate)

    def protocol(self) -> str | None:
        return self._tls.get_alpn_proto_negotiated().decode() or None

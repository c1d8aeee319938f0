"""The dialling side of TLS. The server is verified before any frame is sent."""

from __future__ import annotations

import ssl
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives import serialization

from alkcall.transport.address import Address
from alkcall.transport.keys import Key, certificate_fingerprints
from alkcall.transport.tls_engine import (
    ALPN_FRAMES,
    KEY_SERVER_NAME,
    RECORD_SIZE,
    Engine,
    NeedsInput,
    TlsFailure,
)


def client_engine(address: Address, key: Key | None, ca: Path | None) -> Engine:
    """Make the engine for dialling an address.

    Without pins, a CA must vouch for the server. With pins, the caller must call `verified` after
    the handshake.
    """
    name = address.path if address.scheme == "nats" else address.host
    wants_key = any(pin.startswith("ed25519:") for pin in address.pins)
    return _Engine(_context(address, key, ca), KEY_SERVER_NAME if wants_key else name)


def verified(engine: Engine, address: Address) -> str:
    """Return the server's fingerprint. Raises `TlsFailure` if it matches none of the pins."""
    fingerprints = certificate_fingerprints(engine.peer_certificate() or b"")
    if address.pins and not set(fingerprints) & set(address.pins):
        pinned = " or ".join(address.pins)
        raise TlsFailure(f"the server's fingerprint is {fingerprints[0]}, not the pinned {pinned}")
    return fingerprints[0]


def _context(address: Address, key: Key | None, ca: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_alpn_protocols(["http/1.1" if address.websocket else ALPN_FRAMES])
    if address.pins:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE  # The handshake still proves that it holds the key.
    elif ca is not None:
        try:
            context.load_verify_locations(ca)
        except OSError:
            raise TlsFailure(f"{ca} is not a readable file of PEM certificates") from None
    else:
        context.load_default_certs()
    if key is not None:
        _present(context, key)
    return context


def _present(context: ssl.SSLContext, key: Key) -> None:
    """Have the context present `key` as its client certificate.

    `ssl` loads keys only from files, so the key is written encrypted, by a password that stays in
    memory.
    """
    password = ssl.RAND_bytes(32).hex().encode()
    pem = serialization.Encoding.PEM
    locked = key.private.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(password)
    )
    with tempfile.NamedTemporaryFile() as file:
        file.write(key.certificate().public_bytes(pem) + locked)
        file.flush()
        context.load_cert_chain(file.name, password=password)


class _Engine:
    """The dialling `Engine`, made with the standard `ssl` module."""

    def __init__(self, context: ssl.SSLContext, server_name: str) -> None:
        self._in, self._out = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._in, self._out, server_hostname=server_name)

    def handshake(self) -> None:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            raise NeedsInput from None
        except ssl.SSLCertVerificationError as exc:
            raise TlsFailure(
                f"the server is not verified ({exc.verify_message}); pin its key by adding "
                "#ed25519:... to the address, or name the CA that signed its certificate"
            ) from None
        except ssl.SSLError as exc:
            raise TlsFailure(
                f"the TLS handshake failed ({exc.reason}); does it listen with tls://?"
            ) from None

    def feed(self, ciphertext: bytes) -> None:
        self._in.write(ciphertext)

    def read(self) -> bytes:
        try:
            return self._tls.read(RECORD_SIZE)
        except ssl.SSLWantReadError:
            raise NeedsInput from None
        except ssl.SSLZeroReturnError:
            return b""
        except ssl.SSLError as exc:
            raise TlsFailure(f"TLS failed ({exc.reason})") from None

    def write(self, plaintext: bytes | bytearray | memoryview) -> None:
        try:
            self._tls.write(plaintext)
        except ssl.SSLError as exc:
            raise TlsFailure(f"TLS failed ({exc.reason})") from None

    def shutdown(self) -> None:
        # Also raised because the other end's close_notify has yet to come
        with suppress(ssl.SSLError):
            self._tls.unwrap()

    def outgoing(self) -> bytes:
        return self._out.read()

    def peer_certificate(self) -> bytes | None:
        return self._tls.getpeercert(binary_form=True)

    def protocol(self) -> str | None:
        return self._tls.selected_alpn_protocol()

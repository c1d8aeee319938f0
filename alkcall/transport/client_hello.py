"""Reads a TLS client's first message, from which the listener chooses how to answer."""

from __future__ import annotations

from typing import Final

import attrs

_HANDSHAKE_RECORD: Final = b"\x16"
_LONGEST: Final = 64 * 1024
_SERVER_NAME, _ALPN, _VERSIONS = 0, 16, 43
_TLS_1_3: Final = 0x0304
# Delegated credentials and encrypted hellos. Firefox offers them, and no command-line client does.
_BROWSER_EXTENSIONS: Final = frozenset({34, 0xFE0D})


@attrs.frozen
class ClientHello:
    """What a TLS client offers.

    A message that cannot be read gives the defaults, and OpenSSL then says what is wrong with it.
    """

    server_name: bytes = b""
    protocols: tuple[bytes, ...] = ()
    only_tls_1_3: bool = True
    from_browser: bool = False


class _Reader:
    """Consumes TLS's length-prefixed fields from the front of some bytes."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def take(self, size: int) -> bytes:
        if size > len(self.data):
            raise ValueError
        taken, self.data = self.data[:size], self.data[size:]
        return taken

    def vector(self, width: int) -> _Reader:
        return _Reader(self.take(int.from_bytes(self.take(width))))

    def numbers(self) -> set[int]:
        return {int.from_bytes(self.data[n : n + 2]) for n in range(0, len(self.data), 2)}


def read_client_hello(data: bytes) -> ClientHello | None:
    """Parse the message, which may span several records. Returns None if more bytes are needed."""
    message, position = b"", 0
    while len(message) < 4 or len(message) < 4 + int.from_bytes(message[1:4]):
        if len(data) > _LONGEST or data[position : position + 1] not in (b"", _HANDSHAKE_RECORD):
            return ClientHello()
        end = position + 5 + int.from_bytes(data[position + 3 : position + 5])
        if len(data) < end:
            return None
        message, position = message + data[position + 5 : end], end
    try:
        return _parse(_Reader(message[1:]).vector(3))
    except ValueError:
        return ClientHello()


def _is_grease(number: int) -> bool:
    """Whether it is a dummy value, which Chrome and Safari offer to test servers (RFC 8701)."""
    return number & 0x0F0F == 0x0A0A


def _parse(body: _Reader) -> ClientHello:
    body.take(2 + 32)
    body.vector(1)
    suites = body.vector(2).numbers()
    body.vector(1)
    listed, extensions = body.vector(2) if body.data else _Reader(b""), {}
    while listed.data:
        kind = int.from_bytes(listed.take(2))
        extensions[kind] = listed.vector(2)
    name, protocols = b"", []
    if _SERVER_NAME in extensions:
        (entry := extensions[_SERVER_NAME].vector(2)).take(1)
        name = entry.vector(2).data
    offered = extensions[_ALPN].vector(2) if _ALPN in extensions else _Reader(b"")
    while offered.data:
        protocols.append(offered.vector(1).data)
    versions = extensions[_VERSIONS].vector(1).numbers() if _VERSIONS in extensions else set()
    from_browser = any(map(_is_grease, suites)) or not _BROWSER_EXTENSIONS.isdisjoint(extensions)
    return ClientHello(name, tuple(protocols), versions == {_TLS_1_3}, from_browser)

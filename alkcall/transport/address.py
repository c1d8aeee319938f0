"""Parses and prints addresses, as people write them."""

from __future__ import annotations

import ipaddress
import re
from typing import Final
from urllib.parse import urlsplit

import attrs

DEFAULT_ADDRESS: Final = "127.0.0.1:7470"
WEBSOCKET_PATH: Final = "/alknet/call"

_SCHEMES: Final = ("tcp", "unix", "tls", "ws", "wss", "nats")
_NATS_NAME: Final = re.compile(r"/[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*")
_DEFAULT_PORTS: Final = {"nats": 4222, "ws": 80, "wss": 443}
_FINGERPRINT: Final = re.compile(r"(ed25519|sha256):([0-9a-f]{64})", re.IGNORECASE)
_HOST: Final = re.compile(r"[\w.\-]+|[0-9a-f:.]+(%[\w.\-]+)?")


def parse_fingerprint(text: str) -> str:
    match = _FINGERPRINT.fullmatch(text.strip())
    if match is None:
        # Not quoted: what is pasted in the wrong place is as likely a secret as a typo.
        raise ValueError(
            "a fingerprint is ed25519: or SHA256: and then 64 hex digits, as `alkcall key` prints"
        )
    kind = "ed25519" if match[1].lower() == "ed25519" else "SHA256"
    return f"{kind}:{match[2].lower()}"


def is_loopback(host: str) -> bool:
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback


@attrs.frozen
class Address:
    """Where to dial or listen. `pins` are the fingerprints that the server may have."""

    scheme: str
    host: str = ""
    port: int = 0
    path: str = ""
    pins: tuple[str, ...] = ()
    others: tuple[str, ...] = ()  # More servers of a NATS cluster
    # The NATS broker's credentials, which are never shown
    userinfo: str = attrs.field(default="", repr=False)

    @property
    def encrypted(self) -> bool:
        return self.scheme in ("tls", "wss", "nats")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    @property
    def local(self) -> bool:
        """Whether only this machine can be at the other end."""
        return self.scheme == "unix" or (self.scheme != "nats" and is_loopback(self.host))

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        if self.scheme == "tcp":
            return self.authority
        if self.scheme == "unix":
            return f"unix://{self.path}"
        if self.scheme == "nats":
            return f"nats://{','.join([self.authority, *self.others])}/{self.path}"
        path = "" if self.path == WEBSOCKET_PATH else self.path
        return f"{self.scheme}://{self.authority}{path}"

    @classmethod
    def parse(cls, text: str) -> Address:
        """Parse an address, or raise a `ValueError` that says what is wrong with it."""
        text = text.strip()
        scheme, separator, rest = text.partition("://")
        scheme, rest = (scheme.lower(), rest) if separator else ("tcp", text)
        if scheme == "unix":
            if not rest or not rest.isprintable():
                raise ValueError("a unix address needs a path, as in unix:///run/alkcall.sock")
            return cls("unix", path=rest)
        userinfo = ""
        if scheme == "nats":
            userinfo, _, rest = rest.rpartition("@")
        if "@" in rest or "?" in rest:
            raise ValueError("an address takes no user name, password or query")
        try:
            if scheme != "nats":
                return cls._parse_network(scheme, rest)
            servers, slash, tail = rest.partition("/")
            first, *others = (
                cls._parse_network(scheme, f"{s}{slash}{tail}") for s in servers.split(",")
            )
            return attrs.evolve(first, others=tuple(o.authority for o in others), userinfo=userinfo)
        except ValueError as exc:
            shown = (f"{scheme}://{rest}" if separator else rest).partition("#")[0]
            raise ValueError(f"{shown!r} is not an address: {exc}") from None

    @classmethod
    def _parse_network(cls, scheme: str, rest: str) -> Address:
        if scheme not in _SCHEMES:
            instead = {"http": "host:port", "https": "tls://host:port"}.get(scheme)
            known = ", ".join(f"{name}://" for name in _SCHEMES[1:])
            raise ValueError(f"write {instead}" if instead else f"write host:port, or use {known}")
        if not rest.isprintable():
            raise ValueError("it holds a control character")
        parts = urlsplit(f"//{rest}")
        try:
            port = _DEFAULT_PORTS.get(scheme) if parts.port is None else parts.port
        except ValueError:
            raise ValueError("the port is a number up to 65535, and IPv6 goes in [ ]") from None
        if not parts.hostname or port is None or not _HOST.fullmatch(parts.hostname):
            raise ValueError(f"it needs a host and a port, as in {DEFAULT_ADDRESS}")
        path = "" if parts.path == "/" else parts.path
        pins = tuple(map(parse_fingerprint, parts.fragment.split(","))) if parts.fragment else ()
        address = cls(scheme, parts.hostname, port, path, pins)
        if pins and not address.encrypted:
            raise ValueError("only tls://, wss:// and nats:// can check a fingerprint")
        if address.websocket:
            return attrs.evolve(address, path=path or WEBSOCKET_PATH)
        if scheme == "nats":
            if not _NATS_NAME.fullmatch(path):
                raise ValueError(
                    "it needs a name of letters and digits, as in nats://host:4222/workers"
                )
            return attrs.evolve(address, path=path[1:])
        if path:
            raise ValueError("it takes no path")
        return address

"""A node's settings, as checked values. `config_file.py` reads them from TOML."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

from alkcall.adapters.models.settings import ModelServer
from alkcall.graph.offers import ImportRules
from alkcall.http.dialects.common import Dialect
from alkcall.http.origins import OriginRules
from alkcall.operation.access import Identity
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import Address
from alkcall.wire.limits import Limits


class ConfigError(ValueError):
    """The settings cannot be used. The message names the file, the key and the likely fix."""


@attrs.frozen
class Peer:
    """`identity` is None for one given by its address alone: it calls here anonymously."""

    identity: Identity | None
    address: Address | None = None
    fingerprints: tuple[str, ...] = ()
    rules: ImportRules = attrs.Factory(ImportRules)
    token: str | None = attrs.field(default=None, repr=False)  # What this node shows to it

    @classmethod
    def at(cls, address: Address) -> Peer:
        """What `--peer` means: dial it, import everything, and serve that onward."""
        return cls(None, address, address.pins, ImportRules(["*"], export=True))

    @property
    def name(self) -> str:
        return str(self.address) if self.identity is None else self.identity.id


@attrs.frozen
class Token:
    identity: Identity
    sha256: str = attrs.field(repr=False)
    expires: datetime.datetime | None = None


@attrs.frozen
class Adapter:
    settings: Any  # As written, to tell whether a reload changed them
    load: Callable[[OperationRegistry], None] = attrs.field(eq=False)


@attrs.frozen
class Config:
    name: str | None = None
    listen: tuple[Address, ...] | None = None  # None is the default listener.
    operations: tuple[str, ...] = ()
    key: Path | None = None
    certificate: tuple[Path, Path] | None = None  # The chain, and its private key
    ca: Path | None = None
    allow_plaintext: bool = False
    allow_anonymous: bool | None = None  # None: on loopback and Unix sockets only
    log_format: str = "text"
    log_level: str = "info"
    limits: Limits = attrs.Factory(Limits)
    origin_rules: OriginRules = attrs.Factory(OriginRules)
    http_prefix: str = ""
    peers: tuple[Peer, ...] = ()
    tokens: tuple[Token, ...] = ()
    adapters: tuple[Adapter, ...] = ()
    models: tuple[ModelServer, ...] = ()
    dialects: tuple[Dialect, ...] = ()


def check_name(name: str) -> str:
    if not name or len(name) > 64 or not name.isprintable() or "~" in name or name == "local":
        raise ValueError('a name is 1 to 64 printable characters without "~", and is not "local"')
    return name


def check_safety(config: Config) -> None:
    """The rules that span several keys. They hold for flags as well as for a file."""
    for address in config.listen or ():
        if address.pins:
            raise ConfigError(f"listen: {address} takes no fingerprint; that is for its diallers")
        if address.encrypted and config.key is None and config.certificate is None:
            raise ConfigError(
                f"listen: {address} needs a key; "
                'run `alkcall key node.key`, and set key = "node.key"'
            )
        if not address.encrypted and not address.local and not config.allow_plaintext:
            raise ConfigError(
                f"listen: {address} is open to the network without TLS; write "
                f"tls://{address.authority}, or set allow_plaintext = true in the configuration"
            )
    for peer in config.peers:
        dialled = peer.address
        if dialled and not (dialled.encrypted or dialled.local or config.allow_plaintext):
            raise ConfigError(
                f"peers: {dialled} cannot be verified without TLS; write "
                f"tls://{dialled.authority}, or set allow_plaintext = true in the configuration"
            )

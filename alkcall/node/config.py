"""A node's settings, as checked values. `config_file.py` reads them from TOML."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs

from alkcall.adapters.models.settings import ModelServer
from alkcall.gateway.dialects.common import Dialect
from alkcall.gateway.origins import OriginRules
from alkcall.graph.offers import ImportRules
from alkcall.jobs.settings import JobSettings
from alkcall.operation.access import Allowance, Identity
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.address import DEFAULT_ADDRESS, Address
from alkcall.wire.limits import Limits


class ConfigError(ValueError):
    """The settings cannot be used. The message names the file, the key and the likely fix."""


@attrs.frozen
class Peer:
    """Another node that this one dials or accepts, and what it imports from that node.

    `identity` is None for a peer that is given by its address alone, which calls here anonymously.
    """

    identity: Identity | None
    address: Address | None = None
    fingerprints: tuple[str, ...] = ()
    rules: ImportRules = attrs.Factory(ImportRules)
    token: str | None = attrs.field(default=None, repr=False)  # What this node shows to it
    is_joined: bool = False  # A hub whose invitation this node has. It may call every operation.
    invitation: str | None = None  # The name of the invitation by which it has joined this node

    @classmethod
    def at(cls, address: Address) -> Peer:
        """What `--peer` means: dial it, import everything, and serve that onward."""
        return cls(None, address, address.pins, ImportRules(["*"], export=True))

    @property
    def name(self) -> str:
        if self.invitation is not None or self.is_joined:
            return self.invitation or str(self.address)
        return str(self.address) if self.identity is None else self.identity.id


@attrs.frozen
class Token:
    """A bearer token, known only by its digest, and the identity that it proves."""

    identity: Identity
    sha256: str = attrs.field(repr=False)
    expires: datetime.datetime | None = None


@attrs.frozen
class Invitation:
    """An invitation as its hub knows it: its secret's digest, and what its workers may offer."""

    name: str
    sha256: str = attrs.field(repr=False)
    rules: ImportRules
    listen: Address | None = None
    expires: datetime.datetime | None = None


@attrs.frozen
class Issuer:
    """One `[[jwt]]` table: whose signed tokens are accepted, and how their claims are read."""

    issuer: str
    audience: str
    algorithms: tuple[str, ...]
    keys: bytes | None = attrs.field(repr=False)  # What its key file holds
    jwks_url: str | None
    secret: str | None = attrs.field(repr=False)
    identity_claim: str
    scopes_claim: str
    scopes: tuple[str, ...]
    allowance: Allowance


@attrs.frozen
class Adapter:
    """One `[[openapi]]`, `[[mcp]]` or `[[wasm]]` table. `load` registers its operations."""

    settings: Any  # As written, to tell whether a reload changed them
    load: Callable[[OperationRegistry], None] = attrs.field(eq=False)


@attrs.frozen
class Config:
    """All the settings of a node, from its file and its flags."""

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
    invitations: tuple[Invitation, ...] = ()
    issuers: tuple[Issuer, ...] = ()
    workers: int | None = None  # How many processes serve `operations`
    reloads: bool = False  # Whether those are replaced when their files change
    adapters: tuple[Adapter, ...] = ()
    models: tuple[ModelServer, ...] = ()
    dialects: tuple[Dialect, ...] = ()
    jobs: JobSettings | None = None

    @property
    def addresses(self) -> tuple[Address, ...]:
        """Every address that the node listens on. A worker that joins a hub needs none."""
        listen = self.listen
        if listen is None:
            joins = any(peer.is_joined for peer in self.peers)
            listen = () if joins else (Address.parse(DEFAULT_ADDRESS),)
        ports = {address.port for address in listen if address.encrypted}
        invited = (i.listen for i in self.invitations if i.listen and i.listen.port not in ports)
        return (*listen, *dict.fromkeys(invited))


def check_name(name: str) -> str:
    if not name or len(name) > 64 or not name.isprintable() or "~" in name or name == "local":
        raise ValueError('a name is 1 to 64 printable characters without "~", and is not "local"')
    return name


def check_safety(config: Config) -> None:
    """Check the rules that span several keys. They hold for flags as well as for a file."""
    for address in config.addresses:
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

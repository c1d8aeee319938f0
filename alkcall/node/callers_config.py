"""`[[peers]]`, `[[tokens]]`, `[[invitations]]` and `[[jwt]]`: who may come, and on what terms."""

from __future__ import annotations

import datetime
import re
from typing import Final
from urllib.parse import urlsplit

import attrs

from alkcall.graph.offers import ImportRules
from alkcall.node.config import Invitation, Issuer, Peer, Token, check_name
from alkcall.node.tables import ConfigTable
from alkcall.operation.access import Allowance, Identity
from alkcall.transport.address import Address, is_loopback, parse_fingerprint

_ALLOWANCE: Final = ("call_rate", "calls_in_flight")
_SECRET_ALGORITHMS: Final = ("HS256", "HS384", "HS512")
_PUBLIC_KEY_ALGORITHMS: Final = (
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
)  # fmt: skip
_SHORTEST_SECRET: Final = 32


def read_address(table: ConfigTable, text: str) -> Address:
    address = Address.parse(text)
    if address.scheme == "unix":
        return attrs.evolve(address, path=str(table.resolve(address.path)))
    return address


def _allowance(table: ConfigTable) -> Allowance:
    rate, calls = table.get("call_rate", float), table.get("calls_in_flight", int)
    for key, value in zip(_ALLOWANCE, (rate, calls), strict=True):
        if value is not None and not value > 0:
            raise table.error(key, "must be more than 0")
    return Allowance(rate, calls)


def _digest(table: ConfigTable, command: str) -> str:
    digest = table.require("sha256", f"the digest that `alkcall {command}` gives").strip().lower()
    if not re.fullmatch("[0-9a-f]{64}", digest):
        raise table.error("sha256", "must be 64 hex digits: the token's digest, not the token")
    return digest


def _identity(table: ConfigTable, credential: str) -> Identity:
    with table.blame("name"):
        name = check_name(table.require("name", "some-name"))
    resources = table.table("resources")
    actions = {kind: resources.each(kind, str) for kind in resources.values}
    return Identity(
        name, table.each("scopes", str), actions, allowance=_allowance(table), credential=credential
    )


def read_peers(tables: list[ConfigTable], misplaced: dict[str, str]) -> tuple[Peer, ...]:
    peers: dict[str, Peer] = {}
    owners: dict[str, str] = {}
    for table in tables:
        peer = _peer(table, misplaced)
        if peers.setdefault(peer.name, peer) is not peer:
            problem = "an earlier peer has it too; for a second key, add a fingerprint"
            raise table.error("name", problem)
        for fingerprint in peer.fingerprints:
            if owners.setdefault(fingerprint, peer.name) != peer.name:
                raise table.error("fingerprints", f"{owners[fingerprint]} has one of these too")
    return tuple(peers.values())


def _peer(table: ConfigTable, misplaced: dict[str, str]) -> Peer:
    table.allow(
        "name", "fingerprints", "address", "scopes", "resources", "import", "export",
        "export_scopes", "token_file", "token_env", *_ALLOWANCE,
        elsewhere=misplaced,
    )  # fmt: skip
    identity = _identity(table, "peer")
    address = table.parsed("address", lambda text: read_address(table, text))
    pins = (*table.each("fingerprints", parse_fingerprint), *(address.pins if address else ()))
    fingerprints = tuple(dict.fromkeys(pins))
    if address is None and not fingerprints:
        problem = "is missing; a peer needs fingerprints, an address or both"
        raise table.error("fingerprints", problem)
    if address is not None and fingerprints:
        if not address.encrypted:
            raise table.error("address", "cannot check a fingerprint; write tls:// or wss://")
        address = attrs.evolve(address, pins=fingerprints)
    rules = ImportRules(
        table.each("import", str),
        table.get("export", bool, False),
        table.each("export_scopes", str),
    )
    if rules.export and not rules.patterns:
        raise table.error("export", 'nothing is imported to export; add import = ["*"]')
    if rules.export_scopes and not rules.export:
        raise table.error("export_scopes", "has no effect without export = true")
    return Peer(identity, address, fingerprints, rules, table.secret("token"))


def read_tokens(tables: list[ConfigTable], misplaced: dict[str, str]) -> tuple[Token, ...]:
    tokens: dict[str, Token] = {}
    for table in tables:
        advice = {**misplaced, "token": "only its digest is stored: `alkcall token` prints sha256"}
        keys = ("name", "sha256", "scopes", "resources", "expires", *_ALLOWANCE)
        table.allow(*keys, elsewhere=advice)
        digest = _digest(table, "token")
        if digest in tokens:
            raise table.error("sha256", f"the token {tokens[digest].identity.id} has it too")
        tokens[digest] = Token(_identity(table, "token"), digest, _expiry(table))
    return tuple(tokens.values())


def _expiry(table: ConfigTable) -> datetime.datetime | None:
    value = table.values.get("expires")
    if value is None:
        return None
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise table.error("expires", "must be a time, such as 2030-01-31T12:00:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)


def read_invitations(
    tables: list[ConfigTable], misplaced: dict[str, str]
) -> tuple[Invitation, ...]:
    found: dict[str, Invitation] = {}
    for table in tables:
        keys = ("name", "sha256", "import", "export_scopes", "listen", "expires")
        table.allow(*keys, elsewhere=misplaced)
        with table.blame("name"):
            name = check_name(table.require("name", "workers"))
        rules = ImportRules(table.each("import", str), True, table.each("export_scopes", str))
        if not rules.patterns:
            raise table.error("import", 'is missing; add import = ["llm/*"]')
        listen = table.parsed("listen", Address.parse)
        if listen is not None and listen.scheme not in ("tls", "wss"):
            raise table.error("listen", "must begin with tls://")
        if (digest := _digest(table, "invite")) in found:
            raise table.error("sha256", f"the invitation {found[digest].name} has it too")
        found[digest] = Invitation(name, digest, rules, listen, _expiry(table))
    return tuple(found.values())


def read_issuer(table: ConfigTable, misplaced: dict[str, str]) -> Issuer:
    from alkcall.node.issuers import read_keys

    table.allow(
        "issuer", "audience", "key_file", "jwks_url", "secret_file", "secret_env", "algorithms",
        "identity_claim", "scopes_claim", "scopes", *_ALLOWANCE,
        elsewhere=misplaced,
    )  # fmt: skip
    path, secret = table.existing_file("key_file", quote=False), table.secret("secret")
    url, keys = table.parsed("jwks_url", _jwks_url), None
    if [path, secret, url].count(None) != 2:
        raise table.error("key_file", "give one of key_file, jwks_url, secret_file and secret_env")
    if path is not None:
        with table.blame("key_file"):
            read_keys(keys := path.read_bytes())
    if secret is not None and len(secret.encode()) < _SHORTEST_SECRET:
        raise table.secret_error(f"a secret that signs needs {_SHORTEST_SECRET} bytes or more")
    possible = _PUBLIC_KEY_ALGORITHMS if secret is None else _SECRET_ALGORITHMS
    algorithms = table.each("algorithms", str) if "algorithms" in table.values else possible
    if not algorithms or not set(algorithms) <= set(possible):
        raise table.error("algorithms", f"with this kind of key they are {', '.join(possible)}")
    return Issuer(
        table.require("issuer", "https://login.example"),
        table.require("audience", "my-api"),
        algorithms,
        keys,
        url,
        secret,
        table.get("identity_claim", str, "sub"),
        table.get("scopes_claim", str, "scope"),
        table.each("scopes", str),
        _allowance(table),
    )


def _jwks_url(text: str) -> str:
    parts = urlsplit(text)
    is_local_http = parts.scheme == "http" and is_loopback(parts.hostname or "")
    is_safe = parts.scheme == "https" or is_local_http
    if not (is_safe and parts.hostname and parts.port != 0 and text.isprintable()):
        raise ValueError("must be an https:// URL, or http:// on this machine")
    return text

"""The TOML configuration. `docs/configuration.md` describes every key."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Final

import attrs

from alkcall.adapters.models.settings import ModelServer
from alkcall.gateway.dialects.openai.routes import OpenAi
from alkcall.gateway.origins import OriginRules, parse_origin
from alkcall.jobs.settings import JobSettings
from alkcall.node.adapters_config import check_base_url, read_adapters, read_models
from alkcall.node.callers_config import (
    read_address,
    read_invitations,
    read_issuer,
    read_peers,
    read_tokens,
)
from alkcall.node.config import Config, ConfigError, Peer, check_name, check_safety
from alkcall.node.dialects_config import read_dialects
from alkcall.node.invitations import read_invitation
from alkcall.node.job_store import check_store, read_jobs
from alkcall.node.loading import split_source
from alkcall.node.tables import ConfigTable
from alkcall.transport.address import Address
from alkcall.transport.keys import Key
from alkcall.wire.limits import Limits
from alkcall.wire.text import decode_text

FORMAT_VERSION: Final = 1

_TOP_KEYS: Final = (
    "version", "name", "listen", "key", "operations", "allow_plaintext", "allow_anonymous",
    "limits", "tls", "http", "log", "peers", "tokens", "invitations", "jwt", "openapi", "mcp",
    "wasm", "models", "dialects", "jobs",
)  # fmt: skip
_LIMIT_KEYS: Final = tuple(field.name for field in attrs.fields(Limits))
_MISPLACED: Final = dict.fromkeys(_TOP_KEYS, "it belongs at the top, above the first [table]")


def load_config(
    file: Path | None,
    *,
    name: str | None = None,
    listen: Iterable[str] | None = None,
    peers: Iterable[str] = (),
    key: Path | None = None,
    models: Iterable[str] = (),
    openai: bool = False,
    join: Iterable[str] = (),
    jobs: str | None = None,
) -> Config:
    """Read the file, if any. The flags extend its lists and override its values."""
    config = Config() if file is None else _read(file)
    try:
        if jobs is not None:
            settings = attrs.evolve(config.jobs or JobSettings(jobs), store=check_store(jobs))
            config = attrs.evolve(config, jobs=settings)
        if listen is not None:
            addresses = (*(config.listen or ()), *map(Address.parse, listen))
            config = attrs.evolve(config, listen=addresses)
        dialled = [Peer.at(address) for address in dict.fromkeys(map(Address.parse, peers))]
        dialled += dict.fromkeys(map(read_invitation, join))
        joined = {peer.name for peer in dialled if peer.is_joined}
        if sum(peer.name in joined for peer in dialled) > len(joined):
            raise ValueError("--join: this node dials that hub already, by --peer or --join")
        config = attrs.evolve(
            config,
            name=config.name if name is None else check_name(name),
            key=config.key if key is None else Key(key).path,
            peers=(*config.peers, *dialled),
            models=(
                *config.models,
                *(ModelServer(check_base_url(url), export=True) for url in dict.fromkeys(models)),
            ),
            dialects=(*config.dialects, *[OpenAi()] * (openai and OpenAi() not in config.dialects)),
        )
    except OSError as exc:
        raise ConfigError(f"cannot read {key}: {exc.strerror}") from None
    except ValueError as exc:
        raise ConfigError(str(exc)) from None
    try:
        check_safety(config)
    except ConfigError as exc:
        raise ConfigError(str(exc) if file is None else f"{file}: {exc}") from None
    return config


def _read(file: Path) -> Config:
    top = ConfigTable(_parse(file), file)
    if top.get("version", int, FORMAT_VERSION) != FORMAT_VERSION:
        raise top.error("version", f"this alkcall reads version {FORMAT_VERSION}; upgrade it")
    top.allow(*_TOP_KEYS, elsewhere=dict.fromkeys(_LIMIT_KEYS, "it belongs under [limits]"))
    tls, http, log = top.table("tls"), top.table("http"), top.table("log")
    tls.allow("certificate", "private_key", "ca", elsewhere=_MISPLACED)
    http.allow("origins", "hosts", "prefix", elsewhere=_MISPLACED)
    log.allow("format", "level", elsewhere=_MISPLACED)
    listen = top.each("listen", lambda text: read_address(top, text))
    return Config(
        name=top.parsed("name", check_name),
        listen=listen if "listen" in top.values else None,
        operations=top.each("operations", lambda text: _module(top, text)),
        key=top.parsed("key", lambda text: _key(top.resolve(text))),
        certificate=_certificate(tls),
        ca=tls.existing_file("ca"),
        allow_plaintext=top.get("allow_plaintext", bool, False),
        allow_anonymous=top.get("allow_anonymous", bool),
        log_format=log.choice("format", "text", "json"),
        log_level=log.choice("level", "info", "debug", "warning", "error"),
        limits=_limits(top.table("limits")),
        origin_rules=OriginRules(
            frozenset(http.each("origins", parse_origin)), frozenset(http.each("hosts", str.lower))
        ),
        http_prefix=http.parsed("prefix", _prefix) or "",
        peers=read_peers(top.tables("peers"), _MISPLACED),
        tokens=read_tokens(top.tables("tokens"), _MISPLACED),
        invitations=read_invitations(top.tables("invitations"), _MISPLACED),
        issuers=tuple(read_issuer(table, _MISPLACED) for table in top.tables("jwt")),
        adapters=read_adapters(top),
        models=tuple(map(read_models, top.tables("models"))),
        dialects=read_dialects(top.table("dialects")),
        jobs=read_jobs(top.table("jobs"), _MISPLACED) if "jobs" in top.values else None,
    )


def _prefix(text: str) -> str:
    if not re.fullmatch(r"(/[\w.~\-]+)*/?", text, re.ASCII):
        raise ValueError('a prefix is a path such as "/tools/rpc"')
    return text.rstrip("/")


def _parse(file: Path) -> dict[str, object]:
    try:
        text = decode_text(file.read_bytes())
    except OSError as exc:
        raise ConfigError(f"{file}: cannot be read: {exc.strerror}") from None
    except ValueError as exc:
        raise ConfigError(f"{file}: {exc}") from None
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as exc:
        place = re.search(r"at line (\d+)", str(exc))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rpartition("\n")[2]
        raise ConfigError(f"{file}: not valid TOML: {exc}{_syntax_advice(line)}") from None


def _syntax_advice(line: str) -> str:
    if line.startswith("```"):
        return "; remove the ``` lines, which belong to Markdown"
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return '; the line has curly quotes, where TOML needs straight ones (")'
    if re.search("[\u00a0\u200b\u202f\ufeff\x1a]", line):
        return "; the line has an invisible character, such as a no-break space"
    if "\\" in line:
        return "; write a path with backslashes in 'single quotes'"
    if re.search(r"=\s*(True|False|yes|no)\b", line):
        return "; write true or false, in lower case"
    return '; text goes in "quotes"' if re.search(r"=\s*[^\s\"'\[{]", line) else ""


def _module(table: ConfigTable, text: str) -> str:
    place, name, is_file = split_source(text)
    if not is_file:
        return text
    if not table.resolve(place).is_file():
        raise ValueError(f"there is no file {table.resolve(place)}")
    return str(table.resolve(place)) + ("" if name == "ops" else f":{name}")


def _key(path: Path) -> Path:
    if not os.path.exists(path):
        raise ValueError(f"there is no file {path}; `alkcall key {path}` makes it")
    return Key(path).path


def _certificate(tls: ConfigTable) -> tuple[Path, Path] | None:
    chain, private_key = tls.existing_file("certificate"), tls.existing_file("private_key")
    if chain is None and private_key is None:
        return None
    if chain is None or private_key is None:
        missing = "certificate" if chain is None else "private_key"
        raise tls.error(missing, "is missing; certificate and private_key go together")
    from alkcall.transport.tls_server import TlsServer

    with tls.blame("certificate"):
        TlsServer(None, (chain, private_key))
    return chain, private_key


def _limits(table: ConfigTable) -> Limits:
    table.allow(*_LIMIT_KEYS, elsewhere=_MISPLACED)
    return Limits(**{key: table.limit(key, Limits) for key in table.values})

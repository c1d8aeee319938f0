"""The commands `alkcall key`, `token` and `check`."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Final

import click

from alkcall.cli.exits import BAD_USAGE, fail

_UNITS: Final = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@_json_option
def key(file: Path, as_json: bool) -> None:
    """Make an Ed25519 key if FILE is absent, and print its fingerprint."""
    from alkcall.transport.keys import Key, create_key

    try:
        created = create_key(file)
        fingerprint = Key(file).fingerprint
    except OSError as exc:
        fail(BAD_USAGE, f"{file}: {exc.strerror}")
    except ValueError as exc:
        fail(BAD_USAGE, f"{exc} where there is no file yet; this one was left as it is")
    if created and not as_json:
        click.echo(f"wrote a new key to {file}", err=True)
    summary = {"fingerprint": fingerprint, "created": created}
    click.echo(json.dumps(summary) if as_json else fingerprint)


@click.command()
@click.argument("name")
@click.option("--scope", "scopes", multiple=True, metavar="SCOPE", help="May be given again.")
@click.option("--expires", metavar="WHEN", help="Such as 90d, 12h, or 2030-01-31T12:00:00Z.")
@_json_option
def token(name: str, scopes: tuple[str, ...], expires: str | None, as_json: bool) -> None:
    """Mint a bearer token, and print it with the lines that admit it.

    The token goes to standard output, this once. The lines for the configuration, which hold
    only its digest, go to standard error.
    """
    from alkcall.node.config import check_name
    from alkcall.node.identities import mint_token, token_digest

    try:
        check_name(name)
        expiry = expiry_of(expires)
    except (ValueError, OverflowError) as exc:
        fail(BAD_USAGE, str(exc))
    secret = mint_token()
    entry = {"name": name, "sha256": token_digest(secret), "scopes": scopes}
    toml = "\n".join(table_lines("tokens", entry, expiry)) + "\n"
    if as_json:
        return click.echo(json.dumps({"token": secret, **entry, "expires": expiry, "toml": toml}))
    click.echo(secret)
    advice = "# This goes in the node's configuration, which SIGHUP reloads."
    click.echo(f"\n{advice}\n{toml}", err=True, nl=False)


def table_lines(name: str, entry: Mapping[str, object], expiry: str | None) -> list[str]:
    """Returns the lines of one `[[name]]` table of a configuration."""
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in entry.items()]
    return [f"[[{name}]]", *lines, *([f"expires = {expiry}"] if expiry else [])]


def expiry_of(text: str | None) -> str | None:
    """Turns the value of `--expires` into a TOML time in UTC."""
    return None if text is None else _moment_of(text).strftime("%Y-%m-%dT%H:%M:%SZ")


def _moment_of(text: str) -> datetime:
    now = datetime.now(UTC)
    if span := re.fullmatch(r"(\d+)([smhd])", text):
        return now + timedelta(seconds=int(span[1]) * _UNITS[span[2]])
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        message = "--expires takes a span such as 90d, or a time such as 2030-01-31"
        raise ValueError(message) from None
    moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    if moment <= now:
        raise ValueError(f"--expires {text} is in the past")
    return moment


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@_json_option
def check(file: Path, as_json: bool) -> None:
    """Check a configuration, and load its operations, without serving them."""
    from alkcall.node.config import ConfigError
    from alkcall.node.config_file import load_config
    from alkcall.node.loading import build_registry
    from alkcall.operation.spec import BUILT_IN_NAMESPACE

    try:
        config = load_config(file)
        specs = build_registry(config, ()).specs()
    except ConfigError as exc:
        message = str(exc) if str(exc).startswith(str(file)) else f"{file}: operations: {exc}"
        fail(BAD_USAGE, message, {"ok": False, "message": message} if as_json else None)
    summary = {
        "listen": list(map(str, config.addresses)),
        "operations": [spec.name for spec in specs if spec.namespace != BUILT_IN_NAMESPACE],
        "peers": [peer.name for peer in config.peers],
        "tokens": [_with_expiry(known.identity.id, known.expires) for known in config.tokens],
    }
    more_kinds = {
        "invitations": [_with_expiry(known.name, known.expires) for known in config.invitations],
        "issuers": [issuer.issuer for issuer in config.issuers],
        "models": [server.base_url for server in config.models],
    }
    summary |= {heading: values for heading, values in more_kinds.items() if values}
    if as_json:
        return click.echo(json.dumps({"ok": True, "name": config.name, **summary}))
    click.echo(f"{file}: ok")
    for heading, values in summary.items():
        more = f" and {len(values) - 8} more" if len(values) > 8 else ""
        click.echo(f"  {heading}: {', '.join(values[:8]) or 'none'}{more}")


def _with_expiry(name: str, expires: datetime | None) -> str:
    return f"{name} (expired)" if expires and expires <= datetime.now(UTC) else name

"""`alkcall invite`, which adds an invitation to a hub's file and leaves the rest unchanged."""

from __future__ import annotations

import fcntl
import itertools
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import click

from alkcall.cli.admin import expiry_of, table_lines
from alkcall.cli.exits import BAD_USAGE, fail
from alkcall.transport.address import DEFAULT_ADDRESS, Address, is_loopback

if TYPE_CHECKING:
    from alkcall.node.config import Config


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.argument("more_patterns", nargs=-1, metavar="")
@click.option(
    "--address", required=True, metavar="ADDR", help="As workers will dial it: HOST:PORT."
)
@click.option(
    "--import",
    "patterns",
    required=True,
    multiple=True,
    metavar="PATTERN...",
    help="The operations to take from them, such as 'llm/*'.",
)
@click.option("--expires", metavar="WHEN", help="Such as 90d, 12h, or 2030-01-31T12:00:00Z.")
@click.option("--name", metavar="NAME", help="For the log.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def invite(
    file: Path,
    more_patterns: tuple[str, ...],
    address: str,
    patterns: tuple[str, ...],
    expires: str | None,
    name: str | None,
    as_json: bool,
) -> None:
    """Admit workers to the hub that FILE configures, and print their invitation.

    FILE and a key are made if they are absent. To revoke the invitation, delete its table from
    FILE, and send the hub SIGHUP.
    """
    try:
        dialled = _dialled(address)
        expiry = expiry_of(expires)
        with _locked(file.resolve().parent):
            invitation = _add(file.resolve(), dialled, [*patterns, *more_patterns], expiry, name)
    except OSError as exc:
        fail(BAD_USAGE, f"cannot write {file} or its key: {exc.strerror}")
    except (ValueError, OverflowError) as exc:
        fail(BAD_USAGE, str(exc))
    click.echo(json.dumps({"invitation": invitation, "expires": expiry}) if as_json else invitation)
    if not as_json:
        click.echo(
            "That is a secret, and is shown this once. "
            "A worker joins with: alkcall serve ops.py --join INVITATION\n"
            f"Start the hub with: alkcall serve --config {file}\n"
            "If it is running already, send it SIGHUP.",
            err=True,
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Locks a folder against another `invite`. The file is replaced, so it cannot be locked."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _dialled(text: str) -> Address:
    address = Address.parse(text if "://" in text else f"tls://{text}")
    if address.scheme not in ("tls", "wss") or address.pins or not address.port:
        raise ValueError(
            "--address is HOST:PORT, or tls:// or wss:// and that, with no fingerprint"
        )
    if address.host in ("0.0.0.0", "::"):
        raise ValueError("--address is where workers find the hub, so give its name or address")
    return address


def _add(
    file: Path, address: Address, patterns: list[str], expiry: str | None, name: str | None
) -> str:
    """Adds an invitation to the file, with a key and a listener if needed, and returns it."""
    from alkcall.node.config import Config, check_name
    from alkcall.node.config_file import load_config
    from alkcall.node.identities import token_digest
    from alkcall.node.invitations import mint_secret, write_invitation
    from alkcall.transport.keys import Key, create_key

    for pattern in patterns:
        if "," in pattern or pattern.split() != [pattern]:
            raise ValueError("give each pattern by itself, as in --import 'a/*' 'b/*'")
        if "*" not in pattern and os.path.exists(pattern):
            raise ValueError(f"the pattern {pattern} is a file; put 'quotes' around one that has *")
    before = file.read_bytes() if file.exists() else b""
    config = load_config(file) if before else Config()
    taken = {invitation.name for invitation in config.invitations}
    defaults = (f"workers-{n}" for n in itertools.count(1))
    name = check_name(name or next(default for default in defaults if default not in taken))
    secret, top = mint_secret(), []
    table = {"name": name, "sha256": token_digest(secret), "import": patterns}
    if (listen := _listener_for(address, config)) is not None:
        table["listen"] = str(listen)
        if config.listen is None and listen.port == (usual := Address.parse(DEFAULT_ADDRESS)).port:
            top.append(f'listen = ["{attrs.evolve(usual, port=usual.port + 1)}"]')
    if (key := config.key) is None:
        key = file.with_suffix(".key") if file.suffix != ".key" else Path(f"{file}.key")
        if create_key(key) and file.exists() and os.geteuid() == 0:  # The hub must read it.
            os.chown(key, file.stat().st_uid, file.stat().st_gid)
        top.append(f"key = {json.dumps(key.name, ensure_ascii=False)}")
    lines = ["", *table_lines("invitations", table, expiry)]
    fingerprint = Key(key).fingerprint
    _replace(file, _with_lines(before, top, lines))
    return write_invitation(address, fingerprint, secret)


def _listener_for(address: Address, config: Config) -> Address | None:
    """Returns the address on which the hub must listen for the invited workers.

    Returns None if the file's own `listen` has TLS, even on another port, which a router may map.
    """
    own = config.listen or ()
    if any(listener.scheme in ("tls", "wss") for listener in own):
        return None
    if any(listener.port == address.port for listener in own):
        raise ValueError(f"the hub listens on port {address.port} without TLS; choose another port")
    for invitation in config.invitations:
        if invitation.listen is not None and invitation.listen.port == address.port:
            return invitation.listen
    host = address.host if is_loopback(address.host) else "::" if ":" in address.host else "0.0.0.0"
    return Address("tls", host, address.port)


def _with_lines(data: bytes, top: list[str], bottom: list[str]) -> bytes:
    """Adds lines at the top and bottom of a file's data, in its own encoding and line ends."""
    marks = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
    encoding = next((name for name in marks if data.startswith("\ufeff".encode(name))), "utf-8")
    whole = data.decode(encoding)
    text = whole.removeprefix("\ufeff")
    end = "\r\n" if "\r\n" in text else "\n"
    mark, text = whole[: len(whole) - len(text)], text + end * (text[-1:] not in ("", "\n"))
    head, tail = ("".join(line + end for line in lines) for lines in (top, bottom))
    return (mark + head + text + tail).encode(encoding)


def _replace(file: Path, data: bytes) -> None:
    """Replaces the file atomically, and only if the new data loads as a configuration."""
    from alkcall.node.config_file import load_config

    with tempfile.NamedTemporaryFile(dir=file.parent, prefix=f".{file.name}.", delete=False) as new:
        try:
            new.write(data)
            new.flush()
            os.fsync(new.fileno())
            try:
                load_config(Path(new.name))
            except ValueError as exc:
                cause = str(exc).replace(new.name, str(file))
                message = f"a table cannot be added, so nothing has changed: {cause}"
                raise ValueError(message) from None
            if file.exists():
                status = file.stat()
                os.fchmod(new.fileno(), status.st_mode)
                if (status.st_uid, status.st_gid) != (os.geteuid(), os.getegid()):
                    os.fchown(new.fileno(), status.st_uid, status.st_gid)
            os.replace(new.name, file)
        except BaseException:
            os.unlink(new.name)
            raise

"""What the commands that call a node share: options, connecting, output and exit statuses."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
import select
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar

import attrs
import click
import msgspec
import trio

from alkcall.calling.connection import CallConnection
from alkcall.cli.exits import BAD_USAGE, CALL_FAILED, SIGNALLED, UNREACHABLE, fail
from alkcall.drivers.connect import connect
from alkcall.loops.tasks import background
from alkcall.transport.address import DEFAULT_ADDRESS
from alkcall.transport.errors import ConnectError
from alkcall.wire.errors import INTERNAL, INVALID_INPUT, NOT_FOUND, PROTOCOL_CODES, CallError
from alkcall.wire.text import decode_text

F = TypeVar("F", bound=Callable[..., Any])

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
    click.option("--token", envvar="ALKCALL_TOKEN", help="A bearer token. Or set ALKCALL_TOKEN."),
    click.option("--token-file", type=_FILE, help="A file that holds the token."),
    click.option("--key", envvar="ALKCALL_KEY", type=_FILE, help="This client's key, for TLS."),
    click.option("--ca", envvar="ALKCALL_CA", type=_FILE, help="The CA to check the server by."),
    click.option("--allow-plaintext", is_flag=True, help="Dial another machine without TLS."),
    click.option("--json", "as_json", is_flag=True, help="Print JSON only, errors too."),
)


def client_options(command: F) -> F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def split_address(words: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Returns the node's address, which has a default, and the remaining words.

    The first word is an address, and not an operation, if it has a colon before any slash.
    """
    if words and ":" in words[0].partition("/")[0]:
        return words[0], words[1:]
    return os.environ.get("ALKCALL_ADDRESS") or DEFAULT_ADDRESS, words


def complete_operation(ctx: click.Context, _: click.Parameter, incomplete: str) -> list[str]:
    """Lists operation names for shell completion, or none if the node does not answer at once."""
    address, rest = split_address(tuple(ctx.params.get("words") or ctx.args))

    async def names() -> list[str]:
        with trio.fail_after(1):
            credentials = {name: ctx.params.get(name) for name in ("token", "key", "ca")}
            async with connect(address, **credentials) as connection:  # type: ignore[arg-type]
                return await _operation_names(connection)

    try:
        return [] if rest else [name for name in trio.run(names) if name.startswith(incomplete)]
    except Exception:
        return []


async def _operation_names(connection: CallConnection) -> list[str]:
    listing = await connection.call("services/list", {}, timeout=2)
    return [str(operation["name"]) for operation in listing["operations"]]


@attrs.frozen(kw_only=True)
class CommandClient:
    """Connects to a node with a command's options, and turns failures into exit statuses."""

    address: str
    token: str | None = attrs.field(repr=False)
    token_file: Path | None
    key: Path | None
    ca: Path | None
    allow_plaintext: bool
    as_json: bool
    reconnect: bool = False

    def run(self, work: Callable[[CallConnection], Awaitable[None]], operation: str = "") -> None:
        """Do `work` over a connection, and exit with the status that its outcome has."""
        try:
            signal_number = trio.run(self._until_signalled, work, operation)
        except CallError as error:
            self._fail(CALL_FAILED, error)
        except ConnectError as exc:
            self._fail(UNREACHABLE, CallError(INTERNAL, str(exc), retryable=True), str(exc))
        except BrokenPipeError:
            return  # Whoever read our output has all that it wanted.
        except (ValueError, OSError) as exc:
            self._fail(BAD_USAGE, CallError(INVALID_INPUT, str(exc)), str(exc))
        if signal_number:
            sys.exit(SIGNALLED + signal_number)

    def _fail(self, status: int, error: CallError, message: str | None = None) -> None:
        payload = msgspec.to_builtins(error.to_payload())
        if message is None and error.details is not None and error.code not in PROTOCOL_CODES:
            message = f"{error} {msgspec.json.encode(error.details).decode()}"
        fail(status, message or str(error), payload if self.as_json else None)

    async def _until_signalled(
        self, work: Callable[[CallConnection], Awaitable[None]], operation: str
    ) -> int:
        received = 0

        async def cancel_on_signal(scope: trio.CancelScope) -> None:
            nonlocal received
            received = await anext(signals)
            scope.cancel()

        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with background() as nursery:
                nursery.start_soon(cancel_on_signal, nursery.cancel_scope)
                await self._connected(work, operation)
        return received

    async def _connected(
        self, work: Callable[[CallConnection], Awaitable[None]], operation: str
    ) -> None:
        token = self.token if self.token_file is None else decode_text(self.token_file.read_bytes())
        if self.token_file is not None and not (token or "").strip():
            raise ValueError(f"the token file {self.token_file} is empty")
        async with connect(
            self.address,
            token=None if token is None else token.strip(),
            key=self.key,
            ca=self.ca,
            allow_plaintext=self.allow_plaintext,
            reconnect=self.reconnect,
        ) as connection:
            try:
                await work(connection)
            except CallError as error:
                if error.code == NOT_FOUND and not self.as_json:
                    error.message += await _suggestion(connection, operation.removeprefix("/"))
                raise


async def _suggestion(connection: CallConnection, name: str) -> str:
    with contextlib.suppress(CallError, TypeError, KeyError):
        names = await _operation_names(connection)
        close = [other for other in names if other.endswith(f"/{name}")]
        close += difflib.get_close_matches(name, names, 1, 0.7)
        if close and name not in names:
            return f"; did you mean {close[0]}?"
    return ""


async def write(data: bytes) -> None:
    """Writes to standard output from a thread, so that a full pipe cannot stop the heartbeats."""
    await trio.to_thread.run_sync(_write_all, data, abandon_on_cancel=True)


def _write_all(data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(1, rest) :]
        except BlockingIOError:  # Another program left the descriptor non-blocking.
            select.select([], [1], [])


def escape_controls(json_text: bytes) -> bytes:
    """Escapes the control characters that JSON allows in a string, and that a terminal obeys."""
    return re.sub(rb"\x7f|\xc2[\x80-\x9f]", lambda found: b"\\u%04x" % found[0][-1], json_text)


async def write_json(value: Any) -> None:
    text = msgspec.json.encode(value)
    await write(
        (escape_controls(msgspec.json.format(text)) if sys.stdout.isatty() else text) + b"\n"
    )

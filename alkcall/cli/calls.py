"""`alkcall call` and `alkcall subscribe`."""

from __future__ import annotations

from typing import Any

import click

from alkcall.cli.client import Client, client_options, split_address, write, write_json
from alkcall.cli.exits import BAD_USAGE, fail
from alkcall.cli.inputs import Input, read_input
from alkcall.connection.connection import CallConnection, next_batch
from alkcall.http.framings import one_line, raw_bytes
from alkcall.wire.values import as_json

_words = click.argument("words", nargs=-1, required=True, metavar="[ADDR] OPERATION [INPUT]")
_peer = click.option("--peer", metavar="NODE", help="The one node that may serve it.")
_raw = click.option("--raw", is_flag=True, help="Write bytes and strings as they are, not as JSON.")


def _target(words: tuple[str, ...]) -> tuple[str, str, Input]:
    address, rest = split_address(words)
    if not rest:
        raise click.UsageError("name an OPERATION; `alkcall ls` lists them")
    try:
        return address, rest[0], read_input(rest[1:])
    except ValueError as exc:
        fail(BAD_USAGE, str(exc))


@click.command()
@_words
@click.option(
    "--timeout", type=click.FloatRange(0, min_open=True), metavar="SECONDS", help="Default: 30."
)
@_peer
@_raw
@client_options
def call(
    words: tuple[str, ...], timeout: float | None, peer: str | None, raw: bool, **options: Any
) -> None:
    """Call a query or mutation, and print its output as JSON.

    INPUT is JSON, @file, - for standard input, or key=value pairs. ADDR defaults to
    ALKCALL_ADDRESS, and then to 127.0.0.1:7470.
    """
    address, operation, input = _target(words)

    async def work(connection: CallConnection) -> None:
        value = await input.for_operation(connection, operation)
        output = await connection.call(operation, value, timeout=timeout, peer=peer)
        await (write(raw_bytes(output)) if raw else write_json(output))

    Client(address=address, **options).run(work, operation)


@click.command()
@_words
@click.option("--resume-from", metavar="CURSOR", help="Go on after this cursor.")
@click.option("--reconnect", is_flag=True, help="Dial again, and resume, if the link is lost.")
@_peer
@_raw
@client_options
def subscribe(
    words: tuple[str, ...], resume_from: str | None, peer: str | None, raw: bool, **options: Any
) -> None:
    """Print a subscription's items, one JSON line each. Ctrl-C aborts it.

    INPUT and ADDR are as for `alkcall call`.
    """
    address, operation, input = _target(words)

    async def work(connection: CallConnection) -> None:
        value = await input.for_operation(connection, operation)
        async with connection.subscribe(
            operation, value, resume_from=resume_from, peer=peer
        ) as items:
            while batch := await next_batch(items):
                if raw:
                    await write(b"".join(raw_bytes(item.output) for item in batch))
                else:
                    await write(b"".join(one_line(as_json(item.output)) + b"\n" for item in batch))

    Client(address=address, **options).run(work, operation)

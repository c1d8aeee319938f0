"""The commands `alkcall call` and `alkcall subscribe`."""

from __future__ import annotations

import itertools
import os
import sys
from typing import Any

import click
import trio

from alkcall.calling.connection import CallConnection
from alkcall.cli.client import (
    CommandClient,
    client_options,
    complete_operation,
    escape_controls,
    split_address,
    write,
    write_json,
)
from alkcall.cli.exits import BAD_USAGE, fail
from alkcall.cli.inputs import Input, read_document, read_input
from alkcall.cli.notices import NoticeDisplay
from alkcall.flow.subscription import Subscription
from alkcall.gateway.framings import one_line, raw_bytes
from alkcall.loops.tasks import background
from alkcall.wire.errors import INVALID_INPUT, CallError
from alkcall.wire.events import Notice
from alkcall.wire.values import as_json

call_words = click.argument(
    "words",
    nargs=-1,
    required=True,
    metavar="[ADDR] OPERATION [INPUT]",
    shell_complete=complete_operation,
)
peer_option = click.option("--peer", metavar="NODE", help="The one node that may serve it.")
_raw = click.option("--raw", is_flag=True, help="Write bytes and strings as they are, not as JSON.")
_quiet = click.option("--quiet", "-q", is_flag=True, help="Do not ask for logs and progress.")


def read_target(words: tuple[str, ...]) -> tuple[str, str, Input]:
    address, rest = split_address(words)
    if not rest:
        raise click.UsageError("name an OPERATION; `alkcall ls` lists them")
    try:
        return address, rest[0], read_input(rest[1:])
    except ValueError as exc:
        fail(BAD_USAGE, str(exc))


@click.command()
@call_words
@click.option(
    "--timeout", type=click.FloatRange(0, min_open=True), metavar="SECONDS", help="Default: 30."
)
@peer_option
@_raw
@_quiet
@client_options
def call(
    words: tuple[str, ...],
    timeout: float | None,
    peer: str | None,
    raw: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Call a query or mutation, and print its output as JSON.

    INPUT is JSON, @file, - for standard input, or key=value pairs, with key=@file for bytes.
    ADDR defaults to    ALKCALL_ADDRESS, and then to 127.0.0.1:7470.
    """
    address, operation, input = read_target(words)
    display = NoticeDisplay(options["as_json"])

    async def work(connection: CallConnection) -> None:
        value = await input.for_operation(connection, operation)
        try:
            output = await connection.call(
                operation,
                value,
                timeout=timeout,
                peer=peer,
                traceparent=os.environ.get("TRACEPARENT"),
                on_notice=None if quiet else display,
            )
        finally:
            display.clear()
        await (write(raw_bytes(output)) if raw else write_json(output))

    CommandClient(address=address, **options).run(work, operation)


@click.command()
@call_words
@click.option("--resume-from", metavar="CURSOR", help="Go on after this cursor.")
@click.option("--reconnect", is_flag=True, help="Dial again, and resume, if the link is lost.")
@click.option("--signals", is_flag=True, help="Send each JSON line of standard input as a signal.")
@peer_option
@_raw
@_quiet
@client_options
def subscribe(
    words: tuple[str, ...],
    resume_from: str | None,
    signals: bool,
    peer: str | None,
    raw: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Print a subscription's items, one JSON line each. Ctrl-C aborts it.

    INPUT and ADDR are as for `alkcall call`.
    """
    address, operation, input = read_target(words)
    display = NoticeDisplay(options["as_json"])

    async def work(connection: CallConnection) -> None:
        value = await input.for_operation(connection, operation)
        async with (
            connection.subscribe(
                operation,
                value,
                resume_from=resume_from,
                peer=peer,
                traceparent=os.environ.get("TRACEPARENT"),
                on_notice=None if quiet else display,
            ) as items,
            background() as nursery,
        ):
            if signals:
                nursery.start_soon(_send_lines, items)
            else:
                nursery.start_soon(items.end_signals)
            try:
                while batch := await items.feed.take():
                    await print_batch(batch, raw, display)
            finally:
                display.clear()

    CommandClient(address=address, **options).run(work, operation)


async def print_batch(batch: list[Any], raw: bool, display: NoticeDisplay) -> None:
    for kind, run in itertools.groupby(batch, type):
        if kind is Notice:
            for notice in run:
                display(notice)
            continue
        if sys.stdout.isatty():
            display.clear()
        if raw:
            await write(b"".join(raw_bytes(item.output) for item in run))
        else:
            lines = b"".join(one_line(as_json(item.output)) + b"\n" for item in run)
            await write(escape_controls(lines) if sys.stdout.isatty() else lines)


async def _send_lines(subscription: Subscription) -> None:
    """Sends each line of standard input as a signal. An invalid line ends the subscription."""
    pending, number = b"", 0
    try:
        while True:
            data = await trio.to_thread.run_sync(os.read, 0, 65536, abandon_on_cancel=True)
            *lines, pending = (pending + (data or b"\n")).split(b"\n")
            for line in lines:
                number += 1
                if line.strip():
                    signal = read_document(line, f"line {number} of standard input")
                    await subscription.signal(signal)
            if not data:
                return await subscription.end_signals()
    except (ValueError, CallError) as exc:
        error = exc if isinstance(exc, CallError) else CallError(INVALID_INPUT, str(exc))
        subscription.feed.end(error)

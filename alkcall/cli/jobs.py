"""The commands `alkcall start` and `alkcall jobs`."""

from __future__ import annotations

import json
import sys
from typing import Any, Final

import click
import msgspec
import trio

from alkcall.calling.connection import CallConnection
from alkcall.cli.calls import call_words, peer_option, print_batch, read_target
from alkcall.cli.client import CommandClient, client_options, split_address, write, write_json
from alkcall.cli.listings import plain_table, show
from alkcall.cli.notices import NoticeDisplay
from alkcall.wire.errors import CONNECTION_CLOSED, SHUTTING_DOWN, TIMEOUT, CallError
from alkcall.wire.events import Notice
from alkcall.wire.text import printable

_STATUSES: Final = ("queued", "running", "completed", "failed", "cancelled")
_LISTED: Final = 100
_RETRY_TIME: Final = 0.5

_follow_option = click.option(
    "--follow", is_flag=True, help="Print its items or its output, and wait for its end."
)


@click.command()
@call_words
@click.option("--idempotency-key", metavar="KEY", help="The same key and input give the same job.")
@click.option(
    "--linger", type=float, metavar="SECONDS", help="Cancel it after this long without a reader."
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="The time for its whole run.",
)
@peer_option
@_follow_option
@client_options
def start(
    words: tuple[str, ...],
    idempotency_key: str | None,
    linger: float | None,
    timeout: float | None,
    peer: str | None,
    follow: bool,
    **options: Any,
) -> None:
    """Start any operation as a job, which goes on after this command has ended.

    INPUT and ADDR are as for `alkcall call`.
    """
    address, operation, input = read_target(words)
    as_json = options["as_json"]

    async def work(connection: CallConnection) -> None:
        value = await input.for_operation(connection, operation)
        job = await connection.start(
            operation, value, key=idempotency_key, linger=linger, timeout=timeout, peer=peer
        )
        if follow:
            _note(f"started job {job.id}", job.id, as_json)
            await _follow(connection, address, job.id, linger, as_json)
        else:
            await _print_job(await job.status(), as_json)

    CommandClient(address=address, reconnect=follow, **options).run(work, operation)


@click.command()
@click.argument("words", nargs=-1, metavar="[ADDR] [ID]")
@_follow_option
@click.option("--cancel", is_flag=True, help="Stop it, and keep its items.")
@click.option("--delete", is_flag=True, help="Stop it, and forget it.")
@click.option("--status", type=click.Choice(_STATUSES), help="List only these.")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"List this many. Default: {_LISTED}."
)
@client_options
def jobs(
    words: tuple[str, ...],
    follow: bool,
    cancel: bool,
    delete: bool,
    status: str | None,
    limit: int | None,
    **options: Any,
) -> None:
    """List your jobs, newest first. With an ID, show, follow, cancel or delete that job."""
    address, ids = split_address(words)
    as_json, actions = options["as_json"], follow + cancel + delete
    if len(ids) > 1:
        raise click.UsageError("give one ID, after any ADDR")
    if actions > 1:
        raise click.UsageError("give only one of --follow, --cancel and --delete")
    if actions and not ids:
        raise click.UsageError("--follow, --cancel and --delete need a job's ID")
    if ids and (status or limit):
        raise click.UsageError("--status and --limit are for the list, so they take no ID")

    async def work(connection: CallConnection) -> None:
        if not ids:
            return await _print_list(connection, status, limit or _LISTED, as_json)
        job = connection.job(ids[0])
        if delete:
            await job.delete()
            return await _print_job({"id": job.id, "deleted": True}, as_json)
        described = await (job.cancel() if cancel else job.status())
        if follow:
            return await _follow(connection, address, job.id, described.get("linger"), as_json)
        await _print_job(described, as_json)

    CommandClient(address=address, reconnect=follow, **options).run(work)


def _note(message: str, id_: str | None, as_json: bool) -> None:
    members = {"kind": "log", "level": "info", "message": message, "data": {"job": id_}}
    print(json.dumps(members) if as_json else printable(message), file=sys.stderr, flush=True)


async def _follow(
    connection: CallConnection, address: str, id_: str, linger: float | None, as_json: bool
) -> None:
    """Prints each item once, and then any output, however long the node is away meanwhile."""
    job, display, printed, is_away = connection.job(id_), NoticeDisplay(as_json), 0, False
    try:
        while True:
            try:
                async with job.items(after=printed, on_notice=display) as items:
                    while batch := await items.feed.take():
                        await print_batch(batch, False, display)
                        printed += sum(type(each) is not Notice for each in batch)
                        is_away = False
                described = await job.status()
                break
            except CallError as error:
                if not _is_an_outage(error):
                    raise
            if not is_away:
                display.clear()
                _note(f"waiting for {address} to come back", id_, as_json)
            is_away = True
            await trio.sleep(_RETRY_TIME)
    except trio.Cancelled:
        display.clear()
        until = "" if linger is None else f" until it has had no reader for {linger:g} s"
        again = f"alkcall jobs {address} {id_} --follow"
        _note(f"the job goes on{until}; to return to it: {again}", id_, as_json)
        raise
    finally:
        display.clear()
    if "output" in described:
        await write_json(described["output"])


def _is_an_outage(error: CallError) -> bool:
    """Whether the node is out of reach. A job's own ending is nested, or is not retryable."""
    if error.reason in (CONNECTION_CLOSED, SHUTTING_DOWN):
        return not error.details.get("nested")
    return error.code == TIMEOUT and error.retryable


async def _print_job(job: dict[str, Any], as_json: bool) -> None:
    if as_json or not sys.stdout.isatty():
        return await write_json(job)
    lines = (printable(f"{name:<11} {_text(name, value)}") for name, value in job.items())
    await write("".join(f"{line}\n" for line in lines).encode())


def _text(name: str, value: Any) -> str:
    """Returns one member of a job, as a person would read it."""
    if name == "progress" and isinstance(value, dict):
        total = f"/{value['total']}" if value.get("total") else ""
        return f"{value.get('done')}{total} {value.get('message') or ''}".rstrip()
    if name == "error" and isinstance(value, dict):
        return f"{value.get('code')}: {value.get('message')}"
    is_plain = isinstance(value, str) and name != "output"
    return str(value) if is_plain else msgspec.json.encode(value).decode()


async def _print_list(
    connection: CallConnection, status: str | None, limit: int, as_json: bool
) -> None:
    listed = await connection.jobs(status=status, limit=limit + 1)
    if as_json:
        await write_json({"jobs": listed[:limit]})
    elif listed:
        columns = ("id", "operation", "status", "items", "created_at", "progress")
        table = plain_table(*(name.removesuffix("_at").upper() for name in columns))
        for job in listed[:limit]:
            table.add_row(*(printable(_text(name, job.get(name, ""))) for name in columns))
        await show(table)
    else:
        _note("no jobs; one that was started without a token or key is in no list", None, False)
    if len(listed) > limit:
        _note(f"these are the newest {limit}; --limit shows more", None, as_json)

"""`alkcall demo`, which starts three daemons, streams across them, and aborts the stream."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Final

import click
import trio

from alkcall.calling.connection import CallConnection
from alkcall.cli.exits import CALL_FAILED, fail
from alkcall.drivers.connect import connect
from alkcall.transport.address import DEFAULT_ADDRESS
from alkcall.wire.errors import CallError

_TIMEOUT: Final = 30.0
_DIGITS: Final = 40


@click.command()
@click.option(
    "--stay/--no-stay", default=None, help="Keep the daemons until Enter. Default: on a terminal."
)
def demo(stay: bool | None) -> None:
    """Start three daemons, and stream across them."""
    stay = sys.stdin.isatty() and sys.stdout.isatty() if stay is None else stay
    try:
        with ExitStack() as daemons:
            _heading("Starting three daemons")
            worker = daemons.enter_context(_daemon("worker", "computes", "--demo"))
            hub = daemons.enter_context(_daemon("hub", "forwards the worker", "--peer", worker))
            edge = daemons.enter_context(_daemon("edge", "forwards the hub", "--peer", hub))
            trio.run(_show, edge)
            _suggest(edge if stay else None)
            if stay:
                click.echo("\nPress Enter to stop the daemons.")
                with suppress(KeyboardInterrupt):
                    sys.stdin.readline()
    except (CallError, OSError, trio.TooSlowError) as exc:
        fail(CALL_FAILED, f"the demo failed: {str(exc) or 'a daemon did not answer in time'}")
    click.echo("\nThe three daemons have stopped.")


def _heading(text: str) -> None:
    click.secho(f"\n{text}", bold=True)


@contextmanager
def _daemon(name: str, role: str, *arguments: str) -> Iterator[str]:
    """Starts a daemon, and yields its address.

    The daemon stops when its standard input closes, so it cannot outlive this process.
    """
    command = [sys.executable, "-m", "alkcall", "serve", "--name", name, "--listen", "127.0.0.1:0"]
    command += ["--log-format", "json", "--stop-with-stdin", *arguments]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        env={name: value for name, value in os.environ.items() if not name.startswith("ALKCALL_")},
    ) as process:
        assert process.stdin is not None and process.stderr is not None
        lines = list(_until_listening(process.stderr))
        if not lines or '"listening on ' not in lines[-1]:
            raise OSError(f"the {name} did not start: {''.join(lines[-3:]).strip()}")
        address = json.loads(lines[-1])["message"].removeprefix("listening on ")
        reader = threading.Thread(target=process.stderr.read, daemon=True)  # Or its log would block
        reader.start()
        click.echo(f"  {name:<7} {address:<16} pid {process.pid:<7} {role}")
        try:
            yield address
        finally:
            process.stdin.close()
            reader.join(_TIMEOUT)
            process.kill()


def _until_listening(log: Iterator[str]) -> Iterator[str]:
    for line in log:
        yield line
        if '"listening on ' in line:
            return


async def _show(edge: str) -> None:
    with trio.fail_after(_TIMEOUT):
        async with connect(edge) as connection:
            await _wait_for_route(connection)
            _heading("Reading demo/pi at the edge: worker -> hub -> edge -> here")
            async with connection.subscribe("demo/pi", {"delay": 0.03}) as digits:
                click.echo(f"  {await anext(digits)}.", nl=False)
                for _ in range(_DIGITS):
                    click.echo(await anext(digits), nl=False)
                click.echo("...")
                _heading("The stream has no end, so the reader leaves")
                click.echo(f"  before: the worker reports {await _streams(connection)}")
                left = time.perf_counter()
            while (await connection.call("demo/streams"))["running"]:
                await trio.sleep(0.001)
            took = (time.perf_counter() - left) * 1000
            click.echo(f"  after:  the worker reports {await _streams(connection)}")
            click.echo(f"  The abort reached the worker's generator within {took:.0f} ms.")


async def _wait_for_route(connection: CallConnection) -> None:
    async with connection.subscribe("services/watch") as updates:
        async for update in updates:
            if update["routes"]:
                return


async def _streams(connection: CallConnection) -> str:
    counts = await connection.call("demo/streams")
    return f"{counts['running']} running, {counts['aborted']} aborted"


def _suggest(edge: str | None) -> None:
    script = Path(sys.executable).with_name("alkcall")
    on_path = shutil.which("alkcall") == str(script) or not script.exists()
    alkcall = "alkcall" if on_path else shlex.quote(str(script))
    address = edge or DEFAULT_ADDRESS
    _heading("Try these in another terminal" if edge else "Try these")
    if edge is None:
        click.echo(f"  {alkcall} serve --demo &")
    click.echo(f"  {alkcall} ls {address}")
    click.echo(f"  {alkcall} call {address} math/add a=1 b=2")
    click.echo(f"  {alkcall} subscribe {address} demo/pi        # Ctrl-C stops the generator")
    click.echo(f"""  curl -N {address}/subscribe -d '{{"operation": "demo/pi"}}'""")
    click.echo(f"  {alkcall} call {address} demo/streams")

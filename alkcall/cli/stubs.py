"""The command `alkcall stubs`."""

from __future__ import annotations

from typing import Any

import click

from alkcall.calling.connection import CallConnection
from alkcall.cli.client import CommandClient, client_options, split_address, write
from alkcall.cli.schema import specs_at
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec
from alkcall.stubs.python import python_stubs
from alkcall.stubs.typescript import typescript_stubs


@click.command()
@click.argument("address", required=False, metavar="[ADDR]")
@click.option("--python", is_flag=True, help="A module with Client, AsyncioClient and SyncClient.")
@click.option("--typescript", is_flag=True, help="A module with createClient.")
@client_options
def stubs(address: str | None, python: bool, typescript: bool, **options: Any) -> None:
    """Print a typed client for the operations that you may call."""
    if python == typescript:
        raise click.UsageError("give one of --python and --typescript")

    async def work(connection: CallConnection) -> None:
        specs = map(OperationSpec.from_wire, await specs_at(connection))
        own = [spec for spec in specs if spec.namespace != BUILT_IN_NAMESPACE]
        if not own:
            raise ValueError("no operation is on offer; are the workers up, and is a token needed?")
        await write((python_stubs if python else typescript_stubs)(own).encode())

    CommandClient(address=address or split_address(())[0], **options).run(work)

"""The command group. A command's module is imported only when that command is used."""

from __future__ import annotations

import gc
import importlib
from typing import Final

import click

_COMMANDS: Final = {
    "serve": "serve",
    "demo": "demo",
    "call": "calls",
    "subscribe": "calls",
    "start": "jobs",
    "jobs": "jobs",
    "ls": "listings",
    "schema": "schema",
    "graph": "listings",
    "stubs": "stubs",
    "invite": "invite",
    "key": "admin",
    "token": "admin",
    "check": "admin",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        gc.disable()  # Imports make no garbage, and looking for it, now and at exit, is slow.
        module = importlib.import_module(f"alkcall.cli.{_COMMANDS[cmd_name]}")
        gc.freeze()
        gc.enable()
        return getattr(module, cmd_name)  # type: ignore[no-any-return]


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="alkcall", message="alkcall %(version)s")
def main() -> None:
    """Serve Python functions and generators, and call them across a graph of daemons.

    New here? Run `alkcall demo`.
    """

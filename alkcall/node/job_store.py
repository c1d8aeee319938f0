"""`[jobs]`: reading that table, and opening its store for a node."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import TYPE_CHECKING

import attrs
import trio

from alkcall.jobs.settings import IN_MEMORY, JobSettings
from alkcall.node.config import Config, ConfigError
from alkcall.node.tables import ConfigTable

if TYPE_CHECKING:
    from alkcall.graph.graph import Graph
    from alkcall.jobs.manager import Jobs


def check_store(store: str) -> str:
    if "://" in store:  # It may hold a password, so it is not quoted.
        raise ValueError(f'a job store is a file, or "{IN_MEMORY}", and not a URL')
    if not store.strip():
        raise ValueError("a job store needs a file's name")
    return store


def read_jobs(table: ConfigTable, misplaced: dict[str, str]) -> JobSettings:
    table.allow(*attrs.fields_dict(JobSettings), elsewhere=misplaced)
    with table.blame("store"):
        store = check_store(table.require("store", "jobs.db"))
    settings = JobSettings(store if store == IN_MEMORY else str(table.resolve(store)))
    for key in table.values.keys() - {"store"}:
        value = table.get(key, type(getattr(settings, key)))
        try:
            settings = attrs.evolve(settings, **{key: value})
        except ValueError as exc:
            raise table.error(key, str(exc).removeprefix(f"{key} ")) from None
    return settings


@asynccontextmanager
async def opened_store(settings: JobSettings) -> AsyncIterator[Callable[[Graph], Jobs]]:
    """Raises `ConfigError`. It yields what makes the node's `Jobs`."""
    import sqlite3

    from alkcall.adapters.models.continuing import delivered_text
    from alkcall.jobs import database, tables
    from alkcall.jobs.manager import Jobs

    stack = ExitStack()
    try:
        try:
            db = await trio.to_thread.run_sync(stack.enter_context, database.opened(settings.store))
            contents = await trio.to_thread.run_sync(tables.contents, db)
        except (database.UnusableStore, sqlite3.Error) as exc:
            raise ConfigError(f"the job store {settings.store} cannot be used: {exc}") from None
        found = [contents]  # So that the inputs in it are not kept for the node's life
        del contents
        yield lambda graph: Jobs(settings, db, found.pop(), graph, delivered_text)
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(stack.close)


def knows_owner(config: Config, owner: str) -> bool:
    """Whether the token, peer or issuer that named a job's caller is still in the configuration."""
    credential, _, name = owner.partition("\n")
    if credential == "token":
        return any(token.identity.id == name for token in config.tokens)
    if credential == "peer":
        return any(peer.identity and peer.identity.id == name for peer in config.peers)
    issuers = {f"jwt {issuer.issuer}" for issuer in config.issuers}
    return not credential.startswith("jwt ") or credential in issuers

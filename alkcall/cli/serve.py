"""`alkcall serve`, which runs a node as a process and handles its signals."""

from __future__ import annotations

import contextlib
import difflib
import io
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import click
import trio

from alkcall.cli.exits import BAD_USAGE, fail
from alkcall.log import Log
from alkcall.loops.tasks import background
from alkcall.node.process import allow_descriptors, tune_memory
from alkcall.node.signals import ProcessSignals

if TYPE_CHECKING:
    from alkcall.node.config import Config
    from alkcall.node.node import Node
    from alkcall.node.opening import Ports

F = TypeVar("F", bound=Callable[..., Any])

log = Log("node")


def _flag(flag: str, *names: str, **settings: Any) -> Callable[[F], F]:
    """Returns a click option that can also be set by an `ALKCALL_` environment variable."""
    variable = "ALKCALL_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, *names, envvar=variable, show_envvar=True, **settings)


_FILE = {"type": click.Path(path_type=Path), "metavar": "FILE"}


@click.command()
@click.argument(
    "modules", nargs=-1, metavar="[FILE_OR_MODULE[:NAME]]...", envvar="ALKCALL_OPERATIONS"
)
@_flag("--config", "file", **_FILE, help="A TOML configuration.")
@_flag("--name", metavar="NAME", help="What other nodes call this one.")
@_flag(
    "--listen", multiple=True, metavar="ADDR", help="Default: 127.0.0.1:7470; with --join, none."
)
@_flag(
    "--peer", "peers", multiple=True, metavar="ADDR", help="Import and serve all that it offers."
)
@_flag(
    "--join", multiple=True, metavar="INVITATION", help="Offer all to that hub. Or name its file."
)
@_flag("--key", **_FILE, help="This node's key.")
@_flag("--models", multiple=True, metavar="URL", help="Serve an OpenAI-compatible server's models.")
@_flag("--openai", is_flag=True, help="Serve all models in the graph by OpenAI's API, under /v1.")
@_flag("--jobs", metavar="STORE", help="Take jobs, and keep them in this SQLite file.")
@_flag("--workers", type=click.IntRange(1, 1024), metavar="N", help="Run them in N processes.")
@_flag("--reload", is_flag=True, help="Start them again when their files change.")
@_flag("--demo", is_flag=True, help="Serve the demo's operations too.")
@_flag("--log-format", type=click.Choice(["text", "json"]))
@_flag("--log-level", type=click.Choice(["debug", "info", "warning", "error"]))
@click.option("--stop-with-stdin", is_flag=True, hidden=True)
def serve(
    modules: tuple[str, ...],
    file: Path | None,
    listen: tuple[str, ...],
    workers: int | None,
    reload: bool,
    demo: bool,
    log_format: str | None,
    log_level: str | None,
    stop_with_stdin: bool,
    **flags: Any,
) -> None:
    """Serve the `ops` of each file or module.

    SIGHUP reloads the configuration. SIGTERM or Ctrl-C lets running calls finish, and a second
    one does not.
    """
    from alkcall.node.config import ConfigError
    from alkcall.node.config_file import load_config
    from alkcall.node.logs import flush_log, set_up_logging

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # What a handler prints reaches a log at once.
    sources = (*modules, *(["alkcall.cli.demo_operations"] if demo else []))

    def load() -> Config:
        config = load_config(file, listen=listen or None, **flags)
        if (workers or reload) and not (config.operations or sources):
            raise ConfigError("--workers and --reload are for Python files or modules; name one")
        return attrs.evolve(
            config,
            operations=(*config.operations, *sources),
            workers=workers or (1 if reload else None),
            reloads=reload,
            log_format=log_format or config.log_format,
            log_level=log_level or config.log_level,
        )

    try:
        config = load()
        set_up_logging(config.log_format, config.log_level)
        _warn_of_misspelt_variables()
        allow_descriptors(config.limits.connections)
        _Daemon(load, stop_with_stdin).run(config)
    except ConfigError as exc:
        if exc.__cause__ is not None:
            log.debug("cannot start", exc_info=exc.__cause__)
        flush_log()
        fail(BAD_USAGE, str(exc))
    except Exception:
        log.exception("stopped by an error")
        sys.exit(1)


def _warn_of_misspelt_variables() -> None:
    known = [str(parameter.envvar) for parameter in serve.params if parameter.envvar]
    for name in [name for name in os.environ if name.startswith("ALKCALL_") and name not in known]:
        for close in difflib.get_close_matches(name, known, 1, 0.92):
            log.warning("%s has no effect; did you mean %s?", name, close)


class _Daemon:
    """Runs a node until it is signalled to stop, and reloads it on SIGHUP."""

    def __init__(self, load: Callable[[], Config], stop_with_stdin: bool) -> None:
        self._load = load
        self._stop_with_stdin = stop_with_stdin
        self._signals = ProcessSignals(exits_at_second=True)
        self._node: Node | None = None
        self._stop = trio.Event()
        self._reload_is_due = False
        self._scope = trio.CancelScope()

    def run(self, config: Config) -> None:
        from alkcall.node.main_thread import run_node
        from alkcall.node.opening import Ports

        sources = config.operations if config.workers is None else ()
        try:
            with Ports(config) as ports:
                ports.open()
                run_node(sources, partial(self._serve, ports), self._signals, ports.startup.note)
        except BaseException:
            if not self._signals.has_interrupted:
                raise
        log.info("stopped")

    async def _serve(self, ports: Ports, loaded: Callable[[], Awaitable[None]]) -> None:
        from alkcall.node.opening import running

        self._signals.listen(self._on_signal)
        async with background() as nursery:
            if self._stop_with_stdin:
                nursery.start_soon(self._stop_at_end_of_input)
            with self._scope:
                async with running(self._load, (), ports, loaded) as self._node:
                    if self._reload_is_due:
                        self._reload()
                    tune_memory()
                    await self._stop.wait()

    def _on_signal(self, number: int) -> None:
        if number == signal.SIGHUP:
            self._reload()
        elif self._node is None or self._stop.is_set():
            self._scope.cancel()
        else:
            log.info("draining; signal again to stop at once")
            self._stop.set()

    def _reload(self) -> None:
        from alkcall.node.config import ConfigError

        self._reload_is_due = self._node is None
        try:
            if self._node is not None:
                self._node.reload()
        except ConfigError as exc:
            log.error("not reloaded; nothing has changed", cause=str(exc))
        except Exception as exc:  # Its text might quote the file, which may hold a secret.
            log.error("not reloaded", cause=type(exc).__name__)

    async def _stop_at_end_of_input(self) -> None:
        """Stops the node when standard input closes, as it does however the parent dies."""
        with contextlib.suppress(trio.BrokenResourceError):
            async with trio.lowlevel.FdStream(os.dup(sys.stdin.fileno())) as pipe:
                async for _ in pipe:
                    pass
        self._scope.cancel()

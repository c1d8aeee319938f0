"""`alkcall serve`: a node as a process, with its signals."""

from __future__ import annotations

import contextlib
import gc
import io
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

import attrs
import click
import trio

from alkcall.cli.exits import BAD_USAGE, fail
from alkcall.dispatch.failures import sigint_is_received
from alkcall.flow.tasks import background

if TYPE_CHECKING:
    from alkcall.node.config import Config
    from alkcall.node.node import Node

log = logging.getLogger("alkcall.node")

_STOP_TIME: Final = 5.0
_STOPPING: Final = (signal.SIGINT, signal.SIGTERM)
_SIGNALS: Final = (*_STOPPING, signal.SIGHUP)


@click.command()
@click.argument("modules", nargs=-1, metavar="[FILE_OR_MODULE]...")
@click.option(
    "--config",
    "file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A TOML configuration.",
)
@click.option("--name", metavar="NAME", help="What other nodes call this one.")
@click.option("--listen", multiple=True, metavar="ADDR", help="Default: 127.0.0.1:7470.")
@click.option(
    "--peer", "peers", multiple=True, metavar="ADDR", help="Import and serve all that it offers."
)
@click.option("--key", type=click.Path(path_type=Path), metavar="FILE", help="This node's key.")
@click.option(
    "--models", multiple=True, metavar="URL", help="Serve this OpenAI-compatible server's models."
)
@click.option(
    "--openai", is_flag=True, help="Serve all models in the graph by OpenAI's API, under /v1."
)
@click.option("--demo", is_flag=True, help="Serve the demo's operations too.")
@click.option("--log-format", type=click.Choice(["text", "json"]))
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]))
@click.option("--stop-with-stdin", is_flag=True, hidden=True)
def serve(
    modules: tuple[str, ...],
    file: Path | None,
    name: str | None,
    listen: tuple[str, ...],
    peers: tuple[str, ...],
    key: Path | None,
    models: tuple[str, ...],
    openai: bool,
    demo: bool,
    log_format: str | None,
    log_level: str | None,
    stop_with_stdin: bool,
) -> None:
    """Serve the `ops` of each file or module.

    SIGHUP reloads the configuration. SIGTERM or Ctrl-C lets running calls finish, and a second
    one does not.
    """
    from alkcall.node.config import ConfigError
    from alkcall.node.config_file import load_config
    from alkcall.node.logs import set_up_logging

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # What a handler prints reaches a log at once.
    sources = (*modules, *(["alkcall.cli.demo_operations"] if demo else []))

    def load() -> Config:
        config = load_config(
            file,
            name=name,
            listen=listen or None,
            peers=peers,
            key=key,
            models=models,
            openai=openai,
        )
        return attrs.evolve(config, operations=(*config.operations, *sources))

    try:
        config = load()
        set_up_logging(log_format or config.log_format, log_level or config.log_level)
        _allow_descriptors(config.limits.connections)
        _give_children_default_signals()
        trio.run(_Daemon(load).run, stop_with_stdin)
    except ConfigError as exc:
        if exc.__cause__ is not None:
            log.debug("cannot start", exc_info=exc.__cause__)
        _flush_log()
        fail(BAD_USAGE, str(exc))
    except Exception:
        log.exception("stopped by an error")
        sys.exit(1)


def _flush_log() -> None:
    for handler in logging.getLogger().handlers:
        handler.flush()


def _give_children_default_signals() -> None:
    """A handler's forked child would ignore SIGTERM, and pass it on to this process instead."""
    masks: dict[int, set[Any]] = {}
    daemon = True

    def before() -> None:  # One that comes before the child is ready waits for it.
        masks[threading.get_ident()] = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)

    def after() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.pop(threading.get_ident()))

    def in_child() -> None:
        nonlocal daemon
        if daemon:
            daemon = False  # Its own children have what it gives them.
            signal.set_wakeup_fd(-1)
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
        after()

    os.register_at_fork(before=before, after_in_parent=after, after_in_child=in_child)


def _collect_less_often() -> None:
    """Python looks for cycles after 700 new objects, which a few calls in flight already are."""
    if gc.get_threshold()[0] in (700, 2000):  # Unless a served module has chosen its own
        gc.set_threshold(20_000, 10, 10)


def _allow_descriptors(connections: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + 1024 if hard == resource.RLIM_INFINITY else min(connections + 1024, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class _Interrupted(Exception):
    pass


class _Daemon:
    def __init__(self, load: Callable[[], Config]) -> None:
        self._load = load
        self._node: Node | None = None
        self._stop = trio.Event()
        self._reload_is_due = False
        self._scope = trio.CancelScope()

    async def run(self, stop_with_stdin: bool) -> None:
        from alkcall.node.opening import running

        async with background() as nursery:
            await nursery.start(self._obey_signals)
            if stop_with_stdin:
                nursery.start_soon(self._stop_at_end_of_input)
            with self._scope, contextlib.suppress(_Interrupted):
                async with contextlib.AsyncExitStack() as stack:
                    with self._interruptible():
                        self._node = await stack.enter_async_context(running(self._load, ()))
                    if self._reload_is_due:
                        self._reload()
                    gc.freeze()  # What start-up made stays, so no collection need look at it.
                    _collect_less_often()
                    await self._stop.wait()
        log.info("stopped")

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Loading may block trio's thread, so a signal interrupts it, and a second one exits."""
        token, usual = trio.lowlevel.current_trio_token(), signal.getsignal(signal.SIGTERM)
        signalled = False

        def interrupt(*_: object) -> None:
            nonlocal signalled
            if signalled:
                os._exit(0)
            signalled = True
            # A thread that is still loading something would hold up the exit.
            last_resort = threading.Timer(_STOP_TIME, os._exit, [0])
            last_resort.daemon = True
            last_resort.start()
            token.run_sync_soon(self._scope.cancel)
            if not trio.lowlevel.currently_ki_protected():
                raise KeyboardInterrupt

        for number in _STOPPING:
            signal.signal(number, interrupt)
        try:
            yield
        except BaseException:
            if not signalled:
                raise
            raise _Interrupted from None
        finally:
            for number in _STOPPING:
                if signal.getsignal(number) is interrupt:  # Unless a served module has its own
                    signal.signal(number, usual)

    async def _obey_signals(self, task_status: trio.TaskStatus[None]) -> None:
        with trio.open_signal_receiver(*_SIGNALS) as signals:
            sigint_is_received.set(True)
            task_status.started()
            async for number in signals:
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
            log.error("not reloaded; nothing has changed", extra={"fields": {"cause": str(exc)}})
        except Exception as exc:  # Its text might quote the file, which may hold a secret.
            log.error("not reloaded", extra={"fields": {"cause": type(exc).__name__}})

    async def _stop_at_end_of_input(self) -> None:
        """For a parent that may be killed: its end of the pipe closes however it dies."""
        async with trio.lowlevel.FdStream(os.dup(sys.stdin.fileno())) as pipe:
            async for _ in pipe:
                pass
        self._scope.cancel()

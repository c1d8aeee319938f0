"""A worker process. It serves the operations over one link, and ends with it."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import socket
import sys
import sysconfig
import traceback
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Final

import attrs
import msgspec
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.meter import Meter
from alkcall.drivers.session import Session
from alkcall.graph.forwarding import forwarding_to
from alkcall.log import Log
from alkcall.loops.tasks import background, leaves
from alkcall.node.config import Config, ConfigError
from alkcall.node.loading import build_registry, split_source
from alkcall.node.logs import flush_log, set_up_logging
from alkcall.node.main_thread import run_node
from alkcall.node.member import GraphMember
from alkcall.node.process import tune_memory
from alkcall.node.processes.handshake import WorkerReport, WorkerSettings
from alkcall.node.processes.middleware import middleware_registration
from alkcall.node.signals import ProcessSignals
from alkcall.node.stalls import watching_for_stalls
from alkcall.operation.access import allowed_everything
from alkcall.operation.handlers import HandlerRegistration
from alkcall.operation.spec import OperationSpec, OperationType
from alkcall.transport.forks import keep_from_children
from alkcall.wire.errors import SHUTTING_DOWN, internal
from alkcall.wire.limits import Limits
from alkcall.wire.values import pack

log = Log("node")

_PR_SET_PDEATHSIG: Final = 1


def main() -> None:
    settings = msgspec.json.decode(sys.argv.pop(1), type=WorkerSettings)
    _die_with(settings.parent)
    sys.path[:] = settings.path
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    set_up_logging(settings.log_format, settings.log_level)
    # The daemon may send SIGTERM twice, and kills this process itself if it takes too long.
    signals = ProcessSignals(exits_at_second=False)
    keep_from_children(link := socket.socket(fileno=settings.link))
    keep_from_children(report := socket.socket(fileno=settings.report))
    for sock in (link, report):
        sock.set_inheritable(False)
    try:
        run_node(settings.operations, partial(_serve, settings, link, report, signals), signals)
    except BaseException as exc:
        cause = next(leaves(exc))
        if report.fileno() == -1 and isinstance(cause, SystemExit):
            raise  # The served code's own signal handler did it, after the drain.
        if report.fileno() == -1:
            log.exception("a worker process failed")
        elif not isinstance(cause, KeyboardInterrupt):
            _report_failure(settings, report, cause)
        flush_log()
        os._exit(1)


def _die_with(parent: int) -> None:
    """Have Linux kill this process when the daemon ends, even if a handler holds the GIL.

    On other systems, the process ends when its link closes.
    """
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != parent:
        sys.exit(1)


def _report_failure(settings: WorkerSettings, report: socket.socket, exc: BaseException) -> None:
    if isinstance(exc, ConfigError):
        failure, exc = str(exc), exc.__cause__ or exc
    else:
        log.error("a worker process cannot start", exc_info=exc)
        failure = "; ".join([f"{type(exc).__name__}: {exc}", *getattr(exc, "__notes__", ())])
    files = [frame.filename for frame in traceback.extract_tb(exc.__traceback__)]
    files.append(getattr(exc, "filename", None) or "")
    report.sendall(msgspec.json.encode(WorkerReport(_own_folders(settings, files), failure)))


def _own_folders(settings: WorkerSettings, more: list[str]) -> list[str]:
    """The folders of the user's own modules and of the files in `more`, for `--reload` to watch."""
    modules = [getattr(module, "__dict__", {}) for module in list(sys.modules.values())]
    files = [*more, *(module.get("__file__") for module in modules)]
    files += [split_source(source)[0] for source in settings.operations]
    others = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    others.append(Path(__file__).resolve().parents[2])
    folders = {Path(f).resolve().parent for f in files if isinstance(f, str) and f.endswith(".py")}
    return sorted(str(f) for f in folders if f.is_dir() and not any(map(f.is_relative_to, others)))


async def _serve(
    settings: WorkerSettings,
    link: socket.socket,
    report: socket.socket,
    signals: ProcessSignals,
    loaded: Callable[[], Awaitable[None]],
) -> None:
    terminated = trio.Event()
    loading = trio.CancelScope()

    def obey(number: int) -> None:
        if number == signal.SIGTERM:
            terminated.set()
            if signals.is_loading:
                loading.cancel()

    signals.listen(obey)
    limits = Limits(**settings.limits)
    registry = build_registry(Config(operations=settings.operations), ())
    async with AsyncExitStack() as stack:
        stack.enter_context(loading)
        await stack.enter_async_context(registry.open())
        await loaded()
        core = GraphMember(registry, settings.name, limits)
        core.endpoint = attrs.evolve(core.endpoint, trusts_callers=True)
        registry.spine.meter = Meter(settings.name, logs=False)
        rules = (spec.access_control for spec in registry.specs())
        daemon = allowed_everything(settings.name, rules)
        session = core.session_on(link, dialled=False, identify=lambda _: daemon)
        registry.table.add(middleware_registration(registry))
        registry.table.elsewhere = partial(_through_the_daemon, session)
        with report:
            folders, has_middleware = _own_folders(settings, []), bool(registry.spine.layers_of)
            report.sendall(msgspec.json.encode(WorkerReport(folders, None, has_middleware)))
        tune_memory()
        with watching_for_stalls(registry.spine):
            async with background() as nursery:
                nursery.start_soon(core.graph.run)
                nursery.start_soon(_drain_when, terminated, core, session)
                await session.run()


def _through_the_daemon(session: Session, name: str, ctx: OperationContext) -> HandlerRegistration:
    """Make a forwarder to what only the daemon has: adapters, and other nodes' operations."""
    streams = ctx.state.sink is not None
    kind = OperationType.SUBSCRIPTION if streams else OperationType.MUTATION
    ctx.state.within_node = True
    spec = OperationSpec(name, kind, resumable=streams)
    return attrs.evolve(forwarding_to(session, name, spec), check_input=pack)


async def _drain_when(terminated: trio.Event, core: GraphMember, session: Session) -> None:
    await terminated.wait()
    core.gate.draining = True
    core.graph.close()
    with trio.move_on_after(core.gate.limits.grace):
        session.end.announce_closing()
        await core.gate.wait_until_drained()
        await core.registry.spine.detached.wait_until_idle()
    core.gate.end_all(internal(SHUTTING_DOWN, "the node is shutting down"))
    with trio.move_on_after(core.gate.limits.grace):
        await session.flush()
    await session.finish(linger=True)


if __name__ == "__main__":
    main()

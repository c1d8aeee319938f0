"""Keeps a number of worker processes running, and replaces them all for a reload."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from typing import Final

import attrs
import msgspec
import trio

from alkcall.calling.link import CallingLink
from alkcall.dispatch.failures import NotReached
from alkcall.dispatch.spine import Layer
from alkcall.graph.follower import follow
from alkcall.graph.graph import Neighbour
from alkcall.graph.offers import Entry, ImportRules
from alkcall.log import Log
from alkcall.loops.backoff import Backoff
from alkcall.loops.restarts import keep_running
from alkcall.loops.runtime import wait_until
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.node.config import Config, ConfigError
from alkcall.node.member import GraphMember
from alkcall.node.processes.guard import Guard
from alkcall.node.processes.handshake import WorkerReport, WorkerSettings
from alkcall.node.processes.middleware import WorkerMiddleware
from alkcall.node.processes.mirror import WorkerOperations
from alkcall.registry.registry import OperationRegistry
from alkcall.transport.sockets import Socket
from alkcall.wire.errors import CONNECTION_CLOSED, turned_away
from alkcall.wire.waiters import Waiters

log = Log("node")

_NEVER: Final = 30_000.0
_CLOSE_TIME: Final = 6.0  # For its resources, after its drain
_ABANDON_TIME: Final = 3.0
_POLL_INTERVAL: Final = 0.02
_STEADY_TIME: Final = 10.0


class _Process:
    """One worker process, from its start to its end."""

    def __init__(self) -> None:
        self.popen: subprocess.Popen[bytes] | None = None
        self.neighbour: Neighbour | None = None
        self.report: WorkerReport | None = None
        self.ended = False
        self.scope = trio.CancelScope()

    @property
    def is_serving(self) -> bool:
        return self.neighbour is not None and self.neighbour.has_catalogue and not self.ended

    def entries(self) -> dict[str, Entry]:
        by_origin = self.neighbour.told if self.neighbour else {}
        routes = [route for routes in by_origin.values() for route in routes]
        return {name: entry for route in routes for name, entry in route.offer.entries.items()}

    def stop(self, within: float) -> None:
        self.scope.deadline = min(self.scope.deadline, trio.current_time() + within)
        if self.popen is not None and self.popen.poll() is None:
            self.popen.terminate()


class _Generation:
    """The processes that were started for one version of the code."""

    def __init__(self) -> None:
        self.processes: dict[int, _Process] = {}
        self.is_current = self.is_over = False


class Supervisor:
    """Starts the worker processes, restarts those that end, and routes calls to them."""

    def __init__(self, config: Config, registry: OperationRegistry, name: str) -> None:
        self.folders: list[str] = []
        self._config = config
        self._spine = registry.spine
        self._count = config.workers or 1
        # A process that holds the GIL is silent, and not dead. The daemon has admitted each call.
        self._limits = attrs.evolve(
            config.limits,
            heartbeat=_NEVER,
            send_stall=_NEVER,
            call_rate=1e9,
            calls_in_flight=config.limits.total_calls,
            identity_calls=config.limits.total_calls,
            route_wait=config.limits.resume_time,
        )
        self._inner = inner = GraphMember(OperationRegistry(), name, self._limits)
        # What a worker composes comes back to the daemon's own operations, also during a drain.
        inner.endpoint = attrs.evolve(inner.endpoint, spine=registry.spine, trusts_callers=True)
        self._mirror = WorkerOperations(inner, registry.table, self._count)
        self._generation = _Generation()
        self._running: dict[_Process, None] = {}
        self._changed = Waiters()
        self._guard = Guard()

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        with closing(self._guard):
            async with trio.open_nursery() as self._nursery:
                task_status.started()
                await self._inner.graph.run()

    async def replace_all(self) -> None:
        """Start a new generation of processes, and drain the old one once the new one has loaded.

        If loading fails, this raises `ConfigError` and the old processes go on serving.
        """
        new = _Generation()
        for slot in range(self._count):
            self._nursery.start_soon(self._keep_one, new, slot)
        try:
            while len(new.processes) < self._count or not all(
                p.is_serving for p in new.processes.values()
            ):
                for process in new.processes.values():
                    self._note_folders(process)
                    if process.ended:
                        failure = process.report and process.report.failure
                        fate = f"a worker process {_fate(process)} while it loaded"
                        raise ConfigError(failure or fate)
                await trio.sleep(_POLL_INTERVAL)
            self._note_folders(first := new.processes[0])
            self._mirror.show(first.entries())
        except BaseException:
            self._end(new, _CLOSE_TIME)
            raise
        has_middleware = first.report and first.report.has_middleware
        self._spine.layers_of = self._layers_of if has_middleware else None
        new.is_current, old, self._generation = True, self._generation, new
        for process in new.processes.values():
            self._let_serve(process)
        for process in old.processes.values():
            if process.neighbour is not None:
                process.neighbour.streams.clear()  # They go on, for as long as it drains.
                self._inner.graph.change_rules(process.neighbour, ImportRules())
        self._end(old, self._limits.grace + _CLOSE_TIME)

    def _layers_of(self, name: str, is_local: bool) -> list[Layer]:
        """The daemon's middleware for a name. The processes run it for their own operations."""
        is_exempt = name.startswith("services/") or (is_local and name in self._mirror.shown)
        return [] if is_exempt else [WorkerMiddleware(self._least_busy_link)]

    async def _least_busy_link(self) -> CallingLink:
        give_up = TRIO.now() + self._limits.resume_time
        while True:
            serving = [p.neighbour for p in self._generation.processes.values() if p.is_serving]
            sessions = [neighbour.session for neighbour in serving if neighbour]
            if links := [session for session in sessions if not session.end.ending]:
                return min(links, key=lambda link: len(link.end.pending.entries))
            if TRIO.now() > give_up:
                raise NotReached(turned_away(CONNECTION_CLOSED, "no worker process is up"))
            await trio.sleep(_POLL_INTERVAL)

    def is_serving(self) -> bool:
        return any(process.is_serving for process in self._generation.processes.values())

    def _note_folders(self, process: _Process) -> None:
        if process.report is not None:
            self.folders = sorted({*self.folders, *process.report.folders})

    def _let_serve(self, process: _Process) -> None:
        if process.neighbour is not None:
            self._inner.graph.change_rules(process.neighbour, ImportRules(["*"], export=True))

    def _end(self, generation: _Generation, within: float) -> None:
        generation.is_over = True
        for process in generation.processes.values():
            process.stop(within)

    async def stop(self) -> None:
        self._end(self._generation, self._limits.grace + _CLOSE_TIME)
        await wait_until(TRIO, lambda: not self._running, self._changed)

    async def _keep_one(self, generation: _Generation, slot: int) -> None:
        backoff = Backoff(longest=30.0)
        while not generation.is_over:
            process = generation.processes[slot] = _Process()
            began, self._running[process] = trio.current_time(), None
            try:
                await self._run_one(process, generation)
            except OSError as exc:
                failure = f"a worker process cannot be started: {exc.strerror}"
                process.report = WorkerReport([], failure)
            except Exception:  # Whatever a process does ends that process alone.
                log.exception("the link to a worker process failed")
            finally:
                process.ended = True
                del self._running[process]
                self._changed.wake()
            if generation.is_over or not generation.is_current:
                return
            cause = (process.report and process.report.failure) or f"it {_fate(process)}"
            log.error("a worker process has ended, and is replaced", cause=cause)
            if trio.current_time() - began > _STEADY_TIME:
                backoff = Backoff(longest=30.0)
            await trio.sleep(backoff.next_delay())

    async def _run_one(self, process: _Process, generation: _Generation) -> None:
        (link, their_link), (report, their_report) = socket.socketpair(), socket.socketpair()
        with link, report:
            with their_link, their_report:
                process.popen = popen = self._spawn(their_link.fileno(), their_report.fileno())
            self._guard.watch(popen.pid)
            try:
                with process.scope:
                    process.report = await self._read_report(report)
                    if process.report is not None and process.report.failure is None:
                        await self._attend(process, generation, link)
                    process.scope.deadline = min(process.scope.deadline, TRIO.now() + _CLOSE_TIME)
                    while popen.poll() is None:
                        await trio.sleep(_POLL_INTERVAL)
            finally:
                if process.report is None:  # It is loading, and may have resources to close.
                    popen.terminate()
                    with trio.move_on_after(_ABANDON_TIME, shield=True):
                        while popen.poll() is None:
                            await trio.sleep(_POLL_INTERVAL)
                with suppress(OSError):  # With whatever it has started itself
                    os.killpg(popen.pid, signal.SIGKILL)
                self._guard.forget(popen.pid)
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(popen.wait)

    def _spawn(self, link: int, report: int) -> subprocess.Popen[bytes]:
        """Start a process.

        Call it on trio's thread: Linux kills it when its starting thread ends.
        """
        config, name = self._config, self._inner.graph.node.name
        settings = WorkerSettings(
            os.getpid(), name, config.operations, attrs.asdict(self._limits), config.log_format,
            config.log_level, sys.path, link, report,
        )  # fmt: skip
        # A file that is edited twice in a second could be taken for its compiled older self.
        flags = ["-P", *["-B"] * config.reloads, "-m", "alkcall.node.processes.worker"]
        return subprocess.Popen(
            [sys.executable, *flags, msgspec.json.encode(settings).decode()],
            stdin=subprocess.DEVNULL,
            pass_fds=(link, report),
            start_new_session=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(_python_path())},
        )

    async def _read_report(self, sock: socket.socket) -> WorkerReport | None:
        stream, text = Socket(sock, self._limits), b""
        with suppress(trio.BrokenResourceError, ValueError):  # It may die halfway through.
            while data := await stream.receive_some():
                text += data
            return msgspec.json.decode(text, type=WorkerReport)
        return None

    async def _attend(
        self, process: _Process, generation: _Generation, link: socket.socket
    ) -> None:
        session = self._inner.session_on(link, dialled=True)
        # New code takes no call until all of its generation has loaded.
        rules = ImportRules(["*"] if generation.is_current else [], export=True)
        async with background() as nursery:
            await nursery.start(session.run)
            await session.settle()
            process.neighbour = Neighbour(session, self._inner.graph.node.name, rules)
            nursery.start_soon(follow, self._inner.graph, process.neighbour)
            await session.wait_until_closed()


def _python_path() -> list[str]:
    """The user's own PYTHONPATH, and the folder of this alkcall if that is not in site-packages."""
    root = os.path.dirname(os.path.dirname(sys.modules["alkcall"].__file__ or ""))
    given = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    return [*filter(None, given), *[root] * (not root.endswith("site-packages"))]


def _fate(process: _Process) -> str:
    status = process.popen.returncode if process.popen else None
    if status is not None and status < 0:
        names = {number.value: number.name for number in signal.Signals}  # Not the real-time ones
        return f"was killed by {names.get(-status, f'signal {-status}')}"
    return f"exited with status {status}"


@asynccontextmanager
async def supervising(
    config: Config, registry: OperationRegistry, name: str
) -> AsyncIterator[Supervisor]:
    """Raises `ConfigError` if the operations cannot be loaded."""
    supervisor = Supervisor(config, registry, name)
    async with background() as nursery:
        await nursery.start(supervisor.run)
        began = time.time()
        await supervisor.replace_all()
        async with background() as watching:
            if config.reloads:
                from alkcall.node.processes.reloading import reload_on_changes

                arguments = (lambda: supervisor.folders, supervisor.replace_all, began)
                watching.start_soon(keep_running, "--reload", reload_on_changes, *arguments)
            yield supervisor
        await supervisor.stop()

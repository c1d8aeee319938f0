"""Brings waiting jobs out of the store, a few more than can run, and owns their runners."""

from __future__ import annotations

import time
from collections import defaultdict
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Final

import msgspec
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.job_call import JobCall
from alkcall.flow.responses import LocalFeed
from alkcall.graph.graph import Graph
from alkcall.jobs import tables
from alkcall.jobs.catalogue import KnownOperations
from alkcall.jobs.recorder import RETRY_TIME, Archive
from alkcall.jobs.runner import Continuation, JobRequest, Runner, Surroundings
from alkcall.jobs.tables import Job
from alkcall.log import Log
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.wire import attempts
from alkcall.wire.errors import CallError
from alkcall.wire.events import Attempt
from alkcall.wire.values import pack
from alkcall.wire.waiters import Waiters

log = Log("jobs")

_SPARE: Final = 2  # Jobs that wait in an operation's own queue, so that no slot waits for the store
_RELEASE_TIME: Final = 10.0


class Feeder:
    def __init__(
        self, archive: Archive, graph: Graph, known: KnownOperations, continuation: Continuation
    ) -> None:
        self.runners: dict[str, Runner] = {}  # By job id
        self.is_draining = False
        self.changed = Waiters()  # Woken when a job may be ready to run, or a runner has ended
        self._archive = archive
        self._graph = graph
        self._around = Surroundings(archive, graph, continuation, known.spec, self.release)
        # The operations that may have jobs in the store, in the order of their turns
        self._waiting: dict[str, None] = {}
        self._taken: defaultdict[str, set[int]] = defaultdict(set)  # By operation
        self._input_bytes = 0
        self._releases: dict[str, LightTask] = {}  # By secret
        self._is_stale = False

    def note_waiting(self, operation: str) -> None:
        self._waiting[operation] = None
        self._look_again()

    def _look_again(self) -> None:
        self._is_stale = True
        self.changed.wake()

    async def run(self, nursery: trio.Nursery) -> None:
        while not self.is_draining:
            self._is_stale, self._graph.changed[self._look_again] = False, None
            for operation in list(self._waiting):
                await self._feed(nursery, operation)
            if not self._is_stale:  # A job's delay may pass, or the store work again.
                await TRIO.wait(self.changed, TRIO.now() + RETRY_TIME if self._waiting else 1e12)

    async def _feed(self, nursery: trio.Nursery, operation: str) -> None:
        taken = self._taken.get(operation, ())
        if (room := self._most_at_once(operation) - len(taken)) <= 0:
            return
        # An operation with nothing running may always take one, whatever the others hold.
        spare_bytes = max(self._graph.limits.buffered_bytes - self._input_bytes, not taken)
        read = partial(
            tables.next_waiting,
            operation=operation,
            taken=frozenset(taken),
            now=time.time(),
            most=room,
            most_bytes=spare_bytes,
        )
        self._waiting.pop(operation, None)
        found, has_more = list[tuple[Job, bytes]](), True
        with suppress(CallError):
            found, has_more = await self._archive.store.read(read).result()
        if has_more:
            self._waiting[operation] = None
            self._is_stale |= bool(found)
        for job, input in () if self.is_draining else found:
            self.start(nursery, job, input)

    def _most_at_once(self, operation: str) -> int:
        local, most = (
            self._graph.registry.table.local.get(operation),
            self._archive.settings.running,
        )
        if local is not None and not local.is_replica:
            slots = local.spec.concurrency or local.most_at_once
        elif operation in self._graph.names():
            slots = self._graph.slots(operation)
        else:
            return 0
        return min(most, slots + _SPARE) if slots else most

    def start(self, nursery: trio.Nursery, job: Job, input: bytes) -> None:
        self.runners[job.id] = runner = Runner(self._around, job, input)
        self._taken[job.operation].add(job.number)
        self._input_bytes += len(input)
        nursery.start_soon(self._run_one, runner, len(input))

    async def _run_one(self, runner: Runner, size: int) -> None:
        job = runner.job
        try:
            if await runner.run():
                self._waiting[job.operation] = None
        except Exception:  # The job stays as it is stored, and the node's next start takes it up.
            log.exception("a job's runner failed", job=job.id)
        finally:
            del self.runners[job.id]
            self._input_bytes -= size
            self._taken[job.operation].remove(job.number)
            if not self._taken[job.operation]:
                del self._taken[job.operation]
            self._look_again()

    def drain(self) -> None:
        """Start no more jobs, and let go of all but those that would end with this node."""
        self.is_draining = True
        for runner in self.runners.values():
            if not runner.is_unheld:
                runner.scope.cancel()
        self.changed.wake()

    def close(self) -> None:
        for task in self._releases.values():
            task.cancel()

    def release(self, job: Job) -> None:
        """Tell the job's worker to stop its attempt and forget it, whenever it can be reached."""
        if job.secret is not None and job.secret not in self._releases:
            self._releases[job.secret] = LightTask(
                current_scheduler(), self._release(job), Context()
            )

    async def _release(self, job: Job) -> None:
        assert job.secret is not None
        graph, give_up = self._graph, TRIO.now() + attempts.HOLD_TIME
        identity = Identity.from_wire(msgspec.json.decode(job.request, type=JobRequest).identity)
        call = JobCall()
        call.attempt = Attempt(job.id, job.secret, job.epoch + 1, release=True)
        try:
            while TRIO.now() < give_up:
                if job.node in graph.origins(job.operation):
                    ctx = OperationContext(identity=identity, peer=job.node)
                    ctx.state.job, sink = call, LocalFeed(LightScope())
                    with suppress(CallError), LightScope(TRIO.now() + _RELEASE_TIME):
                        await graph.local_spine.run_job(
                            job.operation, pack(None), ctx, sink, give_up
                        )
                        break
                await sleep_until(TRIO, TRIO.now() + RETRY_TIME / 2)
            if job.has_ended:  # The store still has the secret, in case this node had crashed.
                self._archive.store.write(partial(tables.forget_attempt, number=job.number))
        finally:
            del self._releases[job.secret]

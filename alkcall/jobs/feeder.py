"""Brings waiting jobs out of the store, a few more than can run, and owns their runners."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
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
from alkcall.jobs.tables import Job, Queue
from alkcall.log import Log
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.wire import attempts
from alkcall.wire.errors import CallError, not_found
from alkcall.wire.events import Attempt
from alkcall.wire.values import pack
from alkcall.wire.waiters import Waiters

log = Log("jobs")

_SPARE: Final = 2  # Jobs that wait in an operation's own queue, so that no slot waits for the store
_RELEASE_TIME: Final = 10.0
_MOST_QUEUES: Final = 256  # Past this, a job may not be pinned to yet another absent node.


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
        # The queues that may have jobs in the store, in the order of their turns
        self._waiting: dict[Queue, None] = {}
        self._taken: defaultdict[Queue, dict[int, Job]] = defaultdict(dict)  # By their numbers
        self._taken_of = Counter[str]()  # By operation
        self._input_bytes = 0
        self._releases: dict[str, LightTask] = {}  # By secret
        self._is_stale = False

    def refusal(self, queue: Queue) -> CallError | None:
        """Every queue is looked at on every turn, so made-up names must not add them freely."""
        if queue.peer is None or queue in self._waiting or len(self._waiting) < _MOST_QUEUES:
            return None
        return None if self._window(queue) else not_found(queue.operation, pinned=queue.peer)

    def note_waiting(self, queue: Queue) -> None:
        self._waiting[queue] = None
        self._look_again()

    def _look_again(self) -> None:
        self._is_stale = True
        self.changed.wake()

    async def run(self, nursery: trio.Nursery) -> None:
        while not self.is_draining:
            self._is_stale, self._graph.changed[self._look_again] = False, None
            for queue in list(self._waiting):
                await self._feed(nursery, queue)
            if not self._is_stale:  # A job's delay may pass, or the store work again.
                await TRIO.wait(self.changed, TRIO.now() + RETRY_TIME if self._waiting else 1e12)

    async def _feed(self, nursery: trio.Nursery, queue: Queue) -> None:
        if not (window := self._window(queue)):
            return
        taken = self._taken.get(queue, {})
        if (active := len(taken)) >= window:  # Jobs whose worker is out of reach hold no slot.
            reachable = {None, *self._graph.origins(queue.operation)}
            active = sum(job.node in reachable for job in taken.values())
        room = min(
            window - active, self._archive.settings.running - self._taken_of[queue.operation]
        )
        if room <= 0 or self._archive.usage.outputs_are_over_the_limit():
            return
        # A queue with nothing running may always take one, whatever the others hold.
        spare_bytes = max(self._graph.limits.buffered_bytes - self._input_bytes, not active)
        read = partial(
            tables.next_waiting,
            queue=queue,
            taken=frozenset(taken),
            now=time.time(),
            most=room,
            most_bytes=spare_bytes,
        )
        self._waiting.pop(queue, None)
        found, has_more = list[tuple[Job, bytes]](), True
        with suppress(CallError):
            found, has_more = await self._archive.store.read(read).result()
        if has_more:
            self._waiting[queue] = None
            self._is_stale |= bool(found)
        for job, input in () if self.is_draining else found:
            self.start(nursery, job, input)

    def _window(self, queue: Queue) -> int:
        """How many of the queue's jobs may be out of the store. It is 0 if none could run."""
        (operation, peer), graph = queue, self._graph
        local, imports = graph.registry.table.local.get(operation), graph.registry.table.imports
        is_here = peer is not None and imports is not None and imports.is_this_node(peer)
        if local is not None and (not local.is_replica if peer is None else is_here):
            slots = local.spec.concurrency or local.most_at_once
        elif peer is None and operation in graph.names():
            slots = graph.slots(operation)
        elif peer is not None and (entries := graph.entries(operation, peer)):
            slots = entries[0].spec.concurrency
        else:
            return 0
        return slots + _SPARE if slots else self._archive.settings.running

    def start(self, nursery: trio.Nursery, job: Job, input: bytes) -> None:
        self.runners[job.id] = runner = Runner(self._around, job, input)
        self._taken[job.queue][job.number] = job
        self._taken_of[job.operation] += 1
        self._input_bytes += len(input)
        nursery.start_soon(self._run_one, runner, len(input))

    async def _run_one(self, runner: Runner, size: int) -> None:
        job = runner.job
        try:
            if await runner.run():
                self._waiting[job.queue] = None
        except Exception:  # The job stays as it is stored, and the node's next start takes it up.
            log.exception("a job's runner failed", job=job.id)
        finally:
            del self.runners[job.id]
            self._input_bytes -= size
            self._taken_of[job.operation] -= 1
            del self._taken[job.queue][job.number]
            if not self._taken[job.queue]:
                del self._taken[job.queue]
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

"""The jobs of one node: starting, finding and stopping them, and the upkeep of their store."""

from __future__ import annotations

import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Annotated, Any, Final

import msgspec
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import admits
from alkcall.graph.graph import Graph
from alkcall.jobs import access, tables
from alkcall.jobs.audience import Audience
from alkcall.jobs.catalogue import KnownOperations
from alkcall.jobs.feeder import Feeder
from alkcall.jobs.recorder import RETRY_TIME, Archive
from alkcall.jobs.reserve import Reserve
from alkcall.jobs.runner import Continuation, JobRequest
from alkcall.jobs.settings import JobSettings
from alkcall.jobs.store import Statement, Store
from alkcall.jobs.tables import Contents, Database, Job
from alkcall.jobs.usage import Usage
from alkcall.jobs.values import digest_of, to_stored
from alkcall.loops.children import lightly
from alkcall.loops.restarts import keep_running
from alkcall.loops.runtime import wait_until
from alkcall.loops.tasks import background
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.schemas import invalid_input
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec, Visibility
from alkcall.wire import errors
from alkcall.wire.errors import CallError, clip
from alkcall.wire.events import Label, affinity_key
from alkcall.wire.values import Packed

KEY_CONFLICT: Final = "KEY_CONFLICT"
_UPKEEP_PERIOD: Final = 1.0
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


class StartOptions(msgspec.Struct, forbid_unknown_fields=True):
    operation: str
    key: Annotated[str, msgspec.Meta(min_length=1, max_length=256)] | None = None
    linger: _Seconds | None = None
    timeout: Annotated[float, msgspec.Meta(gt=0, le=1e12)] | None = None
    peer: Label | None = None
    affinity: str | None = None


def no_such_job(id_: str) -> CallError:
    return CallError(errors.NOT_FOUND, f"there is no job {clip(id_)}")


class Jobs:
    def __init__(
        self,
        settings: JobSettings,
        db: Database,
        contents: Contents,
        graph: Graph,
        continuation: Continuation,
    ) -> None:
        self.store = Store(db, Reserve(settings.store))
        self.usage = Usage(settings)
        self.audience = Audience(self._cancel_abandoned)
        self.read_tokens = access.ReadTokens(contents.key)
        self._settings = settings
        self._graph = graph
        self._contents: Contents | None = contents
        self._archive = Archive(settings, self.store, self.usage, self.audience)
        self._known = KnownOperations(self.store, contents.specs)
        self.feeder = Feeder(self._archive, graph, self._known, continuation)
        self._is_configured: Callable[[str], bool] | None = None  # While owners are to be checked
        for owner, unfinished, size in contents.usage:
            self.usage.add(owner, unfinished, size)

    # What callers do

    async def start(
        self, options: StartOptions, input: Packed, ctx: OperationContext
    ) -> tuple[Job, dict[str, int]]:
        """Returns the job and any position that it has, once it is stored."""
        spec, owner = await self._spec_for(options, ctx), access.owner_of(ctx.identity)
        request = JobRequest(
            spec.streams,
            None if ctx.identity is None else ctx.identity.to_wire(),
            options.timeout,
            affinity_key(options.affinity),
            ctx.trace_context(),
        )
        data, text = to_stored(input), msgspec.json.encode(request).decode()
        job = Job(0, os.urandom(16).hex(), spec.name, owner, text, time.time(), len(data))
        job.key, job.linger, job.peer = options.key, options.linger, options.peer
        positions: dict[str, int] = {}
        refusal = self.usage.refusal(owner, job.size) or self.feeder.refusal(job.queue)
        if job.size > self._settings.job_bytes:
            refusal = errors.too_large("the input", "job_bytes", self._settings.job_bytes)

        def insert(db: Database) -> Job | None:
            if job.key is not None:
                with suppress(ValueError):  # The job itself will fail, and say why.
                    job.digest = digest_of(spec.name, input)
                if earlier := tables.find_by_key(db, owner, job.key):
                    return earlier
            if refusal is not None:
                return None
            positions.update(tables.positions_of(db, [tables.insert(db, job, data)]))
            return job

        def committed(stored: Job | None) -> None:
            if stored is job:
                self.usage.add(owner, 1, job.size)
                self.feeder.note_waiting(job.queue)
                if job.linger is not None:
                    self.audience.expect_reader(job.id, job.linger)

        if (stored := await self.store.write(insert, committed).result()) is None:
            raise refusal or errors.aborted()
        if stored.digest != job.digest:
            message = "the key has already been used, with another operation or input"
            raise CallError(KEY_CONFLICT, message)
        return stored, positions

    async def _spec_for(self, options: StartOptions, ctx: OperationContext) -> OperationSpec:
        """The operation as its caller would get it, now or once a worker is back."""
        name, table = options.operation.removeprefix("/"), self._graph.registry.table
        if name.startswith(f"{BUILT_IN_NAMESPACE}/"):
            raise invalid_input(f"{clip(name)} is alkcall's own, and cannot be a job")
        caller = OperationContext(identity=ctx.identity)
        spec = self._known.spec(name)
        if spec is None or spec.visibility is Visibility.INTERNAL or name in table.names():
            self._known.note(spec := (await table.resolve_soon(name, caller)).spec)
        elif not admits(spec, caller):
            raise spec.access_control.refusal(ctx.identity) or errors.not_found(name)
        return spec

    async def stop(self, id_: str, ctx: OperationContext, *, forget: bool) -> None:
        job = await self.store.read(partial(tables.find, id_=id_)).result()
        if job is None or not access.may_change(ctx.identity, job):
            raise no_such_job(id_)
        await self._stop(id_, "the job was cancelled", forget=forget).result()

    def _stop(self, id_: str, cause: str, *, forget: bool = False) -> Statement[Any]:
        now = time.time()

        def committed(job: Job | None) -> None:
            if job is None:
                return
            freed = job.size * (forget or not job.has_ended) + job.item_bytes * forget
            self.usage.add(job.owner, -(not job.has_ended), -freed)
            self.audience.tell_end(id_)
            if not job.has_ended:
                if runner := self.feeder.runners.get(id_):
                    runner.scope.cancel()
                self.feeder.release(msgspec.structs.replace(job, ended=now))

        error = errors.internal(errors.ABORTED, cause)
        stop = partial(tables.stop, id_=id_, now=now, error=error, forget=forget)
        return self.store.write(stop, committed, frees_space=True)

    def _cancel_abandoned(self, id_: str) -> None:
        if not self.feeder.is_draining:  # Its reader may be waiting for the next node.
            self._stop(id_, "the job was cancelled, since it had no reader")
            self.audience.note_reader(id_, at_least=RETRY_TIME)  # In case the store fails

    def check_owners(self, is_configured: Callable[[str], bool]) -> None:
        """Have the jobs cancelled whose owner this function no longer knows."""
        self._is_configured = is_configured

    async def figures(self) -> tuple[dict[str, int], dict[str, int]]:
        """For the metrics: the jobs by status, and the store's own numbers."""
        store, counts = self.store, {}
        with suppress(CallError):
            found = await store.read(tables.counts).result()
            counts = {status: found.get(status, 0) for status in tables.STATUSES}
        return counts, {
            "bytes": self.usage.total_bytes,
            "commits": store.commits,
            "failures": store.failures,
        }

    # The node's life

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        contents, self._contents = self._contents, None
        assert contents is not None
        async with self.store.running(), background() as nursery:
            try:
                nursery.start_soon(keep_running, "job items", lightly, self._archive.keep_recording)
                follow = partial(self._known.follow, self._graph)
                nursery.start_soon(keep_running, "known operations", lightly, follow)
                nursery.start_soon(keep_running, "job upkeep", self._keep_up)
                await self._cancel_orphans()
                self._resume(nursery, contents)
                del contents
                nursery.start_soon(keep_running, "waiting jobs", self.feeder.run, nursery)
                yield
            finally:
                self.feeder.close()
                self.audience.close()

    def _resume(self, nursery: trio.Nursery, contents: Contents) -> None:
        for job, input in contents.running:
            self.feeder.start(nursery, job, input)
        for job in contents.unreleased:
            self.feeder.release(job)
        for queue in contents.waiting:
            self.feeder.note_waiting(queue)
        for id_, seconds in contents.lingering.items():
            self.audience.expect_reader(id_, seconds)
            # Its reader could not come while the node was down, and may be slow to try again.
            self.audience.note_reader(id_, at_least=self._graph.limits.resume_time)

    def drain(self) -> None:
        self.feeder.drain()
        for id_ in list(self.audience.bulletins):
            self.audience.tell_change(id_)

    async def wait_until_drained(self) -> None:
        await wait_until(TRIO, lambda: not self.feeder.runners, self.feeder.changed)

    async def _keep_up(self) -> None:
        while True:
            await trio.sleep(_UPKEEP_PERIOD)
            for runner in self.feeder.runners.values():
                runner.save_state()
            self._archive.retry_refused()
            with suppress(CallError):  # The store has logged it.
                await self._expire()
            await self._cancel_orphans()

    async def _expire(self) -> None:
        def committed(jobs: list[Job]) -> None:
            for job in jobs:
                self.usage.add(job.owner, 0, -job.size - job.item_bytes)
                self.audience.tell_change(job.id)

        give_way = TRIO.now() + 5 * _UPKEEP_PERIOD
        expire = partial(tables.expire, ended_before=time.time() - self._settings.keep)
        write = partial(self.store.write, frees_space=True)
        while await write(expire, committed).result() and TRIO.now() < give_way:
            pass
        while await write(tables.purge).result() and TRIO.now() < give_way:
            pass

    async def _cancel_orphans(self) -> None:
        if (is_configured := self._is_configured) is None:
            return
        with suppress(CallError):  # It is tried again.
            for owner in [o for o in self.usage.unfinished if o and not is_configured(o)]:
                unfinished = partial(tables.unfinished_of, owner=owner)
                while ids := await self.store.read(unfinished).result():
                    cause = "the job was cancelled, since its caller's access was revoked"
                    await [self._stop(id_, cause) for id_ in ids][-1].result()
            if self._is_configured is is_configured:
                self._is_configured = None

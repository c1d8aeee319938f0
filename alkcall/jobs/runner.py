"""Runs one job: its attempts, each of which is an ordinary call through the spine.

Failover moves a call that has not started. Once one may have, only the store knows enough to go on,
so this module decides between taking the attempt up again, starting another, and failing.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Final, TypeAlias

import attrs
import msgspec
import trio

from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.job_call import JobCall
from alkcall.dispatch.spine import Spine
from alkcall.graph.graph import Graph
from alkcall.jobs import tables
from alkcall.jobs.recorder import RETRY_TIME, Archive, Recording
from alkcall.jobs.tables import COMPLETED, FAILED, QUEUED, RUNNING, Job
from alkcall.jobs.values import from_stored
from alkcall.loops.runtime import sleep_until
from alkcall.loops.scheduler import current_scheduler
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation.access import Identity
from alkcall.operation.model_names import ROUTE_MEMBER, members_of
from alkcall.operation.spec import OperationSpec
from alkcall.wire import attempts, errors
from alkcall.wire.errors import CallError, copy_of, never_started
from alkcall.wire.events import Attempt
from alkcall.wire.values import Packed

# From a model's request and its stored chunks to the text that it can go on from. That is None if
# the answer is whole, and it raises `ValueError` if going on would be unsound.
Continuation: TypeAlias = Callable[[Packed, list[Packed]], str | None]

_MOST_CHUNKS: Final = 200_000
_NEVER: Final = 1e9
_NO_ATTEMPT: Final = {"secret": None, "node": None, "resume_from": None, "contact": None}
_PASSING: Final = (errors.CONNECTION_CLOSED, errors.SHUTTING_DOWN, errors.SLOW_CONSUMER)


class JobRequest(msgspec.Struct, omit_defaults=True):
    """What is stored of a job's start, beside its input. It never has the caller's token."""

    streams: bool
    identity: dict[str, Any] | None = None
    timeout: float | None = None
    affinity: str | None = None
    trace: dict[str, Any] = {}


@attrs.frozen
class Surroundings:
    """What all the runners of a node share."""

    archive: Archive
    graph: Graph
    continuation: Continuation
    known_spec: Callable[[str], OperationSpec | None]
    release: Callable[[Job], None]  # Has the job's worker told to forget its attempt


class Runner(JobCall):
    def __init__(self, around: Surroundings, job: Job, input: bytes) -> None:
        self.job = job
        self.scope = trio.CancelScope()
        self.is_unheld = False  # Its handler has started, and would end with this node.
        self.request = msgspec.json.decode(job.request, type=JobRequest)
        self.recording = Recording(around.archive, job, streams=self.request.streams)
        self._around = around
        self._spine: Spine = around.graph.registry.spine
        self._input = from_stored(input)
        self._ctx: OperationContext  # During a call
        self._is_attached = False
        self._attempts_before = job.attempts
        self._saved_progress: object = None

    async def run(self) -> bool:
        """Returns true if the job is to wait in the store again."""
        with self.scope:
            self.recording.on_attached = self._note_attached
            try:
                if self.job.status == QUEUED:
                    await self._start()
                elif self.job.secret is None:
                    await self._after_loss("its handler ran on a node that stopped")
                else:
                    await self._take_up()
            finally:
                self.recording.on_attached = bool
        return self.job.status == QUEUED and not self.scope.cancel_called

    # The three courses that a job can take

    async def _start(self) -> None:
        error = await self._call(self.job.peer)
        if error is not None and (node := attempts.unable_to_hold(error)):
            self.is_held = False
            error = await self._call(node)
        if error is None:
            await self._finish(None)
        elif never_started(error) or (error.code == errors.NOT_FOUND and self._has_no_route()):
            await self._wait_again(delay=RETRY_TIME, attempts=self._attempts_before)
        elif self.has_verdict or self.job.secret is None:
            await self._conclude(error)
        elif _is_passing(error):
            await self._take_up()
        else:
            await self._finish(error)

    async def _take_up(self) -> None:
        """Reach the worker that holds the attempt, for as long as that is safe and worth it."""
        job, graph, seen_at = self.job, self._around.graph, TRIO.now()
        while time.time() - (job.contact or 0) < attempts.HOLD_TIME:
            if self._time_left() <= 0:
                return await self._finish(errors.timed_out())
            if job.node in graph.origins(job.operation):
                seen_at = TRIO.now()
                await self._write(epoch=job.epoch + 1)
                self.attempt = self._attempt(first=False)
                error = await self._call(job.node)
                if error is None:
                    return await self._finish(None)
                if self.has_verdict and never_started(error):
                    return await self._wait_again(delay=RETRY_TIME, attempts=job.attempts - 1)
                if self.has_verdict or error.reason == errors.TOO_LARGE:
                    return await self._conclude(error)
                seen_at = TRIO.now()
            elif job.node in set(graph.table.origins()):
                seen_at = TRIO.now()
            elif TRIO.now() - seen_at >= graph.limits.resume_time and self._may_repeat():
                break
            await TRIO.wait(graph.changed, TRIO.now() + RETRY_TIME / 4)
        await self._after_loss("its worker was lost")

    async def _after_loss(self, cause: str) -> None:
        """Start again from what is stored, if that is safe and the attempts allow it."""
        job, failure = (
            self.job,
            errors.internal(errors.CONNECTION_CLOSED, f"{cause}; it may have run"),
        )
        failures = 1 if job.items > job.items_before else job.failures + 1
        if not self._may_repeat():
            return await self._finish(failure)
        if failures >= self._around.graph.limits.attempts:
            failure.message = f"{cause}, and it has been started {failures} times"
            return await self._finish(failure)
        cursor = job.cursor
        if job.items and self._is_a_model():
            try:
                cursor = self._around.continuation(self._input, await self._stored_items())
            except ValueError as exc:
                failure.message = f"{cause}, and the answer cannot be continued: {exc}"
                return await self._finish(failure)
            if cursor is None:
                return await self._finish(None)
        await self._wait_again(delay=0, failures=failures, resume_from=cursor)

    async def _conclude(self, error: CallError) -> None:
        """The attempt has certainly ended, with this error."""
        if _is_passing(error) and not error.details.get("nested"):
            return await self._after_loss(error.message)
        await self._finish(error)

    # One call

    async def _call(self, peer: str | None) -> CallError | None:
        job, request, identity = self.job, self.request, Identity.from_wire(self.request.identity)
        ctx = OperationContext(
            request_id=job.id,
            job_id=job.id,
            identity=identity,
            on_behalf_of=identity,
            peer=peer,
            affinity=request.affinity,
            resume_from=job.resume_from,
            **request.trace,
        )
        outcome: CallError | None = errors.timed_out()
        self.has_verdict = False
        self.recording.begin_call()
        with trio.CancelScope() as scope:
            ctx.state.job, ctx.state.end = self, lambda _: scope.cancel()
            # A job's time starts with its handler, so `before_start` sets the first deadline.
            self._ctx, deadline = ctx, TRIO.now() + (self._time_left() if job.started else _NEVER)
            try:
                await self._spine.run_job(job.operation, self._input, ctx, self.recording, deadline)
                outcome = None
            except CallError as error:
                outcome = copy_of(error)
        del self._ctx
        if self._is_attached:
            job.contact, self._is_attached = time.time(), False
        await self.recording.flush()
        return outcome

    async def before_start(self, spec: OperationSpec, node: str | None) -> Attempt | None:
        job, now = self.job, time.time()
        if spec.streams != self.request.streams:
            message = f"{spec.name} has become a {spec.op_type} since the job was started"
            raise CallError(errors.INVALID_OPERATION_TYPE, message)
        changes = {
            "status": RUNNING,
            "epoch": job.epoch + 1,
            "attempts": self._attempts_before + 1,
            "started": job.started or now,
            "items_before": job.items,
            "secret": node and os.urandom(16).hex(),
            "node": node,
            "contact": now,
        }
        # If this fails the call is refused, so that it holds no slot while the disk is full.
        await self._try_to_write(changes)
        self.is_unheld, ctx = node is None, self._ctx
        current_scheduler().timers.add(ctx.state, deadline := TRIO.now() + self._time_left())
        ctx.deadline = ctx.deadline and deadline
        if node is None:
            self.recording.signals.inbox.end(None)
        return None if node is None else self._attempt(first=True)

    def not_started(self) -> None:
        job, self.is_unheld = self.job, False
        changes = {
            "status": QUEUED,
            "secret": None,
            "node": None,
            "attempts": self._attempts_before,
        }
        self._submit(changes | {"started": job.started if self._attempts_before else None})

    def _attempt(self, *, first: bool) -> Attempt:
        job, timeout_ms = self.job, max(0, round(1000 * self._time_left()))
        assert job.secret is not None
        return Attempt(
            job.id, job.secret, job.epoch, timeout_ms, job.items - job.items_before, first
        )

    def _note_attached(self) -> None:
        self._is_attached = True

    def _time_left(self) -> float:
        most = min(filter(None, (self.request.timeout, self._around.archive.settings.job_time)))
        return most if self.job.started is None else self.job.started + most - time.time()

    def _has_no_route(self) -> bool:
        """Whether a `NOT_FOUND` can mean that no worker is up, and not that it is hidden."""
        return self.job.status == QUEUED and self.job.operation not in self._spine.table.names()

    def _is_a_model(self) -> bool:
        spec = self._around.known_spec(self.job.operation)
        return spec is not None and ROUTE_MEMBER in members_of(spec)

    def _may_repeat(self) -> bool:
        spec, job = self._around.known_spec(self.job.operation), self.job
        if spec is not None and self._is_a_model():
            return spec.resumable or not job.items
        return spec is not None and spec.repeatable and (not job.items or job.cursor is not None)

    async def _stored_items(self) -> list[Packed]:
        if self.job.items > _MOST_CHUNKS:
            raise ValueError("it is too long")
        items: list[bytes] = []
        while len(items) < self.job.items:
            read = partial(tables.items_after, job=self.job, after=len(items))
            items += await _patiently(lambda: self._around.archive.store.read(read).result())  # noqa: B023
        return [from_stored(item) for item in items]

    # The store

    def save_state(self) -> None:
        """Called now and then, to store what may be lost in a crash without harm."""
        changes: dict[str, Any] = self._progress_changes()
        now = time.time()
        if self._is_attached and now - (self.job.contact or 0) > attempts.HOLD_TIME / 20:
            changes["contact"] = now
        if changes:
            self._submit(changes)

    def _progress_changes(self) -> dict[str, Any]:
        if (progress := self.recording.progress) is self._saved_progress:
            return {}
        self._saved_progress = progress
        return {"progress": msgspec.json.encode(progress).decode()}

    def _submit(self, changes: dict[str, Any]) -> Any:
        job, archive = self.job, self._around.archive

        def committed(is_accepted: bool) -> None:
            if not is_accepted:
                return self.scope.cancel() if "epoch" in changes else None
            for column, value in changes.items():
                setattr(job, column, value)

        update = partial(tables.update, number=job.number, epoch=job.epoch, changes=changes)
        return archive.store.write(update, committed)

    async def _try_to_write(self, changes: dict[str, Any]) -> None:
        if not await self._submit(changes).result():
            self.scope.cancel()  # The job has been cancelled.
            await sleep_until(TRIO, math.inf)

    async def _write(self, **changes: Any) -> None:
        await _patiently(partial(self._try_to_write, changes))

    async def _wait_again(self, *, delay: float, **changes: Any) -> None:
        held = msgspec.structs.replace(self.job)
        waiting = {"status": QUEUED, "epoch": held.epoch + 1, "not_before": time.time() + delay}
        await self._write(**_NO_ATTEMPT | {"resume_from": held.resume_from} | waiting | changes)
        if held.secret is not None:
            self._around.release(held)

    async def _finish(self, error: CallError | None) -> None:
        job, archive = self.job, self._around.archive
        output = b"" if error else self.recording.output
        changes = self._progress_changes() | {"status": COMPLETED, "ended": time.time()}
        if error is not None:
            changes |= {"status": FAILED, "error": msgspec.json.encode(error.to_payload()).decode()}
        # A worker that may still be running it must be told, even after a crash of this node.
        must_be_told = job.secret is not None and error is not None and not self.has_verdict
        changes |= {} if must_be_told else _NO_ATTEMPT

        def committed(is_accepted: bool) -> None:
            if is_accepted:
                job.status = str(changes["status"])
                archive.usage.add(job.owner, -1, len(output) - job.size)
                archive.audience.tell_end(job.id)
                if job.secret is not None:
                    self._around.release(
                        msgspec.structs.replace(
                            job, ended=changes["ended"] if must_be_told else None
                        )
                    )

        finish = partial(
            tables.finish, number=job.number, epoch=job.epoch, changes=changes, output=output
        )
        await _patiently(lambda: archive.store.write(finish, committed).result())


def _is_passing(error: CallError) -> bool:
    return error.reason in _PASSING


async def _patiently(use_store: Callable[[], Any]) -> Any:
    """Try until the store works again."""
    while True:
        try:
            return await use_store()
        except CallError:
            await trio.sleep(RETRY_TIME)

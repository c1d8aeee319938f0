"""`services/jobs/*`: what callers can do with jobs. The HTTP routes and the clients call these."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, Any, Final, Literal, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from alkcall.dispatch.context import OperationContext
from alkcall.flow.pump import Sink, Source
from alkcall.jobs import access, tables
from alkcall.jobs.audience import Bulletin
from alkcall.jobs.manager import KEY_CONFLICT, Jobs, StartOptions, no_such_job
from alkcall.jobs.tables import COMPLETED, Database, Job
from alkcall.jobs.values import from_stored, with_member
from alkcall.loops.trio_runtime import TRIO
from alkcall.operation import hints
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.schemas import invalid_input, read_input
from alkcall.operation.spec import ErrorSpec, OperationSpec, OperationType
from alkcall.wire import errors
from alkcall.wire.buffer import Tap
from alkcall.wire.errors import CallError
from alkcall.wire.events import Failure, Notice
from alkcall.wire.values import Binary, Packed, pack

S = TypeVar("S", bound=Struct)

_LAST_MOMENT: Final = 0.25  # A wait ends this long before its call's deadline.


class _Start(StartOptions):
    input: Any = None


class _RawStart(StartOptions):
    input: Raw = Raw(b"null")


class _Named(Struct, forbid_unknown_fields=True):
    id: Annotated[str, Meta(max_length=128)]


class _Get(_Named):
    wait: Annotated[float, Meta(ge=0)] = 0


class _Items(_Named):
    after: Annotated[int, Meta(ge=0, le=2**53)] = 0


class _List(Struct, forbid_unknown_fields=True):
    status: Literal["queued", "running", "completed", "failed", "cancelled"] | None = None
    operation: str | None = None
    page: Annotated[str, Meta(pattern=r"^[0-9]{1,18}$")] | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 50
    all: bool = False


def _read(shape: type[S], packed: Packed) -> S:
    try:
        if shape is _Start and type(packed) is Raw:  # The job's input stays as it came.
            return msgspec.json.decode(packed, type=_RawStart)  # type: ignore[return-value]
        plain = packed.plain if isinstance(packed, Binary) else read_input(packed)
        return msgspec.convert({} if plain is None else plain, shape)
    except msgspec.ValidationError as exc:
        problem, path = hints.explained(exc)
        raise invalid_input(problem, f"${path}") from None


def _time(seconds: float) -> str:
    moment = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class JobOperations:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs

    def registrations(self) -> list[HandlerRegistration]:
        conflict = ErrorSpec(KEY_CONFLICT, "The key was used with another input.", http_status=409)
        query, mutation = OperationType.QUERY, OperationType.MUTATION
        return [
            _operation("start", mutation, _Start, self._start, "Start a job.", conflict),
            _operation("get", query, _Get, self._get, "Describe a job, now or once it has ended."),
            _operation("list", query, _List, self._list, "List your jobs, newest first."),
            _operation("cancel", mutation, _Named, self._cancel, "Stop a job, and keep its items."),
            _operation("delete", mutation, _Named, self._delete, "Stop a job, and forget it."),
            _operation(
                "items", OperationType.SUBSCRIPTION, _Items, partial(_ItemReader, self._jobs),
                "A job's items: those that are stored, and then the rest as they come.",
            ),
        ]  # fmt: skip

    async def _start(self, asked: _Start, ctx: OperationContext) -> Packed:
        job, positions = await self._jobs.start(asked, pack(asked.input), ctx)
        if positions:  # It is new.
            return pack(self._members(job, positions))
        return (await self._describe(job.id, ctx))[1]

    async def _get(self, asked: _Get, ctx: OperationContext) -> Packed:
        until = min(TRIO.now() + asked.wait, (ctx.deadline or math.inf) - _LAST_MOMENT)
        with self._jobs.audience.reading(asked.id) as bulletin:
            while True:
                changes = bulletin.changes
                job, described = await self._describe(asked.id, ctx)
                if job.has_ended or TRIO.now() >= until or _is_left_behind(self._jobs, job):
                    return described
                while bulletin.changes == changes and TRIO.now() < until:
                    await TRIO.wait(bulletin.changed, until)

    async def _cancel(self, asked: _Named, ctx: OperationContext) -> Packed:
        await self._jobs.stop(asked.id, ctx, forget=False)
        return (await self._describe(asked.id, ctx))[1]

    async def _delete(self, asked: _Named, ctx: OperationContext) -> Packed:
        await self._jobs.stop(asked.id, ctx, forget=True)
        return pack({"id": asked.id, "deleted": True})

    async def _list(self, asked: _List, ctx: OperationContext) -> Packed:
        if asked.all and not (ctx.identity and access.ADMIN_SCOPE in ctx.identity.scopes):
            raise CallError(errors.FORBIDDEN, f"missing scope: {access.ADMIN_SCOPE}")
        if ctx.identity is None:
            return pack({"jobs": []})
        equal = {
            "owner": None if asked.all else access.owner_of(ctx.identity),
            "status": asked.status,
            "operation": asked.operation and asked.operation.removeprefix("/"),
        }

        def read(db: Database) -> tuple[list[Job], dict[str, int]]:
            given = {column: value for column, value in equal.items() if value is not None}
            jobs = tables.newest(db, given, int(asked.page or 0), asked.limit + 1)
            return jobs, tables.positions_of(db, jobs)

        jobs, positions = await self._jobs.store.read(read).result()
        listed = [self._members(job, positions) for job in jobs[: asked.limit]]
        more = {"next_page": str(jobs[-2].number)} if len(jobs) > asked.limit else {}
        return pack({"jobs": listed, **more})

    async def _describe(self, id_: str, ctx: OperationContext) -> tuple[Job, Packed]:
        def read(db: Database) -> tuple[Job | None, dict[str, int], bytes | None]:
            if (job := tables.find(db, id_)) is None:
                return None, {}, None
            output = tables.payload_of(db, job) if job.status == COMPLETED and job.size else None
            return job, tables.positions_of(db, [job]), output

        job, positions, output = await self._jobs.store.read(read).result()
        if job is None or not access.may_read(ctx.identity, job):
            raise no_such_job(id_)
        members = self._members(job, positions)
        return job, with_member(members, "output", from_stored(output)) if output else pack(members)

    def _members(self, job: Job, positions: dict[str, int]) -> dict[str, Any]:
        progress = _progress_of(self._jobs, job)
        members = {
            "id": job.id,
            "operation": job.operation,
            "status": job.status,
            "items": job.items,
            "position": positions.get(job.id),
            "progress": progress
            and {k: v for k, v in msgspec.to_builtins(progress).items() if k != "kind"},
            "error": job.error and msgspec.json.decode(job.error),
            "attempts": job.attempts,
            "created_at": _time(job.created),
            "started_at": job.started and _time(job.started),
            "ended_at": job.ended and _time(job.ended),
            "caller": job.owner.partition("\n")[2] or None,
            "key": job.key,
            "linger": job.linger,
            "read_token": self._jobs.read_tokens.of(job.id),
        }
        return {name: value for name, value in members.items() if value is not None}


def _operation(
    name: str,
    kind: OperationType,
    shape: type[S],
    handler: Callable[[S, OperationContext], Awaitable[Packed] | Source],
    description: str,
    *declared: ErrorSpec,
) -> HandlerRegistration:
    streams, start = kind is OperationType.SUBSCRIPTION, handler
    spec = OperationSpec(
        f"services/jobs/{name}",
        kind,
        {k: v for k, v in hints.schema_of(shape).items() if k != "title"},
        description=description,
        error_schemas=declared,
        resumable=streams,
    )
    return HandlerRegistration(
        spec,
        (Stream if streams else Once)(start),  # type: ignore[arg-type]
        provenance=Provenance.BUILT_IN,
        needs_task=False,
        check_input=partial(_read, shape),
    )


def _progress_of(jobs: Jobs, job: Job) -> Notice | None:
    """A running job's latest progress may be newer than what is stored."""
    if (runner := jobs.feeder.runners.get(job.id)) and runner.recording.progress:
        return runner.recording.progress
    return msgspec.json.decode(job.progress, type=Notice) if job.progress else None


def _is_left_behind(jobs: Jobs, job: Job) -> bool:
    """Whether this node is draining, and will hear no more of the job."""
    runner = jobs.feeder.runners.get(job.id)
    return jobs.feeder.is_draining and not (runner and runner.is_unheld)


class _ItemReader(Source):
    """One reader's stream. It reads from the store, or if it has caught up, from the bulletin."""

    def __init__(self, jobs: Jobs, asked: _Items, ctx: OperationContext) -> None:
        cursor = ctx.resume_from
        if cursor is not None and not (
            cursor.isascii() and cursor.isdecimal() and len(cursor) < 16
        ):
            raise invalid_input("a job's cursor is the number of an item")
        self._jobs, self._id, self._ctx = jobs, asked.id, ctx
        self._after = asked.after if cursor is None else int(cursor)
        self._progress: Notice | None = None
        self._logged = 0

    async def pour_into(self, sink: Sink) -> None:
        with self._jobs.audience.reading(self._id) as bulletin:
            self._logged, changes, stored = bulletin.logged, -1, 0
            while not sink.closed:
                unread = bulletin.last - self._after
                if changes == bulletin.changes and 0 < unread <= len(bulletin.recent):
                    items = bulletin.recent[-unread:]
                elif changes != bulletin.changes or unread > 0 or stored > self._after:
                    changes = bulletin.changes
                    job, items = await self._read_store(bulletin)
                    if job.has_ended and job.items <= self._after + len(items):
                        await self._send(items, sink, bulletin)
                        return _raise_any_error(job)
                    stored, changes = job.items, -1 if job.has_ended else changes
                else:
                    self._send_notices(bulletin)
                    await self._wait_for_news(bulletin, sink)
                    continue
                await self._send(items, sink, bulletin)

    async def _wait_for_news(self, bulletin: Bulletin, sink: Sink) -> None:
        """Meanwhile an item that comes alone goes straight to the sink, through a tap."""
        bulletin.taps[tap := Tap(sink.put)] = self._after
        try:
            await TRIO.wait(bulletin.changed)
        finally:
            self._after = bulletin.taps.pop(tap)
        if tap.failure is not None:
            raise tap.failure
        if not tap.is_open:
            await sink.wait_for_room()

    async def _read_store(self, bulletin: Bulletin) -> tuple[Job, list[bytes]]:
        def read(db: Database) -> tuple[Job | None, list[bytes]]:
            job = tables.find(db, self._id)
            is_allowed = job is not None and access.may_read(self._ctx.identity, job)
            return (
                (job, tables.items_after(db, job, self._after))
                if job and is_allowed
                else (None, [])
            )

        job, items = await self._jobs.store.read(read).result()
        if job is None:
            raise no_such_job(self._id)
        if not job.has_ended and _is_left_behind(self._jobs, job):
            raise errors.internal(errors.SHUTTING_DOWN, "the node is shutting down")
        bulletin.progress = bulletin.progress or _progress_of(self._jobs, job)
        return job, items

    async def _send(self, items: list[bytes], sink: Sink, bulletin: Bulletin) -> None:
        self._send_notices(bulletin)
        for item in items:
            self._after += 1
            if sink.put(from_stored(item), str(self._after)):
                await sink.wait_for_room()

    def _send_notices(self, bulletin: Bulletin) -> None:
        if (notify := self._ctx.state.notify) is None:
            return
        if bulletin.progress is not self._progress and bulletin.progress is not None:
            self._progress = bulletin.progress
            notify(bulletin.progress)
        if bulletin.logs and (unread := bulletin.logged - self._logged):
            self._logged = bulletin.logged
            for notice in itertools.islice(
                bulletin.logs, max(0, len(bulletin.logs) - unread), None
            ):
                notify(notice)


def _raise_any_error(job: Job) -> None:
    if job.error is not None:
        error = msgspec.json.decode(job.error, type=Failure).to_error()
        if error.reason is not None:  # It is the job's ending, which no other way in would change.
            error.details["nested"] = True
            error.details.pop("started", None)
        error.retryable = False
        raise error

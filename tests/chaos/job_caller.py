"""A caller that sees one job through, whatever becomes of its node. The simulation shares it."""

import trio

from alkcall import CallError
from tests.chaos.job_checker import STREAMS

_PAUSE = 0.2


async def see_through(conn, record, operation, input, rng):
    """Start the job until that is acknowledged, perhaps cancel it, and read it to its end."""
    cancel_after = rng.uniform(0, 1.5) if rng.random() < 0.1 else None
    await _start(conn, record, operation, input)
    job = conn.job(*record.ids)
    async with trio.open_nursery() as nursery:
        if rng.random() < 0.1:  # As if the acknowledgement had been lost
            nursery.start_soon(_start, conn, record, operation, input)
        if cancel_after is not None:
            nursery.start_soon(_cancel, job, record, cancel_after)
        while not await _read(job, record, record.seen):
            await trio.sleep(_PAUSE)


async def read_again(conn, record):
    """Read an ended job from its beginning, to show whether anything was taken back."""
    stored = []
    while not await _read(conn.job(min(record.ids)), record, stored):
        await trio.sleep(_PAUSE)
    record.stored = stored


async def _start(conn, record, operation, input):
    while True:
        try:
            return record.ids.add((await conn.start(operation, input, key=record.key)).id)
        except CallError:
            record.retries += 1
            await trio.sleep(_PAUSE)


async def _cancel(job, record, delay):
    await trio.sleep(delay)
    record.is_cancelled = True
    while True:
        try:
            return record.endings.add((await job.cancel())["status"])
        except CallError as error:
            if _is_unknown(error):
                return record.endings.add("lost")
            await trio.sleep(_PAUSE)


async def _read(job, record, into):
    """Add to `into` what it lacks. Returns whether that is now all that the job will ever have."""
    is_whole = False
    try:
        if record.kind in STREAMS:
            async with job.items(after=len(into)) as items:
                async for item in items:
                    into.append(item)
        else:
            into[:] = [await job.result()]
        record.endings.add("completed")
        is_whole = True
    except CallError:
        pass  # It is the job's error or the link's, and the status says which.
    try:
        status = await job.status()
    except CallError as error:
        if _is_unknown(error):
            record.endings.add("lost")
        return is_whole or _is_unknown(error)
    if is_whole or "ended_at" in status:
        record.endings.add(status["status"])
        record.error = status.get("error")
    return is_whole or ("error" in status and len(into) >= status["items"])


def _is_unknown(error):
    return error.code == "NOT_FOUND" and "there is no job" in error.message

"""What a caller saw of its jobs, read against what is promised. The simulation shares it."""

import collections

import attrs

STREAMS = ("stream", "resumable")


@attrs.define
class JobRecord:
    """An output or an item is `[key, n, run]`, where `run` differs for each start of a handler."""

    key: str
    kind: str
    count: int = 1
    ids: set = attrs.Factory(set)  # Those that its starts were acknowledged with
    retries: int = 0  # Starts that were not acknowledged
    is_cancelled: bool = False  # Its caller asked for that.
    may_fail: bool = False  # Its worker died, and it could not be started again.
    endings: set = attrs.Factory(set)  # Each final status that it was said to have
    error: dict | None = None
    seen: list = attrs.field(factory=list, repr=False)  # As it ran
    stored: list | None = attrs.field(default=None, repr=False)  # After all the faults

    @property
    def ending(self):
        return "/".join(sorted(self.endings)) or "unended"


def job_violations(records, starts, repeatable=()):
    """`starts` has a key and a job's id for each start of a handler.

    Only the kinds in `repeatable` may have more than one.
    """
    ran = collections.defaultdict(list)
    for key, id_ in starts:
        ran[key].append(id_)
    return [
        f"{problem}: {record}"
        for record in records
        for problem in _problems(record, ran[record.key], repeatable)
    ]


def _problems(job, ran, repeatable):
    if len(job.ids | set(ran)) > 1:
        yield "5 nothing runs twice: one key made two jobs"
    elif len(ran) > 1 and job.kind not in repeatable:
        yield "5 nothing runs twice: a job's handler did"
    if [item[:2] for item in job.seen] != [[job.key, n] for n in range(len(job.seen))]:
        yield "1 a job's items are whole: one was lost, repeated or reordered"
    elif job.ending == "completed" and len(job.seen) != job.count:
        yield "1 a job's items are whole: it completed short"
    if job.stored is not None and job.stored != job.seen:
        yield "1 nothing is taken back: the store differs from what its reader saw"
    if job.seen and not ran:
        yield "1 every job ends as it did: it was answered and never ran"
    excused = {"completed": True, "cancelled": job.is_cancelled, "failed": job.may_fail}
    if len(job.endings) > 1:
        yield "1 nothing is taken back: its ending changed"
    elif not job.endings:
        yield "1 every job ends: it did not"
    elif not excused.get(job.ending):
        yield "1 every job completes: it did not, with nothing to blame"

"""Jobs, on two nodes whose stores are real files, run on the simulation's clock."""

import contextlib
import itertools
import sqlite3
import types
from collections import defaultdict

import trio

from alkcall import Item, OperationContext
from alkcall.jobs.runner import Runner
from alkcall.jobs.settings import JobSettings
from alkcall.loops.tasks import background
from tests.chaos.job_caller import read_again, see_through
from tests.chaos.job_checker import STREAMS, JobRecord, job_violations

STORING = ["edge", "hub2"]  # One is two hops from the workers, by two ways, and the other is one.
KINDS = ["query", "mutation", "stream", "resumable"]
REPEATABLE = ("query", "resumable")
HOLD_TIME = 100  # In place of ten minutes, in which nothing would happen but heartbeats
PATIENCE = 4 * HOLD_TIME
_EPOCH = 1_800_000_000


class _Disk:
    """A store's database, whose commits fail when `fails` says so."""

    def __init__(self, db, fails):
        self._db, self._fails = db, fails

    def __getattr__(self, name):
        return getattr(self._db, name)

    def execute(self, statement, *values):
        if statement == "COMMIT" and self._fails():
            raise sqlite3.OperationalError("the simulated disk is full")
        return self._db.execute(statement, *values)


class Jobs:
    def __init__(self, world, folder, attempts):
        self.world, self.rng = world, world.rng
        self.records, self.starts = [], []
        self.dead = set()  # The node ids of those that have stopped
        self._folder, self._attempts = folder, attempts
        self._sent_to = defaultdict(list)  # By job id, the node id of each attempt
        self._failing = dict.fromkeys(STORING, (0, 0))  # Until when, and what share of commits
        self._unread = []
        self._numbers = itertools.count()

    def settings(self, name):
        return JobSettings(f"{self._folder}/{name}") if name in STORING else None

    def fail_store(self):
        until = trio.current_time() + self.rng.uniform(0.2, 5)
        self._failing[self.rng.choice(STORING)] = until, self.rng.choice([0.3, 1])

    def patches(self):
        """What takes the threads and the wall clock out of jobs, and notes where each is sent."""

        async def inline(function, *arguments):
            return function(*arguments)

        async def noting(runner, spec, node):
            self._sent_to[runner.job.id].append(node)
            return await before_start(runner, spec, node)

        before_start = Runner.before_start
        clock = types.SimpleNamespace(time=lambda: _EPOCH + trio.current_time())
        return {
            **{f"alkcall.jobs.{module}.time": clock for module in ("feeder", "manager", "runner")},
            "alkcall.node.job_store.trio": types.SimpleNamespace(
                CancelScope=trio.CancelScope, to_thread=types.SimpleNamespace(run_sync=inline)
            ),
            "alkcall.jobs.store.Store.running": lambda store: self._running(store),
            "alkcall.jobs.runner.Runner.before_start": noting,
            "alkcall.wire.attempts.HOLD_TIME": HOLD_TIME,
        }

    @contextlib.asynccontextmanager
    async def _running(self, store):
        """A task in place of the store's thread. A kill can come before a commit, or just after."""
        name = store._db.execute("PRAGMA database_list").fetchone()[2].rpartition("/")[2]
        waiting, done, lot = [], [], trio.lowlevel.ParkingLot()

        def fails():
            until, share = self._failing[name]
            return trio.current_time() < until and self.rng.random() < share

        def submit(statement):
            waiting.append(statement)
            lot.unpark()

        async def serve():
            while True:
                if not waiting:
                    await lot.park()
                await trio.sleep(self.rng.choice([0, 0.001, 0.02]))
                batch, waiting[:] = waiting[:], []
                store._execute(batch)
                await trio.sleep(self.rng.choice([0, 0.001, 0.02]))
                while done:
                    done.pop(0)()

        store._db.execute("PRAGMA synchronous = OFF")
        store._db, store._submit, store._post = _Disk(store._db, fails), submit, done.append
        async with background() as nursery:
            nursery.start_soon(serve)
            yield
        store._execute(waiting)  # Only a drain gets here.

    def serve_on(self, ops):
        def begin(ctx, key):
            self.starts.append((key, ctx.job_id))
            return len(self.starts)

        async def once(ctx: OperationContext, key: str, seconds: float):
            run = begin(ctx, key)
            await trio.sleep(seconds)
            return [key, 0, run]

        async def stream(ctx: OperationContext, key: str, seconds: float, count: int):
            run = begin(ctx, key)
            for n in range(int(ctx.resume_from or -1) + 1, count):
                await trio.sleep(seconds / count)
                yield Item([key, n, run], str(n))

        ops.query("sim/job-query", concurrency=1)(once)
        ops.mutation("sim/job-mutation", concurrency=1)(once)
        ops.subscription("sim/job-stream", concurrency=1)(stream)
        ops.subscription("sim/job-resumable", concurrency=1, resumable=True)(stream)

    @contextlib.asynccontextmanager
    async def running(self, clients):
        """Yields a function that starts a job. The block ends once they have all ended."""
        async with trio.open_nursery() as nursery:
            yield lambda: nursery.start_soon(self._one_job, self.rng.choice(clients))
            nursery.cancel_scope.relative_deadline = PATIENCE

    async def _one_job(self, client):
        rng = self.rng
        self.records.append(record := JobRecord(f"j{next(self._numbers)}", rng.choice(KINDS)))
        input = {"key": record.key, "seconds": rng.choice([0.05, 1, 5]) * rng.random()}
        if record.kind in STREAMS:
            input["count"] = record.count = rng.randint(1, 12)
        await see_through(client, record, f"sim/job-{record.kind}", input, rng)
        # Judged now, since every worker dies sooner or later.
        nodes = self._sent_to[min(record.ids)]
        needed = self._attempts if record.kind in REPEATABLE else 1
        record.may_fail = len(nodes) >= needed and nodes[-1] in self.dead
        self.world.note(record.key, record.ending, record.seen)
        self._unread.append((client, record))

    async def read_all_again(self):
        with trio.fail_after(PATIENCE):
            while self._unread:
                await read_again(*self._unread.pop())

    def violations(self):
        return job_violations(self.records, self.starts, REPEATABLE)

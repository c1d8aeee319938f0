"""Jobs on a hub that is killed again and again, and whose store fails now and then.

    clients - hub - worker1
                  - middle - worker2

No worker dies, so every job must complete, and no handler may start twice, not even a query's.
"""

import collections
import contextlib
import itertools
import random
import resource
import sqlite3

import trio

from alkcall import connect
from tests.chaos.job_caller import read_again, see_through
from tests.chaos.job_checker import JobRecord, job_violations
from tests.support.daemons import Daemons
from tests.support.nodes import free_address

DIALS = {"worker1": [], "worker2": [], "middle": ["worker2"], "hub": ["worker1", "middle"]}
CLIENTS, LANES = 3, 8  # Each client has so many lanes, and all are twice the workers' slots.
PATIENCE = 60  # For every job to end, once the faults have stopped
_STORE_FAILED = "the job store failed"
_FULL_AT = 32 * 1024  # Room for the hub's log, and for hardly a commit
_BUSY_TIME = 5  # For which SQLite waits for a lock


class JobChaos:
    def __init__(self, folder, seed, plant):
        self.records, self.starts, self.crashes = [], [], []
        self.faults = collections.Counter()
        self.store_failures = 0  # As the hub logged them
        self._folder, self._seed = folder, seed
        self._env = {"CHAOS_JOURNAL": str(folder / "journal"), "CHAOS_JOB_PLANT": plant or ""}
        self._addresses = {name: free_address() for name in DIALS}
        self._nodes = {}
        self._keys = itertools.count()
        self._is_over = False

    def violations(self):
        return self.crashes + job_violations(self.records, self.starts)

    async def run(self, kills):
        (self._folder / "journal").touch()
        async with contextlib.AsyncExitStack() as stack:
            self._daemons = stack.enter_context(Daemons(self._folder))
            for name in DIALS:
                await self._start(name)
            conns = [
                await stack.enter_async_context(connect(self._addresses["hub"], reconnect=True))
                for _ in range(CLIENTS)
            ]
            async with trio.open_nursery() as nursery:
                for number, conn in enumerate(conns * LANES):
                    nursery.start_soon(self._lane, conn, random.Random(f"{self._seed} {number}"))
                await self._abuse(kills - 1)
                self._is_over = True
                nursery.cancel_scope.relative_deadline = PATIENCE
            await self._kill()  # So that what is read now can only come from the file
            await self._start("hub")
            with trio.fail_after(PATIENCE):
                for record in self.records:
                    if record.endings:
                        await read_again(conns[0], record)
            for name in DIALS:
                self._note_crashes(name)
        self.starts = [line.split() for line in (self._folder / "journal").read_text().splitlines()]
        return self

    async def _start(self, name):
        arguments = [word for other in DIALS[name] for word in ("--peer", self._addresses[other])]
        if name == "hub":
            arguments = ["tests.chaos.job_plants", "--jobs", "jobs.db", *arguments]
        self._nodes[name] = daemon = self._daemons.start(
            *(arguments or ["tests.chaos.job_operations"]),
            *("--name", name),
            listen=self._addresses[name],
            env=self._env,
        )
        await trio.to_thread.run_sync(daemon.logged, "listening on")

    def _note_crashes(self, name):
        daemon = self._nodes[name]
        if daemon.process.poll() is not None:
            self.crashes.append(f"{name} exited by itself with status {daemon.process.returncode}")
        for entry in daemon.log():
            if entry["message"].startswith(_STORE_FAILED) and "Traceback" not in str(entry):
                self.store_failures += 1
            elif entry.get("level", "error") == "error":
                self.crashes.append(f"{name} logged {entry}")

    async def _lane(self, conn, rng):
        while not self._is_over:
            kind = rng.choice(["query", "mutation", "stream"])
            self.records.append(record := JobRecord(f"k{next(self._keys)}", kind))
            input = {"key": record.key, "seconds": rng.choice([0, 0.05, 0.5, 2]) * rng.random()}
            if kind == "stream":
                input["count"] = record.count = rng.choice([1, 20, 20, 200, 200, 3000])
            await see_through(conn, record, f"chaos/{kind}", input, rng)

    async def _abuse(self, kills):
        rng = random.Random(self._seed)
        for number in range(kills):
            await trio.sleep(rng.uniform(0.05, 2.5))
            with contextlib.ExitStack() as fault:
                if number % 4 == 1:
                    is_locked = number % 16 == 13
                    self.faults["locked store" if is_locked else "full disk"] += 1
                    fault.enter_context(self._locked() if is_locked else self._full())
                    await trio.sleep(rng.uniform(0.5, 1.5) + _BUSY_TIME * is_locked)
                    if rng.random() < 0.6:  # Otherwise it is killed while its store fails.
                        fault.close()
                        await trio.sleep(rng.uniform(0.5, 2))
                await self._kill()
            await self._start("hub")

    async def _kill(self):
        self.faults["kill"] += 1
        self._note_crashes("hub")
        self._nodes["hub"].kill()
        await trio.lowlevel.checkpoint()

    @contextlib.contextmanager
    def _full(self):
        process = self._nodes["hub"].process
        before = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (_FULL_AT, before[1]))
        yield
        if process.poll() is None:
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, before)

    @contextlib.contextmanager
    def _locked(self):
        with contextlib.closing(sqlite3.connect(self._folder / "jobs.db", timeout=30)) as db:
            db.execute("BEGIN IMMEDIATE")
            yield

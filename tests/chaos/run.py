"""Five daemons under mixed calls, while their links and they themselves are abused.

    client - edge - hub1, hub2 - worker1, worker2      (each hub dials both workers)

The seed fixes the faults and each lane's calls. How they interleave is up to the machine.
"""

import contextlib
import itertools
import os
import random
import signal

import trio

from alkcall import CallError, Limits, connect
from alkcall.loops.tasks import background
from tests.chaos.checker import Call, History
from tests.support.daemons import Daemons
from tests.support.nodes import free_address
from tests.support.relay import relay
from tests.support.web import http

LIMITS = {"heartbeat": 0.5, "grace": 1.0, "resume_time": 4.0, "handshake_time": 2.0}
DIALS = {
    "worker1": [],
    "worker2": [],
    "hub1": ["worker1", "worker2"],
    "hub2": ["worker1", "worker2"],
    "edge": ["hub1", "hub2"],
}
NEVER_KILLED = ("worker1", "hub1", "edge")  # So that a leak has the whole run to show in
LANES = 12
PATIENCE = 25  # With no item and no ending: far past a deadline, or a failover at both ends


class Chaos:
    def __init__(self, folder, seed, plant):
        self.history = History()
        self._folder, self._seed = folder, seed
        self._env = {"CHAOS_JOURNAL": str(folder / "journal"), "CHAOS_PLANT": plant or ""}
        self._addresses = {name: free_address() for name in DIALS}
        self._nodes, self._relays = {}, {}
        self._keys = itertools.count()
        self._calm = True

    async def run(self, seconds):
        limits = "\n".join(f"{name} = {value}" for name, value in LIMITS.items())
        (self._folder / "node.toml").write_text(f"[limits]\n{limits}")
        (self._folder / "journal").touch()
        async with contextlib.AsyncExitStack() as stack:
            self._daemons = stack.enter_context(Daemons(self._folder))
            for name, dialled in {**DIALS, "client": ["edge"]}.items():
                for other in dialled:
                    self._relays[name, other] = await stack.enter_async_context(
                        relay(self._addresses[other], record=False)
                    )
            for name in DIALS:
                self._start(name)
            for daemon in self._nodes.values():
                await trio.to_thread.run_sync(daemon.logged, "listening on")
            address = self._relays["client", "edge"].address
            self._conn = await stack.enter_async_context(
                connect(address, reconnect=True, limits=Limits(**LIMITS))
            )
            before = await self._at_rest()
            await self._load(1)
            self._calm = False
            async with trio.open_nursery() as nursery, background() as sampler:
                sampler.start_soon(self._sample_memory)
                nursery.start_soon(self._load, seconds)
                await self._abuse(trio.current_time() + seconds)
            await self._at_rest(before)
            self._calm = True
            await self._load(1)
            after = await self._at_rest(before)
            self.history.at_rest = {name: (before[name], after[name]) for name in before}
            for name in DIALS:
                self._note_crashes(name)
        self.history.journal = (self._folder / "journal").read_text().split()
        return self.history

    def _start(self, name):
        peers = [
            word for other in DIALS[name] for word in ("--peer", self._relays[name, other].address)
        ]
        modules = ["tests.chaos.plants", *(["tests.chaos.operations"] if not peers else [])]
        arguments = [*modules, "--name", name, "--config", "node.toml", *peers]
        self._nodes[name] = self._daemons.start(
            *arguments, listen=self._addresses[name], env=self._env
        )

    def _note_crashes(self, name):
        daemon = self._nodes[name]
        if daemon.process.poll() is not None:
            self.history.crashes.append(
                f"{name} exited by itself with status {daemon.process.returncode}"
            )
        self.history.crashes += [
            f"{name} logged {e}" for e in daemon.log() if e.get("level", "error") == "error"
        ]

    async def _at_rest(self, expected=None):
        """Every node's counts, once all routes are there and the counts have settled."""
        counts = last = None
        with trio.move_on_after(15):
            while True:
                await trio.sleep(0.4)
                with contextlib.suppress(Exception):  # A node may still be starting.
                    last, counts = counts, {name: await self._counts(name) for name in DIALS}
                    counts["client"] = self._conn.statistics()
                    paths = [
                        len(p["paths"])
                        for p in (await self._conn.call("services/list-peers"))["peers"]
                    ]
                    if counts == (expected or last) and paths == [0, 2, 2]:
                        break
        return counts

    async def _counts(self, name):
        async with http(self._addresses[name]) as web:
            status = (await web.get("/status")).json()
            descriptors = len(os.listdir(f"/proc/{self._nodes[name].process.pid}/fd"))
        status["buffered_bytes"] //= (
            4096  # A watch holds its request, whose length varies a little.
        )
        return {**status, "calls": len(status["calls"]), "descriptors": descriptors}

    async def _sample_memory(self):
        while True:
            await trio.sleep(0.5)
            for name in NEVER_KILLED:
                self.history.memory.setdefault(name, []).append(self._nodes[name].rss())

    async def _load(self, seconds):
        async def lane(rng):
            while trio.current_time() < end:
                await self._one_call(rng)
                await trio.sleep(rng.uniform(0, 0.05))

        end = trio.current_time() + seconds
        async with trio.open_nursery() as nursery:
            for number in range(LANES):
                nursery.start_soon(lane, random.Random(f"{self._seed} {number} {seconds}"))

    async def _one_call(self, rng):
        kind = rng.choice(
            ["query", "query", "mutation", "mutation", "mutation", "stream", "resumable"]
        )
        call = Call(f"k{next(self._keys)}", kind, calm=self._calm)
        self.history.calls.append(call)
        leaves = rng.random() < 0.2
        input = {"key": call.key, "seconds": rng.uniform(0, 0.05)}
        with (
            trio.move_on_after(PATIENCE) as patience,
            trio.move_on_after(rng.uniform(0, 0.5) if leaves else 1e9),
        ):
            try:
                call.ending = "aborted"
                if kind in ("query", "mutation"):
                    call.received(await self._conn.call(f"chaos/{kind}", input, timeout=5), 0)
                else:
                    call.count = rng.choice([1, 50, 500, 2000])
                    async with self._conn.subscribe(
                        f"chaos/{kind}", input | {"count": call.count, "endless": leaves}
                    ) as items:
                        async for key, n in items:
                            call.received(key, n)
                            patience.relative_deadline = PATIENCE
                call.ending = "ok"
            except CallError as error:
                call.ending = error.reason or error.code
        if patience.cancelled_caught:
            call.ending = "hung"

    async def _abuse(self, end):
        rng, busy = random.Random(self._seed), set()

        async def inflict(fault, target, seconds):
            self.history.faults.append((fault.__name__.lstrip("_"), target))
            await fault(target, seconds)
            busy.discard(target)

        async with trio.open_nursery() as nursery:
            while trio.current_time() < end:
                fault = rng.choice(
                    [
                        self._cut,
                        self._cut,
                        self._delay,
                        self._stall,
                        self._stop,
                        self._kill,
                        self._drain,
                    ]
                )
                targets = {
                    "_stop": list(DIALS),
                    "_kill": ["worker2", "hub2"],
                    "_drain": ["worker2", "hub2"],
                }
                target, seconds = (
                    rng.choice(targets.get(fault.__name__, list(self._relays))),
                    rng.uniform(0.1, 2.5),
                )
                if target not in busy:
                    busy.add(target)
                    nursery.start_soon(inflict, fault, target, seconds)
                await trio.sleep(rng.uniform(0.2, 2))

    async def _cut(self, link, _):
        self._relays[link].cut()

    async def _delay(self, link, seconds):
        self._relays[link].delay = 0.05
        await trio.sleep(seconds)
        self._relays[link].delay = 0

    async def _stall(self, link, seconds):
        self._relays[link].pause()
        await trio.sleep(seconds)
        self._relays[link].resume()

    async def _stop(self, name, seconds):
        self._nodes[name].process.send_signal(signal.SIGSTOP)
        await trio.sleep(seconds)
        self._nodes[name].process.send_signal(signal.SIGCONT)

    async def _kill(self, name, seconds, number=signal.SIGKILL):
        daemon = self._nodes[name]
        self._note_crashes(name)
        daemon.process.send_signal(number)
        status = await trio.to_thread.run_sync(daemon.process.wait, 30)
        if number == signal.SIGTERM and status != 0:
            self.history.crashes.append(f"{name} drained with status {status}: {daemon.log()[-3:]}")
        daemon.kill()
        await trio.sleep(seconds / 2)
        self._start(name)
        await trio.to_thread.run_sync(self._nodes[name].logged, "listening on")

    async def _drain(self, name, seconds):
        await self._kill(name, seconds, signal.SIGTERM)

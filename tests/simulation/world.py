"""Real nodes, clients and handlers under seeded faults, on a clock that jumps.

    clients ── edge ── hub1, hub2 ── worker1, worker2, worker3

Each round has faults, calls and jobs together. Then the faults stop, every job must end, and every
call must succeed.
"""

import contextlib
import gc
import hashlib
import itertools
import logging
import random
import tempfile
from collections import Counter
from unittest import mock

import attrs
import trio
import trio.testing

from alkcall import CallError, Identity, Item, Limits, OperationContext, OperationRegistry, connect
from alkcall.graph.offers import ImportRules
from alkcall.loops.tasks import background
from alkcall.node.config import Config, Peer
from alkcall.node.opening import running
from alkcall.transport.address import Address
from tests.chaos import checker
from tests.simulation.contest import Contest
from tests.simulation.jobs import STORING, Jobs
from tests.simulation.network import Network

WORKERS, HUBS = ["worker1", "worker2", "worker3"], ["hub1", "hub2"]
PEERS = {**dict.fromkeys(WORKERS, ()), **dict.fromkeys(HUBS, WORKERS), "edge": HUBS}
PORTS = {name: port for port, name in enumerate(PEERS, 1)}
LIMITS = Limits(deadline=5, heartbeat=4, grace=2, calls_in_flight=24, resume_time=15)
OPERATIONS = ["sim/query", "sim/mutation", "sim/stream", "sim/resumable", "sim/open"]
SLOTS = 2
LOADING_TIME = 14
# For the longest load, then a silent link to be found, and then a replica's longest rest
SETTLING_TIME = LOADING_TIME + 3 * LIMITS.heartbeat + 62
FAULTS = {
    "cut": 4, "stall": 3, "kill": 3, "drain": 3, "slow start": 2, "reload": 3, "sick": 2, "slow": 2,
    "full": 2, "new operation": 2, "store fails": 3, "store stops": 2,
}  # fmt: skip


def address(name):
    return f"127.0.0.1:{PORTS[name]}"


class Member:
    """One node, through all its restarts."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.node = self.ops = None
        self.loading_time = self.sick_until = self.slow_until = self.reloads = 0
        self.scope, self.leave = trio.CancelScope(), trio.Event()

    def config(self):
        rules = ImportRules(["sim/*", f"unused{self.reloads}/*"], export=True)
        peers = [Peer(Identity(p), Address.parse(address(p)), (), rules) for p in PEERS[self.name]]
        jobs = self.world.jobs.settings(self.name)
        return Config(name=self.name, listen=(), limits=LIMITS, peers=tuple(peers), jobs=jobs)

    async def run(self):
        network, port = self.world.network, PORTS[self.name]
        while True:
            self.scope, self.leave = trio.CancelScope(), trio.Event()
            self.ops = self.handlers() if self.name in WORKERS else OperationRegistry()
            network.bind(port)
            with self.scope:
                loading_time, self.loading_time = self.loading_time, 0
                await trio.sleep(loading_time)
                async with running(self.config, [self.ops]) as self.node:
                    network.serve(port, self.node._acceptor.admit)
                    try:
                        await self.leave.wait()
                    finally:
                        self.world.jobs.dead.add(self.node._graph.node.id)
            self.node = None
            network.unbind(port)
            await trio.sleep(self.world.rng.uniform(0.05, 2))

    def handlers(self):
        ops, world, at_work = OperationRegistry(), self.world, Counter()

        @contextlib.contextmanager
        def working(name, key):
            world.starts[key] += 1
            at_work[name] += 1
            try:
                if at_work[name] > SLOTS and name != "open":
                    world.history.crashes.append(f"{self.name} ran {name} past its concurrency")
                if trio.current_time() < self.sick_until:
                    raise RuntimeError("sick")
                yield 3 if trio.current_time() < self.slow_until else world.rng.uniform(0.01, 0.1)
            finally:
                at_work[name] -= 1

        def once(name):
            async def handler(key: str):
                with working(name, key) as pause:
                    if name == "mutation":
                        world.history.journal.append(key)
                    await trio.sleep(pause)
                    return [key, 0]

            return handler

        def stream(name):
            async def handler(key: str, count: int, ctx: OperationContext):
                with working(name, key) as pause:
                    if name == "stream":
                        world.history.journal.append(key)
                    for n in range(int(ctx.resume_from or -1) + 1, count):
                        await trio.sleep(pause)
                        yield Item([key, n], str(n)) if name == "resumable" else [key, n]

            return handler

        limited = {"concurrency": SLOTS, "queue": 4}
        ops.query("sim/query", **limited)(once("query"))
        ops.query("sim/open")(once("open"))
        ops.mutation("sim/mutation", **limited)(once("mutation"))
        ops.subscription("sim/stream", **limited)(stream("stream"))
        ops.subscription("sim/resumable", resumable=True, **limited)(stream("resumable"))

        world.jobs.serve_on(ops)
        if self.name == WORKERS[0]:
            world.contest.serve_on(ops)

        @ops.subscription("sim/idle")
        async def idle():
            yield
            await trio.sleep_forever()

        return ops


@attrs.define
class Outcome:
    violations: list
    faults: Counter
    endings: Counter
    jobs: Counter  # By their endings
    digest: str  # Of all that happened, with its times


class World:
    def __init__(self, seed, folder):
        self.rng = random.Random(seed)
        self.network = Network(self.rng)
        self.members = {name: Member(self, name) for name in PEERS}
        self.history = checker.History()
        self.contest = Contest(self.rng)
        self.jobs = Jobs(self, folder, LIMITS.attempts)
        self.starts, self.faults = Counter(), Counter()
        self.problems, self.said_unstarted = [], []
        self.trace = hashlib.sha256()
        self._keys = itertools.count()

    def note(self, *what):
        self.trace.update(repr((trio.current_time(), *what)).encode())

    async def run(self, rounds, faults_a_round):
        async with background() as self.nursery, contextlib.AsyncExitStack() as stack:
            for member in self.members.values():
                self.nursery.start_soon(member.run)
            ways = [["edge"], ["hub1", "hub2"], ["hub2"], ["worker1"]]
            self.clients = [
                await stack.enter_async_context(
                    connect([*map(address, way)], lazy=True, limits=LIMITS)
                )
                for way in ways
            ]
            job_clients = [
                await stack.enter_async_context(connect(address(name), lazy=True, limits=LIMITS))
                for name in STORING
            ]
            await trio.sleep(10)
            at_rest = self.counts()
            for _ in range(rounds):
                async with self.jobs.running(job_clients) as start_job:
                    await self.storm(faults_a_round, start_job)
                    await trio.sleep(SETTLING_TIME)
                await self.calm()
                await self.harmless_changes()
                await self.contests()
                await trio.sleep(10)
                if (counts := self.counts()) != at_rest:
                    self.problems.append(f"2 nothing is left: {at_rest} became {counts}")
            for name in STORING:  # So that what is read now can only come from the file
                self.members[name].scope.cancel()
            await self.jobs.read_all_again()

    def counts(self):
        def of(node):
            loads = node._loads().values()
            return node.statistics(), sum(load.running + load.queued for load in loads)

        # Which hub a client is at differs, and so the number of connections.
        found = {name: of(member.node) for name, member in self.members.items()}
        return {name: (attrs.evolve(s, connections=0), load) for name, (s, load) in found.items()}

    async def storm(self, count, start_job):
        over = False

        async def lane(client):
            while not over:
                await self.one_call(client, calm=False)
                await trio.sleep(self.rng.uniform(0, 1.5))

        async with trio.open_nursery() as nursery:
            for client in self.clients * 2:
                nursery.start_soon(lane, client)
            for kind in self.rng.choices([*FAULTS], FAULTS.values(), k=count):
                start_job()
                await trio.sleep(self.rng.expovariate(2))
                self.fault(kind, nursery)
            over = True

    def fault(self, kind, nursery):
        rng, now = self.rng, trio.current_time()
        member = rng.choice([*self.members.values()])
        worker, pipes = self.members[rng.choice(WORKERS)], self.network.open_pipes()
        self.faults[kind] += 1
        self.note(kind, member.name)
        if kind == "cut" and pipes:
            rng.choice(pipes).cut()
        elif kind == "stall" and pipes:
            rng.choice(pipes).stalled_until = now + rng.choice([0.3, 2, 20])
        elif kind in ("kill", "slow start"):
            member.loading_time = rng.uniform(1, LOADING_TIME) if kind == "slow start" else 0
            member.scope.cancel()
        elif kind == "drain":
            member.leave.set()
        elif kind == "reload":
            self.reload(member)
        elif kind == "sick":
            worker.sick_until = now + rng.uniform(1, 6)
        elif kind == "slow":
            worker.slow_until = now + rng.uniform(1, 6)
        elif kind == "full":
            for _ in range(16):
                nursery.start_soon(self.one_call, rng.choice(self.clients), False, "sim/query")
        elif kind == "new operation":
            self.add_operation(worker)
        elif kind == "store fails":
            self.jobs.fail_store()
        elif kind == "store stops":
            storing = self.members[rng.choice(STORING)]
            rng.choice([storing.scope.cancel, storing.scope.cancel, storing.leave.set])()

    def reload(self, member):
        if member.node is not None:
            member.reloads += 1
            member.node.reload()

    def add_operation(self, worker):
        async def extra():
            pass

        worker.ops.query(f"sim/extra{next(self._keys)}")(extra)

    async def calm(self):
        """Progress: every operation, by every way, and then more at once than there are slots."""
        for client in self.clients:
            for operation in OPERATIONS:
                await self.one_call(client, True, operation)
        for hub, worker in itertools.product(self.clients[1:3], WORKERS):
            await self.one_call(hub, True, "sim/open", peer=worker)
        async with trio.open_nursery() as nursery:
            for client in self.clients[:3] * 5:
                nursery.start_soon(self.one_call, client, True, "sim/query")

    async def contests(self):
        """A slot that calls wait for is not left idle, whether or not a hub freezes."""
        edge, *_ = self.clients
        self.problems += await self.contest.run(self.clients[:3])
        for hub in HUBS:
            sessions = self.members[hub].node._links.sessions
            streams = [session.link.stream for session in sessions]
            pipes = [getattr(stream, "inner", stream).pipe for stream in streams]
            self.problems += await self.contest.run([edge], frozen=pipes)

    async def harmless_changes(self):
        """A reload, or a new operation behind links that are full, must cost no route."""
        edge = self.members["edge"].node
        async with contextlib.AsyncExitStack() as stack:
            direct = [await stack.enter_async_context(connect(address("edge"))) for _ in range(3)]
            for conn in direct * LIMITS.calls_in_flight:
                with contextlib.suppress(CallError):
                    await anext(await stack.enter_async_context(conn.subscribe("sim/idle")))
            self.add_operation(self.members[self.rng.choice(WORKERS)])
            for member in self.members.values():
                self.reload(member)
            for _ in range(20):
                await trio.sleep(0.02)
                if missing := {*OPERATIONS} - {*edge.registry.table.names()}:
                    return self.problems.append(f"6 progress: the edge lost {sorted(missing)}")

    async def one_call(self, client, calm, operation=None, peer=None):
        rng = self.rng
        operation = operation or rng.choice(OPERATIONS)
        kind, key = operation.removeprefix("sim/"), f"k{next(self._keys)}"
        streams = kind in ("stream", "resumable")
        call = checker.Call(key, kind, rng.randint(1, 6) if streams else 1, calm, "aborted")
        affinity = rng.choice([None, None, "a", "b"])
        patience = rng.uniform(0, 0.3) if not calm and rng.random() < 0.1 else 600
        with trio.move_on_after(patience) as scope:
            try:
                if streams:
                    input = {"key": key, "count": call.count}
                    async with client.subscribe(operation, input, affinity=affinity) as items:
                        async for item in items:
                            call.received(*item)
                else:
                    call.received(
                        *await client.call(operation, {"key": key}, peer=peer, affinity=affinity)
                    )
                call.ending = "ok"
            except CallError as error:
                call.ending = error.reason or error.code
                if (
                    error.details
                    and error.details.get("started") is False
                    and kind in ("mutation", "stream")
                ):
                    self.said_unstarted.append(key)
        if scope.cancelled_caught and patience == 600:
            call.ending = "hung"
        self.note(key, call.ending)
        self.history.calls.append(call)

    def outcome(self):
        found = checker.violations(self.history, also_excused={"overloaded", "INTERNAL"})
        found += [
            f"5 said not to have started, and did: {k}"
            for k in self.said_unstarted
            if self.starts[k]
        ]
        endings = Counter(call.ending for call in self.history.calls)
        jobs = Counter(record.ending for record in self.jobs.records)
        found += self.problems + self.jobs.violations()
        return Outcome(found, self.faults, endings, jobs, self.trace.hexdigest())


class _Failures(logging.Handler):
    """A sick handler and a full disk are expected. Any other error in the log is a bug."""

    def __init__(self, world):
        super().__init__(logging.ERROR)
        self.world = world

    def emit(self, record):
        is_the_disks = (
            record.getMessage().startswith("the job store failed") and not record.exc_info
        )
        if not is_the_disks and "sick" not in str(record.exc_info and record.exc_info[1]):
            self.world.history.crashes.append(self.format(record))


def simulate(seed, rounds=4, faults_a_round=25):
    """One seed gives one history, in any process."""
    with tempfile.TemporaryDirectory() as folder:
        return _simulate(World(seed, folder), seed, rounds, faults_a_round)


def _simulate(world, seed, rounds, faults_a_round):
    randomness = random.Random(seed)
    logger = logging.getLogger("alkcall")
    changes = {
        "alkcall.transport.dial._carrier": world.network.dial,
        "alkcall.node.node.watching_for_stalls": lambda _: contextlib.nullcontext(),
        "alkcall.loops.backoff.random": randomness,
        "os.urandom": randomness.randbytes,
        "trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING": True,
        "trio._core._run._r": random.Random(seed),
        **world.jobs.patches(),
        # Time slices never run out.
        **{
            f"alkcall.{m}.perf_counter": lambda: 0.0
            for m in ("flow.pump", "flow.subscription", "loops.scheduler", "loops.task_pool")
        },
    }
    with contextlib.ExitStack() as stack:
        gc.disable()  # A finalizer would run at a point that no seed decides.
        stack.callback(gc.collect)
        stack.callback(gc.enable)
        for name, value in changes.items():
            stack.enter_context(mock.patch(name, value))
        stack.enter_context(
            mock.patch.multiple(logger, handlers=[_Failures(world)], propagate=False)
        )
        trio.run(
            world.run, rounds, faults_a_round, clock=trio.testing.MockClock(autojump_threshold=0)
        )
    return world.outcome()

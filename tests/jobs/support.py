"""Operations that record their starts, and nodes that store jobs."""

import collections
import contextlib

import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry
from tests.support.nodes import configured, free_address, has, killable, node


class Work:
    """Each handler waits for `go`, after `early` items if it has any."""

    def __init__(self, **options):
        self.ops = ops = OperationRegistry()
        self.starts = collections.Counter()
        self.running = set()
        self.produced = 0
        self.go = trio.Event()

        @contextlib.contextmanager
        def counted(ctx):
            self.starts[ctx.job_id] += 1
            self.running.add(ctx.job_id)
            try:
                yield
            finally:
                self.running.discard(ctx.job_id)

        async def once(ctx: OperationContext, value=None, fail: bool = False):
            with counted(ctx):
                ctx.progress(1, 2, "half")
                await self.go.wait()
                if fail:
                    raise CallError("OWN", "as asked", details=[1])
                return value

        async def count(ctx: OperationContext, most: int, early: int = 0, padding: int = 0):
            with counted(ctx):
                for n in range(int(ctx.resume_from or 0), most):
                    if n >= early:
                        await self.go.wait()
                    self.produced += 1
                    yield Item([n, "x" * padding] if padding else n, str(n + 1))

        ops.query("t/query", **options)(once)
        ops.mutation("t/mutation", **options)(once)
        ops.subscription("t/count", **options)(count)
        ops.subscription("t/resumable", resumable=True, **options)(count)


class Hub:
    """A node with a store, which can be started again on the same address."""

    def __init__(self, folder, *peers, top="", jobs="", limits="", ops=()):
        self.address = free_address()
        self.addresses = [self.address]
        self._folder, self._ops = folder, ops
        self.peers, self.top, self.jobs, self.limits = list(peers), top, jobs, limits

    def text(self):
        peers = "".join(
            f'[[peers]]\nname = "p{n}"\naddress = "{getattr(peer, "addresses", [peer])[0]}"\n'
            'import = ["*"]\nexport = true\n'
            for n, peer in enumerate(self.peers)
        )
        return (
            f'listen = ["{self.address}"]\n{self.top}\n{peers}[jobs]\nstore = "jobs.db"\n{self.jobs}\n'
            f"[limits]\ngrace = 0\nroute_wait = 0\n{self.limits}"
        )

    @contextlib.asynccontextmanager
    async def running(self, *names):
        async with killable(configured(self._folder, self.text(), *self._ops)) as running:
            await has(running, *names)
            yield running


@contextlib.asynccontextmanager
async def behind(work, hops):
    """Yields the worker, and the node that a hub must dial to be so many hops from it."""
    async with contextlib.AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(killable(node(work.ops)))]
        for _ in range(hops - 1):
            nodes.append(await stack.enter_async_context(node(peers=[nodes[-1]])))
        yield nodes[0], nodes[-1]


@contextlib.asynccontextmanager
async def serving(folder, work, hops, **options):
    """Yields a running hub that is so many hops from the operations."""
    if not hops:
        async with Hub(folder, ops=[work.ops], **options).running() as hub:
            yield hub
        return
    async with behind(work, hops) as (_, nearest):
        async with Hub(folder, nearest, **options).running("t/query") as hub:
            yield hub


async def reaches(job, **wanted):
    with trio.fail_after(20):
        while not (status := await job.status()).items() >= wanted.items():
            await trio.sleep(0.01)
    return status


async def items_of(job, **options):
    async with job.items(**options) as items:
        return [item async for item in items]

"""Nodes inside the test's own process, on real sockets."""

import contextlib
from pathlib import Path

import pytest
import trio

from alkcall import CallError, ConnectError, Limits, connect, open_node
from alkcall.bridges import thread_pool as pool
from alkcall.loops.tasks import background
from bench.processes import free_port

ANY_PORT = "127.0.0.1:0"
SHARED_DATA = Path(__file__).parents[3] / "shared" / "data"
needs_shared_data = pytest.mark.skipif(
    not SHARED_DATA.is_dir(), reason="the public test data is not beside the checkout"
)


async def until(condition, timeout=20):
    """For state that has no event of its own."""
    with trio.move_on_after(timeout):
        while not condition():
            await trio.sleep(0.005)
        return
    raise AssertionError(f"still false after {timeout} s")


async def steady(read, quiet=0.25):
    """The value of `read()` once it has stopped changing."""
    with trio.fail_after(30):
        value = read()
        while True:
            await trio.sleep(quiet)
            if read() == value:
                return value
            value = read()


def free_address():
    return f"127.0.0.1:{free_port()}"


def node(*registries, peers=(), listen=(ANY_PORT,), name=None, **limits):
    """`peers` are nodes or addresses. The other keywords are limits."""
    addresses = [peer if isinstance(peer, str) else peer.addresses[0] for peer in peers]
    return open_node(
        *registries,
        listen=listen,
        peers=addresses,
        name=name,
        limits=Limits(**{"grace": 0, "route_wait": 0, **limits}),
    )


def configured(tmp_path, text, *registries, file="node.toml"):
    path = tmp_path / file
    path.write_text(
        text if "[limits]" in text else text + "\n[limits]\ngrace = 0\nroute_wait = 0\n"
    )
    return open_node(*registries, config=path)


def client(node, **options):
    return connect(node.addresses[0], **options)


def names(node):
    """What it has imported."""
    return set(node.registry.table.imports.names())


async def has(node, *wanted):
    await until(lambda: names(node) >= set(wanted))


@contextlib.asynccontextmanager
async def chain(ops, forwarders=1, **limits):
    """Yields the nodes from the worker to the edge, once the edge has its routes."""
    async with contextlib.AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(node(ops, name="worker", **limits))]
        for n in range(forwarders):
            forwarder = node(peers=[nodes[-1]], name=f"hop{n + 1}", **limits)
            nodes.append(await stack.enter_async_context(forwarder))
            await until(lambda: names(nodes[-1]))
        yield nodes


@contextlib.asynccontextmanager
async def ends_clean(*things):
    """Every node's and connection's counts, and trio's own count of tasks, must come back."""

    def counts():
        system = trio.lowlevel.current_root_task().child_nurseries
        standing = sum(task.name == pool.TASK_NAME for n in system for task in n.child_tasks)
        tasks = trio.lowlevel.current_statistics().tasks_living - standing
        return [thing.statistics() for thing in things], tasks

    before = await steady(counts, 0.03)
    yield
    with contextlib.suppress(AssertionError):
        await until(lambda: counts() == before, 5)
    assert counts() == before


@contextlib.contextmanager
def fails(code, reason=None, match=None):
    with pytest.raises(CallError, match=match) as caught:
        yield caught
    assert (caught.value.code, caught.value.reason) == (code, reason), caught.value


async def connect_fails(address, message, **options):
    with pytest.raises(ConnectError, match=message):
        async with connect(address, **options):
            pass


async def collect(connection, operation, input=None, **options):
    async with connection.subscribe(operation, input, **options) as items:
        return [item async for item in items]


@contextlib.asynccontextmanager
async def killable(opener):
    """Yields a node with a `kill()` that stops it with no farewell, and a `drain()`."""

    async def run(task_status):
        with scope:
            async with opener as running:
                task_status.started(running)
                await leave.wait()
        gone.set()

    async def stop(trigger):
        trigger()
        await gone.wait()

    scope, leave, gone = trio.CancelScope(), trio.Event(), trio.Event()
    async with background() as nursery:
        running = await nursery.start(run)
        running.kill = lambda: stop(scope.cancel)
        running.drain = lambda: stop(leave.set)
        yield running

"""Real daemons with few slots: a burst, an overload, a sick replica, and rolling restarts."""

import argparse
import asyncio
import contextlib
import os
import time
import urllib.request
from collections import Counter
from collections.abc import Iterator
from unittest import mock

import trio

import alkcall
from bench.loads import HOST
from bench.processes import daemon, free_port

ops = alkcall.OperationRegistry(runtime="asyncio")
SECONDS = float(os.environ.get("BENCH_SECONDS", 0))  # Below zero, the replica is sick.


@ops.mutation("bench/work", concurrency=1, queue=200)
async def work() -> float:
    if SECONDS < 0:
        raise alkcall.CallError("INTERNAL", "sick")
    await asyncio.sleep(SECONDS)
    return SECONDS


class Member:
    def __init__(self, stack: contextlib.ExitStack, *arguments: str, seconds: float = 0) -> None:
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self._stack, self._arguments, self._seconds = stack, arguments, seconds
        self.start()

    def start(self) -> None:
        with mock.patch.dict(os.environ, BENCH_SECONDS=str(self._seconds)):
            self.process = self._stack.enter_context(daemon(self.port, *self._arguments))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(600):
            with contextlib.suppress(OSError), opener.open(f"http://{self.address}/readyz"):
                return
            time.sleep(0.05)
        raise TimeoutError("it never became ready")

    def restart(self) -> None:
        self.process.terminate()
        self.process.wait()
        self.start()


@contextlib.contextmanager
def fleet(times: list[float], hubs: int) -> Iterator[tuple[list[Member], list[Member]]]:
    with contextlib.ExitStack() as stack:
        workers = [Member(stack, "bench.queues", seconds=seconds) for seconds in times]
        peers = [word for worker in workers for word in ("--peer", worker.address)]
        yield workers, [Member(stack, *peers) for _ in range(hubs)]


async def offer(hubs: list[Member], count: int, gap: float, timeout: float) -> Counter[object]:
    outcomes: Counter[object] = Counter()

    async def one(conn: alkcall.CallConnection) -> None:
        try:
            outcomes[await conn.call("bench/work", timeout=timeout)] += 1
        except alkcall.CallError as error:
            outcomes[error.reason or error.code] += 1

    async with contextlib.AsyncExitStack() as stack:
        conns = [await stack.enter_async_context(alkcall.connect(hub.address)) for hub in hubs]
        async with trio.open_nursery() as nursery:
            began = trio.current_time()
            for number in range(count):
                await trio.sleep_until(began + number * gap)
                nursery.start_soon(one, conns[number % len(conns)])
    return outcomes


def shared_queue_time(times: list[float], count: int) -> float:
    free_at = [0.0] * len(times)
    for _ in range(count):
        first = free_at.index(min(free_at))
        free_at[first] += times[first]
    return max(free_at)


def burst(hubs: int) -> str:
    times, count = [0.05, 0.5], 100
    with fleet(times, hubs) as (_, fronts):
        began = time.perf_counter()
        outcomes = trio.run(offer, fronts, count, 0, 30)
        ratio = (time.perf_counter() - began) / shared_queue_time(times, count)
    return f"{ratio:.2f} of a shared queue's time; {dict(outcomes)}"


def overload(hubs: int) -> str:
    with fleet([0.1, 0.1], hubs) as (_, fronts):
        began = time.perf_counter()
        outcomes = trio.run(offer, fronts, 400, 0.025, 1)
        share = outcomes[0.1] / (20 * (time.perf_counter() - began))
    return f"{share:.2f} of capacity is useful; {dict(outcomes)}"


def sick(hubs: int) -> str:
    with fleet([0.02, 0.02, -1], hubs) as (_, fronts):
        outcomes = trio.run(offer, fronts, 400, 0.02, 30)
    return f"the sick one of three got {outcomes['INTERNAL'] / 400:.3f} of the calls"


def rolling(hubs: int) -> str:
    outcomes: Counter[str] = Counter()

    async def lane(conn: alkcall.CallConnection) -> None:
        while True:
            try:
                await conn.call("bench/work")
                outcomes["ok"] += 1
            except alkcall.CallError as error:
                outcomes[str(error)] += 1

    async def main() -> None:
        async with alkcall.connect([hub.address for hub in fronts], reconnect=True) as conn:
            async with trio.open_nursery() as nursery:
                for _ in range(4):
                    nursery.start_soon(lane, conn)
                for member in [*workers, *fronts] * 2:
                    await trio.to_thread.run_sync(member.restart)
                nursery.cancel_scope.cancel()

    with fleet([0.01, 0.01], hubs) as (workers, fronts):
        trio.run(main)
    return f"each node restarted twice; {dict(outcomes)}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.queues", description=__doc__)
    parser.add_argument("--hubs", type=int, nargs="+", default=[1, 2])
    for hubs in parser.parse_args().hubs:
        for measure in (burst, overload, sick, rolling):
            print(f"{hubs} hubs, {measure.__name__}: {measure(hubs)}", flush=True)


if __name__ == "__main__":
    main()

"""A daemon's resident memory: empty, serving many operations, and importing them."""

import os
import time

import trio

from bench.contenders.alk import connected
from bench.loads import HOST
from bench.processes import daemon, free_port, resident_kib


async def until_routed(port: int) -> None:
    async with connected(f"{HOST}:{port}"):
        await trio.sleep(1)


def measure(operations: int) -> tuple[int, int]:
    os.environ["BENCH_OPERATIONS"] = str(operations)
    near, far, began = free_port(), free_port(), time.perf_counter()
    with daemon(far, "bench.operations") as worker:
        print(
            f"{operations:>6} more operations: listening after {time.perf_counter() - began:.1f} s"
        )
        with daemon(near, "--peer", f"{HOST}:{far}") as hub:
            trio.run(until_routed, near)
            return resident_kib(worker.pid), resident_kib(hub.pid)


if __name__ == "__main__":
    for name, few, many in zip(("worker", "hub"), measure(0), measure(10_000), strict=True):
        print(
            f"{name}: {few / 1024:.0f} MiB, and {(many - few) / 10_000:.1f} KiB for each operation"
        )

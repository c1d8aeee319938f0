"""Jobs: beside Celery, beside plain streams, and in a large store.

`make bench` has the first two. `python -m bench.jobs` measures the large store.
"""

import asyncio
import collections
import contextlib
import gc
import hashlib
import json
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from unittest import mock

import uvloop

import alkcall.aio
from alkcall.calling.jobs import Job
from bench.loads import HOST, check
from bench.processes import ROOT, daemon, free_port, python, resident_kib, server
from bench.web import Samples, Service, paced

REDIS = shutil.which("redis-server")
PEER = "Celery"
IN_FLIGHT = 64
TOKEN = "for the benchmark"

ops = alkcall.OperationRegistry(runtime="asyncio")


@ops.mutation("jobs/nothing")
async def nothing() -> None:
    pass


@ops.mutation("jobs/stuck", concurrency=1)
async def stuck() -> None:
    await asyncio.Event().wait()


@ops.subscription("jobs/count")
async def count(most: int):
    for number in range(most):
        yield number


@contextlib.contextmanager
def hub_and_worker() -> Iterator[Service]:
    behind, front = free_port(), free_port()
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, BENCH_RUNTIME="asyncio"),
    ):
        (config := Path(folder, "hub.toml")).write_text(
            'version = 1\n[jobs]\nstore = "jobs.db"\ncaller_jobs = 200_000\n'
            f'[[tokens]]\nname = "a"\nsha256 = "{hashlib.sha256(TOKEN.encode()).hexdigest()}"'
        )
        with (
            daemon(behind, "bench.handlers", "bench.jobs") as worker,
            daemon(front, "--peer", f"{HOST}:{behind}", "--config", config) as hub,
        ):
            time.sleep(0.5)
            yield Service(front, [worker.pid, hub.pid])


async def in_lanes(total: int, one: Callable[[], Awaitable[object]]) -> float:
    """How many are done in a second."""

    async def lane() -> None:
        for _ in range(total // IN_FLIGHT):
            await one()

    began = time.perf_counter()
    await asyncio.gather(*(lane() for _ in range(IN_FLIGHT)))
    return total // IN_FLIGHT * IN_FLIGHT / (time.perf_counter() - began)


async def our_rate(on: Service) -> float:
    async def one() -> None:
        await (await conn.start("jobs/nothing")).result()

    async with alkcall.aio.connect(f"{HOST}:{on.port}") as conn:
        return await in_lanes(2048, one)


@contextlib.contextmanager
def celery(pool: str) -> Iterator[Callable[[], float]]:
    """Redis flushes each write to the disk before it answers, as the job store does."""
    port = free_port()
    url = f"redis://{HOST}:{port}"
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, BENCH_REDIS=url):
        durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", "", "--dir", folder]
        options = ["-P", pool, "-l", "error", "--without-gossip", "--without-mingle"]
        command = python("celery", "-q", "-A", "bench.contenders.celery_", "worker", *options)
        with (
            server(
                [REDIS, "--bind", HOST, "--port", port, "--logfile", os.devnull, *durable], port
            ),
            subprocess.Popen(
                command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as worker,
        ):
            from celery import Celery

            app = Celery(broker=url, backend=url)

            def rate(total: int = 1024) -> float:
                began = time.perf_counter()
                results = collections.deque(app.send_task("nothing") for _ in range(IN_FLIGHT))
                for done in range(total):
                    results.popleft().get(timeout=60)
                    if done + IN_FLIGHT < total:
                        results.append(app.send_task("nothing"))
                return total / (time.perf_counter() - began)

            try:
                rate(IN_FLIGHT)
                yield rate
            finally:
                worker.terminate()
                gc.collect()  # A result that outlived Redis would try to reach it.
                worker.wait()


def rates(rounds: int) -> Samples:
    with contextlib.ExitStack() as stack:
        on = stack.enter_context(hub_and_worker())
        measures = {"alkcall": lambda: uvloop.run(our_rate(on))}
        for pool in ("solo", "prefork") if REDIS else ():
            measures[f"{PEER}, {pool}"] = stack.enter_context(celery(pool))
        turns = [[measure() for measure in measures.values()] for _ in range(rounds)]
    return dict(zip(measures, map(list, zip(*turns, strict=True)), strict=True))


async def read_job(port: int, count: int, gap: float, delays: list[float]) -> None:
    body = json.dumps({"count": count, "gap": gap}).encode()
    reader, writer = await asyncio.open_connection(HOST, port)
    with contextlib.closing(writer):
        host = f"HTTP/1.1\r\nhost: {HOST}\r\n".encode()
        writer.write(
            b"POST /start/bench/words %bcontent-length: %d\r\n\r\n%b" % (host, len(body), body)
        )
        await reader.readuntil(b"\r\n\r\n")
        job = json.loads(await reader.readuntil(b"}"))
        writer.write(b"GET /jobs/%b/items %b\r\n" % (job["id"].encode(), host))
        for number in range(count):
            word = json.loads((await reader.readuntil(b"}\n\n")).rpartition(b"data: ")[2])
            check(word["number"] == number)
            delays.append(time.time() - word["made"])
        await reader.readuntil(b"0\r\n\r\n")


def tokens(rounds: int) -> Samples:
    with hub_and_worker() as on:
        turns = [
            (
                *uvloop.run(paced(on, 200, 0.02, 150)),
                *uvloop.run(paced(on, 200, 0.02, 150, read_job)),
            )
            for _ in range(rounds)
        ]
    names = ["alkcall", "p99, ms: plain", "alkcall, as jobs", "p99, ms: as jobs"]
    return dict(zip(names, map(list, zip(*turns, strict=True)), strict=True))


def tables(rounds: int) -> dict[str, Callable[[], Samples]]:
    return {
        "Jobs that do nothing, from start to result (/s)": lambda: rates(min(rounds, 3)),
        "Jobs' tokens to 200 SSE readers (/CPU s)": lambda: tokens(min(rounds, 3)),
    }


async def large_store(on: Service) -> None:
    async def milliseconds(job: Job, last: int) -> list[float]:
        async def read_the_last() -> None:
            async with job.items(after=last - 100) as items:
                check(len([item async for item in items]) == 100)

        steps = [lambda: conn.start("jobs/stuck"), lambda: conn.jobs(limit=50), read_the_last]
        medians = []
        for step in steps:
            times = []
            for _ in range(100):
                began = time.perf_counter()
                await step()
                times.append(1000 * (time.perf_counter() - began))
            medians.append(statistics.median(times))
        return medians

    def peak_mb() -> float:
        return (
            int(Path(f"/proc/{on.pids[1]}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        )

    async with alkcall.aio.connect(f"{HOST}:{on.port}", token=TOKEN) as conn:
        idle = resident_kib(on.pids[1]) / 1024
        await (short := await conn.start("jobs/count", {"most": 100})).result()
        empty = await milliseconds(short, 100)
        print(f"{await in_lanes(100_032, lambda: conn.start('jobs/stuck')):,.0f} starts a second")
        began = time.perf_counter()
        await (long := await conn.start("jobs/count", {"most": 10**6})).result()
        print(f"{10**6 / (time.perf_counter() - began):,.0f} items stored a second")
        full = await milliseconds(long, 10**6)
        async with long.items() as items:
            check(sum([item async for item in items]) == sum(range(10**6)))
    for name, before, after in zip(
        ("start", "list 50", "last 100 items"), empty, full, strict=True
    ):
        print(f"{name}: {before:.2f} ms in an empty store, and {after:.2f} ms in the full one")
    print(f"the hub's memory: {idle:.0f} MB idle, and {peak_mb():.0f} MB at its peak")


if __name__ == "__main__":
    with hub_and_worker() as service:
        uvloop.run(large_store(service))

"""Wasm guests beside a Python handler: `python bench/wasm.py [--seconds 1] [--rounds 5]`.

The server is a second process on loopback. Each figure is the median of the rounds, and within a
round the three kinds take turns. `--aborts` reads /proc, and so needs Linux.
"""

import argparse
import collections
import contextlib
import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import trio

import alkcall
from alkcall.adapters.wasm.adapter import from_wasm

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.adapters.wasm import guests as wat

KINDS = ("python", "core", "component")
CHUNK, CHUNKS = 65536, 1024
STUCK = {"spinning": wat.SPIN, "blocked": wat.FLOOD, "asleep": wat.SLEEP}


def operations(folder):
    ops, chunk = alkcall.OperationRegistry(), os.urandom(CHUNK)

    @ops.query("python/answer")
    async def answer() -> int:
        return 7

    @ops.subscription("python/chunks")
    async def chunks():
        for _ in range(CHUNKS):
            yield chunk

    for kind in KINDS[1:]:
        write = wat.Guests(folder, kind).write
        path = write("answer", f"(drop (call $result {wat.span(wat.DATA, 1)}))", b"7")
        ops.register(from_wasm(f"{kind}/answer", path, op_type="query"))
        path = write("chunks", wat.repeat(CHUNKS, f"(drop {wat.emit(CHUNK)})"), chunk)
        ops.register(from_wasm(f"{kind}/chunks", path))
        for name, body in STUCK.items():
            path = write(name, wat.BEGUN + body)
            ops.register(from_wasm(f"{kind}/{name}", path, total_bytes=1 << 50))
    return ops


class Endings(logging.Handler):
    """When each guest's thread was freed, on a clock that both processes share."""

    def __init__(self):
        super().__init__()
        self.count, self.last = 0, 0.0

    def emit(self, record):
        self.count, self.last = self.count + 1, time.monotonic()


async def serve(folder):
    ops, endings, log = operations(folder), Endings(), logging.getLogger("alkcall.wasm")
    log.addHandler(endings)

    @ops.query("bench/state")
    async def state() -> dict:
        log.setLevel(logging.DEBUG)  # Only now, so that the rates are measured without it.
        status = dict(
            line.split(":") for line in Path("/proc/self/status").read_text().splitlines()
        )
        return {
            "ended": endings.count,
            "last": endings.last,
            "threads": int(status["Threads"]),
            "rss_mib": int(status["VmRSS"].split()[0]) // 1024,
        }

    async with alkcall.open_node(ops, listen=["127.0.0.1:0"]) as node:
        print(json.dumps(str(node.addresses[0])), flush=True)
        await trio.to_thread.run_sync(sys.stdin.read)


async def rate(seconds, workers, step):
    start, total = time.perf_counter(), 0

    async def work():
        nonlocal total
        while time.perf_counter() - start < seconds:
            done = await step()
            total += done

    async with trio.open_nursery() as nursery:
        for _ in range(workers):
            nursery.start_soon(work)
    return total / (time.perf_counter() - start)


async def rates(conn, seconds, rounds):
    async def call():
        assert await conn.call(f"{kind}/answer") == 7
        return 1

    async def stream():
        async with conn.subscribe(f"{kind}/chunks") as chunks:
            size = sum([len(chunk) async for chunk in chunks])
        assert size == CHUNK * CHUNKS
        return size / 1e6

    workloads = {
        "calls/s, one at a time": (1, call),
        "calls/s, 16 in flight": (16, call),
        "MB/s, 64 KiB chunks": (1, stream),
    }
    print(f"{'':24}" + "".join(f"{kind:>18}" for kind in KINDS))
    for title, workload in workloads.items():
        samples = collections.defaultdict(list)
        for _ in range(rounds):
            for kind in KINDS:
                samples[kind].append(await rate(seconds, *workload))
        medians = [statistics.median(samples[kind]) for kind in KINDS]
        print(f"{title:24}" + "".join(f"{m:10,.0f} ({m / medians[0]:.2f}x)" for m in medians))


async def abort(conn, name, pause=0.0):
    async with conn.subscribe(name) as chunks:
        await anext(chunks)
        await trio.sleep(pause)
        return time.monotonic()


async def ended(conn, count):
    with trio.fail_after(30):
        while (state := await conn.call("bench/state"))["ended"] < count:
            await trio.sleep(0.005)
    return state


async def abort_times(conn, rounds):
    print("\nms from the client's abort to a free thread: median, worst")
    for kind in KINDS[1:]:
        for name in STUCK:
            times = []
            for _ in range(rounds):
                count = (await ended(conn, 0))["ended"]
                left = await abort(conn, f"{kind}/{name}", pause=0.1)
                times.append(((await ended(conn, count + 1))["last"] - left) * 1000)
            print(f"{kind + ', ' + name:24}{statistics.median(times):10.1f}{max(times):10.1f}")


async def leftovers(conn):
    print("\nthe server's threads and MiB resident")
    names = [f"{kind}/{name}" for kind in KINDS[1:] for name in (*STUCK, "asleep", "asleep")]
    for done in range(0, 3001, 1000):
        if done in (0, 3000):
            await trio.sleep(11)  # Trio keeps an idle thread for 10 s.
        state = await ended(conn, 0)
        print(f"{f'after {done} aborts':24}{state['threads']:10}{state['rss_mib']:10}")
        for batch in range(1, 101 if done < 3000 else 0):
            async with trio.open_nursery() as nursery:
                for name in names:
                    nursery.start_soon(abort, conn, name)
            await ended(conn, state["ended"] + batch * len(names))


async def measure(address, options):
    async with alkcall.connect(address) as conn:
        await rates(conn, options.seconds, options.rounds)
    if options.aborts:
        async with alkcall.connect(address, limits=alkcall.Limits(window=CHUNK)) as conn:
            await abort_times(conn, options.rounds)
            await leftovers(conn)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--aborts", action="store_true", help="also measure aborted calls")
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return trio.run(serve, options.serve)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        server = subprocess.Popen(
            [sys.executable, __file__, "--serve", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "XDG_CACHE_HOME": folder},
        )
        stack.callback(server.communicate)  # Closing its input ends it.
        trio.run(measure, json.loads(server.stdout.readline()), options)


if __name__ == "__main__":
    main()

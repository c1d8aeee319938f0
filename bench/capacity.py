"""Fills one daemon with streams and connections, offers as many again, and checks who is served."""

import argparse
import collections
import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import trio

import alkcall
from bench.loads import HOST, check
from bench.processes import allow_descriptors, daemon, free_port, resident_kib


class Crowd:
    """Connections that each try to hold some streams, and later prove every one alive."""

    def __init__(self, address: str) -> None:
        self.address, self.ask = address, trio.Event()
        self.outcomes: collections.Counter[str] = collections.Counter()

    async def connection(
        self, streams: int, excess: trio.Event, task_status: trio.TaskStatus[None]
    ) -> None:
        async with alkcall.connect(self.address) as conn, contextlib.AsyncExitStack() as stack:
            held = [
                await stack.enter_async_context(conn.subscribe("bench/answers"))
                for _ in range(streams)
            ]
            for items in held:
                await self.answer(items, "held")
            task_status.started()
            await excess.wait()
            for _ in range(streams):
                with self.refusal("streams"):
                    async with conn.subscribe("bench/answers") as items:
                        await anext(items)
            await self.ask.wait()
            for items in held:
                await self.answer(items, "still served")

    async def one_too_many(self) -> None:
        with self.refusal("connections"):
            async with alkcall.connect(self.address) as conn:
                await conn.call("services/list")

    async def answer(self, items: alkcall.Subscription, outcome: str) -> None:
        await items.signal(outcome)
        self.outcomes[await anext(items)] += 1

    @contextlib.contextmanager
    def refusal(self, what: str) -> Iterator[None]:
        try:
            yield
        except alkcall.CallError as error:
            self.outcomes[f"{what} refused as {error.details['reason']}"] += 1
        else:
            self.outcomes[f"{what} let in"] += 1


async def measure(address: str, pid: int, streams: int, connections: int) -> None:
    crowd, excess, began = Crowd(address), trio.Event(), perf_counter()

    def report(step: str) -> None:
        took, held = perf_counter() - began, resident_kib(pid) / 1024
        print(f"{step:<12}{took:6.1f} s{held:7.0f} MiB  {dict(crowd.outcomes)}")

    report("empty")
    with trio.fail_after(300):
        async with trio.open_nursery() as nursery:
            for _ in range(connections):
                await nursery.start(crowd.connection, streams // connections, excess)
            report("full")
            excess.set()
            for _ in range(connections):
                await crowd.one_too_many()
            while crowd.outcomes.total() < 2 * streams + connections:
                await trio.sleep(0.05)
            report("twice full")
            crowd.ask.set()
    report("afterwards")
    check(
        crowd.outcomes
        == {
            "held": streams,
            "streams refused as overloaded": streams,
            "connections refused as overloaded": connections,
            "still served": streams,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.capacity", description=__doc__)
    parser.add_argument("--connections", type=int, default=1000)
    parser.add_argument("--streams", type=int, default=10, help="on each connection")
    options, port = parser.parse_args(), free_port()
    streams = options.streams * options.connections
    allow_descriptors()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "full.toml")
        config.write_text(f"[limits]\nconnections = {options.connections}\ntotal_calls = {streams}")
        with daemon(port, "bench.operations", "--config", config) as process:
            trio.run(measure, f"{HOST}:{port}", process.pid, streams, options.connections)


if __name__ == "__main__":
    main()

"""How long a graph takes to settle after a join and after a loss, and how many messages it takes.

All the nodes share one process and one core, on real sockets, so a time is the work of them all
added up. Their heaps are frozen before each event, as no real node would collect fifty. Each has
100 operations of its own. A message is an update of a watch, or a fetch.
"""

import argparse
import contextlib
import gc
import logging
from collections.abc import Callable
from time import perf_counter
from typing import Any

import trio

from alkcall import Limits, OperationRegistry, open_node
from alkcall.graph.follower import _Watch
from bench.loads import HOST
from bench.processes import allow_descriptors, free_port

OPERATIONS = 100
QUIET = 0.6  # Longer than a route is held
SHAPES: dict[str, Callable[[int, int, int], bool]] = {
    "ring": lambda a, b, count: (a - b) % count in (1, count - 1),
    "star": lambda a, b, count: 0 in (a, b),
    "full mesh": lambda a, b, count: True,
}


class Traffic:
    def __init__(self) -> None:
        self.messages, self.last = 0, perf_counter()
        for method in ("_update", "_texts"):
            setattr(_Watch, method, self._counting(getattr(_Watch, method)))

    def _counting(self, method: Any) -> Any:
        def counted(watch: Any, argument: Any) -> Any:
            self.messages, self.last = self.messages + bool(argument), perf_counter()
            return method(watch, argument)

        return counted

    async def settling(self, began: float, right: Callable[[], bool]) -> str:
        """Until every catalogue is right and the last message has come."""
        before, became_right = self.messages, None
        while became_right is None or perf_counter() - max(self.last, became_right) < QUIET:
            became_right = (became_right or perf_counter()) if right() else None
            if perf_counter() - began > 300:
                raise RuntimeError("the graph did not settle")
            await trio.sleep(0.005)
        return f"{max(self.last, became_right) - began:8.2f} s{self.messages - before:>8,}"


def registry(number: int) -> OperationRegistry:
    async def handler(text: str, count: int = 1) -> list[str]:
        return [text] * count

    ops = OperationRegistry()
    for index in range(OPERATIONS):
        ops.query(f"node{number}/op{index}")(handler)
    return ops


async def measure(shape: str, count: int, traffic: Traffic) -> str:
    """The last node joins and is then killed. Its neighbours redial it, as they would."""
    addresses = [f"{HOST}:{free_port()}" for _ in range(count)]
    registries = [registry(number) for number in range(count)]
    limits = Limits(grace=0, heartbeat=600, handshake_time=600, deadline=600)
    nodes: list[Any] = []

    def opened(number: int) -> Any:
        peers = [
            addresses[n] for n in range(count) if n != number and SHAPES[shape](number, n, count)
        ]
        return open_node(registries[number], listen=[addresses[number]], peers=peers, limits=limits)

    def all_know(members: int) -> Callable[[], bool]:
        return lambda: all(
            len(n._graph.names()) == (members - 1) * OPERATIONS for n in nodes[:members]
        )

    async with contextlib.AsyncExitStack() as stack:
        everything = stack.enter_context(trio.CancelScope())
        nodes += [await stack.enter_async_context(opened(number)) for number in range(count - 1)]
        await traffic.settling(perf_counter(), all_know(count - 1))
        gc.freeze()
        with trio.CancelScope() as last:
            async with opened(count - 1) as joiner:
                nodes.append(joiner)
                while not any(
                    addresses[-1] == s.link.label for n in nodes for s in n._links.sessions
                ):
                    await trio.sleep(0.001)  # The clock starts with the first link to it.
                join = await traffic.settling(perf_counter(), all_know(count))
                gc.freeze()
                began = perf_counter()
                last.cancel()
                await trio.sleep_forever()
        loss = await traffic.settling(began, all_know(count - 1))
        everything.cancel()
    return join + loss


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.graph", description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[5, 10, 25, 50])
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    options, traffic = parser.parse_args(), Traffic()
    logging.disable()
    allow_descriptors()
    print(f"{'':16}{'join':>10}{'messages':>9}{'loss':>9}{'messages':>9}")
    for shape in options.shapes:
        for count in options.nodes:
            print(f"{shape:<12}{count:>4}{trio.run(measure, shape, count, traffic)}", flush=True)


if __name__ == "__main__":
    main()

"""Operations for most tests. `ops` is there for daemons, and `Service()` for nodes in process."""

import collections
import os
from typing import Any

import trio

from alkcall import CallError, Item, OperationContext, OperationRegistry


class Service:
    def __init__(self, name="worker"):
        self.ops = ops = OperationRegistry()
        self.counts = counts = collections.Counter()
        self.release = trio.Event()

        @ops.query("test/echo")
        async def echo(value: Any = None) -> Any:
            return value

        @ops.query("test/who")
        async def who(ctx: OperationContext) -> Any:
            counts["who"] += 1
            return {
                "node": name,
                "pid": os.getpid(),
                "caller": ctx.identity and ctx.identity.id,
                "for": ctx.forwarded_for and ctx.forwarded_for.id,
                "left": ctx.deadline - trio.current_time(),
            }

        @ops.query("test/counts")
        async def get_counts() -> dict[str, int]:
            return counts

        async def wait(seconds: float | None = None) -> str:
            counts["started"] += 1
            try:
                await (self.release.wait() if seconds is None else trio.sleep(seconds))
                return name
            finally:
                counts["finished"] += 1

        ops.query("test/wait")(wait)
        ops.mutation("test/change")(wait)

        @ops.subscription("test/count")
        async def count(to: int, fail: bool = False, hang: bool = False, delay: float = 0):
            counts["started"] += 1
            try:
                for n in range(to):
                    yield n
                    if delay:
                        await trio.sleep(delay)
                if hang:
                    await trio.sleep_forever()
                if fail:
                    raise CallError("MIDWAY", "it broke", details={"after": to})
            finally:
                counts["finished"] += 1

        @ops.subscription("test/chunks")
        async def chunks(to: int, size: int = 65536):
            counts["started"] += 1
            try:
                for n in range(to):
                    counts["produced"] += 1
                    yield n.to_bytes(4) * (size // 4)
            finally:
                counts["finished"] += 1

        @ops.subscription("test/resumable", resumable=True)
        async def resumable(ctx: OperationContext, to: int, pause_every: int = 0):
            counts["started"] += 1
            for n in range(int(ctx.resume_from or -1) + 1, to):
                yield Item(n, cursor=str(n))
                if pause_every and n % pause_every == 0:
                    await trio.sleep(0.005)


ops = Service(os.environ.get("TEST_NODE", "worker")).ops

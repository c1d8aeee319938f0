"""NATS request and reply, on uvloop. The port is the broker's."""

import asyncio
import contextlib
import sys
from typing import Any

import nats
import uvloop
from orjson import dumps, loads

from bench.contenders import lanes
from bench.loads import HOST, Load


def drive(port: int, load: Load, count: int) -> float:
    async def main() -> float:
        async with await nats.connect(f"nats://{HOST}:{port}") as client:

            async def echo(value: Any) -> Any:
                return loads((await client.request("echo", dumps(value), timeout=30)).data)

            for _ in range(200):
                with contextlib.suppress(nats.errors.NoRespondersError):
                    return await lanes.on_asyncio(echo, load, count)
                await asyncio.sleep(0.05)
        raise RuntimeError("the responder never subscribed")

    return uvloop.run(main())


async def serve(port: int) -> None:
    async def echo(message: Any) -> None:
        await message.respond(dumps(loads(message.data)))

    client = await nats.connect(f"nats://{HOST}:{port}")
    await client.subscribe("echo", cb=echo)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1])))

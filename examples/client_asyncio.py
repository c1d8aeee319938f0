"""Call examples/ops.py from asyncio: python examples/client_asyncio.py ADDR"""

import asyncio
import sys

import alkcall


async def main(address: str) -> None:
    async with alkcall.aio.connect(address) as conn:
        print(await conn.call("math/add", {"a": 1, "b": 2}))
        async with conn.subscribe("log/tail", {"count": 3}) as lines:
            async for line in lines:
                print(line)


asyncio.run(main(sys.argv[1]))

"""Call examples/ops.py from trio: python examples/client_trio.py ADDR"""

import sys

import trio

import alkcall


async def main(address: str) -> None:
    async with alkcall.connect(address) as conn:
        print(await conn.call("math/add", {"a": 1, "b": 2}))
        async with conn.subscribe("log/tail", {"count": 3}) as lines:
            async for line in lines:
                print(line)


trio.run(main, sys.argv[1])

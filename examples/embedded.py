"""A whole node inside a program: python examples/embedded.py"""

import trio

import alkcall

ops = alkcall.OperationRegistry()


@ops.query("text/shout")
async def shout(text: str) -> str:
    return text.upper()


async def main() -> None:
    async with alkcall.open_node(ops, listen=["127.0.0.1:0"]) as node:
        async with alkcall.connect(node.addresses[0]) as conn:
            print(await conn.call("text/shout", {"text": "hello"}))


trio.run(main)

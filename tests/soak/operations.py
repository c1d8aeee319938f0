"""What the workers of the mixed soak serve. Released code serves it too, so it imports no tests.

Each runtime has a query and a stream that give back their value, or fail as they are told to.
"""

import asyncio
import contextlib
import os
import time

import trio

from alkcall import CallError, OperationRegistry

PARTS = 4
ops = OperationRegistry()
_journal = os.open(os.environ["SOAK_JOURNAL"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


@contextlib.contextmanager
def handling(key, failure):
    """Writes the handler's own start and end to the journal, and fails at the end if asked to."""
    os.write(_journal, f"start {key} {time.monotonic()}\n".encode())
    try:
        yield
        if failure == "own error":
            raise CallError("REFUSED", "the caller asked for this")
        if failure == "crash":
            raise RuntimeError("the caller asked for this")
    finally:
        os.write(_journal, f"end {key} {time.monotonic()}\n".encode())


def parts(text):
    return (text[len(text) * n // PARTS : len(text) * (n + 1) // PARTS] for n in range(PARTS))


def async_handlers(sleep):
    async def query(key: str, seconds: float, failure: str, text: str = "", data: bytes = b""):
        with handling(key, failure):
            await sleep(seconds)
            return text or data.decode()

    async def stream(key: str, seconds: float, failure: str, text: str = "", data: bytes = b""):
        with handling(key, failure):
            for part in parts(text or data.decode()):
                yield part
                await sleep(seconds / PARTS)

    return query, stream


def plain_query(key: str, seconds: float, failure: str, text: str = "", data: bytes = b""):
    with handling(key, failure):
        time.sleep(seconds)
        return text or data.decode()


def plain_stream(key: str, seconds: float, failure: str, text: str = "", data: bytes = b""):
    with handling(key, failure):
        for part in parts(text or data.decode()):
            yield part
            time.sleep(seconds / PARTS)


for name, options, (query, stream) in (
    ("trio", {}, async_handlers(trio.sleep)),
    ("asyncio", {"runtime": "asyncio"}, async_handlers(asyncio.sleep)),
    ("plain", {}, (plain_query, plain_stream)),
):
    ops.query(f"{name}/query", **options)(query)
    ops.subscription(f"{name}/stream", **options)(stream)
    ops.query(f"{name}/scarce/query", concurrency=1, **options)(query)
    ops.subscription(f"{name}/scarce/stream", concurrency=1, **options)(stream)

# The soak keeps these slots taken, so that every other call of them is refused as overloaded.
query, stream = async_handlers(trio.sleep)
ops.query("full/query", concurrency=1, queue=0)(query)
ops.subscription("full/stream", concurrency=1, queue=0)(stream)

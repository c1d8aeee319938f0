"""A relay that makes loopback a long path: `PORT TARGET_PORT ROUND_TRIP_SECONDS BYTES_A_SECOND`.

It takes all that it is sent at once, as the worst of routers would.
"""

import asyncio
import contextlib
import sys

import uvloop

from bench.loads import HOST


async def serve(port: int, target: int, round_trip: float, rate: float) -> None:
    loop = asyncio.get_running_loop()

    async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        under_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while (piece := await under_way.get())[1] and not writer.is_closing():
                if piece[0] > loop.time():
                    await asyncio.sleep(piece[0] - loop.time())
                with contextlib.suppress(RuntimeError):
                    writer.write(piece[1])
            writer.close()

        delivering = asyncio.create_task(deliver())
        free_at = 0.0
        with contextlib.suppress(OSError):
            while data := await reader.read(int(min(1 << 20, rate / 100))):
                free_at = max(free_at, loop.time()) + len(data) / rate
                under_way.put_nowait((free_at + round_trip / 2, data))
        under_way.put_nowait((0, b""))
        await delivering

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection(HOST, target, limit=1 << 20)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    await (await asyncio.start_server(accept, HOST, port, limit=1 << 20)).serve_forever()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:])))

"""Fills a real disk with jobs. `test_store.py` runs it on a small file system of its own."""

import sys
from pathlib import Path

import trio

from alkcall import CallError
from tests.jobs.support import Work, items_of, reaches, serving
from tests.support.nodes import client, fails, steady


async def main(folder):
    work = Work()
    async with serving(folder, work, 1) as hub, client(hub) as conn:
        waiting = await conn.start("t/mutation")
        large = await conn.start("t/count", {"most": 10**4, "early": 10**4, "padding": 20_000})
        while not hub._jobs.store.failures:
            await trio.sleep(0.05)
        await steady(lambda: work.produced)
        with fails("INTERNAL", "overloaded", "disk is full"):
            await conn.start("t/query", {"value": "x" * 2**20})
        assert (await waiting.cancel())["status"] == "cancelled"
    work.go.set()
    async with serving(folder, work, 1) as hub, client(hub) as conn:
        await conn.job(large.id).delete()
        while True:  # Until its space has been purged
            try:
                job = await conn.start("t/count", {"most": 100, "padding": 20_000})
                break
            except CallError:
                await trio.sleep(0.1)
        await reaches(job, status="completed")
        assert len(await items_of(job)) == 100


if __name__ == "__main__":
    trio.run(main, Path(sys.argv[1]))

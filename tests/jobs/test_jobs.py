"""Jobs while nothing fails."""

import numpy as np
import pytest
import trio

import alkcall.sync
from alkcall import OperationRegistry, connect
from tests.jobs.support import Hub, Work, behind, items_of, reaches, serving
from tests.support.nodes import client, ends_clean, fails, node, steady, until
from tests.support.secure import token_table

at_each_distance = pytest.mark.parametrize("hops", [0, 1, 2])


@at_each_distance
@pytest.mark.parametrize("name", ["t/query", "t/mutation"])
async def test_a_job_outlives_its_caller(tmp_path, hops, name):
    work = Work()
    async with serving(tmp_path, work, hops) as hub:
        async with client(hub) as conn:
            good = await conn.start(name, {"value": {"data": b"\xff"}})
            bad = await conn.start(name, {"fail": True})
            await reaches(
                good, status="running", progress={"done": 1, "total": 2, "message": "half"}
            )
        work.go.set()
        async with client(hub) as conn:
            assert await conn.job(good.id).result() == {"data": b"\xff"}
            assert await items_of(conn.job(good.id)) == []
            for read in (conn.job(bad.id).result, lambda: items_of(conn.job(bad.id))):
                with fails("OWN") as caught:
                    await read()
                assert caught.value.details == [1]
    assert work.starts == {good.id: 1, bad.id: 1}


@at_each_distance
async def test_readers_get_what_is_stored_and_then_the_rest_and_slow_nobody(tmp_path, hops):
    work, seen = Work(), []
    async with serving(tmp_path, work, hops) as hub, client(hub) as conn:
        job = await conn.start("t/count", {"most": 30_000, "early": 3, "padding": 100})
        async with job.items() as stuck, job.items(after=2) as late:
            assert [(await anext(stuck))[0], (await anext(late))[0]] == [0, 2]
            work.go.set()
            await reaches(job, status="completed", items=30_000)
            seen += [item[0] async for item in late]
        assert seen == list(range(3, 30_000))
        assert [item[0] for item in await items_of(job, after=29_998)] == [29_998, 29_999]
        assert await items_of(job, after=40_000) == []


async def test_arrays_and_large_integers_come_back_as_they_went_in(tmp_path):
    work, value = Work(), {"big": 2**80, "bytes": b"a"}
    work.go.set()
    work.ops.query("t/array")(lambda: np.array([[1.5, np.nan]], "f4"))
    async with serving(tmp_path, work, 1) as hub, client(hub, arrays=True) as conn:
        assert await (await conn.start("t/query", {"value": value})).result() == value
        array = await (await conn.start("t/array")).result()
    assert (array.dtype, array.shape, np.isnan(array[0, 1])) == ("f4", (1, 2), True)


@at_each_distance
async def test_jobs_wait_in_order_past_the_queue_and_the_deadline(tmp_path, hops):
    work = Work(concurrency=1, queue=0)
    async with serving(tmp_path, work, hops, limits="deadline = 0.3") as hub, client(hub) as conn:
        jobs = [await conn.start("t/mutation", {"value": n}) for n in range(10)]
        await reaches(jobs[0], status="running")
        assert [(await job.status()).get("position") for job in jobs] == [None, *range(1, 10)]
        assert len(hub._jobs.feeder.runners) == 3
        await jobs[5].cancel()
        await trio.sleep(0.4)
        work.go.set()
        assert await jobs[-1].result() == 9
    assert list(work.starts) == [job.id for job in jobs if job is not jobs[5]]


@at_each_distance
async def test_cancelling_stops_the_handler_and_keeps_the_items(tmp_path, hops):
    work = Work()
    async with serving(tmp_path, work, hops) as hub, client(hub) as conn, ends_clean(hub):
        job = await conn.start("t/count", {"most": 9, "early": 2})
        await reaches(job, items=2)
        assert (await job.cancel())["status"] == "cancelled"
        await until(lambda: not work.running)
        async with job.items() as items:
            assert [await anext(items), await anext(items)] == [0, 1]
            with fails("INTERNAL", "aborted", "cancelled"):
                await anext(items)
        await job.delete()
        with fails("NOT_FOUND"):
            await job.status()


async def test_an_ended_job_leaves_nothing_on_its_worker(tmp_path):
    work = Work()
    work.go.set()
    async with behind(work, 2) as (worker, nearest):
        async with Hub(tmp_path, nearest).running("t/query") as hub, client(hub) as conn:
            async with ends_clean(hub, worker, nearest):
                await (await conn.start("t/count", {"most": 5})).result()
                await until(lambda: not worker._holder.held)
    assert not worker._holder._spent


async def test_a_job_with_linger_lasts_only_while_it_is_read(tmp_path):
    work = Work()
    async with serving(tmp_path, work, 1) as hub, client(hub) as conn:
        job = await conn.start("t/count", {"most": 9, "early": 1}, linger=0.4)
        for _ in range(2):
            async with job.items() as items:
                await anext(items)
                await trio.sleep(0.6)
        assert work.running
        await until(lambda: not work.running)
        assert "no reader" in (await job.status())["error"]["message"]


@at_each_distance
async def test_a_jobs_time_starts_when_it_does(tmp_path, hops):
    work = Work(concurrency=1)
    async with serving(tmp_path, work, hops) as hub, client(hub) as conn:
        jobs = [await conn.start("t/query", timeout=0.2) for _ in range(2)]
        for job in jobs:
            with fails("TIMEOUT"):
                await job.result()
        await until(lambda: not work.running)
    assert len(work.starts) == 2


async def test_one_key_gives_one_job(tmp_path):
    work, top = Work(), token_table("a") + token_table("b")
    async with serving(tmp_path, work, 0, top=top) as hub, client(hub, token="a-secret") as conn:
        job = await conn.start("t/query", {"value": 1, "fail": False}, key="k")
        assert (await conn.start("t/query", {"fail": False, "value": 1}, key="k")).id == job.id
        with fails("KEY_CONFLICT"):
            await conn.start("t/query", {"value": 2}, key="k")
        assert (await conn.start("t/query", key="k", token="b-secret")).id != job.id
        await job.delete()
        assert (await conn.start("t/query", key="k")).id != job.id


async def test_a_list_has_the_callers_own_jobs_newest_first(tmp_path):
    work, top = Work(), token_table("a") + token_table("b")
    async with serving(tmp_path, work, 0, top=top) as hub, client(hub, token="a-secret") as conn:
        ids = [(await conn.start("t/query")).id for _ in range(210)]
        other = await conn.start("t/count", {"most": 0})
        await conn.start("t/query", token="b-secret")
        await other.result()
        assert [job["id"] for job in await conn.jobs(limit=500)] == [other.id, *ids[::-1]]
        assert [job["id"] for job in await conn.jobs(status="completed")] == [other.id]
        assert len(await conn.jobs(operation="t/query", limit=3)) == 3


async def test_a_bad_start_says_why(tmp_path):
    async with serving(tmp_path, Work(), 1) as hub, client(hub) as conn:
        with fails("NOT_FOUND", match="t/none"):
            await conn.start("t/none")
        with fails("INVALID_INPUT", match="linger"):
            await conn.start("t/query", linger=-1)
        with fails("INVALID_INPUT", match="cannot be a job"):
            await conn.start("services/list")
        with fails("INVALID_INPUT", match="most"):
            await (await conn.start("t/count", {"most": "x"})).result()
    async with node(OperationRegistry()) as plain, client(plain) as conn:
        with fails("NOT_FOUND", match="takes no jobs"):
            await conn.start("t/query")


@pytest.mark.parametrize("limit", ["caller_jobs = 1", "caller_bytes = 150", "store_bytes = 150"])
async def test_past_a_limit_a_new_job_is_refused_until_there_is_room(tmp_path, limit):
    work, input = Work(), {"value": "x" * 80}
    async with serving(tmp_path, work, 0, jobs=limit) as hub, client(hub) as conn:
        job = await conn.start("t/query", input, key="k")
        with fails("INTERNAL", "overloaded", limit.split()[0]):
            await conn.start("t/query", input)
        assert (await conn.start("t/query", input, key="k")).id == job.id
        await job.delete()
        await conn.start("t/query", input)


async def test_a_job_that_outgrows_its_limit_fails_and_keeps_its_items(tmp_path):
    work = Work()
    work.go.set()
    async with serving(tmp_path, work, 1, jobs="job_bytes = 5000") as hub, client(hub) as conn:
        job = await conn.start("t/count", {"most": 10**9, "padding": 1000})
        with fails("INTERNAL", "too_large", "job_bytes"):
            await job.result()
        assert (await job.status())["items"] == 4
        await until(lambda: not work.running)


async def test_a_running_job_pauses_while_its_caller_is_past_its_bytes(tmp_path):
    work = Work()
    work.go.set()
    async with serving(tmp_path, work, 1, jobs="caller_bytes = 3_000_000") as hub:
        async with client(hub) as conn:
            first = await conn.start("t/count", {"most": 2500, "padding": 1000})
            await first.result()
            second = await conn.start("t/count", {"most": 2700, "padding": 1000})
            assert await steady(lambda: work.produced) < 5200
            await first.delete()
            await reaches(second, status="completed", items=2700)


async def test_a_blocking_client_has_the_same_methods(tmp_path):
    def use():
        with alkcall.sync.connect(hub.addresses[0]) as conn:
            job = conn.start("t/count", {"most": 3})
            with conn.job(job.id).items(after=1) as items:
                return list(items), job.result(), job.cancel()["status"], conn.jobs()

    (work := Work()).go.set()
    async with serving(tmp_path, work, 0) as hub:
        assert await trio.to_thread.run_sync(use) == ([1, 2], None, "completed", [])


async def test_a_reader_that_reconnects_loses_nothing(tmp_path):
    work = Work()
    async with behind(work, 1) as (worker, _):
        hub = Hub(tmp_path, worker)
        async with connect(hub.address, lazy=True) as conn:
            async with hub.running("t/count") as first:
                job = await conn.start("t/count", {"most": 5, "early": 2})
                async with job.items() as items:
                    assert [await anext(items), await anext(items)] == [0, 1]
                    await first.kill()
                    work.go.set()
                    async with hub.running():
                        assert [item async for item in items] == [2, 3, 4]

"""What becomes of a job when its hub, its worker or the link between them is lost."""

import pytest
import trio

from alkcall import OperationContext
from alkcall.jobs import feeder
from alkcall.wire import attempts
from alkcall.wire.errors import connection_closed
from alkcall.wire.values import pack, unpack
from tests.jobs.support import Hub, Work, behind, items_of, reaches
from tests.support.nodes import client, fails, free_address, has, killable, node, steady, until

QUICK = "resume_time = 0.3"


@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.parametrize("stop", ["kill", "drain"])
async def test_a_worker_keeps_its_jobs_while_the_hub_restarts(tmp_path, hops, stop):
    work = Work(concurrency=1)
    async with behind(work, hops) as (worker, nearest):
        hub = Hub(tmp_path, nearest)
        async with hub.running("t/query") as first, client(hub) as conn:
            stream = await conn.start("t/count", {"most": 6, "early": 3})
            running, waiting = [await conn.start("t/mutation", {"value": n}) for n in range(2)]
            await reaches(stream, items=3)
            await until(lambda: len(work.running) == 2)
            await getattr(first, stop)()
        work.go.set()
        await until(lambda: not work.running)
        assert worker.registry.table.slots["t/mutation"].in_use == 0 and len(work.starts) == 2
        async with hub.running(), client(hub) as conn:
            assert await items_of(conn.job(stream.id)) == list(range(6))
            assert [await conn.job(job.id).result() for job in (running, waiting)] == [0, 1]
            assert (await conn.job(running.id).status())["attempts"] == 1
            await until(lambda: not worker._holder.held)
    assert list(work.starts.values()) == [1, 1, 1]


async def test_a_job_pauses_when_its_worker_has_buffered_enough(tmp_path):
    work = Work()
    async with behind(work, 1) as (worker, _):
        hub = Hub(tmp_path, worker)
        async with hub.running("t/count"), client(hub) as conn:
            job = await conn.start("t/count", {"most": 5000, "padding": 1000})
            await until(lambda: work.running)
        work.go.set()
        assert 900 < await steady(lambda: work.produced) < 1100
        async with hub.running(), client(hub) as conn:
            assert [n for n, _ in await items_of(conn.job(job.id))] == list(range(5000))


async def test_a_worker_stops_a_job_whose_hub_never_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(attempts, "HOLD_TIME", 0.5)
    work = Work()
    async with behind(work, 1) as (worker, _):
        hub = Hub(tmp_path, worker)
        async with hub.running("t/count"), client(hub) as conn:
            job = await conn.start("t/mutation")
            await until(lambda: work.running)
        await until(lambda: not (work.running or worker._holder.held))
        async with hub.running("t/count"), client(hub) as conn:
            with fails("INTERNAL", "connection_closed", "may have run"):
                await conn.job(job.id).result()
    assert work.starts == {job.id: 1}


@pytest.mark.parametrize("stop", ["kill", "drain"])
async def test_only_what_may_be_repeated_goes_on_after_its_worker_dies(tmp_path, monkeypatch, stop):
    monkeypatch.setattr(attempts, "HOLD_TIME", 1.5 if stop == "kill" else 600)
    old, new, address = Work(), Work(), free_address()
    new.go.set()
    async with Hub(tmp_path, address, limits=QUICK).running() as hub, client(hub) as conn:
        async with killable(node(old.ops, listen=[address])) as worker:
            await has(hub, "t/query")
            query, mutation = [await conn.start(n, {"value": 7}) for n in ("t/query", "t/mutation")]
            counts = {"most": 4, "early": 2}
            plain, resumable = [await conn.start(n, counts) for n in ("t/count", "t/resumable")]
            for job in (plain, resumable):
                await reaches(job, items=2)
            await until(lambda: len(old.running) == 4)
            await getattr(worker, stop)()
        async with node(new.ops, listen=[address]):
            assert await query.result() == 7 and await items_of(resumable) == [0, 1, 2, 3]
            assert (await query.status())["attempts"] == 2
            for job in (mutation, plain):
                assert "may have run" in (await reaches(job, status="failed"))["error"]["message"]
            assert (await plain.status())["items"] == 2
    assert new.starts.keys() == {query.id, resumable.id}


async def test_jobs_that_ran_on_the_hub_itself_follow_the_same_rule_within_the_attempts(tmp_path):
    work = Work(concurrency=1)
    hub = Hub(tmp_path, ops=[work.ops], limits="attempts = 2")
    async with hub.running(), client(hub) as conn:
        query, first, second = [
            await conn.start(f"t/{n}") for n in ("query", "mutation", "mutation")
        ]
        await until(lambda: len(work.running) == 2)
    async with hub.running(), client(hub) as conn:
        await until(lambda: work.running == {query.id, second.id})
        await reaches(conn.job(first.id), status="failed")
    async with hub.running(), client(hub) as conn:
        with fails("INTERNAL", "connection_closed", "started 2 times"):
            await conn.job(query.id).result()
    assert work.starts == {query.id: 2, first.id: 1, second.id: 1}


async def test_a_job_of_a_known_operation_waits_for_a_worker_even_after_a_restart(tmp_path):
    work, address = Work(), free_address()
    work.go.set()
    hub = Hub(tmp_path, address)
    async with node(work.ops, listen=[address]), hub.running("t/query") as first:
        await until(lambda: first._jobs._known.spec("t/query"))
    async with hub.running(), client(hub) as conn:
        job = await conn.start("t/query", {"value": 1})
        assert (await job.status())["position"] == 1
        async with node(work.ops, listen=[address]):
            assert await job.result() == 1


async def test_a_cancel_is_final_at_once_and_reaches_the_worker_later(tmp_path):
    work = Work()
    async with behind(work, 1) as (worker, _):
        hub = Hub(tmp_path, worker)
        async with hub.running("t/count"), client(hub) as conn:
            job = await conn.start("t/mutation")
            await until(lambda: work.running)
        hub.peers = []
        async with hub.running(), client(hub) as conn:
            assert (await conn.job(job.id).cancel())["status"] == "cancelled"
        assert work.running
        hub.peers = [worker]
        async with hub.running(), client(hub) as conn:
            await until(lambda: not work.running)
            assert (await conn.job(job.id).status())["status"] == "cancelled"


async def test_a_job_survives_the_restart_of_a_hub_in_the_middle(tmp_path):
    work, address = Work(), free_address()
    async with node(work.ops) as worker, Hub(tmp_path, address).running() as hub:
        async with client(hub) as conn:
            async with killable(node(peers=[worker], listen=[address])):
                await has(hub, "t/count")
                job = await conn.start("t/count", {"most": 4, "early": 2})
                await reaches(job, items=2)
            work.go.set()
            async with node(peers=[worker], listen=[address]):
                assert await items_of(job) == [0, 1, 2, 3]
    assert work.starts == {job.id: 1}


async def test_an_attempt_needs_its_secret_and_a_rising_epoch_and_never_starts_twice():
    async def ask(secret, epoch, **more):
        job = {"id": "j", "secret": secret, "epoch": epoch, **more}
        payload = {"operationId": "/t/count", "job": job, "notices": True}
        async with conn.caller.subscribing(payload, pack({"most": 3, "early": 2})) as feed:
            items = []
            while len(items) < 2 - more.get("after", 0) and (batch := await feed.take()):
                items += [unpack(item.output) for item in batch if hasattr(item, "output")]
            return items

    work = Work()
    async with node(work.ops) as worker, client(worker) as conn:
        assert await ask("s", 1, first=True) == [0, 1]
        assert await ask("s", 3, after=1) == [1]
        with fails("INVALID_INPUT", match="later epoch"):
            await ask("s", 2)
        with fails("ATTEMPT_FAILED"):
            await ask("guess", 9, after=1)
        assert await ask("s", 4, release=True) == []
        with fails("ATTEMPT_FAILED", match="may have run"):
            await ask("s", 5)
        await until(lambda: not work.running)
    assert work.starts == {"j": 1}


async def test_a_handlers_own_lost_connection_is_final(tmp_path):
    work = Work()

    @work.ops.query("t/cut")
    async def cut(ctx: OperationContext):
        work.starts[ctx.job_id] += 1
        raise connection_closed()

    async with behind(work, 1) as (worker, _), Hub(tmp_path, worker).running("t/cut") as hub:
        async with client(hub) as conn:
            job = await conn.start("t/cut")
            with trio.fail_after(5), fails("INTERNAL", "connection_closed"):
                await items_of(job)
    assert work.starts == {job.id: 1}


async def test_operations_whose_jobs_waited_for_a_worker_take_their_turns_in_order(tmp_path):
    work, address = Work(), free_address()
    names = [f"t/turn{n}" for n in range(8)]

    async def wait():
        await work.go.wait()

    for name in names:
        work.ops.query(name)(wait)
    async with Hub(tmp_path, address).running() as hub, client(hub) as conn:
        async with node(work.ops, listen=[address]):
            await until(lambda: all(map(hub._jobs._known.spec, names)))
        await until(lambda: not hub._graph.names())
        for name in names:
            await conn.start(name)
        async with node(work.ops, listen=[address]):
            # Not the handlers' order: trio shuffles the tasks that one commit wakes together.
            runners = hub._jobs.feeder.runners
            await until(lambda: len(runners) == len(names))
            assert [runner.job.operation for runner in runners.values()] == names
            work.go.set()


async def test_jobs_of_a_dead_worker_do_not_hold_up_its_replacement(tmp_path):
    address = free_address()
    async with Hub(tmp_path, address).running() as hub, client(hub) as conn:
        for _ in range(3):  # As many as the hub takes out of the store for one slot
            work = Work(concurrency=1)
            async with killable(node(work.ops, listen=[address])):
                await until(lambda: hub._graph.origins("t/mutation") - lost_nodes(hub))
                await conn.start("t/mutation")
                await until(lambda: work.running)  # noqa: B023
        (work := Work(concurrency=1)).go.set()
        async with node(work.ops, listen=[address]):
            await reaches(await conn.start("t/mutation"), status="completed")


def lost_nodes(hub):
    return {runner.job.node for runner in hub._jobs.feeder.runners.values()}


async def test_pinned_jobs_hold_up_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(feeder, "_MOST_QUEUES", 2)
    busy, idle = Work(concurrency=1), Work(concurrency=1)
    idle.go.set()
    async with node(busy.ops) as first, node(idle.ops) as second:
        async with Hub(tmp_path, first, second).running() as hub, client(hub) as conn:
            await until(lambda: len(hub._graph.origins("t/query")) == 2)
            pinned = [await conn.start("t/query", peer=first._graph.node.id) for _ in range(8)]
            absent = [await conn.start("t/query", peer="gone") for _ in range(8)]
            with fails("NOT_FOUND", None, "also-gone"):
                await conn.start("t/query", peer="also-gone")
            await reaches(await conn.start("t/query"), status="completed")
            assert not hub._jobs.feeder.runners.keys() & {job.id for job in absent}
            busy.go.set()
            for job in pinned:
                await reaches(job, status="completed")
            await reaches(absent[-1], status="queued", position=8)
    assert busy.starts.keys() == {job.id for job in pinned}


async def test_a_job_can_be_pinned_to_the_hub_itself(tmp_path):
    (work := Work()).go.set()
    async with Hub(tmp_path, ops=[work.ops]).running() as hub, client(hub) as conn:
        elsewhere, here = [await conn.start("t/query", peer=peer) for peer in ("gone", "local")]
        await reaches(here, status="completed")
        await reaches(elsewhere, status="queued", attempts=0)


async def test_a_worker_that_stops_with_an_unfetched_output_says_so(tmp_path, caplog):
    work = Work()
    async with behind(work, 1) as (worker, _):
        hub = Hub(tmp_path, worker)
        async with hub.running("t/mutation"), client(hub) as conn:
            await conn.start("t/mutation")
            await until(lambda: work.running)
        await until(lambda: not any(held.reader for held in worker._holder.held.values()))
        work.go.set()
        await worker.drain()
    assert "what it has not fetched is lost" in caplog.text

"""Jobs whose handlers are in worker processes, behind a broker, in a release, or a model's."""

import asyncio
import contextlib

import pytest

import alkcall.aio
import alkcall.sync
from alkcall import CallError
from tests.jobs.support import Hub, Work, items_of, reaches
from tests.models.stand_in import StandIn
from tests.support.brokers import broker, needs_nats
from tests.support.daemons import wait_until
from tests.support.graphs import LISTEN
from tests.support.nodes import client, configured, fails, free_address, until
from tests.support.releases import RELEASES, Code, MissingCommitError, unpack
from tests.support.secure import make_key

OPERATIONS = """
import alkcall, os, time
ops = alkcall.OperationRegistry()

@ops.mutation("t/wait")
def wait(ctx, file: str):
    with open("starts", "a") as starts:
        print(getattr(ctx, "job_id", None), file=starts)
    while not os.path.exists(file):
        time.sleep(0.02)
    return file

@ops.subscription("t/count")
def count(most: int):
    yield from range(most)
"""


def test_a_job_in_a_worker_process_outlives_its_hub(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(OPERATIONS)
    worker, address = daemons.start("ops.py", "--workers", 1), free_address()
    arguments = ["--peer", worker.address, "--jobs", "jobs.db"]
    hub = daemons.start(*arguments, listen=address)
    with alkcall.sync.connect(hub.address, reconnect=True) as conn:
        job = conn.start("t/wait", {"file": "go"})
        wait_until((tmp_path / "starts").exists)
        hub.kill()
        daemons.start(*arguments, listen=address).logged("listening")
        (tmp_path / "go").touch()
        assert job.result() == "go"
    assert (tmp_path / "starts").read_text().split() == [job.id]


@pytest.mark.parametrize("old_node", ["worker", "middle"])
@pytest.mark.parametrize("release", RELEASES)
def test_toward_or_through_a_release_a_job_runs_and_fails_honestly(
    daemons, tmp_path, release, old_node
):
    try:
        old = Code(unpack(release, tmp_path), tmp_path, daemons)
    except MissingCommitError as error:
        pytest.skip(str(error))
    (tmp_path / "ops.py").write_text(OPERATIONS)
    # The other of the two is current, so that each hop has to refuse in its turn.
    worker = (old.start if old_node == "worker" else daemons.start)("ops.py")
    middle = (old.start if old_node == "middle" else daemons.start)("--peer", worker.address)
    arguments, address = ["--peer", middle.address, "--jobs", "jobs.db"], free_address()
    hub = daemons.start(*arguments, listen=address)
    with alkcall.sync.connect(hub.address, reconnect=True) as conn:
        with conn.start("t/count", {"most": 3}).items() as items:
            assert list(items) == [0, 1, 2]
        assert conn.start("t/wait", {"file": "ops.py"}).result() == "ops.py"
        job = conn.start("t/wait", {"file": "never"})
        wait_until(lambda: len((tmp_path / "starts").read_text().split()) == 2)
        hub.kill()
        daemons.start(*arguments, listen=address).logged("listening")
        with fails("INTERNAL", "connection_closed", "may have run"):
            job.result()
    assert len((tmp_path / "starts").read_text().split()) == 2


@needs_nats
async def test_a_job_crosses_a_broker_and_is_taken_up_through_it(tmp_path):
    work, pin = Work(), make_key(tmp_path, "fleet").fingerprint
    with broker(tmp_path) as server:
        address = f"nats://{server.address}/fleet"
        text = f'key = "fleet.key"\nlisten = ["{address}"]\nallow_anonymous = true'
        async with configured(tmp_path, text, work.ops, file="worker.toml"):
            hub = Hub(tmp_path, f"{address}#{pin}")
            async with hub.running("t/count"), client(hub) as conn:
                await reaches(job := await conn.start("t/count", {"most": 3, "early": 1}), items=1)
            work.go.set()
            async with hub.running(), client(hub) as conn:
                assert await items_of(conn.job(job.id)) == [0, 1, 2]
    assert work.starts == {job.id: 1}


async def test_middleware_surrounds_a_job_and_can_refuse_it(tmp_path):
    work, seen = Work(), []
    work.go.set()

    @work.ops.middleware
    def around(ctx):
        seen.append(ctx.job_id)
        if ctx.operation == "t/mutation":
            raise CallError("NO", "not that")
        yield

    async with configured(tmp_path, LISTEN, work.ops, file="worker.toml") as worker:
        async with Hub(tmp_path, worker).running("t/query") as hub, client(hub) as conn:
            await (job := await conn.start("t/query")).result()
            with fails("NO"):
                await (refused := await conn.start("t/mutation")).result()
            await until(lambda: not worker._holder.held)
    assert seen == [job.id, refused.id]


@pytest.mark.parametrize("is_local", [True, False])
@pytest.mark.parametrize("continues", [True, False])
def test_a_models_answer_goes_on_from_what_is_stored_if_that_is_sound(
    tmp_path, is_local, continues
):
    async def main():
        async with contextlib.AsyncExitStack() as stack:
            server = await stack.enter_async_context(StandIn().serving())
            table = f'[[models]]\nbase_url = "{server.url}"\nexport = true\n'
            table += f"continues = {str(continues).lower()}\n"
            (tmp_path / "worker.toml").write_text(LISTEN + table)
            (tmp_path / "hub.toml").write_text(
                f'{LISTEN}{table * is_local}[jobs]\nstore = ":memory:"'
            )
            enter, open_node = stack.enter_async_context, alkcall.aio.open_node
            peers = (
                []
                if is_local
                else (await enter(open_node(config=tmp_path / "worker.toml"))).addresses
            )
            hub = await enter(open_node(config=tmp_path / "hub.toml", peers=peers))
            conn, server.cut_after = await enter(alkcall.aio.connect(hub.addresses[0])), 2
            job = await conn.start("models/m", {"prompt": "a", "max_tokens": 4})
            with contextlib.suppress(CallError):
                async with job.items() as chunks:
                    async for chunk in chunks:
                        words.append(chunk["choices"][0]["text"])
            return (await job.status())["status"]

    words = []
    status = asyncio.run(asyncio.wait_for(main(), 30))
    assert (status, "".join(words)) == (
        ("completed", " w1 w2 w3 w4") if continues else ("failed", " w1 w2")
    )

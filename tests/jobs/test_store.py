"""The store as a file: what is refused, a full disk, expiry, and the released format."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from alkcall import ConfigError
from tests.jobs.support import Hub, Work, items_of, reaches, serving
from tests.support.nodes import client, configured, fails, steady, until
from tests.support.secure import token_table
from tests.support.web import http

SAMPLES = Path(__file__).parent / "formats"


def run_sql(file, script):
    with closing(sqlite3.connect(file)) as db:
        db.executescript(script)


def newer(file):
    shutil.copy(SAMPLES / "1.db", file)
    run_sql(file, "PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda file: file.write_text("a shopping list"), "not a job store"),
        (lambda file: run_sql(file, "CREATE TABLE jobs (name)"), "not a job store"),
        (newer, "its format is 2"),
    ],
    ids=["text", "another program's", "newer"],
)
async def test_a_file_that_is_not_ours_to_use_is_refused_and_untouched(tmp_path, make, cause):
    make(file := tmp_path / "jobs.db")
    before = file.read_bytes(), file.stat().st_mode
    with pytest.raises(ConfigError, match=cause):
        async with Hub(tmp_path).running():
            pass
    assert (file.read_bytes(), file.stat().st_mode) == before
    assert list(tmp_path.glob("jobs.db*")) == [file]


async def test_a_store_is_private_and_has_one_node(tmp_path):
    async with Hub(tmp_path).running():
        assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("jobs.db*")} == {0o600}
        with pytest.raises(ConfigError, match="another node is using it"):
            async with Hub(tmp_path).running():
                pass


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "jobs.store: is missing"),
        ('store = "no/such/folder.db"', "cannot be opened: No such file"),
        ('store = "redis://:password@host"', "not a URL$"),
        ('store = "a"\nkeep = "1d"', "jobs.keep: must be a number"),
        ('store = "a"\njob_byte = 1', "did you mean job_bytes"),
        ('store = "a"\nrunning = 0', "jobs.running: must be from 1"),
    ],
)
async def test_a_wrong_table_names_its_key(tmp_path, table, words):
    with pytest.raises(ConfigError, match=words):
        async with configured(tmp_path, f"listen = []\n[jobs]\n{table}"):
            pass


async def allow_pages(hub, count):
    """SQLite reports this limit exactly as it does a full disk."""
    await hub._jobs.store.read(
        lambda db: db.execute(f"PRAGMA max_page_count = {count}").fetchall()
    ).result()


@pytest.mark.parametrize("hops", [0, 1])
async def test_a_full_disk_refuses_new_jobs_and_pauses_running_ones(tmp_path, hops, caplog):
    work = Work()
    async with serving(tmp_path, work, hops) as hub, client(hub) as conn, http(hub) as web:
        job = await conn.start("t/count", {"most": 9000, "early": 1, "padding": 1000})
        await reaches(job, items=1)
        await allow_pages(hub, 1)
        work.go.set()
        assert await steady(lambda: work.produced) < 3000
        refused = await web.post("/start/t/query", json={"value": "x" * 100_000})
        assert (refused.status_code, "disk is full" in refused.text) == (503, True)
        assert (await job.status())["items"] < 20 and await conn.call("t/query") is None
        await allow_pages(hub, 10**6)
        assert [n for n, _ in await items_of(job)] == list(range(9000))
        assert 'alkcall_jobs{status="completed"} 1' in (await web.get("/metrics")).text
    assert "the job store failed" in caplog.text


async def test_an_item_that_does_not_fit_pauses_only_its_own_job(tmp_path):
    work = Work()
    async with serving(tmp_path, work, 0) as hub, client(hub) as conn:
        large = await conn.start("t/count", {"most": 1, "padding": 100_000})
        small = await conn.start("t/count", {"most": 3})
        await until(lambda: len(work.running) == 2)
        await allow_pages(hub, 1)
        work.go.set()
        await reaches(small, status="completed", items=3)
        assert (await large.status())["items"] == 0
        await allow_pages(hub, 10**6)
        await reaches(large, status="completed", items=1)


@pytest.mark.slow  # It needs user namespaces, which many containers forbid.
def test_jobs_can_be_cancelled_and_deleted_on_a_really_full_disk(tmp_path):
    script = 'mount -t tmpfs -o size=40m none "$1" && exec "$0" -m tests.jobs.full_disk "$1"'
    command = ["unshare", "-Urm", "sh", "-c", script, sys.executable, tmp_path]
    subprocess.run(command, check=True, timeout=60, cwd=Path(__file__).parents[2])


async def test_no_job_starts_while_outputs_hold_the_store_over_its_limit(tmp_path):
    work = Work()
    limits = "store_bytes = 1000\nrunning = 1"

    @work.ops.query("t/large")
    async def large():
        await work.go.wait()
        return "x" * 2000

    async with serving(tmp_path, work, 0, jobs=limits) as hub, client(hub) as conn:
        first, second = [await conn.start("t/large") for _ in range(2)]
        work.go.set()
        await first.result()
        assert await steady(lambda: hub._jobs.usage.total_bytes) < 3000
        await first.delete()
        await reaches(second, status="completed")


async def test_queued_jobs_start_although_a_lowered_limit_is_below_their_inputs(tmp_path):
    work = Work(concurrency=1)
    async with serving(tmp_path, work, 0) as hub, client(hub) as conn:
        jobs = [await conn.start("t/query", {"value": "x" * 1000}) for _ in range(6)]
    work.go.set()
    async with serving(tmp_path, work, 0, jobs="store_bytes = 100") as hub, client(hub) as conn:
        await reaches(conn.job(jobs[-1].id), status="completed")


async def test_ended_jobs_expire_and_their_space_is_reused(tmp_path):
    (work := Work()).go.set()
    sizes = []
    async with serving(tmp_path, work, 0, jobs="keep = 0.2") as hub, client(hub) as conn:
        store = hub._jobs.store
        for _ in range(2):
            job = await conn.start("t/count", {"most": 2000, "padding": 1000})
            await job.result()
            await until(lambda: not hub._jobs.usage.total_bytes)
            with fails("NOT_FOUND"):
                await job.status()
            while await store.read(lambda db: db.execute("SELECT 1 FROM jobs").fetchall()).result():
                pass
            sizes += await store.read(
                lambda db: db.execute("PRAGMA page_count").fetchone()
            ).result()
    assert sizes[1] < 1.2 * sizes[0]


async def test_a_backup_of_a_running_nodes_store_opens(tmp_path):
    (work := Work()).go.set()
    (tmp_path / "copy").mkdir()
    async with serving(tmp_path, work, 0) as hub, client(hub) as conn:
        await (job := await conn.start("t/query", {"value": 5})).result()
        with closing(sqlite3.connect(tmp_path / "jobs.db")) as live:
            with closing(sqlite3.connect(tmp_path / "copy" / "jobs.db")) as copy:
                live.backup(copy)
    async with Hub(tmp_path / "copy").running() as hub, client(hub) as conn:
        assert await conn.job(job.id).result() == 5


async def test_a_store_of_format_1_opens_whole(tmp_path):
    """Its jobs were made with the operations of `Work`, one of them while its worker was away."""
    shutil.copy(SAMPLES / "1.db", tmp_path / "jobs.db")
    (work := Work()).go.set()
    async with serving(tmp_path, work, 0, top=token_table("a"), jobs="keep = 1e10") as hub:
        async with client(hub, token="a-secret") as conn:
            jobs = {job["key"]: conn.job(job["id"]) for job in await conn.jobs()}
            assert await jobs["completed"].result() == {"bytes": b"\xff"}
            assert await items_of(jobs["items"]) == [0, 1, 2]
            assert await jobs["queued"].result() == "waited"
            with fails("OWN"):
                await jobs["failed"].result()
            with fails("INTERNAL", "aborted"):
                await jobs["cancelled"].result()
            with fails("INTERNAL", "connection_closed"):
                await jobs["running"].result()
            again = await conn.start("t/query", {"value": "waited"}, key="queued")
            assert again.id == jobs["queued"].id
        async with client(hub, token=(SAMPLES / "1.test-only.read-token").read_text()) as conn:
            assert await items_of(conn.job(jobs["items"].id)) == [0, 1, 2]

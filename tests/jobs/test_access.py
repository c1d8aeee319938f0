"""Whose a job is."""

import time

import jwt
import pytest

from tests.jobs.support import Hub, Work, items_of, reaches, serving
from tests.support.nodes import client, fails, until
from tests.support.secure import token_table
from tests.support.web import http

SECRET = "s" * 32
ISSUERS = "".join(
    f'[[jwt]]\nissuer = "{name}"\naudience = "a"\nalgorithms = ["HS256"]\nsecret_env = "SECRET"\n'
    for name in ("one", "two")
)


def signed(issuer, seconds=600):
    return jwt.encode(
        {"iss": issuer, "aud": "a", "sub": "42", "exp": time.time() + seconds}, SECRET
    )


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)


async def test_a_job_is_its_starters_and_an_admins_and_nobody_elses(tmp_path):
    top = ISSUERS + token_table("42") + token_table("root") + 'scopes = ["admin"]\n'
    async with serving(tmp_path, Work(), 0, top=top) as hub, client(hub) as conn:
        job = await conn.start("t/query", token=signed("one"))
        for stranger in (None, "42-secret", signed("two")):
            other = conn.job(job.id, token=stranger)
            for use in (other.status, other.cancel, other.delete, lambda j=other: items_of(j)):
                with fails("NOT_FOUND"):
                    await use()
            assert await conn.jobs(token=stranger) == []
        assert len(await conn.jobs(token=signed("one", 900))) == 1
        assert (await conn.job(job.id, token="root-secret").cancel())["status"] == "cancelled"


async def test_an_operations_rules_apply_at_the_start(tmp_path):
    async with serving(tmp_path, Work(scopes=["s"]), 0, top=token_table("a")) as hub:
        async with client(hub, token="a-secret") as conn:
            with fails("FORBIDDEN", match="missing scope"):
                await conn.start("t/query")
            assert await conn.jobs() == []


async def test_a_read_token_reads_one_job_and_does_nothing_else(tmp_path):
    top = "allow_anonymous = false\n" + token_table("a")
    async with serving(tmp_path, Work(), 0, top=top) as hub, http(hub) as web:
        async with client(hub, token="a-secret") as conn:
            job, other = [await conn.start("t/count", {"most": 1, "early": 1}) for _ in range(2)]
        async with client(hub, token=job.read_token, reconnect=True) as conn:
            assert await items_of(conn.job(job.id)) == [0]
            with fails("NOT_FOUND"):
                await conn.job(other.id).status()
            with fails("NOT_FOUND"):
                await conn.call("services/schema", {"name": "t/query"})
            for use in (conn.job(job.id).cancel, conn.jobs, lambda: conn.call("t/query")):
                with fails("FORBIDDEN", match="only read"):
                    await use()
        for path, status in [(f"/jobs/{job.id}", 200), ("/jobs", 403), ("/search", 401)]:
            headers = {"authorization": f"Bearer {job.read_token}"}
            assert (await web.get(path, headers=headers)).status_code == status
        forged = job.read_token.replace(job.id, other.id)
        assert (await web.get(f"/jobs/{other.id}?access_token={forged}")).status_code == 401


async def test_a_job_outlives_its_token_but_not_the_removal_of_its_caller(tmp_path):
    work, admin = Work(), token_table("root") + 'scopes = ["admin"]\n'
    hub = Hub(tmp_path, ops=[work.ops], top=ISSUERS + token_table("a") + token_table("b") + admin)
    async with hub.running() as running, client(hub, token="root-secret") as conn:
        tokens = (signed("one", 1), "a-secret", "b-secret")
        ids = [(await conn.start("t/query", token=token)).id for token in tokens]
        await until(
            lambda: (
                len(work.running) == 3
                and time.time()
                > jwt.decode(tokens[0], options={"verify_signature": False})["exp"] + 1.2
            )
        )
        hub.top = ISSUERS + token_table("b") + admin
        (tmp_path / "node.toml").write_text(hub.text())
        running.reload()
        await until(lambda: work.running == {ids[0], ids[2]})
        stored = b"".join(file.read_bytes() for file in tmp_path.glob("jobs.db*"))
        assert ids[0].encode() in stored and not any(token.encode() in stored for token in tokens)
    hub.top = ISSUERS + admin
    async with hub.running(), client(hub, token="root-secret") as conn:
        assert (
            "revoked" in (await reaches(conn.job(ids[2]), status="cancelled"))["error"]["message"]
        )
        await reaches(conn.job(ids[0]), status="running")

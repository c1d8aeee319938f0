"""What `/openapi.json` says of jobs is what the routes do."""

import dataclasses

import httpx
import jsonschema_rs

from alkcall import OperationRegistry
from tests.jobs.support import Hub, Work
from tests.support.nodes import node


def http(running):
    return httpx.AsyncClient(base_url=f"http://{running.addresses[0]}", trust_env=False)


@dataclasses.dataclass
class Job:
    title: str


async def test_jobs_are_described_only_where_they_are_taken_and_rename_nothing(tmp_path):
    ops = OperationRegistry()

    @ops.query("t/a")
    @ops.query("start/t/a")
    async def hire(job: Job) -> Job:
        return job

    async with node(ops) as plain, http(plain) as web:
        without = (await web.get("/openapi.json")).json()
    async with Hub(tmp_path, ops=[ops]).running() as hub, http(hub) as web:
        document = (await web.get("/openapi.json")).json()
    assert document["paths"].keys() - without["paths"].keys() == {
        "/start/t/a", "/start/start/t/a",
        "/jobs", "/jobs/{id}", "/jobs/{id}/items", "/jobs/{id}/cancel",
    }  # fmt: skip
    assert document["paths"].items() >= without["paths"].items()
    assert document["components"]["schemas"].items() >= without["components"]["schemas"].items()
    ids = [each["operationId"] for path in document["paths"].values() for each in path.values()]
    assert len(ids) == len(set(ids))
    start, call = (document["paths"][f"/{route}/t/a"]["post"] for route in ("start", "call"))
    assert start["requestBody"] == call["requestBody"]


async def test_the_answers_fit_the_document(tmp_path):
    work = Work()
    work.go.set()
    async with Hub(tmp_path, ops=[work.ops]).running() as hub, http(hub) as web:
        document = (await web.get("/openapi.json")).json()
        members = document["components"]["schemas"]["Job"]["properties"]

        async def ask(method, path, status, id_="", **options):
            described = document["paths"][path][method]
            given = {*options.get("params", ()), *options.get("headers", ())}
            assert given <= {parameter["name"] for parameter in described["parameters"]}
            response = await web.request(method, path.format(id=id_), **options)
            assert response.status_code == status, response.text
            kind = response.headers["content-type"].partition(";")[0]
            if schema := described["responses"][str(status)]["content"][kind].get("schema"):
                whole = schema | {"components": document["components"]}
                jsonschema_rs.validate(whole, response.json())
                return response.json()

        query = {"linger": 60, "timeout_ms": 9000, "affinity": "a"}
        for input, ending in (({"value": 1}, "output"), ({"fail": True}, "error")):
            id_ = (await ask("post", "/start/t/query", 202, json=input, params=query))["id"]
            job = await ask("get", "/jobs/{id}", 200, id_, params={"wait": 20})
            assert ending in job and job.keys() <= members.keys()
        await ask("get", "/jobs/{id}/items", 200, id_, params={"after": 0})
        await ask("get", "/jobs", 200, params={"status": "failed", "limit": 5})
        await ask("post", "/jobs/{id}/cancel", 200, id_)
        await ask("delete", "/jobs/{id}", 200, id_)
        await ask("get", "/jobs/{id}", 404, id_)

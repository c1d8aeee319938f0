"""Jobs over HTTP."""

import json

from alkcall import OperationRegistry
from tests.jobs.support import Work, serving
from tests.support.nodes import node
from tests.support.secure import token_table
from tests.support.web import http, sse_events

AS_A = {"authorization": "Bearer a-secret"}


async def test_a_job_is_started_read_listed_and_deleted(tmp_path):
    work = Work()
    async with (
        serving(tmp_path, work, 1, top=token_table("a")) as hub,
        http(hub, headers=AS_A) as web,
    ):
        key = {"idempotency-key": "k"}
        started = await web.post("/start/t/query?linger=60", json={"value": 1}, headers=key)
        job = started.json()
        assert (started.status_code, job["linger"], job["key"]) == (202, 60, "k")
        assert (await web.post("/start/t/query", json={}, headers=key)).status_code == 409
        path = f"/jobs/{job['id']}"
        assert (await web.get(path + "?wait=0.2")).json()["status"] == "running"
        work.go.set()
        assert (await web.get(path + "?wait=60")).json()["output"] == 1
        await web.post("/start/t/query", files={"value": ("a.bin", b"\xff")})
        page = (await web.get("/jobs?limit=1&operation=t/query")).json()
        rest = (await web.get(f"/jobs?page={page['next_page']}")).json()
        assert [each["id"] for each in rest["jobs"]] == [job["id"]] and "next_page" not in rest
        assert (await web.post(path + "/cancel")).json()["status"] == "completed"
        assert (await web.delete(path)).status_code == 200
        for gone in (path, path + "/items"):
            assert (await web.get(gone)).status_code == 404


async def test_items_are_numbered_and_an_event_source_resumes_and_then_stops(tmp_path):
    (work := Work()).go.set()
    async with serving(tmp_path, work, 0) as hub, http(hub) as web:
        path = f"/jobs/{(await web.post('/start/t/count', json={'most': 3})).json()['id']}/items"
        events = sse_events((await web.get(path + "?after=1")).content)
        assert events == [("message", 1, "2"), ("message", 2, "3"), ("done", {}, "%ended")]
        resumed = await web.get(path + "?after=1", headers={"last-event-id": "2"})
        assert sse_events(resumed.content)[0] == ("message", 2, "3")
        assert (await web.get(path, headers={"last-event-id": "%ended"})).status_code == 204
        lines = (await web.get(path, headers={"accept": "application/x-ndjson"})).text.splitlines()
        assert [json.loads(line)["type"] for line in lines][2:] == [
            "call.responded",
            "call.completed",
        ]


async def test_a_late_reader_gets_the_latest_progress(tmp_path):
    (work := Work()).go.set()
    async with serving(tmp_path, work, 1) as hub, http(hub) as web:
        path = f"/jobs/{(await web.post('/start/t/query', json={'fail': True})).json()['id']}"
        await web.get(path + "?wait=20")
        progress, error = sse_events((await web.get(path + "/items")).content)
    assert (progress[1]["done"], error[1]["code"], error[2]) == (1, "OWN", "%ended")


async def test_a_bad_request_says_why(tmp_path):
    async with serving(tmp_path, Work(), 0) as hub, http(hub) as web:
        for method, path, status, words in [
            ("POST", "/start/t/query?linger=soon", 400, "linger"),
            ("POST", "/start/t/query?linger=nan", 400, "linger"),
            ("POST", "/start/t/query?lingre=1", 400, "lingre"),
            ("POST", "/start/t/none", 404, "t/none"),
            ("GET", "/jobs?status=done", 422, "status"),
            ("GET", "/jobs/x?wait=-1", 422, "wait"),
            ("GET", "/jobs/x/items?after=a", 400, "after"),
            ("GET", "/jobs/x/items?after=-1", 400, "after"),
        ]:
            response = await web.request(method, path)
            assert (response.status_code, words in response.text) == (status, True), path
    async with node(OperationRegistry()) as plain, http(plain) as web:
        assert "takes no jobs" in (await web.post("/start/t/query")).text

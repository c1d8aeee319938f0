import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from alkcall import OperationRegistry
from alkcall.dispatch import meter
from tests.support.daemons import OPERATIONS, run, wait_until
from tests.support.nodes import client, configured, fails, node
from tests.support.operations import Service
from tests.support.secure import token_table
from tests.support.web import http

TRACE = "0123456789abcdef" * 2


async def samples(web):
    families = text_string_to_metric_families((await web.get("/metrics")).text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def test_metrics_count_calls_and_callers_cannot_add_labels():
    async with node(Service().ops) as server, client(server) as conn, http(server) as web:
        await conn.call("test/echo")
        await web.post("/call", json={"operation": "test/wait", "timeout_ms": 10})
        await web.post(
            "/subscribe", json={"operation": "test/count", "input": {"to": 0, "fail": True}}
        )
        for n in range(3):
            with fails("NOT_FOUND"):
                await conn.call(f"made/up{n}")
        seen = await samples(web)
    assert {key[1:]: value for key, value in seen.items() if key[0] == "alkcall_calls_total"} == {
        ("test/echo", "ok"): 1, ("test/wait", "TIMEOUT"): 1, ("test/count", "error"): 1,
    }  # fmt: skip
    assert (seen["alkcall_refusals_total", "NOT_FOUND"], seen[("alkcall_connections",)]) == (3, 2)
    assert seen["alkcall_call_duration_seconds_count", "test/echo"] == 1
    assert all(key[0].startswith("alkcall_") for key in seen) and "made" not in str(seen)


async def test_past_a_bound_operations_are_counted_together(monkeypatch):
    monkeypatch.setattr(meter, "MOST_OPERATIONS", 2)
    ops = OperationRegistry()
    async with node(ops) as server, client(server) as conn, http(server) as web:
        for n in range(5):
            ops.query(f'a/"{n}')(lambda: 1)
            await conn.call(f'a/"{n}')
        assert (await samples(web))["alkcall_calls_total", "(other)", "ok"] == 3


async def test_the_nodes_own_affairs_need_the_admin_scope_once_there_are_tokens(tmp_path):
    text = (
        'listen = ["127.0.0.1:0"]\n'
        + token_table("admin", 'scopes = ["admin"]')
        + token_table("user")
    )
    async with configured(tmp_path, text) as server, http(server) as web:
        for path in ("/metrics", "/status"):
            for token, status in [(None, 401), ("user", 403), ("admin", 200)]:
                headers = {"authorization": f"Bearer {token}-secret"} if token else {}
                assert (await web.get(path, headers=headers)).status_code == status
        assert (await web.get("/")).is_success
        assert (await web.get("/console/..%2Fadmin.py")).status_code == 404


EXPORTS_SPANS = """
import sys
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider, export
from alkcall import OperationRegistry

ops, provider = OperationRegistry(), TracerProvider()
line = lambda span: '{"message": "span", "span": %s}\\n' % span.to_json(indent=None)
provider.add_span_processor(export.SimpleSpanProcessor(export.ConsoleSpanExporter(out=sys.stderr, formatter=line)))
trace.set_tracer_provider(provider)
"""


@pytest.mark.slow
def test_one_trace_id_is_on_all_three_nodes_with_or_without_the_sdk(daemons, tmp_path):
    (tmp_path / "spans.py").write_text(EXPORTS_SPANS)
    worker = daemons.start(OPERATIONS, "spans.py", "--log-level", "debug")
    hub = daemons.start("--peer", worker.address, "--log-level", "debug")
    edge = daemons.start("spans.py", "--peer", hub.address, "--log-level", "debug")
    wait_until(lambda: "test/echo" in run("ls", edge.address).stdout)
    run(
        "call",
        edge.address,
        "test/echo",
        env={"TRACEPARENT": f"00-{TRACE}-{'1' * 16}-01"},
        check=True,
    )
    for daemon in (worker, hub, edge):
        assert [
            e["trace_id"] for e in daemon.logged("call ended") if e["operation"] == "test/echo"
        ] == [TRACE]
    outer, inner = (
        next(e["span"] for e in d.logged("span") if e["span"]["name"] == "test/echo")
        for d in (edge, worker)
    )
    run("subscribe", edge.address, "test/count", "to=1", "fail=true")
    (failed,) = wait_until(
        lambda: [e["span"] for e in edge.logged("span") if e["span"]["name"] == "test/count"]
    )
    assert failed["attributes"]["rpc.system.name"] == "alkcall"
    assert failed["attributes"]["error.type"] == failed["status"]["description"]
    assert "error.type" not in outer["attributes"]
    assert (outer["parent_id"], inner["parent_id"]) == (
        "0x" + "1" * 16,
        outer["context"]["span_id"],
    )
    assert (
        json.loads(
            run("call", edge.address, "test/echo", "value=1", env={"TRACEPARENT": "junk"}).stdout
        )
        == 1
    )

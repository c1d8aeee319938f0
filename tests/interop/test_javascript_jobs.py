"""The JavaScript client's jobs, against daemons."""

import subprocess

from alkcall.node.identities import token_digest
from tests.support.daemons import ROOT, Daemons

TOKEN = "t" * 43
SCRIPT = """
import assert from "node:assert/strict";
import { dial } from "./src/tcp.js";
const [address, withoutJobs, token] = process.argv.slice(1);
const first = await dial(address);
const input = { to: 3, then: "wait" };
const options = { key: "k", linger: 60, timeoutMs: 50000, affinity: "a", token };
const started = await first.start("conformance/count", input, options);
assert.equal((await first.start("conformance/count", input, options)).id, started.id);
first.close();

const link = await dial(address);
const reader = link.job(started.id, { token: started.readToken });
const seen = [];
for await (const { n } of reader.items({ after: 1 })) if (seen.push(n) === 2) break;
assert.deepEqual(seen, [1, 2]);
assert.equal((await reader.status()).status, "running");
await assert.rejects(reader.cancel(), { code: "FORBIDDEN" });
await assert.rejects(reader.result({ signal: AbortSignal.timeout(20) }), { name: "TimeoutError" });
assert.deepEqual((await link.jobs({ status: "running", token })).map(({ id }) => id), [started.id]);
const job = link.job(started.id, { token });
assert.equal((await job.cancel()).status, "cancelled");
await assert.rejects(job.result(), { name: "CallError" });
await job.delete();
await assert.rejects(job.status(), { code: "NOT_FOUND" });

const result = async (...words) => (await link.start(...words)).result();
assert.equal(await result("conformance/echo", { value: 0 }), 0);
assert.equal(await result("conformance/count", { to: 1 }), null);
const failure = { code: "OWN", details: { asked: true } };
await assert.rejects(result("conformance/fail", { code: "OWN" }), failure);
await assert.rejects(result("conformance/wait", {}, { timeoutMs: 50 }), { code: "TIMEOUT" });
await assert.rejects(link.start("conformance/echo", {}, { timeout: 1 }), /no option timeout/);
link.close();
const plain = await dial(withoutJobs);
await assert.rejects(plain.start("conformance/echo"), /takes no jobs/);
plain.close();
"""


def test_a_job_is_started_on_one_link_and_read_on_another(node, daemon, tmp_path):
    (tmp_path / "c.toml").write_text(f'[[tokens]]\nname = "a"\nsha256 = "{token_digest(TOKEN)}"\n')
    with Daemons(tmp_path) as daemons:
        operations = ROOT / "interop/conformance/operations.py"
        hub = daemons.start(operations, "--config", "c.toml", "--jobs", "jobs.db")
        command = [node, "--input-type=module", "-e", SCRIPT, hub.address, daemon, TOKEN]
        done = subprocess.run(
            command, cwd=ROOT / "interop/js", capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 0, done.stderr

"""What another program says or does never ends a daemon."""

import os
import signal

import pytest
import trio

import alkcall.sync
from alkcall.loops.restarts import keep_running
from tests.support.daemons import wait_until
from tests.support.nodes import client, configured, until
from tests.support.relay import serving

DEEP = b'{"keys": [], "data": [], "x": %b%b}' % (b"[" * 400_000, b"]" * 400_000)
TABLES = {
    '[[jwt]]\nissuer = "i"\naudience = "a"\njwks_url = "http://%s/keys"': "cannot read an issuer's keys",
    '[[models]]\nbase_url = "http://%s/v1"': "cannot list the models",
}  # fmt: skip


async def test_a_task_that_fails_is_logged_without_its_text_and_started_again(
    autojump_clock, caplog
):
    starts = []

    async def work():
        starts.append(trio.current_time())
        if len(starts) < 12:
            raise ExceptionGroup("", [KeyError("a secret")])

    await keep_running("testing", work)
    assert 15 <= starts[-1] - starts[-2] <= 30
    assert [r.fields["cause"] for r in caplog.records] == ["KeyError"] * 11
    assert "a secret" not in str([vars(record) for record in caplog.records])


@pytest.mark.parametrize("table", TABLES, ids=["keys", "models"])
@pytest.mark.parametrize(
    "body",
    [DEEP, b"\xff", b'{"keys": [{"kty": "RSA", "n": 1, "e": []}, 1], "data": [{"id": {}}]}'],
    ids=["deep", "no text", "misshapen"],
)
async def test_an_answer_that_cannot_be_read_is_logged(table, body, tmp_path, caplog):
    async def answer(stream):
        async with stream:
            await stream.receive_some()
            await stream.send_all(
                b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)
            )

    async with serving(answer) as address:
        async with configured(tmp_path, 'listen = ["127.0.0.1:0"]\n' + table % address) as server:
            await until(lambda: TABLES[table] in caplog.text)
            assert "background task" not in caplog.text
            async with client(server) as conn:
                await conn.call("services/list")


@pytest.mark.skipif(not hasattr(signal, "SIGRTMIN"), reason="there are no real-time signals")
def test_a_worker_process_is_replaced_whichever_signal_killed_it(daemons, tmp_path):
    (tmp_path / "ops.py").write_text(
        "import os, alkcall\nops = alkcall.OperationRegistry()\n"
        "@ops.query('a/pid')\ndef pid(): return os.getpid()\n"
    )
    daemon = daemons.start("ops.py", "--workers", "1")
    with alkcall.sync.connect(daemon.address) as conn:
        os.kill(first := conn.call("a/pid"), signal.SIGRTMIN + 1)
        assert daemon.logged("is replaced")[0]["cause"].endswith(f"signal {signal.SIGRTMIN + 1}")
        wait_until(lambda: conn.call("a/pid") != first)

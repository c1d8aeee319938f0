import trio

from alkcall.loops.restarts import keep_running
from tests.loops.support import Boom


async def test_a_failing_task_is_restarted_after_a_pause_and_its_text_is_not_logged(
    autojump_clock, caplog
):
    starts = []

    async def work():
        starts.append(trio.current_time())
        if len(starts) == 6:
            await trio.sleep(100)
        if len(starts) < 7:
            raise ExceptionGroup("", [Boom("secret")])

    await keep_running("work", work)
    assert starts[5] - starts[4] >= 0.4
    assert starts[6] - starts[5] < 100.1
    assert [record.fields["cause"] for record in caplog.records] == ["Boom"] * 6
    assert "secret" not in caplog.text + str(caplog.records[0].fields)


async def test_a_cancellation_is_not_a_failure(caplog):
    with trio.move_on_after(0):
        await keep_running("work", trio.sleep_forever)
    assert not caplog.records

import trio

from alkcall.flow.handoff import Handoff


async def test_a_finalizer_may_put_while_the_queue_is_being_changed():
    class Logs:
        def __del__(self):
            accepted.append(handoff.put("notice", 1))

    handoff, accepted = Handoff(100, 0), []
    handoff.put(Logs(), 1)
    with trio.fail_after(20):
        await trio.to_thread.run_sync(handoff.close, abandon_on_cancel=True)
    assert accepted == [False]

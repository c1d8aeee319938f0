import pytest

from tests.chaos.checker import Call, History, violations
from tests.chaos.run import Chaos


@pytest.mark.slow
async def test_a_short_run_breaks_no_invariant(tmp_path):
    history = await Chaos(tmp_path, seed=3, plant=None).run(10)
    assert violations(history) == []
    assert len(history.faults) >= 4 and sum(call.ending == "ok" for call in history.calls) > 50


def stream(*items, ending="ok", key="k", **more):
    call = Call("k", "resumable", 3, ending=ending, **more)
    for n in items:
        call.received(key, n)
    return History(calls=[call])


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (stream(0, 2), "lost, repeated or reordered"),
        (stream(1, ending="connection_closed"), "lost, repeated or reordered"),
        (stream(0, 1, 1, 2), "lost, repeated or reordered"),
        (stream(0, 2, 1), "lost, repeated or reordered"),
        (stream(0, 1), "completed short"),
        (stream(0, ending="hung"), "it hung"),
        (stream(0, 1, 2, key="other"), "another's data"),
        (stream(ending="slow_consumer"), "no fault to blame"),
        (stream(ending="TIMEOUT", calm=True), "no fault to blame"),
        (History([Call("k", "mutation", ending="TIMEOUT")], ["k", "k"]), "nothing runs twice"),
        (History([Call("k", "mutation", ending="ok", runs=[[0, 0]])]), "never ran"),
        (History(at_rest={"hub": ({"tasks": 1}, {"tasks": 2})}), "nothing is left"),
        (History(memory={"hub": [n * 2**23 for n in range(9)]}), "memory is bounded"),
    ],
)
def test_the_checker_finds_each_kind_of_violation(history, words):
    (found,) = violations(history)
    assert words in found

"""The soak's rules can fail."""

from tests.soak.judge import MB, Call, Observations, Rules, Usage, slot_use, violations

RULES = Rules(Usage(50 * MB, 0, 2), longest_idle=2, busy_share=0.9)


def test_a_slot_is_idle_only_while_it_is_free_and_a_call_waits():
    use = slot_use(runs=[[(0, 4), (7, 20)], [(0, 20)]], waits=[(2, 6), (5, 12)])
    assert (use.waited, use.busy_share, use.longest_idle) == (10, 0.85, 3)


def test_each_broken_rule_is_named():
    seen = Observations(
        calls=[Call("1", "http", "a/b", 100, 0, 1, "crash", ("answer",))],
        required={("http", "answer")},
        usage={"hub": [Usage(100 * MB, 10, 3), Usage(151 * MB, 11, 6), Usage(100 * MB, 10, 3)]},
        slots={"a/b": slot_use([[(0, 1)]], [(0, 10)]), "a/c": slot_use([[]], [])},
    )
    words = ["memory grew", "descriptors grew", "threads grew", "busy 10.0%", "idle for 9.0 s"]
    words += ["no call waited", "ended as crash", "no call ended as answer"]
    assert all(word in line for word, line in zip(words, violations(seen, RULES), strict=True))

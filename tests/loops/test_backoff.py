from alkcall.loops import backoff as module


def test_delays_double_up_to_a_limit_and_start_afresh_only_after_a_long_uptime(monkeypatch):
    monkeypatch.setattr(module.random, "uniform", max)
    backoff = module.Backoff(longest=0.2)
    assert [backoff.next_delay() for _ in range(4)] == [0.05, 0.1, 0.2, 0.2]
    backoff.note_uptime(0.1)
    assert backoff.next_delay() == 0.2
    backoff.note_uptime(1)
    assert backoff.next_delay() == 0.05

import pytest

from tests.chaos.job_checker import JobRecord, job_violations
from tests.chaos.job_run import JobChaos


@pytest.mark.slow
async def test_every_job_completes_once_though_its_hub_is_killed(tmp_path):
    run = await JobChaos(tmp_path, seed=3, plant=None).run(4)
    assert run.violations() == []
    assert run.store_failures and sum(job.ending == "completed" for job in run.records) > 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "words"), [("new-secret", "a job's handler did"), ("rewind", "repeated")]
)
async def test_it_finds_a_planted_bug(tmp_path, plant, words):
    run = await JobChaos(tmp_path, seed=3, plant=plant).run(4)
    assert any(words in found for found in run.violations())


def items(*numbers, run=1):
    return [["k", n, run] for n in numbers]


@pytest.mark.parametrize(
    ("changes", "ids", "words"),
    [
        ({}, "aa", "a job's handler did"),
        ({}, "ab", "one key made two jobs"),
        ({"ids": {"a", "b"}}, "a", "one key made two jobs"),
        ({}, "", "never ran"),
        ({"seen": items(1, 0)}, "a", "lost, repeated or reordered"),
        ({"seen": items(0)}, "a", "completed short"),
        ({"stored": items(0, 1, run=2)}, "a", "the store differs"),
        ({"endings": {"completed", "cancelled"}}, "a", "its ending changed"),
        ({"endings": set()}, "a", "every job ends"),
        ({"endings": {"failed"}, "is_cancelled": True}, "a", "nothing to blame"),
        ({"endings": {"cancelled"}, "may_fail": True}, "a", "nothing to blame"),
        ({"endings": {"lost"}}, "a", "nothing to blame"),
    ],
)
def test_the_checker_finds_each_kind_of_violation(changes, ids, words):
    sound = {"ids": {"a"}, "endings": {"completed"}, "seen": items(0, 1)}
    record = JobRecord("k", "stream", 2, **sound | changes)
    (found,) = job_violations([record], [("k", id_) for id_ in ids])
    assert words in found

import subprocess
import sys

import pytest

from tests.simulation.plants import PLANTS
from tests.simulation.world import FAULTS, simulate
from tests.support.daemons import environment


def test_no_invariant_breaks_and_calls_succeed_once_faults_stop():
    outcome = simulate(0, rounds=2, faults_a_round=50)
    assert outcome.violations == []
    assert outcome.faults.keys() == FAULTS.keys() and outcome.endings["ok"] > 100
    assert outcome.jobs["completed"] > 50


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process():
    script = "from tests.simulation.world import simulate; print(simulate(7, rounds=1).digest)"
    there = subprocess.check_output(
        [sys.executable, "-c", script], env=environment(), text=True, timeout=100
    )
    assert there.strip() == simulate(7, rounds=1).digest != simulate(8, rounds=1).digest


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.slow
def test_it_finds_a_fault_that_is_put_back(plant):
    with PLANTS[plant]():
        assert any(simulate(seed, rounds=1).violations for seed in range(12))

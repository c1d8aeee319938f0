"""Runs the simulation for a range of seeds, and names each that fails."""

import argparse
import contextlib
import sys
from collections import Counter

from tests.simulation.plants import PLANTS
from tests.simulation.world import simulate

parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="the first one")
parser.add_argument("--seeds", type=int, default=100, help="each has 100 faults")
parser.add_argument("--plant", choices=PLANTS)
options = parser.parse_args()

faults, endings, jobs, failed = Counter(), Counter(), Counter(), 0
for seed in range(options.seed, options.seed + options.seeds):
    with PLANTS[options.plant]() if options.plant else contextlib.nullcontext():
        outcome = simulate(seed)
    faults, endings, jobs = faults + outcome.faults, endings + outcome.endings, jobs + outcome.jobs
    if outcome.violations or options.seeds == 1:
        print(
            f"seed {seed}, history {outcome.digest[:16]}",
            *outcome.violations[:4],
            sep="\n  ",
            flush=True,
        )
    failed += bool(outcome.violations)
print(f"{faults.total()} faults: {dict(faults)}\n{endings.total()} calls: {dict(endings)}")
print(f"{jobs.total()} jobs: {dict(jobs)}")
print(f"{failed} of {options.seeds} seeds have violations")
sys.exit(bool(failed))

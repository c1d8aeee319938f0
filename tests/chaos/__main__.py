"""A seeded run of real daemons under faults, checked against the invariants."""

import argparse
import collections
import sys
import tempfile
from pathlib import Path

import trio

from tests.chaos.checker import violations
from tests.chaos.job_plants import JOB_PLANTS
from tests.chaos.job_run import JobChaos
from tests.chaos.plants import PLANTS
from tests.chaos.run import Chaos

parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
parser.add_argument("--seconds", type=float, default=600)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--jobs", action="store_true", help="run jobs on a hub that is killed")
parser.add_argument("--kills", type=int, default=50, help="of that hub, with --jobs")
parser.add_argument("--plant", choices=[*PLANTS, *JOB_PLANTS], help="put this bug into the daemons")
options = parser.parse_args()
if options.plant and (options.plant in JOB_PLANTS) != options.jobs:
    parser.error(f"the plants of this run are {', '.join(JOB_PLANTS if options.jobs else PLANTS)}")


def conclude(found):
    print(len(found), "violations", *found[:20], sep="\n  " if found else " ")
    sys.exit(bool(found))


if options.jobs:
    with tempfile.TemporaryDirectory() as folder:
        run = trio.run(JobChaos(Path(folder), options.seed, options.plant).run, options.kills)
    jobs = run.records
    print(f"faults: {dict(run.faults)}; the hub logged {run.store_failures} failures of its store")
    print(len(jobs), "jobs:", dict(collections.Counter(job.ending for job in jobs)))
    print(sum(len(job.seen) for job in jobs), "items and answers;", len(run.starts), "handlers ran")
    print(sum(job.retries > 0 for job in jobs), "jobs had a start that was not acknowledged")
    conclude(run.violations())

with tempfile.TemporaryDirectory() as folder:
    history = trio.run(Chaos(Path(folder), options.seed, options.plant).run, options.seconds)

print(len(history.faults), "faults:", dict(collections.Counter(kind for kind, _ in history.faults)))
print(
    len(history.calls), "calls:", dict(collections.Counter(call.ending for call in history.calls))
)
print(
    sum(last - first + 1 for call in history.calls for first, last in call.runs),
    "items and answers",
)
for name, samples in history.memory.items():
    marks = ", ".join(f"{samples[(len(samples) - 1) * n // 4] / 2**20:.1f}" for n in range(5))
    before, after = (counts["descriptors"] for counts in history.at_rest[name])
    print(f"{name}: MiB at each quarter {marks}; descriptors {before} then {after}")
conclude(violations(history))

"""A seeded run of real daemons under faults, checked against the invariants."""

import argparse
import collections
import sys
import tempfile
from pathlib import Path

import trio

from tests.chaos.checker import violations
from tests.chaos.plants import PLANTS
from tests.chaos.run import Chaos

parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
parser.add_argument("--seconds", type=float, default=600)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--plant", choices=PLANTS, help="put this bug into the daemons")
options = parser.parse_args()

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
found = violations(history)
print(len(found), "violations", *found[:20], sep="\n  " if found else " ")
sys.exit(bool(found))

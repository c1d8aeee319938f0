"""Long traffic through a hub, judged from outside by memory, descriptors, threads and slot use."""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.soak import mixed, models
from tests.soak.judge import violations
from tests.soak.report import print_report
from tests.soak.usage import NodeExitedError
from tests.support.daemons import ROOT, Daemons
from tests.support.releases import Code, MissingCommitError, unpack

parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--models", action="store_true", help="read llama.cpp with the openai client")
parser.add_argument("--seconds", type=float, default=300, help="of traffic; 300 by default")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--commit", help="run the daemons from this commit, such as a release")
options = parser.parse_args()
if not 0 < options.seconds < 10**5:
    parser.error("--seconds must be more than 0, and less than 100,000")
if options.models and (missing := models.what_is_missing()):
    parser.error(missing)
scenario = models if options.models else mixed

with tempfile.TemporaryDirectory() as name, Daemons(folder := Path(name)) as daemons:
    try:
        tree = ROOT if options.commit is None else unpack(options.commit, folder)
        seen = scenario.run(Code(tree, folder, daemons), folder, options.seconds, options.seed)
    except (MissingCommitError, NodeExitedError) as error:
        sys.exit(str(error))

print_report(seen)
found = violations(seen, scenario.RULES)
print(f"Violations: {len(found)}", *found, sep="\n  ")
sys.exit(bool(found))

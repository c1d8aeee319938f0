"""Coverage-guided fuzzing of the parsers, each in a process of its own for a bounded time."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

NAMES = "framing event http1 http2 client_hello sse address configuration openapi".split()  # noqa: SIM905

parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(NAMES))
parser.add_argument("--seconds", type=int, default=30, help="for each target")
options = parser.parse_args()

if len(options.targets) != 1:
    command = [sys.executable, "-m", "tests.fuzz", "--seconds", str(options.seconds)]
    failed = [name for name in options.targets or NAMES if subprocess.call([*command, name])]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)

with atheris.instrument_imports(include=["alkcall", "tomllib"]):
    from tests.fuzz import targets

target = {target.__name__: target for target in targets.SEEDS}[options.targets[0]]
corpus = Path(tempfile.gettempdir()) / "alkcall-fuzz" / target.__name__  # Kept, so that runs add up
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(targets.SEEDS[target]):
    (corpus / f"seed{number}").write_bytes(seed)
flags = [
    f"-max_total_time={options.seconds}",
    "-max_len=4096",
    "-timeout=10",
    f"-artifact_prefix={corpus}-",
]
print(f"fuzzing {target.__name__}", file=sys.stderr)
atheris.Setup([sys.argv[0], str(corpus), *flags, "-verbosity=0", "-print_final_stats=1"], target)
atheris.Fuzz()

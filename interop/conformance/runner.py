"""Runs checks and reports them."""

import argparse
import collections
import contextlib
from dataclasses import dataclass
from typing import Literal

from . import jobs  # noqa: F401  Importing it adds its checks to the additions.
from .additions import ADDITIONS
from .base import BASE
from .checks import Check, Skipped, Target
from .probe import Failure

CHECKS = {check.name: check for check in BASE.checks + ADDITIONS.checks}


@dataclass(frozen=True)
class Result:
    status: Literal["passed", "failed", "skipped"]
    reason: str = ""


def run(check: Check, address: tuple[str, int], timeout: float) -> Result:
    with contextlib.closing(Target(address, timeout)) as target:
        try:
            check.run(target)
        except Skipped as reason:
            return Result("skipped", str(reason))
        except Failure as reason:
            return Result("failed", str(reason))
        except (LookupError, TypeError, AttributeError) as error:
            # Checks index into outputs freely, and leave a wrong shape to be reported here.
            return Result("failed", f"an output has the wrong shape: {error!r}")
    return Result("passed")


def address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("tcp://").rpartition(":")
    if not host or "/" in host or not 0 < int(port) < 65536:
        raise ValueError(text)
    return host.strip("[]"), int(port)


def seconds(text: str) -> float:
    if not 0 < float(text) <= 3600:
        raise ValueError(text)
    return float(text)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m interop.conformance",
        description="Test an implementation of the call protocol that serves conformance/*.",
    )
    parser.add_argument("address", type=address, help="HOST:PORT, over plain TCP")
    parser.add_argument("--base", action="store_true", help="test the base alone")
    parser.add_argument(
        "--only", action="append", metavar="CHECK", help="run this check; repeatable"
    )
    parser.add_argument("--timeout", type=seconds, default=5, help="for each check; 5 s by default")
    options = parser.parse_args(argv)

    parts = [BASE] if options.base else [BASE, ADDITIONS]
    known = {check.name for part in parts for check in part.checks}
    if unknown := set(options.only or []) - known:
        parser.error(f"no such check: {', '.join(sorted(unknown))}")

    tallies = {part.name: collections.Counter[str]() for part in parts}
    for check in CHECKS.values():
        if check.name in (options.only or known):
            result = run(check, options.address, options.timeout)
            tallies[check.part][result.status] += 1
            reason = result.reason and f": {result.reason}"
            print(f"{result.status:7} {check.part:9} {check.name}{reason}", flush=True)
    for name, tally in tallies.items():
        print(f"{name}:", ", ".join(f"{tally[s]} {s}" for s in ("passed", "failed", "skipped")))
    return int(any(tally["failed"] for tally in tallies.values()))

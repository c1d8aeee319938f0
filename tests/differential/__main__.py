"""The long run: `python -m tests.differential [CASES]`."""

import logging
import sys

import trio

from tests.differential.comparison import CASES_FOR_A_FUNCTION, servers


async def main(cases):
    differences = 0
    async with servers() as both:
        for seed in range(cases // CASES_FOR_A_FUNCTION):
            try:
                await both.compare(seed)
            except AssertionError as difference:
                differences += 1
                print(difference, end="\n\n")
    print(dict(both.covered.most_common()), f"{differences} functions differ", sep="\n")
    return differences > 0


logging.disable(logging.WARNING)
sys.exit(trio.run(main, int(sys.argv[1]) if sys.argv[1:] else 10_000))

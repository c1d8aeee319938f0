"""The fuzz targets on seeded changes to their seeds, so that they keep working without atheris."""

import random

import pytest

from tests.fuzz.targets import SEEDS


@pytest.mark.parametrize("target", SEEDS, ids=lambda target: target.__name__)
def test_no_changed_seed_gets_past_a_parser_as_a_crash(target):
    rng = random.Random(0)
    for _ in range(300):
        data = bytearray(rng.choice(SEEDS[target]))
        for _ in range(rng.randint(0, 3)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randint(0, 4)] = rng.choice(
                [rng.randbytes(1), b"[", b"{}", b'"', b"7", b""]
            )
        target(bytes(data))

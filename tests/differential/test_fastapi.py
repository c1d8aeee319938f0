import gc

import pytest

from tests.differential.comparison import servers


# FastAPI leaves a generator unclosed when its item does not fit.
@pytest.mark.filterwarnings("ignore:Async generator 'generated.*theirs'", "ignore::UserWarning")
async def test_generated_functions_get_and_give_what_they_do_under_fastapi():
    async with servers() as both:
        for seed in range(100):
            await both.compare(seed)
    gc.collect()
    features = """inputs outputs items answers refusals unions aliases validators serializers
        generics dataclasses TypedDicts bytes defaults"""
    assert min(both.covered[feature] for feature in features.split()) >= 20, both.covered

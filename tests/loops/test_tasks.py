from contextlib import suppress

import pytest
import trio

from alkcall.loops.tasks import background, leaves, require_trio
from tests.loops.support import Boom, fail, freed_at_once


def test_a_feature_for_trio_names_its_alternative_elsewhere():
    with pytest.raises(RuntimeError, match="use that"):
        require_trio("this", "that")


def test_leaves_are_found_at_any_depth():
    one, other = Boom(), Boom()
    assert list(leaves(ExceptionGroup("", [one, ExceptionGroup("", [other])]))) == [one, other]


async def test_background_tasks_end_with_the_block_and_its_error_stays_bare():
    with pytest.raises(Boom):
        async with background() as nursery:
            nursery.start_soon(trio.sleep_forever)
            raise Boom


async def test_the_nurserys_own_cancellation_does_not_escape():
    try:
        async with background() as nursery:
            nursery.cancel_scope.cancel()
            await trio.sleep_forever()
    except trio.Cancelled:
        pytest.fail("it escaped")


async def test_the_blocks_error_is_freed_without_the_collector_even_if_a_task_fails_too():
    with freed_at_once() as mark, suppress(ExceptionGroup):
        async with background() as nursery:
            nursery.start_soon(fail)
            raise mark(Boom())

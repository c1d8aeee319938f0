from contextlib import suppress
from functools import partial

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from alkcall.loops.children import Child, lightly, on_trio
from alkcall.loops.scheduler import running
from alkcall.loops.trio_runtime import TRIO
from alkcall.wire.errors import CallError
from tests.loops.support import Boom, boom, drain, fail, forever, freed_at_once, start

KINDS = ["trio in trio", "trio in light", "light in light"]


async def run(kind, child, nursery):
    """Run the child under a parent of this kind. Returns its result or its error."""
    outcomes = []

    async def in_scope(work):
        with trio.CancelScope() as scope:
            await work(scope)

    def adopt(work):
        nursery.start_soon(in_scope, work)
        return True

    async def parent():
        try:
            outcomes.append(await child.run(adopt, needs_task=kind == "trio in light"))
        except Exception as error:
            outcomes.append(error)

    await (parent() if kind == "trio in trio" else lightly(parent))
    return outcomes.pop()


async def is_light():
    return running.task is not None


def adopted(child):
    """Start a light parent. Returns it, the work that it wants adopted, and its errors."""
    offered, errors = [], []

    async def parent():
        try:
            await child.run(lambda work: not offered.append(work), needs_task=True)
        except CallError as error:
            errors.append(error)

    return start(parent()), offered[0], errors


@pytest.mark.parametrize("kind", KINDS)
async def test_a_parent_gets_its_childs_result_or_error_and_nothing_is_stopped(kind, nursery):
    assert await run(kind, Child(is_light, boom), nursery) is (kind == "light in light")
    assert type(await run(kind, Child(fail), nursery)) is Boom


@pytest.mark.parametrize("kind", KINDS)
async def test_ending_a_child_cancels_it_and_raises_a_copy_of_the_first_error(kind, nursery):
    first, stops, unwound = CallError("FIRST", ""), [], trio.Event()

    async def work():
        child.end(first)
        child.end(CallError("SECOND", ""))
        try:
            await forever()
        finally:
            unwound.set()

    child = Child(work, lambda: stops.append(unwound.is_set()))
    error = await run(kind, child, nursery)
    assert error.code == "FIRST" and error is not first
    assert unwound.is_set() or kind == "trio in light"
    await unwound.wait()
    assert stops == ([] if kind == "light in light" else [False])


@pytest.mark.parametrize("kind", KINDS)
async def test_a_child_that_has_ended_keeps_neither_its_work_nor_its_error(kind, nursery):
    async def work():
        raise mark(Boom())

    with freed_at_once() as mark:
        child = Child(mark(partial(work)))
        await run(kind, child, nursery)
        await wait_all_tasks_blocked()


async def test_a_trio_parent_that_is_already_cancelled_starts_nothing():
    stops = []
    with trio.CancelScope() as scope:
        scope.cancel()
        await Child(fail, partial(stops.append, True)).run(boom, needs_task=True)
    assert scope.cancelled_caught and not stops


async def test_a_child_that_nobody_adopts_is_aborted_and_drops_its_work():
    async def parent():
        with pytest.raises(CallError, match="aborted"):
            await child.run(lambda _: False, needs_task=True)

    with freed_at_once() as mark:
        child = Child(mark(partial(fail)))
        await lightly(parent)


async def test_work_never_begins_if_its_parent_has_already_left(caplog):
    began = []
    parent, work, _ = adopted(Child(partial(began.append, True)))
    parent.cancel()
    drain()
    await work(trio.CancelScope())
    assert not began and not caplog.records


async def test_a_child_whose_owner_cancels_it_is_aborted_and_the_cancellation_goes_on():
    _, work, errors = adopted(Child(forever))
    with trio.CancelScope() as scope:
        scope.cancel()
        await work(scope)
    drain()
    assert scope.cancelled_caught
    assert "aborted" in str(errors[0])


async def test_a_scope_is_not_cancelled_once_its_owner_has_it_back():
    parent, work, _ = adopted(Child(is_light))
    parent.cancel()
    await work(scope := trio.CancelScope())
    drain()
    assert not scope.cancel_called


async def test_work_on_trio_is_cancelled_with_its_light_parent():
    async def parent():
        await on_trio(nursery, trio.sleep_forever)

    async with trio.open_nursery() as nursery:
        task = start(parent())
        await wait_all_tasks_blocked()
        task.cancel()


async def test_lightly_raises_what_the_work_raised_and_keeps_none_of_it():
    async def work():
        raise mark(Boom())

    with freed_at_once() as mark, suppress(Boom):
        await lightly(work)
        raise AssertionError("it did not raise")


async def test_a_light_task_has_unwound_by_the_time_its_cancelled_owner_goes_on():
    steps = []

    async def work():
        try:
            scope.cancel()
            await forever()
        finally:
            steps.append(TRIO.is_cancelled())

    with trio.CancelScope() as scope:
        await lightly(work)
    assert steps == [True]

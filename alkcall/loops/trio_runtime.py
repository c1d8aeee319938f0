"""trio as a `Runtime`, for its own tasks and for light ones alike."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Final

import trio
from trio.lowlevel import Abort, current_task, reschedule, wait_task_rescheduled

from alkcall.loops.scheduler import LightScope, Stopped, running
from alkcall.wire.waiters import Waiters

CANCELLATIONS: Final = (trio.Cancelled, Stopped)


@trio.lowlevel.enable_ki_protection
async def _park(waiters: Waiters, deadline: float) -> None:
    if deadline != math.inf:
        with trio.CancelScope(deadline=deadline):
            await _park(waiters, math.inf)
        return
    wake = partial(reschedule, current_task())
    waiters[wake] = None

    def abort(_: object) -> Abort:
        # If `wake` has gone, `Waiters.wake` is about to call it. A task must be rescheduled only
        # once, so the cancellation is left for its next wait.
        return Abort.FAILED if waiters.pop(wake, True) else Abort.SUCCEEDED

    await wait_task_rescheduled(abort)


class TrioRuntime:
    """Waits in whichever way suits the current task, a trio task or a light one."""

    now = staticmethod(trio.current_time)

    def wait(self, waiters: Waiters, deadline: float = math.inf) -> Awaitable[None]:
        task = running.task
        return _park(waiters, deadline) if task is None else task.wait(waiters, deadline)

    def pause(self) -> Awaitable[None]:
        task: Any = running.task
        return trio.lowlevel.checkpoint() if task is None else task.pause()

    def scope(self) -> trio.CancelScope | LightScope:
        """A cancel scope of the kind that the current task can use."""
        return trio.CancelScope() if running.task is None else LightScope()

    def check_cancelled(self) -> Awaitable[None] | None:
        if (task := running.task) is None:
            return trio.lowlevel.checkpoint_if_cancelled()
        return self.pause() if task.cancelled else None

    def is_cancelled(self) -> bool:
        """Whether this task's next wait is certain to raise its cancellation."""
        task = running.task
        return (
            trio.current_effective_deadline() == -math.inf if task is None else task.cancelled > 0
        )

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        function(argument)


TRIO: Final = TrioRuntime()

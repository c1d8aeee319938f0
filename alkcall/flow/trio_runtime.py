"""trio as a `Runtime`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Final

import trio
from trio.lowlevel import Abort, current_task, reschedule, wait_task_rescheduled

from alkcall.flow.runtime import Runtime
from alkcall.wire.waiters import Waiters


class _Trio:
    now = staticmethod(trio.current_time)
    pause = staticmethod(trio.lowlevel.checkpoint)

    @trio.lowlevel.enable_ki_protection
    async def wait(self, waiters: Waiters, deadline: float = math.inf) -> None:
        if deadline != math.inf:
            with trio.CancelScope(deadline=deadline):
                await self.wait(waiters)
            return
        wake = partial(reschedule, current_task())
        waiters[wake] = None

        def abort(_: object) -> Abort:
            # While they are being woken it is no longer among them, and will be rescheduled.
            return Abort.FAILED if waiters.pop(wake, True) else Abort.SUCCEEDED

        await wait_task_rescheduled(abort)

    def is_cancelled(self) -> bool:
        return trio.current_effective_deadline() == -math.inf

    async def call_user(self, function: Callable[[Any], object], argument: Any) -> None:
        function(argument)


TRIO: Final[Runtime] = _Trio()

"""What the spine and the router know of a call that is made for a job."""

from __future__ import annotations

from alkcall.operation.spec import OperationSpec
from alkcall.wire.events import Attempt


class JobCall:
    """Such a call fills a sink whatever its operation's kind, and no queue is too long for it.

    The node that stores the job subclasses this, in order to record each start before it happens.
    """

    is_held = True  # Whether the worker is asked to hold it. A node of an older release cannot.
    attempt: Attempt | None = None  # One that exists already, and is to be sent as it is
    has_verdict = False  # Its error is the attempt's own ending, and not a failure of the path.

    async def before_start(self, spec: OperationSpec, node: str | None) -> Attempt | None:
        """The call has its slot. `node` is to hold it; without one, it ends with its link.

        Returns the attempt to send to that node. A `CallError` refuses the call.
        """
        return None

    def not_started(self) -> None:
        """The call was refused after `before_start`, and waits again."""

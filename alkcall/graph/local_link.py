"""Reaches this node's own replica of an operation, with no socket and no encoding."""

from __future__ import annotations

from contextvars import copy_context
from functools import partial
from typing import Any

import attrs

from alkcall.calling.link import Subscribing
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.spine import Spine
from alkcall.flow.responses import LocalFeed
from alkcall.loops.scheduler import LightScope, LightTask, current_scheduler
from alkcall.wire.values import Packed


class LocalLink:
    """Takes the place of a link, when a subscription is routed to this node's own replica.

    The call has already passed the node's middleware and its meter, so `spine` has neither.
    """

    def __init__(self, spine: Spine, ctx: OperationContext) -> None:
        self._spine = spine
        self._ctx = ctx

    async def subscribe(self, payload: dict[str, Any], input: Packed) -> LocalFeed:
        ctx = attrs.evolve(self._ctx, peer="local", resume_from=payload.get("resume_from"))
        ctx.state.ticket = payload.get("ticket")
        notices, feed = payload.get("notices", False), LocalFeed(LightScope())
        produce = partial(self._spine.stream, payload["operationId"], input, ctx, notices=notices)
        LightTask(current_scheduler(), feed.run(produce), copy_context())
        return feed

    def subscribing(self, payload: dict[str, Any], input: Packed) -> Subscribing:
        return Subscribing(partial(self.subscribe, payload, input))

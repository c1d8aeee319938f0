"""What a request says of who is behind it."""

from __future__ import annotations

from typing import Any

from alkcall.dispatch.context import OperationContext
from alkcall.operation.access import Identity
from alkcall.wire.events import Request


def first_caller(ctx: OperationContext, request: Request[Any]) -> Identity | None:
    """For a request from another node, whose word it is."""
    if request.on_behalf_of is not None:
        return Identity.from_wire(request.on_behalf_of)
    if not request.via:
        return ctx.forwarded_for or ctx.identity
    # Further on, `forwarded_for` is a hub, and the first caller was anonymous.
    return ctx.forwarded_for if len(request.via) == 1 else None


def describe_caller(ctx: OperationContext) -> dict[str, Any]:
    """A daemon and its worker processes are one node, so a call crosses between them as it is."""
    identities = {key: getattr(ctx, key) for key in ("identity", "forwarded_for", "on_behalf_of")}
    told = {key: identity and identity.to_wire() for key, identity in identities.items()}
    return told | {
        key: getattr(ctx, key) for key in ("request_id", "parent_request_id", "internal", "peer")
    }


def restore_caller(ctx: OperationContext, told: dict[str, Any]) -> None:
    for key in ("identity", "forwarded_for", "on_behalf_of"):
        setattr(ctx, key, Identity.from_wire(told[key]))
    ctx.request_id, ctx.parent_request_id = told["request_id"], told["parent_request_id"]
    ctx.internal, ctx.peer = told["internal"], told["peer"]

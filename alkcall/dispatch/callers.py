"""Reads and writes the parts of a request that say who is calling."""

from __future__ import annotations

from typing import Any

from alkcall.dispatch.context import OperationContext
from alkcall.operation.access import Identity
from alkcall.wire.events import Request

_IDENTITY_FIELDS = ("identity", "forwarded_for", "on_behalf_of")
_PLAIN_FIELDS = ("request_id", "parent_request_id", "internal", "peer", "job_id")


def first_caller(ctx: OperationContext, request: Request[Any]) -> Identity | None:
    """Return the caller who began a chain of calls, as the sending node reports it."""
    if request.on_behalf_of is not None:
        return Identity.from_wire(request.on_behalf_of)
    if not request.via:
        return ctx.forwarded_for or ctx.identity
    # Further on, `forwarded_for` is a hub, and the first caller was anonymous.
    return ctx.forwarded_for if len(request.via) == 1 else None


def describe_caller(ctx: OperationContext) -> dict[str, Any]:
    """Describe a call's caller for another process of this node.

    A daemon and its worker processes are one node, so a call keeps its identities and its ids when
    it crosses between them.
    """
    identities = {key: getattr(ctx, key) for key in _IDENTITY_FIELDS}
    described = {key: identity and identity.to_wire() for key, identity in identities.items()}
    return described | {key: getattr(ctx, key) for key in _PLAIN_FIELDS}


def restore_caller(ctx: OperationContext, described: dict[str, Any]) -> None:
    """Fill in a context from what `describe_caller` gave in the other process."""
    for key in _IDENTITY_FIELDS:
        setattr(ctx, key, Identity.from_wire(described[key]))
    for key in _PLAIN_FIELDS:
        setattr(ctx, key, described[key])

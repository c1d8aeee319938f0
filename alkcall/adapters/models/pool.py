"""Pools a node's model servers, so that each model is one operation however many serve it."""

from __future__ import annotations

import itertools
from typing import Any, Final

import attrs
import trio

from alkcall.adapters.models.serving import Model, check_request
from alkcall.dispatch.context import OperationContext
from alkcall.dispatch.table import Table, admits
from alkcall.flow.pump import Sink, Source, pump
from alkcall.graph.health import Health, is_failure
from alkcall.operation.handlers import HandlerRegistration, Provenance, Stream
from alkcall.operation.model_names import name_of
from alkcall.operation.spec import OperationSpec, Visibility
from alkcall.wire.errors import CONNECTION_CLOSED, CallError, turned_away

_KEYS_REMEMBERED: Final = 10_000
_AVOID_TIME: Final = 1.0  # How long a server is avoided after an error, so a retry goes elsewhere


@attrs.define(eq=False)
class _Member:
    """One model at one server, with the load and health by which the pool chooses it."""

    model: Model
    calls: int = 0
    last_used: int = 0
    failed_at: float = float("-inf")
    health: Health = attrs.Factory(Health)


class ModelPool:
    """Registers an operation for each model, and chooses a server for each call.

    The graph sees this node as one replica of the model, with the slots of all its servers.
    """

    def __init__(self, table: Table) -> None:
        self.members: dict[str, dict[object, _Member]] = {}  # By operation, and then by server
        self._table = table
        self._affinities: dict[tuple[str, str], _Member] = {}
        self._turns = itertools.count(1)

    def models_of(self, server: object) -> list[Model]:
        return [members[server].model for members in self.members.values() if server in members]

    def add(self, server: object, model: Model) -> None:
        self.members.setdefault(model.spec.name, {})[server] = _Member(model)
        self._register(model.spec.name)

    def remove(self, server: object, model: str) -> None:
        del self.members[name := name_of(model)][server]
        self._register(name)

    def _register(self, name: str) -> None:
        """Adds, replaces or removes a model's operation, to match the servers that it has now."""
        models = [member.model for member in self.members[name].values()]
        if not models:
            del self.members[name]
        if (current := self._table.local.get(name)) and not current.is_replica:
            return  # A module's own operation wins.
        if not models:
            return self._table.remove(name)
        # The operation gets the most open access rules. `choose` still applies each server's own.
        specs = sorted((model.spec for model in models), key=_strictness)
        spec = attrs.evolve(
            specs[0],
            resumable=any(spec.resumable for spec in specs),
            concurrency=sum(spec.concurrency or 0 for spec in specs),
            queue=sum(spec.queue_size for spec in specs),
        )
        start: Any = lambda input, ctx: _AnswerSource(self, input, ctx)  # noqa: E731
        secrets = {f"secret{n}": model.secret for n, model in enumerate(models) if model.secret}
        self._table.add(
            HandlerRegistration(
                spec,
                Stream(start),
                provenance=Provenance.FROM_OPENAPI,
                capabilities=secrets,
                check_input=check_request,
                is_replica=True,
            )
        )

    def choose(self, ctx: OperationContext) -> _Member:
        """Picks the server for a call, by health, then room, then affinity, and then load.

        The call holds one of the node's slots, so some server has room, though it may be failing.
        """
        now, key = trio.current_time(), (ctx.operation, ctx.affinity or "")

        def cost(member: _Member) -> tuple[float, ...]:
            load = member.calls / (member.model.spec.concurrency or 1)
            is_failing = member.health.is_resting(now), now < member.failed_at + _AVOID_TIME
            lacks_affinity = self._affinities.get(key) is not member
            return *is_failing, load >= 1, lacks_affinity, load, member.last_used

        fitting = [
            member
            for member in self.members.get(ctx.operation, {}).values()
            if admits(spec := member.model.spec, ctx) and (spec.resumable or not ctx.resume_from)
        ]
        if not fitting:
            raise turned_away(CONNECTION_CLOSED, f"no server of {ctx.operation} is up")
        chosen = min(fitting, key=cost)
        chosen.last_used = next(self._turns)
        if ctx.affinity is not None:
            self._affinities.pop(key, None)
            self._affinities[key] = chosen
            if len(self._affinities) > _KEYS_REMEMBERED:
                del self._affinities[next(iter(self._affinities))]
        return chosen


def _strictness(spec: OperationSpec) -> tuple[bool, int]:
    return spec.visibility is Visibility.INTERNAL, len(spec.access_control.required_scopes)


@attrs.define
class _AnswerSource(Source):
    """The stream of one call. It chooses a server, and records how that server did."""

    _pool: ModelPool
    _input: Any
    _ctx: OperationContext

    async def pour_into(self, sink: Sink) -> None:
        member, began = self._pool.choose(self._ctx), trio.current_time()
        member.calls += 1
        try:
            await pump(member.model.answer(self._input, self._ctx), sink)
            member.health.succeeded(began, trio.current_time())
        except CallError as error:
            if is_failure(error) or error.retryable:
                member.failed_at = trio.current_time()
            if is_failure(error):
                member.health.failed(began, member.failed_at, is_last=False)
            raise
        finally:
            member.calls -= 1

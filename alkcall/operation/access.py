"""The identities of callers, the rules that they must pass, and the secrets of handlers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from alkcall.wire.errors import FORBIDDEN, CallError, authentication_required
from alkcall.wire.events import Access


def strings(values: Iterable[str]) -> tuple[str, ...]:
    """Return the strings as a tuple without repeats.

    A lone string is refused, since it would be read as its letters.
    """
    if isinstance(values, str):
        raise TypeError(f"expected a list of strings; write [{values!r}]")
    result = tuple(dict.fromkeys(values))
    if not all(isinstance(value, str) for value in result):
        raise TypeError(f"expected a list of strings, not {result!r}")
    return result


def _resources(resources: Mapping[str, Iterable[str]]) -> Mapping[str, tuple[str, ...]]:
    return {kind: strings(actions) for kind, actions in resources.items()}


@attrs.frozen
class Allowance:
    """What one identity may use of this node, where that differs from the node's limits."""

    call_rate: float | None = None
    calls_in_flight: int | None = None
    expires: float | None = None  # In seconds since the epoch
    only: frozenset[str] | None = None  # If given, the only operations that it may call


@attrs.frozen
class Identity:
    """A caller: its name, its scopes, and the actions that it may take on each resource type."""

    id: str
    scopes: tuple[str, ...] = attrs.field(default=(), converter=strings)
    resources: Mapping[str, tuple[str, ...]] = attrs.field(
        factory=dict, converter=_resources, hash=False
    )
    allowance: Allowance | None = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    # The kind of credential that names it, with a JWT's issuer. It never leaves this node.
    credential: str = attrs.field(default="", kw_only=True, eq=False, repr=False)

    def to_wire(self) -> dict[str, Any]:
        return {"id": self.id, "scopes": self.scopes, "resources": self.resources}

    @classmethod
    def from_wire(cls, data: Any) -> Identity | None:
        """Read an identity, or return None if it is malformed.

        That is no error, because a field such as `forwarded_for` is only information.
        """
        try:
            identity = cls(data["id"], data.get("scopes") or (), data.get("resources") or {})
        except (TypeError, KeyError, AttributeError):
            return None
        return identity if isinstance(identity.id, str) else None

    def is_confined_from(self, operation: str) -> bool:
        """Whether its allowance names the only operations that it may call, and not this one."""
        only = None if self.allowance is None else self.allowance.only
        return only is not None and operation.removeprefix("/") not in only

    def covers(self, other: Identity) -> bool:
        """Whether this is the same caller, with at least the rights that `other` has."""
        return (
            self.id == other.id
            and set(self.scopes) >= set(other.scopes)
            and all(
                set(self.resources.get(kind, ())) >= set(actions)
                for kind, actions in other.resources.items()
            )
        )


@attrs.frozen
class AccessControl:
    """What a caller needs: all of some scopes, one of others, and an action on a resource type."""

    required_scopes: tuple[str, ...] = attrs.field(default=(), converter=strings)
    required_scopes_any: tuple[str, ...] | None = attrs.field(
        default=None, converter=attrs.converters.optional(strings)
    )
    resource_type: str | None = None
    resource_action: str | None = None
    admits_all: bool = attrs.field(init=False, repr=False, eq=False)

    @admits_all.default
    def _has_no_rule(self) -> bool:
        rules = (self.required_scopes_any, self.resource_type, self.resource_action)
        return not self.required_scopes and rules == (None, None, None)

    def refusal(self, identity: Identity | None) -> CallError | None:
        """Return the error for a caller who does not pass these rules, or None for one who does."""
        if self.admits_all:
            return None
        if identity is None:
            return authentication_required()
        problem = self._missing_right(identity)
        return None if problem is None else CallError(FORBIDDEN, problem)

    def _missing_right(self, identity: Identity) -> str | None:
        for scope in self.required_scopes:
            if scope not in identity.scopes:
                return f"missing scope: {scope}"
        any_of = self.required_scopes_any
        if any_of is not None and not any(scope in identity.scopes for scope in any_of):
            return f"missing one of the scopes: {', '.join(any_of)}"
        kind, action = self.resource_type, self.resource_action
        if kind is None and action is None:
            return None
        for held_kind, actions in identity.resources.items():
            if kind in (None, held_kind) and (action is None or action in actions):
                return None
        return f"missing action {action or '(any)'} on resource {kind or '(any)'}"

    def rules(self) -> dict[str, Any]:
        return attrs.asdict(self, filter=lambda field, _: field.init)

    def to_wire(self) -> dict[str, Any]:
        """Return only the rules that are set."""
        if self.admits_all:
            return {}
        return {name: rule for name, rule in self.rules().items() if rule is not None}

    def follows_from(self, passed: Access) -> bool:
        """Whether every caller who passes the rules in `passed` also passes these."""
        if self.admits_all:
            return True
        any_of, resource = self.required_scopes_any, (self.resource_type, self.resource_action)
        return (
            all(scope in passed.required_scopes for scope in self.required_scopes)
            and any_of in (None, passed.required_scopes_any)
            and resource in ((None, None), (passed.resource_type, passed.resource_action))
        )

    def with_scopes(self, scopes: Iterable[str]) -> AccessControl:
        return attrs.evolve(self, required_scopes=(*self.required_scopes, *scopes))


def allowed_everything(
    name: str, rules: Iterable[AccessControl], scopes: Iterable[str] = ()
) -> Identity:
    """Make an identity that passes all these rules, and has these scopes too."""
    held, resources = [*scopes], dict[str, list[str]]()
    for rule in rules:
        held += (*rule.required_scopes, *(rule.required_scopes_any or ()))
        if rule.resource_type is not None or rule.resource_action is not None:
            resources.setdefault(rule.resource_type or "", []).append(rule.resource_action or "")
    return Identity(name, held, resources)


class Capabilities(Mapping[str, Any]):
    """The secrets given to a handler. They cannot be printed, pickled or encoded."""

    __slots__ = ("_secrets",)

    def __init__(self, secrets: Mapping[str, Any] | None = None) -> None:
        self._secrets = dict(secrets or {})

    def __getitem__(self, name: str) -> Any:
        return self._secrets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._secrets)

    def __len__(self) -> int:
        return len(self._secrets)

    def __repr__(self) -> str:
        return f"<Capabilities {', '.join(self._secrets)}>"

    def __reduce__(self) -> Any:
        raise TypeError("capabilities cannot be serialised")

    def redact(self, text: str) -> str:
        for name, secret in self._secrets.items():
            if isinstance(secret, bytes):
                text = text.replace(repr(secret), f"<{name}>")
                secret = secret.decode(errors="ignore")
            if isinstance(secret, str) and secret:
                text = text.replace(secret, f"<{name}>").replace(repr(secret)[1:-1], f"<{name}>")
        return text

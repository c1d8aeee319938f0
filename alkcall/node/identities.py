"""Finds the identity behind a key or a token, by the configuration that is in force now."""

from __future__ import annotations

import hashlib
import math
import secrets
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from alkcall.dispatch.gate import KeysAwaited
from alkcall.node.config import Config, Issuer, Peer
from alkcall.node.invitations import SECRET_PREFIX
from alkcall.operation.access import Identity
from alkcall.wire.errors import FORBIDDEN, JOINED, CallError, authentication_required

if TYPE_CHECKING:
    from alkcall.node.issuers import Verifier


class Invited(CallError):
    """Refuses a call that shows a valid invitation, and marks its link as a worker's."""


def _verifier(issuer: Issuer, earlier: list[Verifier]) -> Verifier:
    from alkcall.node.issuers import Verifier

    return Verifier(issuer, earlier)


def mint_token() -> str:
    return f"alk_{secrets.token_urlsafe(32)}"


def token_digest(token: str) -> str:
    """Return the digest by which a token is stored.

    A token has 256 random bits, so a plain hash is enough, and a look-up by it leaks nothing.
    """
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Identities:
    """The peers, tokens, invitations and issuers that a node knows. A reload calls `update`."""

    def __init__(self, config: Config) -> None:
        self.verifiers: list[Verifier] = []
        # Gives the identity of a hub that was joined
        self.hub: Callable[[str], Identity] = Identity
        self.of_read_token: Callable[[str], Identity | None] = lambda _: None  # A job's
        self.update(config)

    def update(self, config: Config) -> None:
        self._allow_anonymous = config.allow_anonymous
        self._invitations = {invitation.sha256: invitation for invitation in config.invitations}
        kept = {verifier.issuer: verifier for verifier in self.verifiers}
        self.verifiers = [
            kept.get(issuer) or _verifier(issuer, self.verifiers) for issuer in config.issuers
        ]
        self._tokens = {token.sha256: token for token in config.tokens}
        # A configured peer comes last, and so wins over the same key in a `--peer`.
        peers = sorted(config.peers, key=lambda peer: peer.identity is not None)
        self._by_key = {
            key: peer for peer in peers for key in peer.fingerprints if not peer.is_joined
        }
        self._by_name = {peer.name: peer for peer in peers}

    def knows_tokens(self) -> bool:
        return bool(self._tokens or self.verifiers)

    def peer_with_key(self, fingerprint: str | None) -> Peer | None:
        return None if fingerprint is None else self._by_key.get(fingerprint)

    def peer_named(self, name: str) -> Peer | None:
        return self._by_name.get(name)

    def admits_anonymous(self, local: bool) -> bool:
        return local if self._allow_anonymous is None else self._allow_anonymous

    def of_caller(self, fingerprint: str | None, local: bool, token: str | None) -> Identity | None:
        """Identify a caller who connected to a listener. Raises `FORBIDDEN`."""
        if token is not None:
            return self._of_token(token)
        if fingerprint is None:
            if self.admits_anonymous(local):
                return None
            raise authentication_required()
        peer = self._by_key.get(fingerprint)
        if peer is None and not self._allow_anonymous:
            raise CallError(FORBIDDEN, f"unknown key {fingerprint}")
        return None if peer is None else peer.identity

    def of_dialled(self, name: str, token: str | None) -> Identity | None:
        """Identify a peer that this node dialled and verified, when it calls back."""
        if token is not None:
            return self._of_token(token)
        if name not in self._by_name:
            raise authentication_required()
        peer = self._by_name[name]
        return self.hub(name) if peer.is_joined else peer.identity

    def invited_by(self, secret: str | None) -> Peer | None:
        known = None if secret is None else self._invitations.get(token_digest(secret))
        if known is None or (known.expires and known.expires.timestamp() <= time.time()):
            return None
        return Peer(None, rules=known.rules, invitation=known.name)

    def _of_jwt(self, token: str) -> Identity:
        from alkcall.node.issuers import claimed_issuer

        for verifier in self.verifiers:
            if token in verifier.known:
                return verifier.identify(token)
        issuer = claimed_issuer(token)
        refusal = CallError(FORBIDDEN, "the token is refused: its issuer is not known")
        for verifier in self.verifiers:  # One issuer may have a table for each audience.
            if verifier.issuer.issuer == issuer:
                try:
                    return verifier.identify(token)
                except CallError as error:
                    refusal = refusal if isinstance(refusal, KeysAwaited) else error
        raise refusal

    def _of_token(self, token: str) -> Identity:
        known = self._tokens.get(token_digest(token))
        if known is None and token.startswith(SECRET_PREFIX):
            if self.invited_by(token) is None:
                raise CallError(FORBIDDEN, "the invitation is unknown, has expired, or was revoked")
            raise Invited(FORBIDDEN, "an invitation admits no calls", details=JOINED)
        if known is None and (reader := self.of_read_token(token)) is not None:
            return reader
        if known is None and self.verifiers and token.count(".") == 2:
            return self._of_jwt(token)
        if known is None or (known.expires and known.expires.timestamp() <= time.time()):
            raise CallError(FORBIDDEN, "unknown or expired token")
        return known.identity

    def next_expiry(self, after: float) -> float:
        """When a token or an invitation next expires. Both times are in seconds since the epoch."""
        ends = [known.expires for known in self._tokens.values()]
        ends += [known.expires for known in self._invitations.values()]
        times = (end.timestamp() for end in ends if end)
        return min((moment for moment in times if moment > after), default=math.inf)

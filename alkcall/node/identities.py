"""From keys and tokens to identities, by whatever configuration is in force now."""

from __future__ import annotations

import hashlib
import math
import secrets
import time

from alkcall.node.config import Config, Peer
from alkcall.operation.access import Identity
from alkcall.wire.errors import FORBIDDEN, CallError, authentication_required


def mint_token() -> str:
    return f"alk_{secrets.token_urlsafe(32)}"


def token_digest(token: str) -> str:
    """A token has 256 random bits, so a plain hash is enough and a look-up by it leaks nothing."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Identities:
    def __init__(self, config: Config) -> None:
        self.update(config)

    def update(self, config: Config) -> None:
        self._allow_anonymous = config.allow_anonymous
        self._tokens = {token.sha256: token for token in config.tokens}
        # A configured peer comes last, and so wins over the same key in a `--peer`.
        peers = sorted(config.peers, key=lambda peer: peer.identity is not None)
        self._by_key = {key: peer for peer in peers for key in peer.fingerprints}
        self._by_name = {peer.name: peer for peer in peers}

    def knows_tokens(self) -> bool:
        return bool(self._tokens)

    def peer_with_key(self, fingerprint: str | None) -> Peer | None:
        return None if fingerprint is None else self._by_key.get(fingerprint)

    def peer_named(self, name: str) -> Peer | None:
        return self._by_name.get(name)

    def admits_anonymous(self, local: bool) -> bool:
        return local if self._allow_anonymous is None else self._allow_anonymous

    def of_caller(self, fingerprint: str | None, local: bool, token: str | None) -> Identity | None:
        """For whoever came to a listener. Raises `FORBIDDEN`."""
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
        """For a peer that this node dialled, and verified, when it calls back."""
        if token is not None:
            return self._of_token(token)
        if name not in self._by_name:
            raise authentication_required()
        return self._by_name[name].identity

    def _of_token(self, token: str) -> Identity:
        known = self._tokens.get(token_digest(token))
        if known is None or (known.expires and known.expires.timestamp() <= time.time()):
            raise CallError(FORBIDDEN, "unknown or expired token")
        return known.identity

    def next_expiry(self, after: float) -> float:
        """In seconds since the epoch, as `after` is."""
        times = (token.expires.timestamp() for token in self._tokens.values() if token.expires)
        return min((moment for moment in times if moment > after), default=math.inf)

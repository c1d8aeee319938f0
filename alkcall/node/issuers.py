"""`[[jwt]]`: callers whose tokens someone else has signed. PyJWT does the checking."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from typing import Any, Final

import attrs
import jwt
import msgspec
import trio
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from alkcall.dispatch.gate import KeysAwaited
from alkcall.log import Log
from alkcall.loops.runtime import wait_until
from alkcall.loops.trio_runtime import TRIO
from alkcall.node.config import Issuer
from alkcall.operation.access import Identity
from alkcall.wire.errors import CONNECTION_CLOSED, FORBIDDEN, CallError, clip, turned_away
from alkcall.wire.text import decode_text
from alkcall.wire.waiters import Waiters

log = Log("node")

LEAST_FETCH_GAP: Final = 1.0
_FETCH_GAP: Final = 300.0
_RETRY_GAP: Final = 5.0
_FETCH_TIME: Final = 5.0
_LONGEST_KEYS: Final = 1024 * 1024
_CLOCK_SKEW: Final = 30.0  # Allowed for a token's start, and not for its end
_TOKENS_KEPT: Final = 10_000
_LONGEST_TOKEN: Final = 16 * 1024
_WRONG_KEY_ERRORS: Final = (jwt.InvalidKeyError, TypeError, ValueError, AttributeError)
_CAUSES: Final = (
    (jwt.InvalidAlgorithmError, "its algorithm is not allowed"),
    (jwt.InvalidAudienceError, "it is for another audience"),
    (jwt.ExpiredSignatureError, "it has expired"),
    (jwt.ImmatureSignatureError, "it is not valid yet"),
)


@attrs.frozen
class _Key:
    id: str | None
    material: Any = attrs.field(repr=False)
    algorithm: str | None = None


def read_keys(data: bytes, *, may_be_empty: bool = False) -> list[_Key]:
    """Read a JWKS document, or public keys and certificates in PEM. Raises `ValueError`."""
    text = decode_text(data).strip()
    try:
        if text.startswith("{"):
            listed = msgspec.json.decode(text)
            if may_be_empty and listed.get("keys") == []:
                return []
            entries = [k for k in listed.get("keys", [listed]) if k.get("use", "sig") == "sig"]
            public = [k for k in entries if k.get("kty") != "oct" and "d" not in k]
            found = jwt.PyJWKSet(public).keys
            algorithms = {k.get("kid"): k.get("alg") for k in public}
            return [_Key(key.key_id, key.key, algorithms.get(key.key_id)) for key in found]
        blocks = [f"-----BEGIN{block}".encode() for block in text.split("-----BEGIN")[1:]]
        keys = [
            x509.load_pem_x509_certificate(block).public_key()
            if b"CERTIFICATE" in block
            else load_pem_public_key(block)
            for block in blocks
        ]
    except Exception:  # These libraries raise many kinds for a text that is not what it seems.
        keys = []
    if not keys:
        raise ValueError("it holds no public key, certificate or JWKS")
    return [_Key(None, key) for key in keys]


def _refusal(cause: str) -> CallError:
    return CallError(FORBIDDEN, f"the token is refused: {cause}")


def claimed_issuer(token: str) -> object:
    """Return the issuer that a token names, without verifying it. Raises `FORBIDDEN`."""
    try:
        if len(token) <= _LONGEST_TOKEN:
            return jwt.decode(token, options={"verify_signature": False}).get("iss")
    except (jwt.PyJWTError, ValueError, RecursionError):
        pass
    raise _refusal("it is no JWT")


class Verifier:
    """Verifies one issuer's tokens, remembers the valid ones, and fetches the issuer's keys."""

    def __init__(self, issuer: Issuer, earlier: Iterable[Verifier] = ()) -> None:
        self.issuer = issuer
        self.known: dict[str, Identity] = {}
        self._keys = [_Key(None, issuer.secret)] if issuer.secret else []
        if issuer.keys is not None:
            self._keys = read_keys(issuer.keys)
        self._text = b""
        for other in earlier:  # A changed table keeps the keys that were fetched for it.
            if issuer.jwks_url is not None and other.issuer.jwks_url == issuer.jwks_url:
                self._keys, self._text = other.fetched()
        self._fetches = 0
        self._fetched = Waiters()
        self._wanted = trio.Event()
        # Key ids that have caused a fetch, each with the time until which it may cause no other
        self._missed: dict[object, float] = {}

    @property
    def has_keys(self) -> bool:
        return bool(self._keys or self._text)

    def fetched(self) -> tuple[list[_Key], bytes]:
        return self._keys, self._text

    def identify(self, token: str) -> Identity:
        """Return the identity that a token proves.

        Raises `FORBIDDEN`, without quoting the token.
        """
        identity = self.known.get(token) or self._identity(self._claims(token))
        if identity.allowance and (identity.allowance.expires or 0) <= time.time():
            self.known.pop(token, None)
            raise _refusal("it has expired")
        if len(self.known) >= _TOKENS_KEPT and token not in self.known:
            del self.known[next(iter(self.known))]
        self.known[token] = identity
        return identity

    def _claims(self, token: str) -> dict[str, Any]:
        issuer = self.issuer
        try:
            header = jwt.get_unverified_header(token)
        except jwt.PyJWTError:
            raise _refusal("it is no JWT") from None
        algorithm, key_id = header.get("alg"), header.get("kid")
        if algorithm not in issuer.algorithms:
            raise _refusal("its algorithm is not allowed")
        keys = [key for key in self._keys if None in (key.id, key_id) or key.id == key_id]
        if not keys:
            raise self._missing(key_id)
        for key in [key for key in keys if key.algorithm in (None, algorithm)]:
            try:
                return jwt.decode(
                    token,
                    key.material,
                    [algorithm],
                    {"require": ["exp"], "verify_sub": False},
                    audience=issuer.audience,
                    issuer=issuer.issuer,
                    leeway=_CLOCK_SKEW,
                )
            except (jwt.InvalidSignatureError, *_WRONG_KEY_ERRORS):
                continue  # This key did not sign it, or is of another kind.
            except jwt.MissingRequiredClaimError as exc:
                raise _refusal(f"it has no {exc.claim}") from None
            except (jwt.PyJWTError, OverflowError) as exc:
                causes = (cause for kind, cause in _CAUSES if isinstance(exc, kind))
                raise _refusal(next(causes, "its claims are malformed")) from None
        raise _refusal("its signature is wrong")

    def _missing(self, key_id: object) -> CallError:
        """Return the error for an unknown key, and ask for a fetch if that might find it."""
        if self.issuer.jwks_url is None or TRIO.now() < self._missed.get(key_id, -math.inf):
            if self.has_keys:
                return _refusal("its key is not known")
            return turned_away(CONNECTION_CLOSED, "the keys of the token's issuer cannot be read")
        fetches = self._fetches

        async def wait() -> None:
            give_up = TRIO.now() + LEAST_FETCH_GAP + _FETCH_TIME
            await wait_until(TRIO, lambda: self._fetches > fetches, self._fetched, give_up)
            if len(self._missed) >= _TOKENS_KEPT:
                self._missed.clear()
            self._missed[key_id] = TRIO.now() + LEAST_FETCH_GAP

        self._wanted.set()
        return KeysAwaited(wait)

    def _identity(self, claims: dict[str, Any]) -> Identity:
        issuer = self.issuer
        name, scopes = claims.get(issuer.identity_claim), _claim(claims, issuer.scopes_claim) or []
        if type(name) not in (str, int) or not 0 < len(str(name)) <= 256:
            raise _refusal(f"it has no {issuer.identity_claim}")
        scopes = scopes.split() if isinstance(scopes, str) else scopes
        if not (isinstance(scopes, list) and all(isinstance(scope, str) for scope in scopes)):
            raise _refusal(f"its {issuer.scopes_claim} is no list of scopes")
        allowance = attrs.evolve(issuer.allowance, expires=float(claims["exp"]))
        return Identity(
            str(name),
            [*issuer.scopes, *scopes],
            allowance=allowance,
            credential=f"jwt {issuer.issuer}",
        )

    async def keep_fetching(self, on_change: Callable[[], None]) -> None:
        """Fetch the issuer's keys periodically and on demand.

        The last ones stay while it is down.
        """
        last_cause = None
        while self.issuer.jwks_url is not None:
            self._wanted, gap = trio.Event(), _FETCH_GAP
            try:
                if (text := await self._fetch(self.issuer.jwks_url)) != self._text:
                    self._keys = read_keys(text, may_be_empty=True)
                    self._text, self.known = text, {}
                    on_change()
                last_cause = None
            except ValueError as exc:
                if str(exc) != last_cause:
                    log.warning(
                        "cannot read an issuer's keys; still trying",
                        issuer=clip(self.issuer.issuer),
                        cause=str(exc),
                    )
                last_cause, gap = str(exc), _RETRY_GAP
            self._fetches += 1
            self._fetched.wake()
            await trio.sleep(LEAST_FETCH_GAP)
            with trio.move_on_after(gap):
                await self._wanted.wait()

    async def _fetch(self, url: str) -> bytes:
        import httpx

        from alkcall.adapters.openapi.upstream import Upstream

        upstream = Upstream("the issuer", httpx.URL(url), ())
        with trio.move_on_after(_FETCH_TIME):
            try:
                async with upstream.exchange(httpx.Request("GET", url), math.inf, tries=1) as reply:
                    return (await reply.read(_LONGEST_KEYS))[0]
            except CallError as error:
                raise ValueError(error.message) from None
        raise ValueError("the issuer did not answer in time")


def _claim(claims: dict[str, Any], path: str) -> Any:
    """Look up a claim by its name, or by a dotted path such as `realm_access.roles`."""
    if path in claims:
        return claims[path]
    outer, _, inner = path.partition(".")
    return _claim(claims[outer], inner) if isinstance(claims.get(outer), dict) else None

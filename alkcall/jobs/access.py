"""Whose a job is, and who else may see it."""

from __future__ import annotations

import base64
import hmac
from typing import Final

from alkcall.jobs.tables import Job
from alkcall.operation.access import Allowance, Identity

READ_TOKEN_PREFIX: Final = "alkjob_"
ADMIN_SCOPE: Final = "admin"
_READER: Final = "job reader"
_READING: Final = Allowance(
    only=frozenset({"services/jobs/get", "services/jobs/items", "services/schema"})
)


def owner_of(identity: Identity | None) -> str:
    """Two issuers may each have a user 42, so the credential's kind and issuer are part of it."""
    return "" if identity is None else f"{identity.credential}\n{identity.id}"


def may_change(identity: Identity | None, job: Job) -> bool:
    """An anonymous caller's job is open to whoever has its id."""
    if identity is not None and identity.credential == _READER:
        return False
    is_admin = identity is not None and ADMIN_SCOPE in identity.scopes
    return is_admin or job.owner in ("", owner_of(identity))


def may_read(identity: Identity | None, job: Job) -> bool:
    if identity is not None and identity.credential == _READER:
        return identity.id == job.id
    return may_change(identity, job)


class ReadTokens:
    """A read token is a job's id and a MAC of it, so none has to be stored."""

    def __init__(self, key: bytes) -> None:
        self._mac = hmac.new(key, digestmod="sha256")

    def of(self, id_: str) -> str:
        mac = self._mac.copy()  # `hmac.digest` would give up the GIL.
        mac.update(id_.encode(errors="replace"))
        return f"{READ_TOKEN_PREFIX}{id_}_{base64.urlsafe_b64encode(mac.digest()[:18]).decode()}"

    def identify(self, token: str) -> Identity | None:
        id_ = token.removeprefix(READ_TOKEN_PREFIX).partition("_")[0]
        if not (token.isascii() and hmac.compare_digest(token, self.of(id_))):
            return None
        return Identity(id_, allowance=_READING, credential=_READER)

"""Decides where the service's secret goes in a request."""

from __future__ import annotations

import base64
from typing import Any
from urllib.parse import quote

from alkcall.adapters.openapi.documents import Documents
from alkcall.adapters.openapi.endpoints import HEADER_NAME
from alkcall.adapters.openapi.requests import Credential


class Credentials:
    """A service's secret, which it places as each operation's security scheme requires."""

    def __init__(self, documents: Documents, secret: str | None, header: str | None) -> None:
        is_one_line = secret and secret.isprintable() and secret == secret.strip()
        if secret is not None and not is_one_line:
            raise ValueError("the secret is empty, or is not one line of text")
        if header is not None and (secret is None or not HEADER_NAME.fullmatch(header)):
            raise ValueError("secret_header must be the name of a header, and needs a secret")
        self._documents = documents
        self._secret = secret
        self._header = header

    def forms(self) -> list[str]:
        """Returns each form in which the service could echo the secret."""
        secret = self._secret
        return [] if secret is None else [secret, quote(secret, safe=""), _basic(secret)]

    def for_security(self, security: Any) -> Credential | None:
        """Returns the credential for an operation with these security requirements, if any.

        It follows the first scheme that they name, and is a bearer token by default.
        """
        secret = self._secret
        if secret is None:
            return None
        if self._header is not None:
            return Credential("header", self._header, secret)
        if security == []:
            return None
        options = security if isinstance(security, list) else []
        name = next((name for option in options if isinstance(option, dict) for name in option), "")
        schemes = self._documents.root.get("components").get("securitySchemes")
        scheme = self._documents.follow(schemes.get(name))
        if scheme.get("type").value == "apiKey":
            place, key = scheme.get("in").value, str(scheme.get("name").value)
            if place not in ("header", "query", "cookie") or not HEADER_NAME.fullmatch(key):
                raise ValueError(f"the security scheme {name} does not say where its key goes")
            return Credential(place, key, secret)
        if str(scheme.get("scheme").value).lower() == "basic":
            return Credential("header", "authorization", f"Basic {_basic(secret)}")
        return Credential("header", "authorization", f"Bearer {secret}")


def _basic(secret: str) -> str:
    return base64.b64encode(secret.encode()).decode()

"""Refuses requests that other sites' pages make.

Even a daemon on loopback needs this, because a browser on the same machine can reach it.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from urllib.parse import urlsplit

import attrs

from alkcall.transport.address import is_loopback
from alkcall.wire.errors import FORBIDDEN, CallError, clip


def parse_origin(text: str) -> str:
    """Returns an origin in the form in which a browser sends it. Raises `ValueError`."""
    if text == "*":
        return text
    parts = urlsplit(text.strip().lower())
    if not parts.scheme or not parts.hostname or parts.path not in ("", "/") or parts.query:
        raise ValueError("an origin is a scheme and a host with no path, as in https://app.example")
    default_port = {"http": 80, "https": 443}.get(parts.scheme)
    host = parts.netloc.rpartition(":")[0] if parts.port == default_port else parts.netloc
    return f"{parts.scheme}://{host or parts.netloc}"


@attrs.frozen
class OriginRules:
    """The origins that may call the gateway, and the other host names allowed on loopback."""

    origins: frozenset[str] = frozenset()
    hosts: frozenset[str] = frozenset()

    def lists(self, origin: str | None) -> bool:
        return origin is not None and ("*" in self.origins or origin.lower() in self.origins)

    def refusal(self, headers: Mapping[str, str], on_loopback: bool) -> CallError | None:
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        if on_loopback and host and not self._names_this_machine(host):
            # Otherwise a page could point a name of its own at 127.0.0.1, and be same-origin.
            return CallError(FORBIDDEN, f"the host {clip(host)} is not listed in [http] hosts")
        if self.lists(origin):
            return None
        if origin is not None and origin.lower().partition("://")[2] != host:
            message = f"the origin {clip(origin)} is not listed in [http] origins"
            return CallError(FORBIDDEN, message)
        if headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
            return CallError(FORBIDDEN, "a page on another site must be listed in [http] origins")
        return None

    def _names_this_machine(self, host: str) -> bool:
        name, is_local = _read_host(host)
        return is_local or name in self.hosts


@lru_cache(64)
def _read_host(host: str) -> tuple[str | None, bool]:
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return None, False
    return name, is_loopback(name) or name.endswith(".localhost")

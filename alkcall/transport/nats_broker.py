"""The connection to a NATS broker, by the official client. On asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Final, Self
from urllib.parse import unquote

from alkcall.transport.address import Address
from alkcall.transport.errors import describe
from alkcall.wire.limits import MIB, Limits
from alkcall.wire.text import decode_text

_CLOSING_TIME: Final = 0.5
_MOST_UNCONFIRMED: Final = 16 * MIB
_CREDENTIALS: Final = re.compile(
    r"(BEGIN NATS USER JWT)\W+([\w.-]+).*(BEGIN USER NKEY SEED)\W+(\w+)", re.DOTALL | re.ASCII
)

# The other servers of each cluster, as it last announced them, for when the named one is down.
_discovered: dict[str, list[str]] = {}


class Broker:
    """One connection to one server. It does not reconnect, since messages may have been lost."""

    def __init__(self, address: Address, limits: Limits) -> None:
        self._address = address
        self._limits = limits
        self._complaint = ""
        self._unconfirmed = 0
        self._confirming = asyncio.Lock()
        self.lost = asyncio.Event()

    async def __aenter__(self) -> Self:
        try:
            from nats.aio.client import Client
        except ImportError:
            raise OSError("NATS needs the nats extra: pip install 'alkcall[nats]'") from None
        address, cause, options = self._address, "no answer", self._options()
        named = [address.authority, *address.others]
        for server in dict.fromkeys([*named, *_discovered.get(address.authority, ())]):
            self.client, others = Client(), asyncio.all_tasks()
            try:
                await self.client.connect(f"nats://{server}", **options)
            except Exception as exc:
                cause = self._complaint or _describe(exc)
                with contextlib.suppress(Exception):
                    await self.client.close()
            else:
                self._complaint = ""
                self._spared = asyncio.all_tasks()
                for task in self._spared - others:
                    task.add_done_callback(self._on_client_task_end)
                await self._remember_cluster()
                return self
        raise OSError(f"the broker cannot be used ({cause})")

    async def __aexit__(self, *_: object) -> None:
        """Toward a silent server the closing goes on behind, for as long as the loop does."""
        closing = asyncio.create_task(self.client.close())
        closing.add_done_callback(self._on_client_task_end)
        await asyncio.wait([closing], timeout=_CLOSING_TIME)
        for task in asyncio.all_tasks() - self._spared - {closing}:
            task.cancel()  # A closing that failed has left the subscriptions' tasks.

    def _on_client_task_end(self, task: asyncio.Task[Any]) -> None:
        """The client's `closed_cb` never comes if it had data to send, but its tasks do end."""
        if not task.cancelled():
            task.exception()  # Or asyncio would print it.
        if self.client.is_closed:
            self.lost.set()

    def _options(self) -> dict[str, Any]:
        """Credentials come from the address, or from the variables that NATS's own tools read."""

        async def on_error(exc: Exception) -> None:
            self._complaint = _describe(exc)

        env = os.environ
        user, colon, password = map(unquote, self._address.userinfo.partition(":"))
        return {
            "name": "alkcall",
            "allow_reconnect": False,
            # Or the first connection alone is tried sixty times, two seconds apart.
            "max_reconnect_attempts": 1,
            "reconnect_time_wait": 0,
            "connect_timeout": min(2.0, self._limits.handshake_time),
            "ping_interval": self._limits.heartbeat,
            "max_outstanding_pings": 3,
            # No waiting for room, where the client swallows a cancellation. See `make_room`.
            "pending_size": 0,
            "flusher_queue_size": 0,
            "error_cb": on_error,
            "discovered_server_cb": self._remember_cluster,
            "user": user if colon else env.get("NATS_USER"),
            "password": password if colon else env.get("NATS_PASSWORD"),
            "token": user if user and not colon else env.get("NATS_TOKEN"),
            "user_credentials": _from_file("NATS_CREDS", _credentials),
            "tls": _from_file("NATS_CA", lambda path: ssl.create_default_context(cafile=path)),
        }

    async def _remember_cluster(self) -> None:
        known = [url.netloc for url in self.client.servers]
        _discovered[self._address.authority] = list(
            dict.fromkeys([*known, *_discovered.get(self._address.authority, ())])
        )[:64]

    async def make_room(self, size: int) -> None:
        """Before publishing. By a round trip, as on some Pythons the client's writes never wait."""
        async with self._confirming:
            if self._unconfirmed >= _MOST_UNCONFIRMED:
                await self.client.flush(math.ceil(self._limits.send_stall))
                self._unconfirmed = 0
            self._unconfirmed += size

    async def lasts_until(self, event: asyncio.Event) -> bool:
        await first_of(event.wait(), self.lost.wait())
        return not self.lost.is_set()

    async def join(
        self, subject: str, group: str, on_message: Callable[[Any], Awaitable[None]]
    ) -> Any:
        subscription = await self.client.subscribe(subject, group, on_message)
        await self.client.flush()
        await self.client.flush()  # The first one's ping may overtake the subscription.
        if self._complaint:
            raise OSError(f"the broker refused the subject {subject} ({self._complaint})")
        return subscription

    async def request(self, subject: str, data: bytes) -> bytes:
        from nats import errors

        try:
            reply = await self.client.request(subject, data, self._limits.handshake_time)
            return reply.data
        except errors.NoRespondersError:
            raise OSError("no node listens under that name") from None
        except (errors.Error, TimeoutError) as exc:
            raise OSError(f"no node answered ({self._complaint or _describe(exc)})") from None


def _from_file(variable: str, read: Callable[[str], Any]) -> Any:
    path = os.environ.get(variable)
    try:
        return read(path) if path else None
    except OSError as exc:  # Without the path, which may be the secret itself, pasted in
        cause = "it holds no certificate" if isinstance(exc, ssl.SSLError) else describe(exc)
        raise OSError(f"the file in {variable} cannot be used ({cause})") from None


def _credentials(path: str) -> Any:
    """Read here, since the client fails on CRLF and loops for ever on any other kind of file."""
    from nats.aio.client import RawCredentials

    with contextlib.suppress(ValueError):
        if found := _CREDENTIALS.search(decode_text(Path(path).read_bytes())):
            return RawCredentials("\n".join(found.groups()) + "\n")
    raise OSError("it is not a credentials file")


def _describe(exc: Exception) -> str:
    """In our own words: the client's may quote a URL."""
    text = str(exc).lower()
    for sign, words in (
        ("authorization", "it refused the credentials"),
        ("permissions", "permission denied"),
        ("certificate verify", "its certificate is not trusted for that name; NATS_CA names a CA"),
        ("secure connection not available", "it offers no TLS, which NATS_CA asks for"),
    ):
        if sign in text:
            return words
    if isinstance(exc, OSError) and exc.errno and not isinstance(exc, ssl.SSLError):
        return os.strerror(exc.errno).lower()
    return type(exc).__name__


async def first_of(*waits: Awaitable[Any]) -> None:
    tasks = [asyncio.ensure_future(wait) for wait in waits]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

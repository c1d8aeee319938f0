"""The connection to a NATS broker, made by the official client on asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, Final, Self, cast
from urllib.parse import unquote

import attrs

from alkcall.log import Log
from alkcall.transport.address import Address
from alkcall.transport.errors import describe
from alkcall.wire.limits import MIB, Limits
from alkcall.wire.text import decode_text

log = Log("link")

_DENIED: Final = "permission denied"
_CLOSING_TIME: Final = 0.5
_SPREAD_TIME: Final = 0.25  # For a cluster to learn of a subscription, and to pass on what it has
_HANG_UPS: Final = ("broken pipe", "connection reset by peer", "ConnectionResetError", "Error")
_MOST_PENDING: Final = 8 * MIB
_MOST_UNCONFIRMED: Final = 16 * MIB
_CREDENTIALS: Final = re.compile(
    r"(BEGIN NATS USER JWT)\W+([\w.-]+).*(BEGIN USER NKEY SEED)\W+(\w+)", re.DOTALL | re.ASCII
)

# The other servers of each cluster, as it last announced them, for when the named one is down.
_discovered: dict[str, list[str]] = {}
# The servers that begin TLS before they greet
_tls_first: set[str] = set()


@attrs.define(eq=False)
class BrokerSubscription:
    """A NATS subscription, which moves with the `Broker` from one server to another."""

    subject: str
    group: str
    on_message: Callable[[Any], Awaitable[None]]
    handle: Any = None  # The official client's own object for it

    async def open_on(self, client: Any, on_message: Callable[..., Any]) -> Any:
        return await client.subscribe(
            self.subject, self.group, on_message, pending_bytes_limit=_MOST_PENDING
        )


class Broker:
    """A connection to one NATS server. Once lost it is not restored, since messages may be missing.

    A server that says it is closing is left for another, with an overlap in which nothing is lost,
    but a message may come twice.
    """

    def __init__(self, address: Address, limits: Limits) -> None:
        self._address = address
        self._limits = limits
        self._complaint = ""
        self._unconfirmed = 0
        self._confirming = asyncio.Lock()
        self._subscriptions: list[BrokerSubscription] = []
        self._moving = asyncio.Lock()
        self._mover: asyncio.Task[None] | None = None
        self._lame: set[str] = set()
        self.client: Any = None
        self.has_moved = False
        self.lost = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._server, self.client = await self._connect()
        self._spared = asyncio.all_tasks()
        await self._remember_cluster()
        return self

    async def _connect(self) -> tuple[str, Any]:
        try:
            from nats.aio.client import Client
        except ImportError:
            raise OSError("NATS needs the nats extra: pip install 'alkcall[nats]'") from None
        address, cause, options = self._address, "no answer", self._options()
        known = [address.authority, *address.others, *_discovered.get(address.authority, ())]
        servers = [server for server in dict.fromkeys(known) if server not in self._lame]
        tries = [(server, server in _tls_first) for server in servers]
        for server, tls_first in tries:
            client, others, self._complaint = Client(), asyncio.all_tasks(), ""
            options["lame_duck_mode_cb"] = partial(self._on_lame_duck, server)
            try:
                await client.connect(f"nats://{server}", tls_handshake_first=tls_first, **options)
            except Exception as exc:
                cause = self._complaint or _describe(exc)
                with contextlib.suppress(Exception):
                    await client.close()
                _tls_first.discard(server)
                if cause == "TimeoutError" and options["tls"] and not tls_first:
                    tries.append((server, True))
            else:
                self._complaint = ""
                _tls_first.update([server] * tls_first)
                for task in asyncio.all_tasks() - others:
                    task.add_done_callback(self._on_client_task_end)
                return server, client
        if options["tls"] and cause in _HANG_UPS and not os.environ.get("NATS_CERT"):
            cause += "; if it wants a client certificate, set NATS_CERT and NATS_KEY"
        raise OSError(f"the broker cannot be used ({cause})")

    async def _on_lame_duck(self, server: str) -> None:
        self._lame.add(server)
        if self._mover is None or self._mover.done():
            self._mover = asyncio.create_task(self._leave_lame_ducks())

    async def _leave_lame_ducks(self) -> None:
        while self._server in self._lame and not self.lost.is_set():
            try:
                server, client = await self._connect()
            except OSError:
                await asyncio.sleep(_CLOSING_TIME)
                continue
            old = self.client
            try:
                async with self._moving, asyncio.timeout(self._limits.handshake_time):
                    await self._move_to(client)
                self._server = server
            except Exception:
                self.lost.set()
                old = client
            with contextlib.suppress(Exception):
                await old.close()
        self._lame.clear()  # They will be back.

    async def _move_to(self, client: Any) -> None:
        """Move the subscriptions to a new server.

        Nothing is published meanwhile, and the new server's messages wait for the old one's.
        """
        moved, self.has_moved = asyncio.Event(), True

        async def later(subscription: BrokerSubscription, message: Any) -> None:
            await moved.wait()
            await subscription.on_message(message)

        handles = {s: await s.open_on(client, partial(later, s)) for s in self._subscriptions}
        for each in (client, client, self.client):  # A ping may overtake a subscription.
            await each.flush()
        await asyncio.sleep(_SPREAD_TIME)
        for subscription, handle in handles.items():
            await subscription.handle.drain()
            subscription.handle = handle
        self.client = client
        moved.set()

    async def subscribe(self, subscription: BrokerSubscription) -> BrokerSubscription:
        async with self._moving:
            subscription.handle = await subscription.open_on(self.client, subscription.on_message)
            self._subscriptions.append(subscription)
        return subscription

    async def unsubscribe(self, subscription: BrokerSubscription) -> None:
        async with self._moving:
            self._subscriptions.remove(subscription)
            await subscription.handle.unsubscribe()

    async def publish(self, subject: str, data: bytes, reply: str = "") -> None:
        async with self._moving:
            await self.client.publish(subject, data, reply)

    async def __aexit__(self, *_: object) -> None:
        """Close the client. If the server is silent, closing continues in the background."""
        closing = asyncio.create_task(self.client.close())
        closing.add_done_callback(self._on_client_task_end)
        await asyncio.wait([closing], timeout=_CLOSING_TIME)
        for task in asyncio.all_tasks() - self._spared - {closing}:
            task.cancel()  # A closing that failed has left the subscriptions' tasks.

    def _on_client_task_end(self, task: asyncio.Task[Any]) -> None:
        """Notice a lost connection.

        The client never calls its `closed_cb` if it had data to send, but its tasks do end.
        """
        if not task.cancelled():
            task.exception()  # Or asyncio would print it.
        if self.client is not None and self.client.is_closed:
            self.lost.set()

    def _options(self) -> dict[str, Any]:
        """Return the client's options.

        Credentials come from the address, or from the variables that NATS's own tools read.
        """

        async def on_error(exc: Exception) -> None:
            if _describe(exc) == _DENIED != self._complaint:
                log.warning("the broker denies a subject; allow alkcall.<name> and _INBOX.>")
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
            "tls": _tls_context(),
        }

    async def _remember_cluster(self) -> None:
        known = [url.netloc for url in self.client.servers]
        known += _discovered.get(self._address.authority, ())
        _discovered[self._address.authority] = list(dict.fromkeys(known))[:64]

    async def make_room(self, size: int) -> None:
        """Wait until `size` more bytes may be published.

        It makes a round trip when too much is unconfirmed, because on some Pythons the client's
        writes never wait.
        """
        async with self._confirming:
            if self._unconfirmed >= _MOST_UNCONFIRMED:
                await self.client.flush(math.ceil(self._limits.send_stall))
                self._unconfirmed = 0
            self._unconfirmed += size

    async def lasts_until(self, event: asyncio.Event) -> bool:
        """Wait for `event`. Returns False if the connection is lost instead."""
        await first_of(event.wait(), self.lost.wait())
        return not self.lost.is_set()

    async def join(
        self, subject: str, group: str, on_message: Callable[[Any], Awaitable[None]]
    ) -> BrokerSubscription:
        subscription = await self.subscribe(BrokerSubscription(subject, group, on_message))
        await self.client.flush()
        await self.client.flush()  # The first one's ping may overtake the subscription.
        if self._complaint:
            raise OSError(f"the broker refused the subject {subject} ({self._complaint})")
        return subscription

    async def request(self, subject: str, data: bytes) -> bytes:
        from nats import errors

        try:
            reply = await self.client.request(subject, data, self._limits.handshake_time)
            return bytes(reply.data)
        except errors.NoRespondersError:
            raise OSError("no node listens under that name") from None
        except (errors.Error, TimeoutError) as exc:
            raise OSError(f"no node answered ({self._complaint or _describe(exc)})") from None


def _tls_context() -> ssl.SSLContext | None:
    context = _from_file("NATS_CA", lambda path: ssl.create_default_context(cafile=path))
    key = os.environ.get("NATS_KEY") or None
    if os.environ.get("NATS_CERT"):
        context = context or ssl.create_default_context()
        try:  # With no password, OpenSSL would ask the terminal for one.
            context.load_cert_chain(os.environ["NATS_CERT"], key, password="")
        except OSError as exc:
            is_unusable = isinstance(exc, ssl.SSLError)
            cause = "they are no pair, or have a passphrase" if is_unusable else describe(exc)
            raise OSError(f"the files in NATS_CERT and NATS_KEY cannot be used ({cause})") from None
    elif key is not None:
        raise OSError("NATS_KEY needs NATS_CERT")
    return cast("ssl.SSLContext | None", context)


def _from_file(variable: str, read: Callable[[str], Any]) -> Any:
    path = os.environ.get(variable)
    try:
        return read(path) if path else None
    except OSError as exc:  # Without the path, which may be the secret itself, pasted in
        cause = "it holds no certificate" if isinstance(exc, ssl.SSLError) else describe(exc)
        raise OSError(f"the file in {variable} cannot be used ({cause})") from None


def _credentials(path: str) -> Any:
    """Read a credentials file.

    The client's own reader fails on CRLF, and loops for ever on any other kind of file.
    """
    from nats.aio.client import RawCredentials

    with contextlib.suppress(ValueError):
        if found := _CREDENTIALS.search(decode_text(Path(path).read_bytes())):
            return RawCredentials("\n".join(found.groups()) + "\n")
    raise OSError("it is not a credentials file")


def _describe(exc: Exception) -> str:
    """Describe a failure in alkcall's own words, since the client's message may quote a URL."""
    text = str(exc).lower()
    for sign, words in (
        ("authorization", "it refused the credentials"),
        ("permissions", _DENIED),
        ("certificate verify", "its certificate is not trusted for that name; NATS_CA names a CA"),
        ("certificate required", "it wants a client certificate; set NATS_CERT and NATS_KEY"),
        (
            "bad certificate",
            "it wants a client certificate that it trusts, in NATS_CERT and NATS_KEY",
        ),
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

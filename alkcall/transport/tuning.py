"""Socket options and checks that apply to every link, whichever loop drives it."""

from __future__ import annotations

import fcntl
import math
import socket
import sys
import termios
from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from alkcall.transport.address import is_loopback
from alkcall.transport.forks import keep_from_children
from alkcall.wire.limits import Limits

# A read allocates its whole size, so reads are large only while they come back full.
SMALL_READ: Final = 64 * 1024
LARGE_READ: Final = 1024 * 1024
# Whether a listener's options pass to the connections that arrive after they are set
OPTIONS_ARE_INHERITED: Final = sys.platform == "linux"
# A Python that was built with old headers, as conda's is, lacks the name.
TCP_NOTSENT_LOWAT: Final = getattr(socket, "TCP_NOTSENT_LOWAT", sys.platform == "linux" and 25)
_UNSENT_IN_KERNEL: Final = 1024 * 1024

# glibc gives each large block fresh pages, and faulting those in costs more than the copy that
# fills them. It stops doing so for blocks up to the size of the largest that it has seen freed.
bytes(8 * 1024 * 1024)


def prepare(sock: socket.socket, limits: Limits, *, tuned: bool = False) -> None:
    """Make a socket ready for a link. `tuned` means that it inherited its listener's options."""
    keep_from_children(sock)
    sock.setblocking(False)
    if not tuned and sock.family != socket.AF_UNIX:
        for option in _options(limits.heartbeat):
            with suppress(OSError):
                sock.setsockopt(*option)


def _options(heartbeat: float) -> list[tuple[int, int, int]]:
    seconds = min(math.ceil(heartbeat), 32767)
    options = {
        "TCP_NODELAY": 1,
        # For peers that send no heartbeat: the same three silent periods.
        "TCP_KEEPIDLE": seconds,
        "TCP_KEEPINTVL": seconds,
        "TCP_KEEPCNT": 2,
    }
    known = [(getattr(socket, name, None), value) for name, value in options.items()]
    # Keeps the queue in the process, where a stalled peer is seen and little is committed.
    known.append((TCP_NOTSENT_LOWAT, _UNSENT_IN_KERNEL))
    of_tcp = [(socket.IPPROTO_TCP, option, value) for option, value in known if option]
    return [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1), *of_tcp]


def unacknowledged(sock: socket.socket) -> int:
    """Return how many sent bytes the other end has yet to acknowledge, or 0 if that is unknown."""
    try:
        return int.from_bytes(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except (OSError, ValueError):
        return 0


def require_loopback(hosts: Iterable[str]) -> None:
    if not all(map(is_loopback, hosts)):
        raise OSError(
            "without TLS a server on another machine cannot be verified; "
            "use tls:// or wss://, or allow plaintext explicitly"
        )


def send_stalled(seconds: float) -> str:
    return f"nothing could be sent for {seconds:g} s (the limit send_stall)"

"""Keeps a forked child from holding its parent's ports and links.

Otherwise a link would stay open after the parent had closed it, and the child could read or write
in the middle of the parent's frames.
"""

from __future__ import annotations

import os
import socket
import weakref
from typing import IO

_sockets: weakref.WeakSet[socket.socket | IO[bytes]] = weakref.WeakSet()


def keep_from_children(sock: socket.socket | IO[bytes]) -> None:
    _sockets.add(sock)


def _release_sockets() -> None:
    """Release the sockets in a new child.

    Each descriptor is replaced and not closed, so that its number cannot come to mean another file.
    """
    held = [s.fileno() for s in _sockets if not getattr(s, "closed", False) and s.fileno() != -1]
    _sockets.clear()
    if held:
        dead, other_end = os.pipe()
        os.close(other_end)
        for descriptor in held:
            os.dup2(dead, descriptor, inheritable=False)
        os.close(dead)


os.register_at_fork(after_in_child=_release_sockets)

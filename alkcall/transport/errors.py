"""The errors that say why a link could not be made."""

from __future__ import annotations

import os
import socket

from alkcall.transport.address import Address


class ConnectError(ConnectionError):
    """No link could be made. The message names the address and the cause."""


def cannot_connect(address: Address, cause: str) -> ConnectError:
    return ConnectError(f"cannot connect to {address}: {cause}")


def no_answer(address: Address, seconds: float) -> ConnectError:
    return cannot_connect(address, f"no answer in {seconds:g} s (the limit handshake_time)")


def describe(exc: BaseException) -> str:
    """Return the root cause of an `OSError` in a few words, unwrapping trio's groups and causes."""
    while isinstance(exc, BaseExceptionGroup) or isinstance(
        exc.__cause__, OSError | ExceptionGroup
    ):
        exc = exc.exceptions[0] if isinstance(exc, BaseExceptionGroup) else exc.__cause__ or exc
    if isinstance(exc, socket.gaierror):
        return f"the host name cannot be resolved ({exc.strerror})"
    if isinstance(exc, OSError) and exc.errno:
        return os.strerror(exc.errno).lower()
    return str(exc)

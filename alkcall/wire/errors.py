"""`CallError`, the six protocol codes, and the failures that alkcall itself reports."""

from __future__ import annotations

from typing import Any, Final

NOT_FOUND: Final = "NOT_FOUND"
FORBIDDEN: Final = "FORBIDDEN"
INVALID_INPUT: Final = "INVALID_INPUT"
INTERNAL: Final = "INTERNAL"
TIMEOUT: Final = "TIMEOUT"
INVALID_OPERATION_TYPE: Final = "INVALID_OPERATION_TYPE"

PROTOCOL_CODES: Final = frozenset(
    {NOT_FOUND, FORBIDDEN, INVALID_INPUT, INTERNAL, TIMEOUT, INVALID_OPERATION_TYPE}
)

# Finer causes of an INTERNAL, found in `details.reason`.
CONNECTION_CLOSED: Final = "connection_closed"
OVERLOADED: Final = "overloaded"
SHUTTING_DOWN: Final = "shutting_down"
SLOW_CONSUMER: Final = "slow_consumer"
TOO_LARGE: Final = "too_large"
ABORTED: Final = "aborted"
# The details of the `FORBIDDEN` that a call gets when its token is a valid invitation
JOINED: Final = {"joined": True}


class CallError(Exception):
    """The failure of one call. A handler raises it, and its caller receives it as raised."""

    attempts = 1  # How many of the call's attempts were spent on this error

    def __init__(
        self, code: str, message: str, *, retryable: bool = False, details: Any = None
    ) -> None:
        if not isinstance(code, str) or not isinstance(message, str):
            raise TypeError("a CallError's code and message are strings; put data in details=")
        super().__init__(code, message)
        self.code = code
        self.message = message
        self.retryable = bool(retryable)
        self.details = details

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @property
    def reason(self) -> str | None:
        """The finer cause of an `INTERNAL`, such as `"connection_closed"`."""
        if self.code == INTERNAL and isinstance(self.details, dict):
            reason = self.details.get("reason")
            return reason if isinstance(reason, str) else None
        return None

    def to_payload(self) -> dict[str, Any]:
        """The error as it appears on the wire and over HTTP."""
        payload = {"code": self.code, "message": self.message, "retryable": self.retryable}
        if self.details is not None:
            payload["details"] = self.details
        return payload


def copy_of(error: CallError) -> CallError:
    """Copy an error without its traceback. Use it to store an error, and to raise a stored one.

    A traceback holds the local variables of every frame that the error has passed. If one of
    those leads back to the error, the call's input stays in memory until the cycle collector runs.
    """
    copy = CallError.__new__(type(error), *error.args)
    copy.__dict__.update(error.__dict__)
    if error.__suppress_context__:
        copy.__cause__ = error.__cause__
    return copy


def never_started(error: CallError) -> bool:
    """Whether the call certainly did not reach its handler, so that any call may be repeated."""
    return (
        error.code in (INTERNAL, NOT_FOUND, INVALID_OPERATION_TYPE)
        and isinstance(error.details, dict)
        and error.details.get("started") is False
    )


def is_busy(error: CallError) -> bool:
    """Whether the call was refused because no slot was free and it was not allowed to wait."""
    return never_started(error) and error.details.get("limit") == "concurrency"


def internal(reason: str, message: str, **details: Any) -> CallError:
    return CallError(INTERNAL, message, details={"reason": reason, **details})


def turned_away(reason: str, message: str, **details: Any) -> CallError:
    """Make the error for a temporary refusal, of a call that never reached its handler."""
    details = {"reason": reason, "started": False, **details}
    return CallError(INTERNAL, message, retryable=True, details=details)


def overloaded(limit: str, value: float) -> CallError:
    return turned_away(OVERLOADED, f"overloaded: the limit {limit} is {value:.12g}", limit=limit)


def too_large(what: str, limit: str, value: int) -> CallError:
    return internal(TOO_LARGE, f"{what} is past the limit {limit} of {value}", limit=limit)


def connection_closed(remark: str = "") -> CallError:
    return internal(CONNECTION_CLOSED, f"connection closed{remark}")


def aborted() -> CallError:
    return internal(ABORTED, "call aborted")


def timed_out() -> CallError:
    return CallError(TIMEOUT, "deadline exceeded", retryable=True)


def not_found(name: str, *, pinned: str | None = None) -> CallError:
    if pinned is None:
        return CallError(NOT_FOUND, f"operation not found: {clip(name)}")
    message = f"operation not found: {clip(name)} on node {clip(pinned)}"
    return CallError(NOT_FOUND, message, details={"started": False})


def authentication_required() -> CallError:
    return CallError(FORBIDDEN, "authentication required")


def only_reads_a_job() -> CallError:
    return CallError(FORBIDDEN, "this token can only read its own job")


def access_revoked() -> CallError:
    return CallError(FORBIDDEN, "the caller's access was revoked, or has expired")


def clip(text: str, length: int = 200) -> str:
    """Shorten text that the other end chose, before it is quoted in a message."""
    return text if len(text) <= length else text[:length] + "..."

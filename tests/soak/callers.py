"""The callers of the mixed soak. Each makes one call after another, and records how it ended."""

import http.client
import itertools
import time

from alkcall import CallError
from tests.soak.judge import Call
from tests.soak.ways import HANG_TIME, Request

RUNTIMES = ("trio", "asyncio", "plain")
_SUCCESS = {"query": "answer", "stream": "complete stream"}
_OUTCOMES_BY_ERROR = {
    ("REFUSED", None): "own error",
    ("INTERNAL", None): "crash",
    ("INVALID_INPUT", None): "bad input",
    ("TIMEOUT", None): "timeout",
    ("INTERNAL", "overloaded"): "overload",
}
_keys = itertools.count()


def cases(way):
    """Each kind of call that this way in can make, with each outcome that it can have."""
    for kind in way.kinds:
        outcomes = [_SUCCESS[kind], "own error", "crash", "bad input", "overload"]
        outcomes += ["timeout"] * (kind == "query") + ["left"] * (kind in way.can_leave)
        yield from ((kind, outcome) for outcome in outcomes)


def mixed_calls(way, rng, sizes):
    """Goes through every case again and again, with any runtime and any of the sizes."""
    while True:
        for kind, outcome in rng.sample(every := list(cases(way)), len(every)):
            service = "full" if outcome == "overload" else rng.choice(RUNTIMES)
            seconds = 0.5 if outcome in ("timeout", "left") else 0
            yield make_call(way, rng, f"{service}/{kind}", outcome, rng.choice(sizes), seconds)


def queued_calls(way, rng, operation, outcomes):
    """Competes for an operation's few slots."""
    success = _SUCCESS[operation.rpartition("/")[2]]
    while True:
        outcome = rng.choice(outcomes).replace("success", success)
        yield make_call(way, rng, operation, outcome, rng.choice((100, 1000)), seconds=0.02)


def make_call(way, rng, operation, outcome, size, seconds):
    """Makes a call that should end with `outcome`, and whose handler takes `seconds`."""
    key = f"{next(_keys):010}"
    text = key * (size // len(key))
    input = {"key": key, "seconds": "soon" if outcome == "bad input" else seconds}
    input["failure"] = outcome
    input |= {"data": text.encode()} if way.carries_bytes and rng.random() < 0.5 else {"text": text}
    request = Request(
        operation,
        input,
        timeout=0.1 if outcome == "timeout" else HANG_TIME,
        patience=rng.uniform(0.001, 0.1) if outcome == "left" else None,
    )
    success = _SUCCESS["stream" if request.is_stream else "query"]
    began = time.monotonic()
    try:
        received = way.send(request)
        actual = "left" if received is None else success if received == text else "a wrong value"
    except CallError as error:
        cause = (error.code, error.reason)
        actual = _OUTCOMES_BY_ERROR.get(cause, f"{error.code} ({error.reason})")
    except (OSError, http.client.HTTPException) as error:
        actual = type(error).__name__
    allowed = (outcome, success) if outcome == "left" else (outcome,)  # The answer may come first.
    return Call(key, way.name, operation, size, began, time.monotonic(), actual, allowed)

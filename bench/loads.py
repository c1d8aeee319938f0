"""The workloads, as every contender is given them."""

import random
import time
from dataclasses import dataclass
from functools import cache
from typing import Any

HOST = "127.0.0.1"


@cache
def item(scale: int) -> dict[str, Any]:
    """About 100 bytes of JSON for each step of `scale`."""
    note = "hello world" + "." * (100 * (scale - 1))
    return {
        "name": "sensor-0042",
        "seq": 123456,
        "value": 21.5,
        "ok": True,
        "tags": ["alpha", "beta"],
        "note": note,
    }


def word(number: int) -> dict[str, Any]:
    return {"text": " word", "number": number, "made": time.time()}


@cache
def chunk(scale: int) -> bytes:
    return random.Random(0).randbytes(scale * 64 * 1024)


@dataclass(frozen=True)
class Load:
    """W1 and W2 are calls, W3 a stream of items, W4 of chunks, and W5 of events over HTTP."""

    name: str
    scale: int = 1

    @property
    def in_flight(self) -> int:
        return 64 * self.scale if self.name == "W2" else 1

    @property
    def size(self) -> int:
        """The scale of one message. W2 grows in calls at once instead."""
        return 1 if self.name == "W2" else self.scale

    @property
    def expected(self) -> Any:
        return chunk(self.size) if self.name == "W4" else item(self.size)

    @property
    def unit(self) -> tuple[str, float]:
        return ("MB/s", len(chunk(self.size)) / 1e6) if self.name == "W4" else ("/s", 1.0)


def check(right: bool) -> None:
    if not right:
        raise AssertionError("a contender delivered something other than what was sent")

"""What a check is, and what it is given."""

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .probe import Event, Failure, Late, Probe, equal


class Skipped(Exception):
    """The implementation does not claim what the check is about."""


class Target:
    """The implementation, for the length of one check."""

    def __init__(self, address: tuple[str, int], timeout: float) -> None:
        self.key = secrets.token_hex(8)
        self._address = address
        self._deadline = time.monotonic() + timeout
        self._probes: list[Probe] = []

    def close(self) -> None:
        for probe in self._probes:
            probe.close()

    def connect(self) -> Probe:
        """As a base end."""
        self._probes.append(Probe(self._address, self._deadline))
        return self._probes[-1]

    def greet(self, **members: Any) -> Probe:
        """With a hello, which has been answered."""
        probe = self.connect()
        probe.say_hello(**members)
        # A base end says nothing to a hello, so a call gives it something else to say first.
        probe.round_trip("an answer to a call that follows a hello")
        if probe.first is None or probe.first.type != "link.hello":
            raise Skipped("the first event was not a hello")
        probe.hello = probe.next("", "the hello").payload
        return probe

    def state(self) -> Any:
        return self.connect().ask("state", {"key": self.key}).output()

    def until_running(self, count: int, what: str) -> None:
        # On a connection of its own, since a base end need not serve two calls at once.
        probe = self.connect()
        try:
            while probe.ask("state", {"key": self.key}).output()["running"] != count:
                time.sleep(0.02)
        except Late:
            raise Failure(f"timed out waiting for {what}") from None


@dataclass(frozen=True)
class Check:
    part: str
    name: str
    run: Callable[[Target], None]


class Part:
    def __init__(self, name: str) -> None:
        self.name = name
        self.checks: list[Check] = []

    def check(self, run: Callable[[Target], None]) -> Callable[[Target], None]:
        self.checks.append(Check(self.name, run.__name__.replace("_", "-"), run))
        return run


def counted(items: list[Event], to: int) -> None:
    """The items of `conformance/count` are all there, once each and in order."""
    for n, item in enumerate(items):
        equal(item.output()["n"], n, f"item {n}")
    equal(len(items), to, "the number of items")

"""A job as a client holds it. Each method is a call of an operation under `services/jobs/`."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Final, Generic, TypeAlias, TypeVar

import msgspec

from alkcall.flow.subscription import OnNotice
from alkcall.wire.errors import NOT_FOUND, CallError
from alkcall.wire.events import Failure

S = TypeVar("S")

# From an operation's name, its input and any token, to its output
Call: TypeAlias = Callable[[str, dict[str, Any], str | None], Awaitable[Any]]

_OPERATIONS: Final = "services/jobs/"
_WAIT: Final = 20.0  # For one call of `result`. The node answers sooner if the deadline is nearer.
_PAGE: Final = 200


class JobHandle(Generic[S]):
    """What the awaited and the blocking job share. `S` is what its client's `subscribe` returns."""

    def __init__(
        self,
        call: Call,
        subscribe: Callable[..., S],
        id_: str,
        token: str | None = None,
        read_token: str | None = None,
    ) -> None:
        self.id = id_
        self.read_token = read_token  # Known if this was made by `start`, or after `status`
        self._call = call
        self._subscribe = subscribe
        self._token = token

    def __repr__(self) -> str:
        return f"<Job {self.id}>"

    def items(self, *, after: int = 0, on_notice: OnNotice | None = None) -> S:
        """Open its items: those that are stored, and then the rest as they come.

        They are numbered from 1. Leaving the block does not stop the job.
        """
        asked = {"id": self.id, "after": after}
        return self._subscribe(_OPERATIONS + "items", asked, on_notice=on_notice, token=self._token)

    async def _ask(self, name: str, **more: Any) -> dict[str, Any]:
        described = await ask(self._call, name, {"id": self.id, **more}, self._token)
        self.read_token = described.get("read_token")
        return described

    async def _result(self) -> Any:
        while "ended_at" not in (described := await self._ask("get", wait=_WAIT)):
            pass
        if "error" in described:
            raise msgspec.convert(described["error"], Failure).to_error()
        return described.get("output")


class Job(JobHandle[S]):
    """A call that a node makes on its caller's behalf. Made by `start` and `job`."""

    async def status(self) -> dict[str, Any]:
        """The job as `docs/jobs.md` describes it: `status`, `items`, `progress` and so on."""
        return await self._ask("get")

    async def result(self) -> Any:
        """Wait for its end, and return its output or raise its `CallError`."""
        return await self._result()

    async def cancel(self) -> dict[str, Any]:
        """Stop it, and keep its items. Returns its status."""
        return await self._ask("cancel")

    async def delete(self) -> None:
        """Stop it, and forget it."""
        await self._ask("delete")


async def ask(call: Call, name: str, input: dict[str, Any], token: str | None) -> dict[str, Any]:
    given = {key: value for key, value in input.items() if value is not None}
    try:
        return await call(_OPERATIONS + name, given, token)  # type: ignore[no-any-return]
    except CallError as error:
        if error.code == NOT_FOUND and error.message.endswith(_OPERATIONS + name):
            raise CallError(NOT_FOUND, "this node takes no jobs; give it --jobs STORE") from None
        raise


async def list_jobs(
    call: Call, status: str | None, operation: str | None, limit: int, token: str | None
) -> list[dict[str, Any]]:
    jobs: list[dict[str, Any]] = []
    page = None
    while len(jobs) < limit:
        asked = {"status": status, "operation": operation, "limit": min(limit - len(jobs), _PAGE)}
        listed = await ask(call, "list", asked | {"page": page}, token)
        jobs, page = jobs + listed["jobs"], listed.get("next_page")
        if page is None:
            break
    return jobs

"""Twice as many calls as one slot can serve, so that some call always waits for it."""

import contextlib
import itertools

import trio

from alkcall import CallError

WORK_TIME = 0.4
LENGTH = 9  # Less than it takes heartbeats to find that a link is silent
# An abort, a refusal and a ticket may each have to cross the slowest links.
ROUND_TRIPS = 0.6
TICKET_TIME = 5


class Contest:
    def __init__(self, rng):
        self.rng = rng
        self.spans = []  # When each handler started and ended

    def serve_on(self, ops):
        @ops.query("sim/contested", concurrency=1, queue=50)
        async def contested(seconds: float):
            began = trio.current_time()
            try:
                await trio.sleep(seconds)
            finally:
                self.spans.append((began, trio.current_time()))

    async def run(self, clients, frozen=()):
        """Returns the violations. `frozen` are links that stall once the queue has formed."""
        self.spans.clear()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_calling, nursery, clients)
            await trio.sleep(self.rng.uniform(2, 3))
            start = trio.current_time()
            end = start + LENGTH
            for pipe in frozen:
                pipe.stalled_until = end
            await trio.sleep_until(end)
            nursery.cancel_scope.cancel()
        await trio.sleep(5)
        spans = [
            (start, start),
            *(s for s in self.spans if s[1] > start and s[0] < end),
            (end, end),
        ]
        gaps = [after[0] - before[1] for before, after in itertools.pairwise(spans)]
        long = [round(gap, 2) for gap in gaps if gap > ROUND_TRIPS]
        if len(long) > bool(frozen) or max(gaps) > TICKET_TIME + ROUND_TRIPS:
            return [f"6 progress: a slot stood idle for {long} s; a hub froze: {bool(frozen)}"]
        return []

    async def _keep_calling(self, nursery, clients):
        rng = self.rng
        while True:
            nursery.start_soon(self._call, rng.choice(clients), WORK_TIME, 3)
            nursery.start_soon(self._call, rng.choice(clients), WORK_TIME, rng.uniform(0, 2))
            if rng.random() < 0.3:
                nursery.start_soon(self._call, rng.choice(clients), "no number", 3)
            await trio.sleep(WORK_TIME * 0.75)

    async def _call(self, client, seconds, patience):
        with trio.move_on_after(patience), contextlib.suppress(CallError):
            await client.call("sim/contested", {"seconds": seconds})

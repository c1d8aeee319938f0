"""Two ends of a connection, back to back, with a made-up clock and a network that a seed rules."""

import random
from collections import deque

from alkcall.wire.end import End, Introduction
from alkcall.wire.errors import CallError
from alkcall.wire.events import Notice
from alkcall.wire.served import ServedCall
from alkcall.wire.values import pack, unpack


def value(key, n, size):
    """Text or bytes that say whose they are, from end to end."""
    text = f"<{key}:{n}>".ljust(size // 2, "a") + f"<{n}:{key}>".rjust(size // 2, "b")
    return text.encode() if key % 2 else text


class Handler(ServedCall):
    """Gives the outputs that its input asks for, one at each step."""

    __slots__ = ("__dict__",)

    def begin(self, side):
        self.plan = unpack(self.request.input)
        self.sent = self.signals = 0
        self.started = self.full = False
        side.dispatched.append(self.plan["key"])

    def stop(self):
        pass  # It sees that it is closed at its next step.

    def step(self):
        """False if it has to wait."""
        plan = self.plan
        if self.closed:
            return True
        if not self.started and self.must_wait_to_start():
            return False
        self.started = True
        try:
            if self.request.expect == "once":
                if self.request.notices:
                    self.put_notice(Notice("progress", done=0))
                self.answer(pack(value(plan["key"], 0, plan["sizes"][0])))
                return True
            read = self._read_signals()
            if self.full and self.obstacle() is not None:
                return read
            if self.sent < len(plan["sizes"]):
                cursor = str(self.sent) if plan["cursors"] else None
                self.full = self.put(
                    pack(value(plan["key"], self.sent, plan["sizes"][self.sent])), cursor
                )
                self.sent += 1
            elif plan["fails"]:
                raise CallError("OWN", "it broke")
            else:
                self.complete()
        except CallError as error:
            self.fail(error)
        return True

    def _read_signals(self):
        had = self.inbox.size
        for packed in self.inbox.next_batch():
            assert unpack(packed) == value(self.plan["key"], self.signals, self.plan["signal"])
            self.signals += 1
        return bool(had)


class Side:
    """An end with its driver and its host. What it has sent waits in `path` for the other."""

    draining = False

    def __init__(self, pair, limits, dialled, capacity):
        self.pair, self.capacity = pair, capacity
        self.received = 0
        self.path = bytearray()
        self.unsent = None
        self.awake = False
        self.handlers = deque()
        self.dispatched = []
        self.end = End(self, limits, lambda: pair.now, Introduction(dialled=dialled))
        self.end.start(self)

    def wake_writer(self):
        self.awake = True

    def send_now(self):
        self.unsent = memoryview(self.end.outbox.take())
        if not self._push():
            self.end.outbox.wake_writer()

    def timer_moved(self):
        pass  # `Pair.wait` asks.

    def link_closed(self):
        pass

    def _push(self):
        room = self.capacity - len(self.path)
        self.path += self.unsent[:room]
        self.unsent = self.unsent[room:] or None
        if self.unsent is None:
            self.end.outbox.sent()
        return self.unsent is None

    def write(self):
        """Only when the end has asked for it, so that a lost wake-up is a deadlock."""
        if not self.awake or self.end.closed or (self.unsent and len(self.path) == self.capacity):
            return False
        if self.unsent is None:
            self.unsent = memoryview(self.end.outbox.take())
        if self._push():
            self.awake = not self.end.outbox.rest()
        return True

    def read(self, other, most):
        if not other.path or not self.end.wants_to_read or self.end.closed:
            return False
        data = bytes(other.path[:most])
        del other.path[:most]
        self.received += len(data)
        self.end.receive(data)
        return True

    def dispatch(self, id_, request, size):
        served = self.end.served
        served.check_room(size)
        handler = Handler(served, id_, request, size)
        handler.begin(self)
        served.add(handler, size, streams=request.expect != "once")
        self.handlers.append(handler)

    def unreadable(self, id_, error):
        pass

    def token_shown(self, token):
        pass

    def serve(self):
        for _ in range(len(self.handlers)):
            handler = self.handlers.popleft()
            stepped = handler.step()
            if handler.closed:
                handler.release()
            else:
                self.handlers.append(handler)
            if stepped:
                return True
        return False


class Call:
    """One call, which checks all that it receives."""

    def __init__(self, side, plan, *, streams, timeout=1e6, notices=False, reads=True):
        self.side, self.plan, self.reads = side, plan, reads
        self.streams = streams
        self.items = self.signals = 0
        self.ended, self.error = False, None
        pending, payload = side.end.pending, {"operationId": "/a/b"}
        try:
            if streams:
                self.entry = pending.subscribe(payload, pack(plan))
            else:
                start = pending.call_with_notices if notices else pending.call
                self.entry = start(payload, pack(plan), side.pair.now + timeout)
        except CallError as error:
            self.ended, self.error = True, error

    def step(self):
        if self.ended:
            return False
        entry, plan = self.entry, self.plan
        if not hasattr(entry, "buffer"):
            if entry.done and entry.error is None:
                self._check(entry.output)
            self.ended, self.error = entry.done, entry.error
            return entry.done
        buffer = entry.buffer
        if (
            plan["signal"]
            and self.streams
            and self.signals < 3
            and not buffer.ended
            and entry.signal_balance > 0
        ):
            try:
                entry.signal(pack(value(plan["key"], self.signals, plan["signal"])))
                self.signals += 1
            except CallError:
                self.signals = 3
            return True
        if not self.reads or not (buffer.size or buffer.ended):
            return False
        batch = buffer.next_batch()
        for item in batch:
            if type(item) is not Notice:
                assert item.cursor == (
                    str(self.items) if self.streams and plan["cursors"] else None
                )
                self._check(item.output)
        if not batch and buffer.ended:
            self.error = buffer.error
            self.leave()
        batch.clear()
        return True

    def _check(self, output):
        assert unpack(output) == value(self.plan["key"], self.items, self.plan["sizes"][self.items])
        self.items += 1

    def abort(self):
        if not self.ended:
            self.error = CallError("LEFT", "the caller left")
            self.leave()

    def leave(self):
        self.ended = True
        if hasattr(self.entry, "buffer"):
            self.entry.discard(CallError("LEFT", "the caller left"))
        else:
            self.side.end.pending.abort(self.entry.id, CallError("LEFT", "the caller left"))


class Pair:
    def __init__(self, seed, limits, capacities=(2**16, 2**16)):
        self.random = random.Random(seed)
        self.now = 0.0
        self.calls = []
        self.dialler = Side(self, limits[0], True, capacities[0])
        self.listener = Side(self, limits[1], False, capacities[1])
        self.sides = (self.dialler, self.listener)
        self.run()

    def call(self, side, sizes, *, input=0, signal=0, cursors=False, fails=False, **options):
        key = len(self.calls)
        plan = {"key": key, "sizes": sizes, "signal": signal, "cursors": cursors, "fails": fails}
        self.calls.append(Call(side, plan | {"ballast": value(key, 0, input)}, **options))
        return self.calls[-1]

    def step(self):
        """Do one of the things that can be done. False if there is none."""
        a, b = self.sides
        most = self.random.choice([1, 7, 500, 20_000, 70_000, 2**20, 2**20])
        actions = [
            a.write,
            b.write,
            a.serve,
            b.serve,
            lambda: a.read(b, most),
            lambda: b.read(a, most),
            self._step_a_call,
        ]
        self.random.shuffle(actions)
        return any(action() for action in actions)

    def _step_a_call(self):
        running = [call for call in self.calls if not call.ended]
        self.random.shuffle(running)
        return any(call.step() for call in running)

    def wait(self, seconds):
        self.now += seconds
        for side in self.sides:
            if self.now >= side.end.next_timer:
                side.end.tick()

    def run(self, until=lambda: False):
        """With the clock stopped, so no timer can hide a deadlock."""
        for _ in range(500_000):
            if until() or not self.step():
                return
        raise AssertionError("the two ends never come to rest")

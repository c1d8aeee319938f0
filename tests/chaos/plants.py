"""Bugs to plant in the daemons, by CHAOS_PLANT, to show that the checker finds them."""

import itertools
import os

from alkcall import OperationRegistry, OperationSpec
from alkcall.drivers.dispatcher import Dispatcher
from alkcall.drivers.session import Session
from alkcall.wire.pending import PendingRequestMap
from alkcall.wire.served import ServedCall, ServedCalls

ops = OperationRegistry()
_put, _end, _dispatch, _close = (
    ServedCall.put,
    PendingRequestMap.end,
    Dispatcher.dispatch,
    Session.link_closed,
)
_items, _kept = itertools.count(1), []


def _now_and_then(instead):
    def put(self, value, cursor):
        return (
            instead(self, value, cursor) if next(_items) % 3000 == 0 else _put(self, value, cursor)
        )

    ServedCall.put = put


def lose():
    _now_and_then(lambda *_: False)


def repeat():
    _now_and_then(lambda *item: _put(*item) | _put(*item))


def reorder():
    late = {}

    def put(self, value, cursor):
        if next(_items) % 3000 == 0:
            late[self] = (value, cursor)
            return False
        return _put(self, value, cursor) | (self in late and _put(self, *late.pop(self)))

    ServedCall.put = put


def twice():
    OperationSpec.repeatable = property(lambda self: not self.streams or self.resumable)


def _when_a_link_is_lost(instead):
    def end(self, id_, error):
        lost = error is not None and error.reason == "connection_closed"
        return instead(self, id_) if lost else _end(self, id_, error)

    PendingRequestMap.end = end


def truncate():
    _when_a_link_is_lost(lambda map_, id_: _end(map_, id_, None))


def hang():
    _when_a_link_is_lost(lambda *_: False)


def leave():
    ServedCalls.abort = lambda *_: None


def memory():
    Dispatcher.dispatch = lambda *arguments: (
        _kept.append(os.urandom(30_000)),
        _dispatch(*arguments),
    )


def descriptors():
    Session.link_closed = lambda *arguments: (_kept.append(os.dup(0)), _close(*arguments))


PLANTS = {
    f.__name__: f
    for f in (lose, repeat, reorder, twice, truncate, hang, leave, memory, descriptors)
}

if os.environ.get("CHAOS_PLANT"):
    PLANTS[os.environ["CHAOS_PLANT"]]()

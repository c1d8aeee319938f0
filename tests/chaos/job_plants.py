"""Bugs to plant in a node that stores jobs. The simulation shares them."""

import os
from unittest import mock

from alkcall import OperationRegistry
from alkcall.jobs.runner import Runner
from alkcall.jobs.store import Store

ops = OperationRegistry()  # So that a daemon can load this


def new_secret():
    """A hub takes an attempt up under another secret, so the worker starts it again."""
    take_up = Runner._take_up

    async def forgetful(self):
        self.job.secret = os.urandom(16).hex()
        await take_up(self)

    return mock.patch.object(Runner, "_take_up", forgetful)


def rewind():
    """A hub that takes an attempt up asks for its items from the first."""
    take_up = Runner._take_up

    async def from_the_first(self):
        self.job.items_before = self.job.items
        await take_up(self)

    return mock.patch.object(Runner, "_take_up", from_the_first)


def unsaved():
    """A commit that failed is taken to have been made."""
    commit = Store._commit

    def hopeful(self, writes):
        commit(self, writes)
        for statement in writes:
            statement.error = None if statement.value else statement.error
        return True

    return mock.patch.object(Store, "_commit", hopeful)


JOB_PLANTS = {"new-secret": new_secret, "rewind": rewind, "unsaved": unsaved}

if os.environ.get("CHAOS_JOB_PLANT"):
    JOB_PLANTS[os.environ["CHAOS_JOB_PLANT"]]().start()

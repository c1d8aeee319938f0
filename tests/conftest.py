import faulthandler
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.daemons import Daemons

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_STDERR = os.dup(2)


@pytest.fixture(autouse=True)
def _no_test_hangs():
    faulthandler.dump_traceback_later(120, exit=True, file=_STDERR)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True)
def _plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("ALKCALL_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons

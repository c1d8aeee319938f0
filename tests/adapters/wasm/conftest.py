import logging

import pytest

from tests.adapters.wasm.guests import Guests


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "alkcall" / "wasm"


@pytest.fixture(params=["core", "component"])
def guests(request, tmp_path):
    return Guests(tmp_path, request.param)


@pytest.fixture
def endings(caplog):
    """Gives the outcome of each guest whose thread has been freed."""
    caplog.set_level(logging.DEBUG, "alkcall.wasm")
    return lambda: [r.fields["outcome"] for r in caplog.records if r.msg == "guest ended"]

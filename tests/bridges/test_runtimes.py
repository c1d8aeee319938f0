import pytest

from alkcall.bridges.runtimes import checked_runtime


def test_only_trio_and_asyncio_are_runtimes():
    assert [checked_runtime(name) for name in ("trio", "asyncio")] == ["trio", "asyncio"]
    with pytest.raises(ValueError, match="'thread'"):
        checked_runtime("thread")

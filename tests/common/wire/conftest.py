import contextlib
from types import SimpleNamespace

import pytest

from common.wire import datagrams


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def clock(monkeypatch):
    """A fake clock for the UDP sockets."""
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(datagrams, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock

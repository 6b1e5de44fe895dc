"""What a long-running process needs from the operating system."""

import contextlib
import fcntl
import gc
import os
import resource
import signal
import socket
from types import TracebackType
from typing import Any, Self


class Stop:
    """Notes SIGINT and SIGTERM, and wakes a poll that watches `fileno`, which a handler alone would not."""

    def __init__(self) -> None:
        self.requested = False
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)

    def __enter__(self) -> Self:
        self._handlers = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        self._wakeup = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        signal.set_wakeup_fd(self._wakeup)
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._reader.close()
        self._writer.close()

    def _note(self, *_: Any) -> None:
        self.requested = True

    def fileno(self) -> int:
        return self._reader.fileno()

    def wake(self) -> None:
        """Wakes the poll from another thread."""
        with contextlib.suppress(OSError):
            self._writer.send(b"\0")

    def clear_wakeups(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._reader.recv(65536)


def prepare_for(files: int) -> None:
    """Takes now, before any deadline runs, the two pauses that a growing fleet would otherwise cause."""
    # Linux stalls a threaded process for tens of milliseconds each time its table of files must grow.
    with contextlib.suppress(OSError):
        os.close(fcntl.fcntl(2, fcntl.F_DUPFD, files))
    # Serving makes no reference cycles, and a full collection over a large fleet takes as long.
    gc.freeze()
    gc.set_threshold(2_000, 10, 1_000)


def raise_file_limit() -> int:
    """Raises the open-file limit as far as this process may, and returns it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = 2**20 if hard == resource.RLIM_INFINITY else min(hard, 2**20)
    for wanted in (most, 10_240):  # macOS says "unlimited" and means the second.
        if wanted > soft:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft

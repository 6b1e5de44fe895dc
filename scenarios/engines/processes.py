"""A pool of worker processes that is safe to start from a user's script, and that leaves no process behind.

It differs from a plain `ProcessPoolExecutor` in three ways: a script needs no `if __name__ == "__main__"` guard, Ctrl-C
ends the workers at once, and the workers end if their parent is killed. The library loky does not do the last.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent import futures
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType

from common.system import MAX_WORKER_PROCESSES
from etvbf.errors import RunError


@contextlib.contextmanager
def process_pool(count: int) -> Iterator[futures.Executor]:
    """On leaving, the workers are terminated, even in the middle of a task."""
    other_children = set(multiprocessing.active_children())
    executor = futures.ProcessPoolExecutor(min(count, MAX_WORKER_PROCESSES), _WorkerContext(), _initialise_worker)
    try:
        yield executor
    except futures.BrokenExecutor:
        raise RunError("a worker process died; is there enough memory?") from None
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - other_children:
            worker.terminate()


class _WorkerProcess(SpawnProcess):
    def start(self) -> None:
        """Hides the main module while starting, because the child would import it and so run the script again."""
        main, start_method = sys.modules["__main__"], multiprocessing.get_start_method(allow_none=True)
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = main
            # Starting a process fixes the default method, which the script may still want to choose.
            multiprocessing.set_start_method(start_method, force=True)


class _WorkerContext(SpawnContext):
    Process = _WorkerProcess


def _initialise_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C, and then terminates its workers.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

"""Compiles a kernel for the layouts of its arguments, and caches the machine code on disk."""

import functools
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from etvbf.native.records import Record

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("etvbf")
_kernels: set[Callable[..., Any]] = set()
_lock = threading.Lock()


def kernel(function: Function) -> Function:
    """Lets compiled code call `function`, inlined. From Python it still runs as plain NumPy."""
    _kernels.add(function)
    register_jitable(forceinline=True, error_model="numpy")(function)
    return function


def compiled(function: Callable[..., Any], *examples: Any, purpose: str) -> Callable[..., Any]:
    """`function` as machine code for arguments laid out like `examples`. It checks nothing when called."""
    with _lock:
        return _compiled(function, tuple(map(_type_of, examples)), purpose)


def _type_of(example: Any) -> Any:
    if isinstance(example, np.ndarray) and example.dtype.names:
        return _record_type(example.dtype)
    return numba.typeof(example)


_record_type = functools.cache(Record)


@functools.cache
def _compiled(function: FunctionType, signature: tuple[Any, ...], purpose: str) -> Callable[..., Any]:
    # Numba notices an edit only to the entry's own file, so the name carries a digest of all that it calls.
    digest = hashlib.sha256(repr(signature).encode())
    for source in sorted(_sources(function) | set(Path(__file__).parent.glob("*.py"))):
        digest.update(source.read_bytes())
    entry = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    entry.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:16]}"

    dispatcher = numba.njit(nogil=True, error_model="numpy")(entry)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        log.warning("no folder to cache compiled code in; name one with NUMBA_CACHE_DIR")
    with numba.core.event.install_listener("numba:compile", _Announcer(purpose)):
        entry_point: Callable[..., Any] = dispatcher.compile(signature)
    _dispatchers.append(dispatcher)
    return entry_point


_dispatchers: list[Any] = []  # Each owns the machine code behind an entry point.


def _sources(function: Callable[..., Any]) -> set[Path]:
    """The files of `function` and of every kernel that it can reach by name."""
    seen, waiting = set(), [function]
    while waiting:
        seen.add(caller := waiting.pop())
        names = inspect.getclosurevars(caller)
        called = (*names.nonlocals.values(), *names.globals.values())
        waiting += [f for f in called if inspect.isfunction(f) and f in _kernels and f not in seen]
    return {path for f in seen if (path := Path(f.__code__.co_filename)).is_file()}


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    """Says, once, that the wait is a compile. A load from the cache says nothing."""

    def __init__(self, purpose: str) -> None:
        self.purpose: str | None = purpose

    def on_start(self, event: Any) -> None:
        if self.purpose:
            log.info("compiling %s; this takes a few seconds, once, and is then cached", self.purpose)
        self.purpose = None

    def on_end(self, event: Any) -> None:
        pass

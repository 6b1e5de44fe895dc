"""Compiles a kernel for the layouts of its arguments, and caches the machine code on disk."""

import functools
import logging
import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from etvbf.errors import InputError
from etvbf.native.diagnosis import diagnosis
from etvbf.native.fingerprint import fingerprint
from etvbf.native.records import type_of

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("etvbf")
_lock = threading.Lock()


def kernel(function: Function) -> Function:
    """Lets compiled code call `function`, inlined. From Python it still runs as plain NumPy."""
    register_jitable(forceinline=True, error_model="numpy")(function)
    return function


def compiled(function: Callable[..., Any], *examples: Any, purpose: str) -> Callable[..., Any]:
    """`function` as machine code for arguments laid out like `examples`. It checks nothing when called."""
    with _lock:
        return _compiled(function, tuple(map(_type_of, examples)), purpose)


def _type_of(example: Any) -> Any:
    """An array of records is a stack of any length: its kernel must be told how long, since `len` gives 1."""
    if isinstance(example, np.ndarray) and example.dtype.names:
        return _view_type(np.dtype((example.dtype, (1,))) if example.ndim else example.dtype)
    return numba.typeof(example)


_view_type = functools.cache(type_of)


@functools.cache
def _compiled(function: FunctionType, signature: tuple[Any, ...], purpose: str) -> Callable[..., Any]:
    entry = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    entry.__qualname__ = f"{function.__name__}_{fingerprint(function, signature)}"  # It names the cache's files.

    dispatcher = numba.njit(nogil=True, error_model="numpy")(entry)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        log.warning("no folder to cache compiled code in; name one with NUMBA_CACHE_DIR")
    with numba.core.event.install_listener("numba:compile", _Announcer(purpose)):
        try:
            entry_point: Callable[..., Any] = dispatcher.compile(signature)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # Numba raises many kinds, with no common base.
            raise InputError(f"{purpose} does not compile: {diagnosis(error, function)}") from None
    _dispatchers.append(dispatcher)
    return entry_point


_dispatchers: list[Any] = []  # Each owns the machine code behind an entry point.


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

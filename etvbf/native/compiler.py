"""Compiles kernels with Numba, and caches the machine code on disk.

A kernel is a function of numbers, small matrices and records. It is compiled once for each set of argument shapes.
"""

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
from etvbf.native.diagnosis import explain_failure
from etvbf.native.fingerprint import fingerprint
from etvbf.native.records import numba_type_of

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("etvbf")
_lock = threading.Lock()
_dispatchers: list[Any] = []  # A dispatcher owns its machine code, so each one is kept for the life of the process.


def kernel(function: Function) -> Function:
    """A decorator that lets Numba compile a function as part of a filter's step.

    A kernel may use `+ - * /` with a number or between equal shapes, `@`, `.T`, `len`, `v[i]`, `P[i, j]`, the `math`
    module, the functions of `estimator_node.toolkit`, and other kernels. It cannot change a vector or a matrix in
    place. Called from Python, the function runs as plain NumPy, which is the way to debug it.

    Args:
        function: The function to mark. It is returned unchanged.

    Example:
        >>> import numpy as np
        >>> @kernel
        ... def squared_length(v):
        ...     return v @ v
        >>> float(squared_length(np.array([3.0, 4.0])))
        25.0
    """
    register_jitable(forceinline=True, error_model="numpy")(function)
    vars(function)["is_kernel"] = True  # So that a copy in another process can be registered again.
    return function


def compile_kernel(function: Callable[..., Any], *examples: Any, purpose: str) -> Callable[..., Any]:
    """Compiles `function` for arguments with the same layouts as `examples`. `purpose` describes it in messages.

    The result does not check its arguments.
    """
    with _lock:
        return _compile(function, tuple(map(_argument_type, examples)), purpose)


def _argument_type(example: Any) -> Any:
    if not (isinstance(example, np.ndarray) and example.dtype.names):
        if (description := _describe(example)) not in _known_types:
            _known_types[description] = numba.typeof(example)
        return _known_types[description]
    if example.ndim:
        # An array of records is typed as having one item, so that the same code serves any length.
        # In the kernel its `len` is therefore 1, and the true length must come from elsewhere.
        return _cached_type_of(np.dtype((example.dtype, (1,))))
    return _cached_type_of(example.dtype)


def _describe(example: Any) -> Any:
    """All that decides the Numba type of a number, an array or a tuple of those. Numba is slow to find the type."""
    if isinstance(example, tuple):
        return type(example), *map(_describe, example)
    return (example.dtype, example.ndim, example.flags.num) if isinstance(example, np.ndarray) else type(example)


_known_types: dict[Any, Any] = {}
_cached_type_of = functools.cache(numba_type_of)


@functools.cache
def _compile(function: FunctionType, signature: tuple[Any, ...], purpose: str) -> Callable[..., Any]:
    # Numba names the cache files after the function, so compile a copy that has the fingerprint in its name.
    entry = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    entry.__qualname__ = f"{function.__name__}_{fingerprint(function, signature)}"

    dispatcher = numba.njit(nogil=True, error_model="numpy")(entry)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        log.warning("no folder to cache compiled code in; name one with NUMBA_CACHE_DIR")
    with numba.core.event.install_listener("numba:compile", _CompileLogger(purpose)):
        try:
            entry_point: Callable[..., Any] = dispatcher.compile(signature)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # Numba raises many kinds, with no common base.
            raise InputError(f"{purpose} does not compile: {explain_failure(error, function)}") from None
    _dispatchers.append(dispatcher)
    return entry_point


class _CompileLogger(numba.core.event.Listener):  # type: ignore[misc]
    """Logs one message when compiling starts, to explain the wait. Loading from the cache logs nothing."""

    def __init__(self, purpose: str) -> None:
        self.purpose: str | None = purpose

    def on_start(self, event: Any) -> None:
        if self.purpose:
            log.info("compiling %s; this takes a few seconds, once, and is then cached", self.purpose)
        self.purpose = None

    def on_end(self, event: Any) -> None:
        pass

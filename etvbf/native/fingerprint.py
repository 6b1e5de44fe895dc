"""A digest of all that goes into a kernel's machine code, so that no edit leaves stale code in the cache.

Numba itself notices an edit only to the file of the function that it was asked to compile. Yet it also builds in
every function that this one calls, and freezes every constant, array, default and closed-over value that they read.
"""

import enum
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# What these packages' functions mean in a kernel is Numba's business, and its cache knows its own version.
_KNOWN_TO_NUMBA = ("numba", "numpy", "math", "cmath", "operator", "builtins")


def fingerprint(function: FunctionType, signature: tuple[Any, ...]) -> str:
    digest = hashlib.sha256(repr(signature).encode())
    seen: dict[Any, Any] = {}
    for part in _parts(function, (), seen):
        digest.update(part.encode(errors="replace") + b"\0")
    # The files too, for what Numba is told beside a function: its overloads and its flags.
    files = {Path(value.__code__.co_filename) for value in seen.values() if isinstance(value, FunctionType)}
    for file in sorted(files | set(Path(__file__).parent.glob("*.py"))):
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()[:16]


def _parts(value: Any, names: tuple[str, ...], seen: dict[Any, Any]) -> Iterator[str]:
    """The value in words that are the same in every process. `names` are the attributes that its reader may take."""
    if isinstance(value, numba.core.dispatcher.Dispatcher | numba.np.ufunc.dufunc.DUFunc):
        value = value.__wrapped__
    if value is None or isinstance(value, int | float | complex | str | bytes | np.dtype):
        yield repr(value)
    elif isinstance(value, enum.Enum):
        yield from _parts(value.value, names, seen)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple):
        yield f"{getattr(value, '_fields', '')}{len(value)}"
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()}{value.co_names}{value.co_varnames}"
        yield from _parts(value.co_consts, names, seen)
    else:
        yield getattr(value, "__name__", type(value).__name__)
        visit = (id(value), () if isinstance(value, FunctionType) else names)
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        if visit not in seen and str(home).partition(".")[0] not in _KNOWN_TO_NUMBA:
            seen[visit] = value
            yield from _parts(*_contents(value, names), seen)


def _contents(value: Any, names: tuple[str, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """What compiled code can read of a function, module or class, and the attributes that it may take of those."""
    if isinstance(value, FunctionType):
        names = tuple(_names(value.__code__))
        read = tuple(value.__globals__[name] for name in names if name in value.__globals__)
        closed_over = tuple(cell.cell_contents for cell in value.__closure__ or ())
        defaults = (value.__defaults__, *(value.__kwdefaults__ or {}).items())
        return (value.__code__, read, closed_over, defaults), names
    if isinstance(value, ModuleType | type):
        read = tuple((name, getattr(value, name)) for name in names if hasattr(value, name))
        return (read, getattr(value, "_fields", None)), names
    return (), names


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code uses, with those of the functions defined inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)

"""Calls a user's own f and h, which are plain Python, and says where they fail."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.plugins import fault


def tried(name: str, function: Callable[..., ArrayLike], x: Vector, *more: Any) -> Vector:
    """The function's values at x. It gets a copy, since some change their argument in place."""
    try:
        values = np.array(function(x.copy(), *more), dtype=float, ndmin=1)
    except Exception as error:  # The user's code may raise anything.
        raise InputError(f"{name} failed: {fault(error)}") from error
    if values.ndim != 1:
        raise InputError(f"{name}: must return a flat list of numbers, got shape {values.shape}")
    return values


def takes_dt(f: Callable[..., ArrayLike]) -> bool:
    """Whether f has a second parameter that is named dt or has no default."""
    try:
        _, *others = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):  # One of NumPy's own, or no function at all, which `tried` reports.
        return False
    return any(p.name == "dt" or (p.default is p.empty and p.kind == p.POSITIONAL_OR_KEYWORD) for p in others[:1])


def mover(f: Callable[..., ArrayLike]) -> Callable[[Vector, float], ArrayLike]:
    return f if takes_dt(f) else lambda x, dt: f(x)

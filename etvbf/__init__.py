"""Event-triggered state estimation as a library. docs/python.md is its manual."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etvbf.stepwise import Filter

__all__ = ["Filter"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `etvbf --help` does not wait for Numba.
    if name != "Filter":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from etvbf.stepwise import Filter

    return Filter

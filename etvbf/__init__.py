"""Event-triggered state estimation as a library. docs/python.md is its manual."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etvbf.stepwise import Filter as Filter
    from etvbf.tracks.recording import read_track as read_track
    from etvbf.triggers.base import Trigger as Trigger

# Each name is loaded on first use, so that `import etvbf` waits for nothing.
_HOMES = {
    "Filter": "stepwise",
    "Trigger": "triggers.base",
    "read_track": "tracks.recording",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

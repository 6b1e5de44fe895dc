"""Event-triggered state estimation as a library. docs/python.md is its manual."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etvbf.models.model import Model as Model
    from etvbf.models.stations import Station as Station
    from etvbf.models.vehicles import constant_velocity as constant_velocity
    from etvbf.models.vehicles import coordinated_turn as coordinated_turn
    from etvbf.series.calls import estimate as estimate
    from etvbf.series.calls import smooth as smooth
    from etvbf.stepwise import Filter as Filter
    from etvbf.tracks.recording import read_track as read_track
    from etvbf.triggers.base import Trigger as Trigger

# Each name is loaded on first use, so that `import etvbf` waits for nothing.
_HOMES = {
    "Filter": "stepwise",
    "Model": "models.model",
    "Station": "models.stations",
    "Trigger": "triggers.base",
    "constant_velocity": "models.vehicles",
    "coordinated_turn": "models.vehicles",
    "estimate": "series.calls",
    "smooth": "series.calls",
    "read_track": "tracks.recording",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

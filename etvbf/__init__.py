"""Event-triggered state estimation: filters, a smoother and readers of recorded tracks.

A sensor with a trigger sends a sample only when it differs enough from what the estimator expects. A step with no
message, called a silence, therefore shows that the sample was near that value. The filters here use that information,
and most also learn their noise. They work on ordinary data with no trigger too.

    estimate, smooth                      filter or smooth a whole series
    Filter                                filters one step at a time
    constant_velocity, coordinated_turn   models of a vehicle in the plane
    Model, Station                        your own model, and sensors that measure ranges and bearings
    Trigger                               the base class for your own trigger
    read_track                            reads GPX, NMEA, CSV and other recorded tracks
    InputError, RunError                  raised for bad input, and for a run that could not finish

Example:
    >>> import etvbf
    >>> fixes = [[0, 0], [10, 5], [20, 10]]
    >>> result = etvbf.estimate(fixes, etvbf.constant_velocity(), "clset-kf")
    >>> result.x[-1].round().tolist()  # x, y, vx, vy
    [20.0, 10.0, 10.0, 5.0]

docs/python.md is the manual.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etvbf.errors import InputError as InputError
    from etvbf.errors import RunError as RunError
    from etvbf.models.model import Model as Model
    from etvbf.models.stations import Station as Station
    from etvbf.models.vehicles import constant_velocity as constant_velocity
    from etvbf.models.vehicles import coordinated_turn as coordinated_turn
    from etvbf.series.api import estimate as estimate
    from etvbf.series.api import smooth as smooth
    from etvbf.stepwise import Filter as Filter
    from etvbf.tracks.recording import read_track as read_track
    from etvbf.triggers.base import Trigger as Trigger

# Each name is imported from its module on first use, so that `import etvbf` is quick and does not load Numba.
_MODULES = {
    "Filter": "stepwise",
    "InputError": "errors",
    "Model": "models.model",
    "RunError": "errors",
    "Station": "models.stations",
    "Trigger": "triggers.base",
    "constant_velocity": "models.vehicles",
    "coordinated_turn": "models.vehicles",
    "estimate": "series.api",
    "smooth": "series.api",
    "read_track": "tracks.recording",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""The trigger of one station."""

import msgspec
from numpy.typing import ArrayLike

from etvbf.models.model import Model
from etvbf.triggers.base import Trigger
from etvbf.triggers.periodic import Periodic
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings


def trigger_at(
    model: Model, index: int, settings: TriggerSettings, r: ArrayLike, trigger: Trigger | None = None
) -> RunningTrigger:
    """The trigger that all stations share, with this one's Y. `r` is the filter's first guess of the noise."""
    station = model.stations[index]
    shared = settings if station.y is None else msgspec.structs.replace(settings, y=1.0)  # It need not fit this one.
    running = RunningTrigger(shared, station.size, model.period, trigger)
    if running.Y is not None:
        running.Y = station.trigger_matrix(running.Y, r)
    if isinstance(running.trigger, Periodic):
        running.trigger.first += index % running.trigger.every  # They take turns.
    return running

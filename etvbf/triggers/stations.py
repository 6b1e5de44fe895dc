"""Makes a station's trigger from the trigger settings that all stations share."""

import msgspec
from numpy.typing import ArrayLike

from etvbf.models.model import Model
from etvbf.triggers.base import Trigger
from etvbf.triggers.periodic import Periodic
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings


def make_station_trigger(
    model: Model, index: int, settings: TriggerSettings, r: ArrayLike, trigger: Trigger | None = None
) -> RunningTrigger:
    """Returns the trigger of the model's station at `index`, with that station's Y. `r` is the setting `filter.r`."""
    station = model.stations[index]
    if station.y is not None:
        # The station's own Y is set below. The shared one may have the wrong size for it, so use any valid value.
        settings = msgspec.structs.replace(settings, y=1.0)
    running = RunningTrigger(settings, station.size, model.period, trigger)
    if running.Y is not None:
        running.Y = station.trigger_matrix(running.Y, r)
    if isinstance(running.trigger, Periodic):
        running.trigger.first += index % int(running.trigger.every)  # Periodic stations take turns to send.
    return running

"""The sources of a sensor's samples: a simulated vehicle or plant, a recorded track, a live receiver or a station."""

from collections.abc import Callable

from common.settings.description import RunDescription
from common.settings.keys import Scenario
from sensor_node.sources.base import Source
from sensor_node.sources.plant import ControlledPlant
from sensor_node.sources.simulated import CityVehicle, ModelVehicle


def open_source(
    scenario: Scenario, trial: int = 0, wake: Callable[[], None] = lambda: None, station: int | None = None
) -> Source:
    """Return the source that the scenario describes.

    `trial` selects the random numbers of a simulation, and `station` is an index into the scenario's stations. A source
    that reads standard input calls `wake`, from another thread, whenever it has read a fix.
    """
    if scenario.stations:
        from sensor_node.sources.stations import RecordedStation, SimulatedStation

        index = station or 0
        return RecordedStation(scenario, index) if scenario.track.file else SimulatedStation(scenario, trial, index)
    if RunDescription(scenario).control:
        return ControlledPlant(scenario, trial)
    if scenario.track.file is None:
        return (CityVehicle if scenario.vehicle.kind == "city" else ModelVehicle)(scenario, trial)
    # Imported here so that a simulated sensor does not load the track readers.
    from sensor_node.sources.piped import PipedTrack
    from sensor_node.sources.recorded import RecordedTrack

    return PipedTrack(scenario, wake) if scenario.track.file == "-" else RecordedTrack(scenario, trial)

"""Where samples come from: a simulated vehicle, a recorded track, or a receiver on standard input."""

from collections.abc import Callable

from common.settings.keys import Scenario
from sensor_node.sources.base import Source
from sensor_node.sources.simulated import CityVehicle, ModelVehicle


def open_source(
    scenario: Scenario, trial: int = 0, wake: Callable[[], None] = lambda: None, station: int | None = None
) -> Source:
    """`wake` is called, from another thread, whenever a live receiver has news. `station` is an index."""
    if scenario.stations:
        from sensor_node.sources.stations import RecordedStation, SimulatedStation

        index = station or 0
        return RecordedStation(scenario, index) if scenario.track.file else SimulatedStation(scenario, trial, index)
    if scenario.track.file is None:
        return (CityVehicle if scenario.vehicle.kind == "city" else ModelVehicle)(scenario, trial)
    # The track readers load only when they are needed.
    from sensor_node.sources.piped import PipedTrack
    from sensor_node.sources.recorded import RecordedTrack

    return PipedTrack(scenario, wake) if scenario.track.file == "-" else RecordedTrack(scenario)

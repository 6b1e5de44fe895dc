"""A recorded track as a source of samples."""

import functools
import math
from collections.abc import Sequence

from common.settings.keys import Scenario
from common.settings.vehicle import track_model
from etvbf.tracks.recording import read_on_grid
from sensor_node.sources.base import NOTHING, Sample, Source

# Every trial of a simulation, and every sensor of a fleet, replays the same file.
recording_of = functools.lru_cache(maxsize=1)(read_on_grid)


class TrackSource(Source):
    """Positions are taken from the first fix, because the filters' stopping rule depends on ‖x‖."""

    def __init__(self, scenario: Scenario, period: float, first: Sequence[float]) -> None:
        self.model = track_model(scenario, period)
        self.period = period
        self._east, self._north = map(float, first)
        self.offset = [self._east, self._north, 0.0, 0.0]

    def _local(self, position: Sequence[float], truth: Sequence[float] | None, accuracy: float) -> Sample:
        z = [position[0] - self._east, position[1] - self._north]
        state = truth and (truth[0] - self._east, truth[1] - self._north, math.nan, math.nan)
        return Sample(z, state, None if math.isnan(accuracy) else accuracy)


class RecordedTrack(TrackSource):
    def __init__(self, scenario: Scenario) -> None:
        track = self._track = recording_of(scenario.track)
        super().__init__(scenario, track.period, track.positions[0])
        self.origin, self.start_time = track.origin, track.start_time
        self.last_step = min(int(track.steps[-1]), scenario.steps or int(track.steps[-1]))

    def sample(self, step: int) -> Sample:
        track, index = self._track, int(self._track.steps.searchsorted(step))
        if index == len(track.steps) or track.steps[index] != step:
            return NOTHING
        return self._local(
            track.positions[index].tolist(),
            None if track.truth is None else track.truth[index].tolist(),
            math.nan if track.accuracy is None else track.accuracy.item(index),
        )

    def pause(self, step: int) -> int:
        steps = self._track.steps
        index = steps.searchsorted(step)
        return int(steps[index]) - step if index < len(steps) else 0

    def skipped(self) -> dict[str, int]:
        return self._track.skipped

    def notes(self) -> list[str]:
        return self._track.notes

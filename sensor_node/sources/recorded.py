"""The source that replays a recorded track, and the base class that it shares with live tracks."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from common.settings.keys import Scenario
from common.settings.models import track_model
from etvbf.tracks.recording import ResampledTrack, read_track_cached
from sensor_node.sources.base import NOTHING, Source, SourceSample


class TrackSource(Source):
    """A source of positions, which it gives relative to the first one.

    The filters' convergence test is relative to the size of the state, so large coordinates would change their results.
    """

    def __init__(self, scenario: Scenario, period: float, first_position: Sequence[float]) -> None:
        self.model = track_model(scenario, period)
        self.period = period
        self._first_east, self._first_north = map(float, first_position)
        self.offset = [self._first_east, self._first_north, 0.0, 0.0]

    def _make_sample(self, position: Sequence[float], truth: Sequence[float] | None, accuracy: float) -> SourceSample:
        """Shift a position and its ground truth into the local frame. A track has no true velocity."""
        east, north = position
        state = None
        if truth:
            true_east, true_north = truth
            state = (true_east - self._first_east, true_north - self._first_north, math.nan, math.nan)
        return SourceSample(
            [east - self._first_east, north - self._first_north], state, None if math.isnan(accuracy) else accuracy
        )


def _started_at(track: ResampledTrack, first: int) -> ResampledTrack:
    """The track from this sample to its end, and then from its beginning, moved so that it joins on with no jump.

    In this way every vehicle of a fleet drives the whole track, which keeps fleets of different sizes comparable.
    """
    if first == 0:
        return track
    steps = np.append(track.steps[first:], track.steps[:first] + track.steps[-1]) - track.steps[first] + 1
    path = track.positions if track.truth is None or np.isnan(track.truth[[0, -2, -1]]).any() else track.truth
    last_move = (path[-1] - path[-2]) / (track.steps[-1] - track.steps[-2])
    shift = path[-1] + last_move - path[0]

    def joined(positions: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.vstack([positions[first:], positions[:first] + shift])

    return dataclasses.replace(
        track,
        steps=steps,
        positions=joined(track.positions),
        truth=None if track.truth is None else joined(track.truth),
        accuracy=None if track.accuracy is None else np.roll(track.accuracy, -first),
    )


class RecordedTrack(TrackSource):
    """Replays the file that `track.file` names. In a fleet, each vehicle starts at its own place in it."""

    def __init__(self, scenario: Scenario, trial: int = 0) -> None:
        track = read_track_cached(scenario.track)
        if scenario.sensors > 1:
            fleet_trial, vehicle = divmod(trial, scenario.sensors)
            # Multiples of an irrational number never repeat modulo 1, so each trial gets its own starting places.
            share = (vehicle + fleet_trial * math.sqrt(2) % 1) / scenario.sensors
            track = _started_at(track, int(share * len(track.steps)))
        self._track = track
        super().__init__(scenario, track.period, track.positions[0])
        self.origin = track.origin
        self.start_time = track.start_time
        last_recorded = int(track.steps[-1])
        self.last_step = min(last_recorded, scenario.steps or last_recorded)

    def sample(self, step: int) -> SourceSample:
        track = self._track
        index = int(track.steps.searchsorted(step))
        if index == len(track.steps) or track.steps[index] != step:
            return NOTHING
        return self._make_sample(
            track.positions[index].tolist(),
            None if track.truth is None else track.truth[index].tolist(),
            math.nan if track.accuracy is None else track.accuracy.item(index),
        )

    def gap_length(self, step: int) -> int:
        steps = self._track.steps
        index = steps.searchsorted(step)
        return int(steps[index]) - step if index < len(steps) else 0

    def skipped(self) -> dict[str, int]:
        return self._track.skipped

    def notes(self) -> list[str]:
        return self._track.notes

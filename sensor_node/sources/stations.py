"""The sources for a station, which is one of several sensors that measure the same target, such as a radar."""

import dataclasses
import functools
import math

import numpy as np

from common.settings.description import RunDescription
from common.settings.keys import PAPER_STEPS, Scenario
from common.settings.models import target_model
from common.settings.seeds import Stream, generator
from common.settings.stations import station_scenario
from common.station_model import StationModel, fit_linear_samples
from etvbf.errors import prefix_errors
from etvbf.models.location import stationary_state
from etvbf.models.model import Model
from etvbf.models.station_bias import ANGLE_BIAS, LENGTH_BIAS
from etvbf.models.stations import KINDS, wrap_angle
from etvbf.models.units import check_units
from etvbf.tracks.settings import TrackSettings
from etvbf.tracks.station_logs import StationLog, read_station_log
from sensor_node.sources.base import NOTHING, Source, SourceSample
from sensor_node.sources.simulated import OutlierDraws, Trajectories

ASSUMED_BIAS = (
    f"The stated accuracy assumes a lasting bias of about {LENGTH_BIAS:g} m in each length and {ANGLE_BIAS:g} rad in "
    "each bearing. If you know a station's, set stations.NAME.bias."
)
UNKNOWN_BIAS = (
    "The stated accuracy leaves out any lasting bias of a station with its own function or H, and so may be too small. "
    "To add it, set stations.NAME.bias."
)


class SimulatedStation(Source):
    """Measures a simulated target. All stations compute the same trajectory from the seed, and add their own noise."""

    def __init__(self, scenario: Scenario, trial: int, index: int) -> None:
        model = target_model(scenario, scenario.model.period)
        trajectory = Trajectories(model, scenario.seed, [trial])
        self.model = dataclasses.replace(model, x0=trajectory.first_guesses[0])
        self.station_model = StationModel(self.model, index)
        self.period = model.period
        self.last_step = scenario.steps or PAPER_STEPS
        self._station = model.stations[index]
        assert model.noise is not None
        self._R_factor = functools.partial(model.noise.R_factor, station=index)
        self._R_cholesky = np.linalg.cholesky(np.asarray(self._station.R))
        own_seed = station_scenario(scenario, index).seed
        self._noise_rng = generator(own_seed, trial, Stream.NOISE)
        self._outliers = OutlierDraws(model.noise.R_outliers, own_seed, [trial], Stream.R_OUTLIERS)
        blocks = trajectory.blocks(self.last_step)
        states = (row for block in blocks for row in zip(block.truth[0], block.matrices.tolist(), strict=True))
        self._states = enumerate(states, start=1)

    def sample(self, step: int) -> SourceSample:
        reached = 0
        # A station that joins late still draws the noise of the earlier steps, so that each step's noise is the same.
        while reached < step:
            reached, (truth, matrices) = next(self._states)
            draw = self._noise_rng.standard_normal(self._station.size) * np.sqrt(self._outliers.factors(1)).item()
        z = (self._station.measure(truth) + math.sqrt(self._R_factor(float(step))) * self._R_cholesky @ draw).tolist()
        z = [wrap_angle(v) if i in self._station.angles else v for i, v in enumerate(z)]
        return SourceSample(z, truth.tolist(), None, matrices)


@functools.lru_cache(maxsize=1)  # Every station of a simulation, in every trial, reads the same file.
def _read_log_cached(settings: TrackSettings, measured: tuple[tuple[str, tuple[str, ...]], ...]) -> StationLog:
    return read_station_log(settings, dict(measured))


def _check_log(log: StationLog, model: Model, scenario: Scenario) -> list[str]:
    """Refuses a log whose values cannot fit the stations, and returns notes if they may not."""
    samples = log.stations.values()
    with prefix_errors(f"{scenario.track.file}: "):
        values, steps = [each.z for each in samples], [each.steps for each in samples]
        has_x0 = scenario.model.x0 is not None
        doubts = check_units(model, values, scenario.filter.r, steps, list(log.stations), has_x0)
    return [f"{doubt.capitalize()}." for doubt in doubts]


def _bias_notes(scenario: Scenario) -> list[str]:
    if scenario.model.shared_error is not None or not RunDescription(scenario).is_vehicle:
        return []
    unset = [station for station in scenario.stations if station.bias is None]
    return sorted({ASSUMED_BIAS if station.kind in KINDS else UNKNOWN_BIAS for station in unset})


class RecordedStation(Source):
    """Replays one station's rows of the log that `track.file` names."""

    def __init__(self, scenario: Scenario, index: int) -> None:
        sizes = target_model(scenario, scenario.model.period).measurement_sizes
        # A built-in kind of station has named columns, such as `range`. Any other kind has z0, z1 and so on.
        columns = [
            KINDS.get(station.kind) or tuple(f"z{i}" for i in range(size))
            for station, size in zip(scenario.stations, sizes, strict=True)
        ]
        names = [station.name for station in scenario.stations]
        log = self._log = _read_log_cached(scenario.track, tuple(zip(names, columns, strict=True)))
        self.model = dataclasses.replace(target_model(scenario, log.period), noise=None)
        doubts = _check_log(log, self.model, scenario)
        if scenario.model.x0 is None:
            self.model = self._with_prior_from_log(self.model, scenario)
        self.station_model = StationModel(self.model, index)
        self.period = log.period
        self.start_time = log.start_time
        self.last_step = min(log.last_step, scenario.steps or log.last_step)
        self._warnings = doubts + _bias_notes(scenario)
        self._samples = log.stations[names[index]]

    def _with_prior_from_log(self, model: Model, scenario: Scenario) -> Model:
        """Return the model with a prior at rest, at the position that the stations' first measurements give."""
        first_measurements = [
            samples.z[0] if len(samples.z) else np.array([np.nan]) for samples in self._log.stations.values()
        ]
        if model.stacked_H is not None:
            return dataclasses.replace(model, x0=fit_linear_samples(model, model.x0, first_measurements))
        with prefix_errors("model."):
            return dataclasses.replace(model, x0=stationary_state(model, first_measurements, scenario.filter.r))

    def sample(self, step: int) -> SourceSample:
        if self.gap_length(step) or not len(self._samples.steps) or step > self._samples.steps[-1]:
            return NOTHING
        row = self._samples.steps.searchsorted(step)
        # The log has only the true position. Cut or pad it to the length of the model's state.
        state_size = len(self.model.F)
        truth = self._samples.truth[row, :state_size].tolist()
        truth += [math.nan] * (state_size - len(truth))
        return SourceSample(self._samples.z[row].tolist(), truth)

    def gap_length(self, step: int) -> int:
        row = self._samples.steps.searchsorted(step)
        return int(self._samples.steps[row]) - step if row < len(self._samples.steps) else 0

    def skipped(self) -> dict[str, int]:
        return self._log.skipped

    def notes(self) -> list[str]:
        return self._log.notes + self._warnings

"""One station's part of the model. Both nodes build it from their own scenario."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from common.settings.keys import Scenario
from common.settings.models import target_model
from common.settings.stations import station_index
from common.varying import VaryingProjection
from common.wire.messages import Session
from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.models.functions import call_user_function, with_dt
from etvbf.models.model import Model
from etvbf.models.station_bias import ANGLE_BIAS, LENGTH_BIAS
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.stations import make_station_trigger


def fit_linear_samples(model: Model, x: Vector, samples: Sequence[Vector]) -> Vector:
    """The state nearest to x that best fits one sample of each linear station. A sample with NaN in it is ignored."""
    pairs = zip(model.stations, samples, strict=True)
    usable = [(station.H, z) for station, z in pairs if station.H is not None and not np.isnan(z).any()]
    if not usable:
        return x
    H, z = map(np.concatenate, zip(*usable, strict=True))
    return np.asarray(x + np.linalg.pinv(H) @ (z - H @ x))


class StationModel:
    """`index` is the station's place among those of `model`."""

    def __init__(self, model: Model, index: int) -> None:
        self.model, self.index, self.station = model, index, model.stations[index]
        self._f = model.f and with_dt(model.f)
        self._varying = VaryingProjection(model, lambda x, _: self.station.measure(x)) if model.varying else None

    @classmethod
    def of(cls, session: Session, scenario: Scenario) -> Self:
        assert session.station
        return cls(target_model(scenario, session.period), station_index(scenario, session.station.name))

    def trigger(self, scenario: Scenario) -> RunningTrigger:
        return make_station_trigger(self.model, self.index, scenario.trigger, scenario.filter.r)

    def bias(self, scenario: Scenario) -> list[float] | None:
        """The standard deviation of each measured value's lasting bias, or None if there is none.

        Only a recorded log has one by default, and only if `model.shared_error` does not stand for it already.
        """
        settings, station = scenario.stations[self.index], self.station
        given = settings.bias
        if given is None:
            if scenario.track.file is None or scenario.model.shared_error is not None or not station.is_planar:
                return None
            return [ANGLE_BIAS if i in station.angles else LENGTH_BIAS for i in range(station.size)]
        has_one_unit = len(station.angles) in (0, station.size)
        if not isinstance(given, list) and (has_one_unit or given == 0):
            given = [given] * station.size
        if not isinstance(given, list) or len(given) != station.size:
            wanted = f"a list of {station.size}, with one number for each value that it measures"
            raise InputError(f"stations.{settings.name}.bias: expected {wanted}, got {given}")
        return given if any(given) else None

    def project(self, x: Vector, start: int, end: int) -> list[float]:
        """What the station would measure, with no noise, after the state x has moved from `start` to `end`."""
        model = self.model
        if self._varying:
            return self._varying(x, start, end)
        if self._f is None:
            x = model.transition(start, end) @ x
        else:
            for _ in range(start, end):
                x = call_user_function("model.f", self._f, x, model.period)
        values: list[float] = self.station.measure(x).tolist()
        return values

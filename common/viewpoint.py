"""What both ends know of one station: its place in the model, its trigger, and what it would see of a state."""

from collections.abc import Sequence

import numpy as np

from common.settings.keys import Scenario
from common.settings.stations import index_of
from common.settings.vehicle import target_model
from common.wire.messages import Session
from etvbf.arrays import Vector
from etvbf.models.functions import mover, tried
from etvbf.models.model import Model
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.stations import trigger_at


class Viewpoint:
    def __init__(self, model: Model, index: int) -> None:
        self.model, self.index, self.station = model, index, model.stations[index]
        self._f = model.f and mover(model.f)

    @classmethod
    def of(cls, session: Session, scenario: Scenario) -> "Viewpoint":
        assert session.station
        return cls(target_model(scenario, session.period), index_of(scenario, session.station.name))

    def trigger(self, scenario: Scenario) -> RunningTrigger:
        return trigger_at(self.model, self.index, scenario.trigger, scenario.filter.r)

    def seen_after(self, state: Vector, steps: int) -> Sequence[float]:
        """Its measurement, with no noise, of a state that has moved on for so many steps."""
        model = self.model
        if self._f is None:
            state = np.linalg.matrix_power(model.F, steps) @ state
        else:
            for _ in range(steps):
                state = tried("model.f", self._f, state, model.period)
        values: list[float] = self.station.measure(state).tolist()
        return values

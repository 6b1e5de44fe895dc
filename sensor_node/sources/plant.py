"""The source of a control loop: a simulated plant that the actuator's inputs move."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from common.settings.control import state_limits
from common.settings.keys import PAPER_STEPS, Scenario
from common.settings.models import build_model
from sensor_node.sources.base import Source, SourceSample
from sensor_node.sources.simulated import MAX_SIMULATED_STATE, Trajectories


class ControlledPlant(Source):
    """It has the same noise as the scenario's model has with no controller. Its run ends early if it diverges."""

    def __init__(self, scenario: Scenario, trial: int) -> None:
        model = build_model(scenario.model)
        trajectory = Trajectories(model, scenario.seed, [trial])
        self.model = dataclasses.replace(model, x0=trajectory.first_guesses[0])
        self.period = scenario.model.period
        self.last_step = scenario.steps or PAPER_STEPS
        self._noises = (pair for _, w, v in trajectory.noises(self.last_step) for pair in zip(w[0], v[0], strict=True))
        self._x, self._B = model.x0, model.control_matrix()
        self._limits = state_limits(scenario.control, model)

    def apply(self, u: Sequence[float]) -> None:
        self._effect = self._B.dot(u)

    def sample(self, step: int) -> SourceSample:
        w, v = next(self._noises)
        x = self.model.F.dot(self._x) + self._effect + w
        if (np.abs(x) > self._limits).any():
            self.last_step, self.has_diverged = step, True
            x = x.clip(-MAX_SIMULATED_STATE, MAX_SIMULATED_STATE)  # so that its last sample fits in a message
        self._x = x
        return SourceSample((self.model.H.dot(x) + v).tolist(), x.tolist())

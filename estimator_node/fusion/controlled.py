"""The target of a control loop. Each step's input is kept with its evidence, so a replay corrects both."""

import math

from common.actuator import Actuator
from common.settings.keys import EstimatorSettings
from common.wire.messages import TargetDescription
from estimator_node.controller import Controller
from estimator_node.evidence.types import StepEvidence
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.filtered import FilteredTarget
from estimator_node.fusion.history import Rewindable
from etvbf.arrays import Vector
from etvbf.filters.running import RunningFilter


class _DrivenFilter:
    """A filter whose steps take an input. A rewind need not restore `step` and `plan`, since a step follows it."""

    def __init__(self, running: RunningFilter, description: TargetDescription) -> None:
        self._filter, self.snapshot, self.restore = running, running.snapshot, running.restore
        # The newest step, and the plan that the actuator most probably followed in it.
        self.step, self.plan = description.first_step - 1, Actuator(description).first_plan

    def advance(self, evidence: StepEvidence) -> None:
        assert evidence.input
        self.step, self.plan = evidence.input.step, evidence.input.plan
        self._filter.advance_driven(evidence.data, evidence.input.mean, evidence.input.covariance)


class ControlledTarget(FilteredTarget):
    def __init__(
        self,
        description: TargetDescription,
        settings: EstimatorSettings,
        running: RunningFilter,
        stride: int,
        controller: Controller,
    ) -> None:
        self._driven = _DrivenFilter(running, description)
        super().__init__(description, settings, running, stride)
        self.law, self.gain = controller
        self._F, self._B = running.model.F, running.model.control_matrix()

    def state_at(self, step: int) -> Vector:
        x, inputs = self.x, self.readers[0].inputs
        assert inputs
        for u in inputs.expected_inputs(self._driven.plan, range(self._driven.step + 1, step + 1)):
            x = self._F.dot(x) + self._B.dot(u)
        return x

    def _stepped(self, running: RunningFilter, description: TargetDescription) -> Rewindable:
        return self._driven

    def _combine(self, row: list[StepEvidence]) -> StepEvidence:
        return row[0]

    def _estimate(self, step: int, row: list[StepEvidence], due: float) -> StepEstimate:
        estimate, step_input = super()._estimate(step, row, due), row[0].input
        assert step_input
        estimate.command = step_input.commanded or [math.nan] * len(step_input.mean)
        return estimate

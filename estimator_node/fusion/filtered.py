"""The usual target: the estimator runs a filter on the evidence."""

from collections.abc import Sequence

from common.settings.keys import EstimatorSettings
from common.varying import VaryingProjection
from common.wire.messages import Measurement, TargetDescription, accuracy_of
from estimator_node.evidence.types import StepEvidence
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.history import STRIDE, Rewindable
from estimator_node.fusion.stepping import StepCountingFilter
from estimator_node.fusion.target import Target
from etvbf.accuracy import BiasVariance
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT, SILENCE
from etvbf.filters.running import RunningFilter


class FilteredTarget(Target):
    def __init__(
        self, description: TargetDescription, settings: EstimatorSettings, running: RunningFilter, stride: int = STRIDE
    ) -> None:
        super().__init__(
            description, settings, self._stepped(running, description), running.blank, stride, running.sensors
        )
        if description.varying:
            self._project = VaryingProjection(running.model)
        self.can_read_silences, self.weight_count = running.design.reads_silences, len(running.weights)
        self._filter = running
        self._bias = BiasVariance(description.effective_shared_error)
        self._measures_position = description.measures_position

    @property
    def x(self) -> Vector:
        return self._filter.x

    def pack_measurement(self, message: Measurement, is_position: bool) -> StepEvidence:
        if not is_position:
            return StepEvidence(MEASUREMENT, self._filter.measurement(message.z))
        extra_noise = self._bias.add_stated_accuracy(accuracy_of(message.accuracy) if message.accuracy else None)
        return StepEvidence(MEASUREMENT, self._filter.measurement(message.z, extra_noise), message.z)

    def pack_silence(self, reference: Sequence[float], covariance: Matrix, loss_probability: float) -> StepEvidence:
        return StepEvidence(SILENCE, self._filter.silence(reference, covariance, loss_probability))

    def _stepped(self, running: RunningFilter, description: TargetDescription) -> Rewindable:
        """The filter as the history is to advance it."""
        return StepCountingFilter(running, description.first_step) if description.varying else running

    def _estimate(self, step: int, row: list[StepEvidence], due: float) -> StepEstimate:
        (evidence,) = row
        x, P, R, iterations = self._read_filter()
        if self._measures_position and self._bias.is_needed:
            if evidence.position:
                self._bias.add_residual(evidence.position, x)
            elif evidence.kind == SILENCE:
                self._bias.add_silence()
        accuracy = self._accuracy(P, self._bias.variance)
        estimate = StepEstimate(step, evidence.kind, due, x, P, R, iterations, self._filter.weights.tolist(), accuracy)
        if self.description.varying:
            estimate.output = (self._filter.model.at(step).H @ self.x).tolist()
        return estimate

    def _read_filter(self) -> tuple[list[float], list[float], list[float], float]:
        """x, P, R and the iterations, which the filter keeps one after another in an array."""
        numbers, n = self._filter.estimate.tolist(), self._n
        return numbers[:n], numbers[n : n + n * n], numbers[n + n * n : -1], numbers[-1]

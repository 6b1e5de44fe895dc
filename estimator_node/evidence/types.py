"""The evidence of a step, and the interface of the target that takes it."""

from collections.abc import Sequence
from typing import Any, Protocol

from msgspec import Struct

from common.actuator import Input, Plan
from common.schemes.base import Predictor
from common.wire.messages import Measurement
from etvbf.arrays import Matrix


class StepInput(Struct, frozen=True, gc=False):
    """What is known of the input that acted in one step of a control loop."""

    step: int
    mean: Input
    covariance: list[list[float]] | None  # None if the input is certain
    commanded: Input | None  # None if the step had no command
    plan: Plan  # the one that the actuator most probably followed


class StepEvidence(Struct, frozen=True, gc=False):
    """What one sensor contributes to one step."""

    kind: int  # MEASUREMENT, SILENCE or BLANK
    data: Any  # Only the target that made it can read it.
    position: Sequence[float] | None = None  # the sample, if it is a measured position
    input: StepInput | None = None  # only in a control loop


class EvidenceSink(Predictor, Protocol):
    """The methods that an evidence reader calls on a `Target`, the object that filters one vehicle.

    It packs evidence in the form that its own estimation needs.
    """

    blank: StepEvidence
    can_read_silences: bool
    last_published_step: int

    @property
    def oldest_step(self) -> int:
        """The first step whose evidence the target can still use."""

    def pack_measurement(self, message: Measurement, is_position: bool) -> StepEvidence:
        """Call it once for each measurement, as it arrives."""

    def pack_silence(self, reference: Sequence[float], covariance: Matrix, loss_probability: float) -> StepEvidence:
        """A silence says that the sample was the reference plus an error of this covariance, unless it was lost."""

    def set_evidence(self, index: int, step: int, evidence: StepEvidence) -> None:
        """Gives or revises the evidence of sensor number `index`."""

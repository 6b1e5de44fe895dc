"""What a target publishes about one step."""

import math
from collections.abc import Sequence

from msgspec import Struct


class StationStep(Struct, frozen=True, gc=False):
    """One station's part in a step."""

    evidence: int  # MEASUREMENT, SILENCE (the trigger held the sample back) or BLANK (nothing is known)
    R: list[float]  # its learned noise covariance, row after row


class StepEstimate(Struct, gc=False):
    """The state is in the sensor's local frame. Matrices are given row after row, and what is not known is NaN."""

    step: int
    evidence: int  # MEASUREMENT if any sensor gave one, else SILENCE if any was silent, else BLANK
    due: float  # the time at which the step should have been published
    x: list[float]
    P: list[float]
    R: list[float]  # the learned noise covariance, if the target has one sensor and the filter runs here
    iterations: float = math.nan
    weights: Sequence[float] = ()  # of the filter's guesses at the process noise
    accuracy: float = math.nan  # the radius that should hold the true position 95% of the time
    stations: Sequence[StationStep] = ()  # by the station's index
    command: Sequence[float] = ()  # in a control loop, the input that was commanded for this step
    output: Sequence[float] = ()  # H x, if the model varies with the step

"""The interface of a filter: the records that its step receives, the state that it updates, and its `Design`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

from etvbf.arrays import Matrix, Vector
from etvbf.plugins import options_of

# The kinds of evidence. In a silence the trigger chose not to send, which shows that the sample was near the value
# that the estimator expected (the reference). In a blank step, nothing at all is known about the sample.
BLANK, MEASUREMENT, SILENCE = range(3)
EVIDENCE_NAMES = ("blank", "measurement", "silence")
UNMEASURED_VARIANCE = 1e30  # A missing value gets this much noise, so that the filter ignores it.


@dataclass
class Evidence:
    """All that a filter learns from one sensor in one step, whatever the trigger and the link did."""

    kind: int  # BLANK, MEASUREMENT or SILENCE
    loss: float  # p, the probability that a measurement is lost, and so looks like a silence
    value: Vector  # the measurement z, or for a silence the reference c
    # A known noise covariance, which is added to R and is not learned. For a silence it is Y⁻¹, where Y is the
    # trigger's matrix. For a measurement it is usually zero.
    spread: Matrix


@dataclass
class LinearObservation(Evidence):
    """One sensor's evidence, with the matrix H that relates it to the state in this step."""

    H: Matrix


@dataclass
class StepMotion:
    """The motion of one step, as x_k = F x_{k−1} + shift + w_k.

    Steps of any length, control inputs and nonlinear motions are all reduced to this form. The process noise w_k has
    the covariance growth * Q + bend, where Q is the process noise of one period.
    """

    F: Matrix
    shift: Vector
    growth: Matrix  # the factors, entry by entry, that scale Q to the length of this step
    bend: Matrix  # Ω, the covariance of the linearisation error, or of the effect of an uncertain input
    length: float  # in periods


@dataclass
class Estimate:
    """The state of a filter. Subclass it, as a dataclass, if your filter must remember more between steps.

    A further vector named `weights` is logged and plotted with the estimate.

    Args:
        x: The estimated state, a vector of n.
        P: Its covariance, n × n.
        R: The filter's current estimate of the measurement noise covariance, m × m.
        iterations: The number of iterations that the last step took.

    Example:
        >>> import numpy as np
        >>> state = Estimate(x=np.zeros(2), P=100 * np.eye(2), R=np.eye(1), iterations=0)
        >>> state.P.shape
        (2, 2)
    """

    x: Vector
    P: Matrix
    R: Matrix
    iterations: int


@dataclass(frozen=True)
class Design:
    """The definition of a filter: a function that starts it, and a kernel (see `kernel`) that takes one step.

    Args:
        start: A function of (model, settings, **options) that returns (tuning, state). `tuning` is a dataclass of
            the filter's constants, and `state` is its first `Estimate`.
        step: A kernel that updates the state. It has one of two forms. Without `process_noise` it takes
            (tuning, state, evidence) and keeps F and H in its tuning, so it needs a linear model with even steps and
            no control input. With `process_noise` it takes (tuning, state, motion, observations), works with any
            model, and returns the sum of the observations' `log_likelihood`.
        reads_silences: False if the filter cannot use a silence. Its sensors then send every sample.
        process_noise: A kernel of (tuning, state) that returns the filter's current Q for one period.
        for_stations: True if `step` can take several stations, and keeps station i's noise in `state.sensors[i].R`.
            It may instead be another Design, which is then used for every model with stations.
        typical: A kernel of (tuning, state, motion) that returns the predicted (x, P) about which a nonlinear sensor
            is linearised. By default that is the usual prediction with `process_noise`.

    Example:
        A Kalman filter for one value that drifts:

        >>> from dataclasses import dataclass
        >>> import numpy as np
        >>> import etvbf
        >>> from estimator_node.toolkit import BLANK, Design, Estimate, condition, kernel, predict
        >>> @dataclass
        ... class Tuning:
        ...     F: np.ndarray
        ...     H: np.ndarray
        ...     Q: np.ndarray
        >>> def start(model, settings):
        ...     return Tuning(model.F, model.H, np.eye(1)), Estimate(model.x0, model.P0, R=2 * np.eye(1), iterations=0)
        >>> @kernel
        ... def step(tuning, state, evidence):
        ...     x, P = predict(tuning.F, state.x, state.P, tuning.Q)
        ...     if evidence.kind != BLANK:
        ...         x, P, _ = condition(x, P, tuning.H, state.R, evidence)
        ...     state.x, state.P = x, P
        >>> model = etvbf.Model(F=[[1]], H=[[1]], x0=[0], P0=1)
        >>> etvbf.estimate([4, 4], model, Design(start, step)).x.tolist()
        [[2.0], [3.0]]
    """

    start: Callable[..., tuple[Any, Estimate]]
    step: Callable[..., float | None]
    reads_silences: bool = True
    process_noise: Callable[[Any, Any], Matrix] | None = None
    for_stations: "Design | bool" = False
    typical: Callable[[Any, Any, StepMotion], tuple[Vector, Matrix]] | None = None

    @functools.cached_property
    def options(self) -> dict[str, Parameter]:
        """The parameters of `start` after the model and the settings. The keys `filter.options.*` set them."""
        return options_of(self.start, skipped=2)

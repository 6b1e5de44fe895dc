"""What every filter is given, and what it must keep."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

from etvbf.arrays import Matrix, Vector
from etvbf.plugins import options_of

BLANK, MEASUREMENT, SILENCE = range(3)
EVIDENCE_NAMES = ("blank", "measurement", "silence")
UNKNOWN = 1e30  # the spread of a value that was not measured


@dataclass
class Evidence:
    """All that a filter learns of one step. Loss, delay and every kind of trigger reduce to this."""

    kind: int
    loss: float  # p, the chance that a silence is a lost measurement
    value: Vector  # the measurement z, or the reference c that a silence is about
    spread: Matrix  # noise that is known, and so is not learned: Y⁻¹ for a silence, as a rule zero for a measurement


@dataclass
class Sighting(Evidence):
    """One sensor's evidence, with the H that relates it to the state in this step."""

    H: Matrix


@dataclass
class Motion:
    """This step's x_k = F x_{k−1} + shift + w_k, whatever its length, control input or nonlinear function."""

    F: Matrix
    shift: Vector
    growth: Matrix  # turns the Q of one period into this step's, entry by entry
    bend: Matrix  # Ω, the covariance of what a line leaves out of a nonlinear motion
    length: float  # in periods


@dataclass
class Estimate:
    """The fields that start every filter's state. A later field named `weights` is logged too."""

    x: Vector
    P: Matrix
    R: Matrix  # the measurement noise that the filter now believes in
    iterations: int


@dataclass(frozen=True)
class Design:
    """A filter: how it starts, and its one step.

    The step of a filter with no `process_noise` is a kernel of (tuning, state, evidence) that updates the state. It
    keeps F and H in its tuning, so it serves a linear model with even steps and no control input.

    With `process_noise`, it is a kernel of (tuning, state, motion, sightings), which serves any model. It returns the
    sum of the sightings' `log_likelihood`.
    """

    # A function of the model, the settings and then its own options, that gives its tuning and first state.
    start: Callable[..., tuple[Any, Estimate]]
    step: Callable[..., float | None]
    reads_silences: bool = True
    process_noise: Callable[[Any, Any], Matrix] | None = None  # a kernel of (tuning, state): the Q it now believes in
    # Whether it takes several stations, or the design that does instead. Station i's R is `state.sensors[i].R`.
    for_stations: "Design | bool" = False
    # A kernel of (tuning, state, motion): the prediction that h is fitted across, if not the one `process_noise` gives.
    typical: Callable[[Any, Any, Motion], tuple[Vector, Matrix]] | None = None

    @functools.cached_property
    def options(self) -> dict[str, Parameter]:
        return options_of(self.start, skipped=2)

"""What every filter is given, and what it must keep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from etvbf.arrays import Matrix, Vector
from etvbf.filters.settings import FilterSettings
from etvbf.models.linear import Model

BLANK, MEASUREMENT, SILENCE = range(3)
EVIDENCE_NAMES = ("blank", "measurement", "silence")


@dataclass
class Evidence:
    """All that a filter learns of one step. Loss, delay and every kind of trigger reduce to this."""

    kind: int
    loss: float  # p, the chance that a silence is a lost measurement
    value: Vector  # the measurement z, or the reference c that a silence is about
    spread: Matrix  # Y⁻¹ for a silence, else zero


@dataclass
class Estimate:
    """The fields that start every filter's state. A later field named `weights` is logged too."""

    x: Vector
    P: Matrix
    R: Matrix  # the measurement noise that the filter now believes in
    iterations: int


@dataclass(frozen=True)
class Design:
    """A filter: how it starts, and its one step."""

    start: Callable[[Model, FilterSettings], tuple[Any, Estimate]]  # gives its tuning and first state
    step: Callable[[Any, Any, Evidence], None]  # a kernel of (tuning, state, evidence) that updates the state
    reads_silences: bool = True

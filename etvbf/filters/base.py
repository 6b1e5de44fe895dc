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

    # A function of the model, the settings and then its own options, that gives its tuning and first state.
    start: Callable[..., tuple[Any, Estimate]]
    step: Callable[[Any, Any, Evidence], None]  # a kernel of (tuning, state, evidence) that updates the state
    reads_silences: bool = True

    @functools.cached_property
    def options(self) -> dict[str, Parameter]:
        return options_of(self.start, skipped=2)

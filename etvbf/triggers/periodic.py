"""Triggers that send at fixed intervals. They need no reference, and their silence says nothing."""

import math
from dataclasses import dataclass, field

import numpy as np

from etvbf.arrays import Matrix
from etvbf.triggers.base import Sample, SurpriseTrigger

ROUNDING = 1e-9  # So that 33 / 1.1 counts as 30.


def is_due(step: float, last_send: float, every: float) -> bool:
    """True if a multiple of `every` has been reached since the last send. Steps count from that of the first send."""
    return math.floor(step / every + ROUNDING) > math.floor(last_send / every + ROUNDING)


@dataclass
class Periodic(SurpriseTrigger):
    """A whole `every` is counted from the last send. A fraction keeps to a fixed schedule, so that it averages out."""

    every: float
    first: int = field(default=1, init=False)  # the step of its first send

    def fires(self, sample: Sample) -> bool:
        if sample.last_sent is None:
            return sample.step >= self.first
        if self.every % 1:
            return is_due(sample.step - self.first, sample.step - sample.waited - self.first, self.every)
        return sample.waited >= self.every

    def interval(self, period: float) -> int:
        return math.ceil(self.every)

    def thresholds(self, zeta: Matrix, m: int) -> Matrix:
        return np.full_like(zeta, np.inf)


class Always(Periodic):
    def __init__(self) -> None:
        super().__init__(every=1)

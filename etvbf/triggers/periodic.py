"""Triggers that go by the clock. They need no reference, and their silence says nothing."""

from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix
from etvbf.triggers.base import Sample, SurpriseTrigger


@dataclass
class Periodic(SurpriseTrigger):
    every: int

    def fires(self, sample: Sample) -> bool:
        return sample.waited >= self.every or sample.last_sent is None

    def interval(self, period: float) -> int:
        return self.every

    def limits(self, zeta: Matrix, m: int) -> Matrix:
        return np.full_like(zeta, np.inf)


class Always(Periodic):
    def __init__(self) -> None:
        super().__init__(every=1)

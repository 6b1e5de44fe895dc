"""The true noise of a simulation, and how it changes during a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etvbf.arrays import Matrix, Numbers

# Pairs of a time in seconds and a factor on a covariance. A factor holds after its time, until the next pair's.
Changes = Sequence[tuple[float, float]]
# The probability of an outlier at each step, and the factor on its covariance.
Outliers = tuple[float, float]


@dataclass(frozen=True)
class TrueNoise:
    """The covariances Q and R of a simulation. Each swings slowly as a cosine of the step k, and may also jump.

    Q_k = (1 + Q_swing cos(π k / swing_steps)) · (the factor in `Q_changes` at the time k · period) · Q, and R_k
    likewise. A station's own changes multiply those of R. Outliers are random, so they are in neither Q_k nor R_k.
    """

    Q: Matrix
    R: Matrix
    Q_swing: float
    R_swing: float
    swing_steps: float
    period: float = 1.0
    Q_changes: Changes = ()
    R_changes: Changes = ()
    station_changes: Sequence[Changes] = ()  # for each station
    Q_outliers: Outliers | None = None
    R_outliers: Outliers | None = None

    def Q_factor(self, k: Numbers) -> Any:
        """Returns Q_k / Q."""
        return swing_factor(k, self.Q_swing, self.swing_steps) * change_factor(self.Q_changes, k * self.period)

    def R_factor(self, k: Numbers, station: int = 0) -> Any:
        """Returns R_k / R, for a single sensor or for the station with this index."""
        return swing_factor(k, self.R_swing, self.swing_steps) * self.R_change_factor(k * self.period, station)

    def R_change_factor(self, time: Numbers, station: int) -> Any:
        own_changes = self.station_changes[station] if self.station_changes else ()
        return change_factor(self.R_changes, time) * change_factor(own_changes, time)

    @property
    def change_times(self) -> list[float]:
        """The times at which any noise jumps, in order."""
        all_changes = (self.Q_changes, self.R_changes, *self.station_changes)
        return sorted({time for changes in all_changes for time, _ in changes})


def swing_factor(k: Numbers, depth: float, half_period: float) -> Numbers:
    """Returns the slowly varying factor on a covariance at step k."""
    factor: Any = 1.0 + depth * np.cos(np.pi * k / half_period)
    return factor  # type: ignore[no-any-return]


def outlier_factor(outliers: Outliers, uniform_draws: Numbers) -> Any:
    """Returns the factor on a covariance for each draw from 0 to 1."""
    probability, factor = outliers
    return np.where(uniform_draws < probability, factor, 1.0)


def change_factor(changes: Changes, time: Numbers) -> Any:
    """Returns the factor of the latest change before each time, or 1 where there is none."""
    if not changes:
        return 1.0
    times, factors = np.array(sorted(changes)).T
    return np.append(1.0, factors)[np.searchsorted(times, time)]

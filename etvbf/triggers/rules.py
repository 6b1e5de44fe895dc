"""When a sensor sends, and what its silence then means."""

import math

import numpy as np

from etvbf.arrays import Matrix, covariance
from etvbf.limits import MAX_LEVEL
from etvbf.triggers.settings import TriggerSettings

# Under a rate budget the trigger in force is Y · 2^(level / LEVELS_PER_OCTAVE).
LEVELS_PER_OCTAVE = 16
# Each send lowers the level by this much, and each sample raises it by this times the budget.
LEVELS_PER_SEND = 10


def stochastic_fires(surprise: float, m: int, zeta: float) -> bool:
    """The paper's rule. `surprise` is eᵀ Y e, for the error e of m values against the reference."""
    return zeta > math.exp(-0.5 * surprise)


def threshold_fires(surprise: float, m: int, zeta: float) -> bool:
    """‖e‖ > radius, for the Y that `trigger_matrix` gives."""
    return surprise > m + 2


# The triggers whose silence says something. `periodic` and `always` need no reference.
RULES = {"stochastic": stochastic_fires, "threshold": threshold_fires}


def trigger_matrix(settings: TriggerSettings, m: int) -> Matrix:
    """Y. For a threshold, Y⁻¹ is the covariance of a point spread evenly over its ball."""
    if settings.kind == "threshold":
        return (m + 2) / settings.radius**2 * np.eye(m)
    return covariance("trigger.y", settings.y, m)


def scale_at(level: int) -> float:
    return float(2.0 ** (level / LEVELS_PER_OCTAVE))


def level_after(level: float, rate: float | None, samples: int, sends: int = 0) -> float:
    """Integral control: the level moves in step with how far the sends are behind the budget."""
    if rate is None:
        return 0.0
    return min(max(level + LEVELS_PER_SEND * (rate * samples - sends), -MAX_LEVEL), MAX_LEVEL)

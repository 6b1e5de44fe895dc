"""The shape of the process noise, for a model that gives only F and H."""

import numpy as np

from common.arrays import Matrix, Vector


def process_noise_shape(F: Matrix, H: Matrix) -> Matrix:
    """The covariance that white noise of unit density builds up in one step.

    For a constant-velocity model of period T it is [[T³/3, T²/2], [T²/2, T]] on each axis.
    """
    change = F - np.eye(len(F))
    feeds = change - np.diag(change.diagonal())  # feeds[i, j] is what state j adds to state i
    integrates = (change.diagonal() == 0) & feeds.any(axis=1)
    entry = np.diag(_noisy_states(feeds, integrates).astype(float))
    # ∫ Φ(s) entry Φ(s)ᵀ ds over the step, along the straight path Φ(s) = I + s (F − I).
    midway = np.eye(len(F)) + change / 2
    shape = midway @ entry @ midway.T + change @ entry @ change.T / 12
    # The levels are set from R, so the units of the measurement are taken out.
    gain = float(np.linalg.norm(H, 2)) or 1.0
    return _period(feeds, integrates) / gain**2 * (shape + shape.T) / 2


def _noisy_states(feeds: Matrix, integrates: Vector) -> Vector:
    """A state that only sums others, as position sums velocity, gets its noise through them if it can."""
    reached = integrates == 0
    for _ in feeds:
        reached = reached | feeds[:, reached].any(axis=1)
    return np.where(reached, integrates == 0, True)


def _period(feeds: Matrix, integrates: Vector) -> float:
    """The factor with which a state is summed directly into another, or 1 if none is."""
    direct = (integrates != 0)[:, None] & (feeds @ feeds == 0)
    return float(np.abs(feeds[direct]).max(initial=0.0)) or 1.0

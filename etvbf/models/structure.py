"""What F shows of a motion: its period, and where noise enters it."""

import numpy as np
from numpy.typing import NDArray

from etvbf.arrays import Matrix


def process_noise_shape(F: Matrix, H: Matrix) -> Matrix:
    """The covariance that white noise of unit density builds up in one step.

    For a constant-velocity model of period T it is [[T³/3, T²/2], [T²/2, T]] on each axis.
    """
    change = F - np.eye(len(F))
    entry = np.diag(takes_noise(F).astype(float))
    # ∫ Φ(s) entry Φ(s)ᵀ ds over the step, along the straight path Φ(s) = I + s (F − I).
    midway = np.eye(len(F)) + change / 2
    shape: Matrix = midway @ entry @ midway.T + change @ entry @ change.T / 12
    # The size of the noise is set from R, so the units of the measurement are taken out.
    gain = float(np.linalg.norm(H, 2)) or 1.0
    return period_of(F) / gain**2 * (shape + shape.T) / 2


def period_of(F: Matrix) -> float:
    """The factor with which a state is summed directly into another, or 1 if none is."""
    feeds = _feeds(F)
    direct = _is_sum(F)[:, None] & feeds & ~(feeds @ feeds)
    return float(np.abs(F[direct]).max(initial=0.0)) or 1.0


def takes_noise(F: Matrix) -> NDArray[np.bool_]:
    """A sum gets its noise through the states that it sums, unless none would ever reach it that way."""
    reached = sources = ~_is_sum(F)
    for _ in range(len(F)):
        reached = reached | _feeds(F) @ reached
    return sources | ~reached


def _is_sum(F: Matrix) -> NDArray[np.bool_]:
    """Which states only add up others, as position adds up velocity."""
    return np.asarray((F.diagonal() == 1) & _feeds(F).any(axis=1))


def _feeds(F: Matrix) -> NDArray[np.bool_]:
    """Entry (i, j) says whether state j acts on another state i."""
    return np.asarray((F != 0) & ~np.eye(len(F), dtype=bool))

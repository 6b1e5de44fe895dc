"""A stand-in for ground truth: the Rauch–Tung–Striebel smoother over all of a track's fixes.

It shares no code with the filters that it judges. The two axes are alike and independent, so they share one
2×2 covariance. The ratio of process to measurement noise is the one of greatest likelihood.
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from etvbf.arrays import Matrix, Vector

FIXES_FOR_TUNING = 3_000
VAGUE = 1e8  # the first variance, in units of the measurement noise


def smoothed(steps: Vector, positions: Matrix) -> Matrix:
    """The smoothed position at each fix."""
    local = positions - positions[0]
    middle = slice(first := max((len(steps) - FIXES_FOR_TUNING) // 2, 0), first + FIXES_FOR_TUNING)
    fit = minimize_scalar(
        lambda log_q: _forward(steps[middle], local[middle], math.exp(log_q))[2],
        bounds=(-16, 10),
        method="bounded",
        options={"xatol": 0.05},
    )
    return smoothed_with(steps, local, math.exp(fit.x)) + positions[0]  # type: ignore[no-any-return]


def smoothed_with(steps: Vector, positions: Matrix, q: float) -> Matrix:
    """`q` is the white acceleration's density, for steps of one and a measurement variance of one."""
    means, covariances, _ = _forward(steps, positions, q)
    for i in range(len(steps) - 2, -1, -1):
        F, Q = _motion(steps[i + 1] - steps[i], q)
        gain = np.linalg.solve(F @ covariances[i] @ F.T + Q, F @ covariances[i]).T
        means[i] += gain @ (means[i + 1] - F @ means[i])
    return means[:, 0]


def _motion(dt: float, q: float) -> tuple[Matrix, Matrix]:
    return np.array([[1.0, dt], [0.0, 1.0]]), q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def _forward(steps: Vector, positions: Matrix, q: float) -> tuple[Matrix, Matrix, float]:
    """The filtered means, with a column for each axis, their covariances, and a cost: −log likelihood."""
    means, covariances = np.empty((len(steps), 2, 2)), np.empty((len(steps), 2, 2))
    x, P = np.array([positions[0], [0.0, 0.0]]), VAGUE * np.eye(2)
    misfit = log_variances = 0.0
    for i, dt in enumerate(np.diff(steps, prepend=steps[0]).tolist()):
        F, Q = _motion(dt, q)
        x, P = F @ x, F @ P @ F.T + Q
        innovation, variance = positions[i] - x[0], P[0, 0] + 1.0
        gain = P[:, :1] / variance
        means[i], covariances[i] = x, P = x + gain * innovation, P - variance * gain * gain.T
        if i >= 2:  # The first two fixes only settle the vague start.
            misfit, log_variances = (
                misfit + innovation @ innovation / variance,
                log_variances + math.log(variance),
            )
    # The measurement variance is at its own best value, which has a closed form.
    return means, covariances, log_variances + max(len(steps) - 2, 0) * math.log(max(misfit, 1e-12))

"""Extends a linear motion to steps of any length.

The matrix F for one period is turned into a continuous-time motion, which is then discretised for each step.
An F that no such motion gives can still cross a gap of whole periods, as that many steps.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.limits import MAX_SKIPPED
from etvbf.models.model import Model
from etvbf.models.sampling import integrate
from etvbf.models.structure import takes_noise
from etvbf.native.compiler import kernel
from etvbf.native.linalg import diagonal, exp, filled_like, identity_like, log, outer

PERIOD_TOLERANCE = 1e-3  # of a period; it allows for the rounding of Unix times

kernel(integrate)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.


@dataclass
class ContinuousMotion:
    """The motion dx = A x dt + noise, with time in periods, that gives the matrix F over one period."""

    F: Matrix
    A: Matrix
    noise_density: Matrix  # 1 on the diagonal for each state that noise enters
    inverse_period_gain: Matrix  # the inverse of ∫ exp(A t) dt over one period
    period_variances: Vector  # the variance that builds up in each state over one period


def find_continuous_motion(F: Matrix) -> ContinuousMotion | None:
    """Returns None if there is none, as when F is singular or has a negative eigenvalue."""
    from scipy.linalg import expm, logm  # slow to import, and needed only for uneven steps

    with warnings.catch_warnings(action="ignore"):
        A = np.real(logm(F)) if np.linalg.matrix_rank(F) == len(F) else np.zeros_like(F)
    if not np.allclose(expm(A), F, rtol=1e-9, atol=1e-9):
        return None
    noise_density = np.diag(takes_noise(F).astype(float))
    _, gain, noise = integrate(A, noise_density, 1.0, np.eye(len(F)))
    return ContinuousMotion(F, A, noise_density, np.linalg.inv(gain), noise.diagonal())


def placeholder_motion(F: Matrix) -> ContinuousMotion:
    """Returns a record of the right layout for steps of one period or of none, which need only its F."""
    return ContinuousMotion(F, F, F, F, np.ones(len(F)))


def whole_periods(name: str, lengths: Matrix, model: Model) -> Matrix:
    """Rounds the lengths of a series' steps, in periods, for a model that has no continuous motion."""
    whole = np.round(lengths)
    is_varying = "F" in model.varying_names
    is_refused = (np.abs(lengths - whole) > PERIOD_TOLERANCE) | (is_varying & (whole != 1))
    if is_refused.any():
        got = f"but {name} gives {lengths[is_refused][0] * model.period:g} s"
        if is_varying:
            raise InputError(f"F: varies with the step, so each step lasts one period of {model.period:g} s, {got}")
        problem = f"F: no continuous motion gives it, so each step lasts whole periods of {model.period:g} s, {got}"
        raise InputError(f"{problem}; give the model its period, or a function f(x, dt)")
    if (skipped := np.maximum(whole - 1, 0).sum(axis=-1).max()) > MAX_SKIPPED:
        raise InputError(
            f"{name}: skips {skipped:,.0f} periods; with no continuous motion, the limit is {MAX_SKIPPED:,}"
        )
    return whole


@kernel
def discretise(motion: ContinuousMotion, length: float) -> tuple[Matrix, Matrix, Matrix]:
    """Returns F for a step of `length` periods, the gain on one period's B u, and the factors on the entries of Q.

    Each state's variance grows as under white noise: with the length for a velocity, and its cube for a position.
    """
    if length == 1.0:
        return motion.F, identity_like(motion.F), filled_like(motion.F, 1.0)
    F, gain, noise = integrate(motion.A, motion.noise_density, length, identity_like(motion.A))
    deviations = exp(0.5 * log(diagonal(noise) / motion.period_variances))
    return F, gain @ motion.inverse_period_gain, outer(deviations, deviations)

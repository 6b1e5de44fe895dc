"""Samples a continuous-time plant dx = (A x + B u) dt + dw exactly, with its input held over each period.

It uses only NumPy, because sensors run it and must not load SciPy or Numba.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, check_shape, control_matrix, count_rows, covariance, finite_array, positive_duration
from etvbf.errors import InputError
from etvbf.limits import MAX_MAGNITUDE

TAYLOR_TERMS = 15  # Each term is at most half of the one before, and later terms would be lost in rounding.


class SampledPlant(NamedTuple):
    """The matrices of one period. B and Q are None if the plant was given without them."""

    F: Matrix
    B: Matrix | None
    Q: Matrix | None


def sample_plant(A: ArrayLike, period: float, B: ArrayLike | None = None, Q: ArrayLike | None = None) -> SampledPlant:
    """Returns the plant's matrices for `period` seconds. Q is the spectral density of w, as a matrix or a number."""
    n = count_rows("A", A)
    dynamics, seconds = check_shape("A", A, (n, n)), positive_duration("period", period)
    density = covariance("Q", 0.0 if Q is None else Q, n, may_be_singular=True)
    with np.errstate(all="ignore"):
        F, gain, noise = integrate(dynamics, density, seconds, np.eye(n))
    if not np.abs(F).max() <= MAX_MAGNITUDE:
        raise InputError(f"A: the state grows over {MAX_MAGNITUDE:g} times in {seconds:g} s; shorten the period")
    return SampledPlant(
        F, B=None if B is None else gain @ control_matrix(B, n), Q=None if Q is None else (noise + noise.T) / 2
    )


def sample_system(system: Any, period: float | None) -> dict[str, Any]:
    """Returns the F, H, B and period of a state-space system, such as python-control's or SciPy's."""
    if missing := [name for name in ("A", "B", "C", "dt") if not hasattr(system, name)]:
        lack = f"{type(system).__name__} has no {missing[0]}"
        raise InputError(f"system: expected a state-space system with A, B, C and dt, but {lack}")
    if finite_array("system.D", getattr(system, "D", 0.0)).any():
        raise InputError("system.D: must be zero; subtract D u from the measurements, and give a system without it")
    F, B = system.A, system.B if np.size(system.B) else None
    if period is not None:
        period = positive_duration("period", period)
    if not system.dt:  # SciPy marks continuous time with None, and python-control with 0.
        if period is None:
            raise InputError("period: needed, to sample a continuous system")
        F, B, _ = sample_plant(system.A, period, B)
    elif system.dt is not True:  # True marks a discrete system that does not state its period.
        dt = positive_duration("system.dt", system.dt)
        if period is not None and not math.isclose(period, dt):
            raise InputError(f"period: the system is already sampled every {dt:g} s, so it cannot be {period:g}")
        period = dt
    return {"F": F, "H": system.C, "B": B, "period": period or 1.0}


def integrate(A: Matrix, density: Matrix, length: float, identity: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """With Φ(t) = exp(A t), returns Φ(length), ∫ Φ dt and ∫ Φ density Φᵀ dt. It is also compiled, for uneven steps.

    This is Van Loan's method (IEEE TAC 1978), with a Taylor series for a short step h, which is then doubled. Unlike
    one exponential of his block matrix, which holds exp(−A t), doubling does not overflow if a state decays quickly.
    """
    h = length
    doublings = 0
    while h * math.sqrt(np.vdot(A, A)) > 0.25:
        h /= 2
        doublings += 1

    F = F_term = identity
    gain = h * F
    noise = noise_term = h * density
    for k in range(1, TAYLOR_TERMS):
        F_term = (h / k) * (A @ F_term)
        half_term = (h / (k + 1)) * (A @ noise_term)
        noise_term = half_term + half_term.T
        F = F + F_term
        gain = gain + (h / (k + 1)) * F_term
        noise = noise + noise_term
        if np.vdot(F_term, F_term) + np.vdot(noise_term, noise_term) == 0.0:
            break

    for _ in range(doublings):
        gain = gain + F @ gain
        noise = noise + F @ noise @ F.T
        F = F @ F
    return F, gain, noise

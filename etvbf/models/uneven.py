"""A linear motion over a step of any length, found from its matrix F for one period."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.models.structure import takes_noise
from etvbf.native.compiler import kernel
from etvbf.native.linalg import diagonal, exp, filled_like, identity_like, log, outer, total

TERMS = 15  # of a Taylor series whose ratio is at most ½, so that the rest is below rounding


@dataclass
class Flow:
    """The continuous motion dx = A x dt + noise, with time in periods, that gives F."""

    F: Matrix
    A: Matrix
    entry: Matrix  # 1 on the diagonal for each state that noise enters
    unit_drive: Matrix  # the inverse of what a steady push adds up to in one period
    unit_noise: Vector  # the variance that builds up in each state in one period


def flow_of(F: Matrix) -> Flow:
    from scipy.linalg import expm, logm  # slow to import, and needed only for uneven steps

    with warnings.catch_warnings(action="ignore"):
        A = np.real(logm(F)) if np.linalg.matrix_rank(F) == len(F) else np.zeros_like(F)
    if not np.allclose(expm(A), F, rtol=1e-9, atol=1e-9):
        raise InputError("F: no continuous motion gives it, so its steps cannot be uneven; give a function f(x, dt)")
    entry = np.diag(takes_noise(F).astype(float))
    _, drive, noise = integrals(A, entry, 1.0)
    return Flow(F, A, entry, np.linalg.inv(drive), noise)


def even_flow(F: Matrix) -> Flow:
    """Holds the place of the flow while every step is one period long."""
    return Flow(F, F, F, F, F[0])


@kernel
def stretched(flow: Flow, length: float) -> tuple[Matrix, Matrix, Matrix]:
    """For a step of `length` periods: F, the factor on a period's B u, and the factors on the entries of its Q.

    Each state's noise grows as white noise would make it: with the length for a velocity, its cube for a position.
    """
    if length == 1.0:
        return flow.F, identity_like(flow.F), filled_like(flow.F, 1.0)
    F, drive, noise = integrals(flow.A, flow.entry, length)
    deviations = exp(0.5 * log(noise / flow.unit_noise))
    return F, drive @ flow.unit_drive, outer(deviations, deviations)


@kernel
def integrals(A: Matrix, entry: Matrix, length: float) -> tuple[Matrix, Matrix, Vector]:
    """Φ = exp(A t) at t = length, ∫Φ, and the diagonal of ∫Φ entry Φᵀ: a series for a short step, then doubled."""
    h, doublings = length, 0
    while h * math.sqrt(total(A * A)) > 0.25:
        h, doublings = h / 2, doublings + 1
    F = F_term = identity_like(A)
    drive = h * F
    noise = noise_term = h * entry
    for k in range(1, TERMS):
        F_term, moved = (h / k) * (A @ F_term), (h / (k + 1)) * (A @ noise_term)
        noise_term = moved + moved.T
        F, drive, noise = F + F_term, drive + (h / (k + 1)) * F_term, noise + noise_term
        if total(F_term * F_term + noise_term * noise_term) == 0.0:
            break
    for _ in range(doublings):
        F, drive, noise = F @ F, drive + F @ drive, noise + F @ noise @ F.T
    return F, drive, diagonal(noise)

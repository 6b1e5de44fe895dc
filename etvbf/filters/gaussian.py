"""The two Gaussian steps that all filters share."""

import math
from typing import NamedTuple

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import Evidence
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, identity_like, inverse, outer


class Posterior(NamedTuple):
    x: Vector
    P: Matrix
    B: Matrix  # E[(z − Hx)(z − Hx)ᵀ], from which the measurement noise is learned


@kernel
def symmetric(A: Matrix) -> Matrix:
    return 0.5 * (A + A.T)


@kernel
def predict(F: Matrix, x: Vector, P: Matrix, Q: Matrix) -> tuple[Vector, Matrix]:
    return F @ x, symmetric(F @ P @ F.T) + Q


@kernel
def condition(x: Vector, P: Matrix, H: Matrix, R: Matrix, evidence: Evidence) -> Posterior:
    """Conditions the prediction N(x, P) on a measurement or a silence, under measurement noise R.

    A silence about the reference c is a measurement of c with the extra noise Y⁻¹.
    """
    noise = R + evidence.spread
    d = evidence.value - H @ x
    cross = P @ H.T
    sigma = H @ cross + noise
    precision = inverse(sigma)
    gain = cross @ precision
    shift = gain @ d
    residual = R @ (precision @ d)

    # Joseph's form stays positive definite where P − K H P cancels to nothing.
    kept = identity_like(P) - gain @ H
    P_given = kept @ P @ kept.T + gain @ noise @ gain.T
    B_given = R - R @ precision @ R + outer(residual, residual)
    if evidence.loss == 0.0:
        return Posterior(x + shift, symmetric(P_given), symmetric(B_given))

    # The first two moments of "silent, with chance w, or else lost".
    silent = (1.0 - evidence.loss) * chance_of_silence(d, sigma, evidence.spread)
    w = silent / (silent + evidence.loss)
    P_mixed = w * P_given + (1.0 - w) * (P + w * outer(shift, shift))
    return Posterior(x + w * shift, symmetric(P_mixed), symmetric(w * B_given + (1.0 - w) * R))


@kernel
def chance_of_silence(d: Vector, sigma: Matrix, spread: Matrix) -> float:
    """q = det(I + S Y)^(−½) exp(−½ dᵀ Σ⁻¹ d), where Σ = S + Y⁻¹ and `spread` is Y⁻¹."""
    return math.sqrt(determinant(spread) / determinant(sigma)) * math.exp(-0.5 * float(d @ inverse(sigma) @ d))


@kernel
def has_settled(x: Vector, x_old: Vector, tolerance: float) -> bool:
    """‖x − x_old‖ ≤ δ ‖x_old‖, with no division, so that it holds at x = 0."""
    moved = x - x_old
    return bool(moved @ moved <= tolerance * tolerance * (x_old @ x_old))

"""The two Gaussian steps that all filters share."""

import math
from typing import NamedTuple

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, Evidence, Motion, Sighting
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, identity_like, inverse, outer, total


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
def carry(motion: Motion, x: Vector, P: Matrix) -> tuple[Vector, Matrix]:
    """The prediction before any process noise is added."""
    return motion.F @ x + motion.shift, symmetric(motion.F @ P @ motion.F.T) + motion.bend


@kernel
def move(motion: Motion, x: Vector, P: Matrix, Q: Matrix) -> tuple[Vector, Matrix]:
    """The prediction, given the process noise Q of one period."""
    x, P = carry(motion, x, P)
    return x, P + motion.growth * Q


@kernel
def last_heard(sightings: list[Sighting]) -> int:
    """The place of the last sighting that is no blank, or −1."""
    last = -1
    for i in range(len(sightings)):
        if sightings[i].kind != BLANK:
            last = i
    return last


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
def noise_scatter(x: Vector, P: Matrix, H: Matrix, R: Matrix, evidence: Evidence) -> Matrix:
    """`Posterior.B` for evidence that cannot be a loss, given a belief N(x, P) that has taken it in already."""
    d = evidence.value - H @ x
    scatter: Matrix = outer(d, d) + H @ P @ H.T
    if total(evidence.spread * evidence.spread) == 0.0:
        return scatter
    share = R @ inverse(R + evidence.spread)
    return symmetric(share @ scatter @ share.T + share @ evidence.spread)


@kernel
def log_likelihood(x: Vector, P: Matrix, H: Matrix, R: Matrix, evidence: Evidence) -> float:
    """Of the evidence under the prediction N(x, P), up to a constant that depends on the evidence alone."""
    d = evidence.value - H @ x
    sigma = H @ (P @ H.T) + (R + evidence.spread)
    if evidence.loss == 0.0:
        return -0.5 * (math.log(determinant(sigma)) + float(d @ inverse(sigma) @ d))
    return math.log((1.0 - evidence.loss) * chance_of_silence(d, sigma, evidence.spread) + evidence.loss)


@kernel
def chance_of_silence(d: Vector, sigma: Matrix, spread: Matrix) -> float:
    """q = det(I + S Y)^(−½) exp(−½ dᵀ Σ⁻¹ d), where Σ = S + Y⁻¹ and `spread` is Y⁻¹."""
    return math.sqrt(determinant(spread) / determinant(sigma)) * math.exp(-0.5 * float(d @ inverse(sigma) @ d))


@kernel
def has_settled(x: Vector, x_old: Vector, tolerance: float) -> bool:
    """‖x − x_old‖ ≤ δ ‖x_old‖, with no division, so that it holds at x = 0."""
    moved = x - x_old
    return bool(moved @ moved <= tolerance * tolerance * (x_old @ x_old))

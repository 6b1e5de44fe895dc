"""Estimates how far rounding may move the results of a step that is computed from covariances.

The estimates are generous, and do not depend on the units of the states.
"""

import math

from etvbf.arrays import Matrix
from etvbf.filters.base import BLANK, LinearObservation
from etvbf.native.compiler import kernel
from etvbf.native.linalg import diagonal, identity_like, inverse, largest, total

EPSILON = 2.0**-52
TINY_VARIANCE = 1e-200  # It stands in for the variance of a state that is known exactly.
SUSPECT_NARROWING = 1e8  # of a variance, in one update


@kernel
def may_lose_precision(F: Matrix, P: Matrix, observation: LinearObservation, R: Matrix) -> bool:
    """A quick test of whether the state before a step is far less certain than the step's observation."""
    variances = (observation.H * observation.H) @ ((F * F) @ diagonal(P))
    return observation.kind != BLANK and largest(variances - SUSPECT_NARROWING * diagonal(R)) > 0.0


@kernel
def precision_of(P: Matrix) -> Matrix:
    return inverse(P + TINY_VARIANCE * identity_like(P))


@kernel
def condition_number(variances: Matrix, precision: Matrix) -> float:
    """The factor by which a covariance magnifies the rounding of numbers as large as `variances`.

    It is at most infinite, and never NaN, if rounding has left the covariance singular or indefinite.
    """
    terms = variances * diagonal(precision)
    condition = math.sqrt(total(terms * terms))
    return condition if condition < math.inf else math.inf


@kernel
def prediction_condition(F: Matrix, P: Matrix, P_prior: Matrix, precision: Matrix) -> float:
    """The condition number of P_prior, which allows for terms that cancel in F P Fᵀ."""
    return condition_number((F * F) @ diagonal(P) + diagonal(P_prior), precision)


@kernel
def update_condition(P_prior: Matrix, observation: LinearObservation, R: Matrix, is_alone: bool) -> float:
    """The factor from one rounding to the error of an update, in standard deviations of its result.

    Unless the sensor `is_alone`, another one updates the covariance that this one leaves.
    """
    noise = R + observation.spread
    S = observation.H @ P_prior @ observation.H.T + noise
    narrowing = total(diagonal(S) / diagonal(noise))
    condition = condition_number(diagonal(S), inverse(S)) * math.sqrt(abs(narrowing))
    return condition if is_alone else condition + narrowing

"""The adaptive Kalman filter with a Gaussian-Gamma mixture of Zhu, Zhang, Li and Leung, IEEE TAC 2022.

This is a third party's reading of that paper (docs/algorithm.md). It predicts from the smoothed state,
so it counts z again in every pass and runs to the iteration limit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT, Design, Estimate, Motion, Sighting
from etvbf.filters.gaussian import carry, condition, has_settled, log_likelihood, move, noise_scatter, symmetric
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import digamma, softmax, trace_of_product
from etvbf.models.model import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import at_least, filled_like, inverse, outer, with_item

# The Gamma components that Lv et al. give, the same for both noises, and the first degrees of freedom.
SHAPES = np.array([10.0, 10.0, 10.0, 10.0])
RATES = np.array([10.0, 100.0, 1000.0, 10000.0])
R_DOF, Q_DOF = 2.0, 5.0
SHORTEST_GROWTH = 1e-6  # Q is learned for one period, and a step of no length would divide by zero.


@dataclass
class Tuning:
    a: Vector  # the components' shapes
    b: Vector  # and their rates
    log_normaliser: Vector  # a ln b − ln Γ(a)
    rho: float
    tolerance: float
    max_iterations: int


@dataclass
class State(Estimate):
    Q: Matrix
    w_R: float  # degrees of freedom; the inverse Wishart scales are T = w_R R and U = w_Q Q
    w_Q: float


class Mixture(NamedTuple):
    scale: float  # the expected scale of the noise's precision: λ for R, ξ for Q
    pi: Vector  # the components' responsibilities
    log_prior: Vector  # ℓ


@kernel
def step(tuning: Tuning, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    evidence, H, F = sightings[0], sightings[0].H, motion.F
    x, P = move(motion, state.x, state.P, state.Q)
    if evidence.kind != MEASUREMENT:
        state.x, state.P, state.iterations = x, P, 0
        return 0.0

    R, Q, growth = state.R, state.Q, at_least(motion.growth, SHORTEST_GROWTH)
    fit = log_likelihood(x, P, H, R, evidence)
    T_prior, U_prior = tuning.rho * state.w_R * R, tuning.rho * state.w_Q * Q
    state.w_R, state.w_Q = tuning.rho * state.w_R + 1.0, tuning.rho * state.w_Q + 1.0
    x_smooth, P_smooth, C = state.x, state.P, filled_like(P, 0.0)
    zeros = filled_like(tuning.a, 0.0)
    of_R = of_Q = Mixture(1.0, with_item(zeros, 0, 1.0), zeros)
    iterations = 0
    while iterations < tuning.max_iterations:
        iterations += 1
        x_old = x
        x_prior, carried = carry(motion, x_smooth, P_smooth)
        A = noise_scatter(x, P, H, R, evidence)
        D = symmetric(outer(x - x_prior, x - x_prior) + P + carried - 2.0 * (F @ C)) / growth
        of_R = rescale(tuning, of_R, len(R), trace_of_product(A, inverse(R)))
        of_Q = rescale(tuning, of_Q, len(x), trace_of_product(D, inverse(Q)))
        R = (T_prior + of_R.scale * A) / state.w_R
        Q = (U_prior + of_Q.scale * D) / state.w_Q

        P_prior = carried + growth * Q / of_Q.scale
        x, P, _ = condition(x_prior, P_prior, H, R / of_R.scale, evidence)
        J = P_smooth @ F.T @ inverse(P_prior)
        x_smooth, P_smooth, C = (
            x_smooth + J @ (x - x_prior),
            symmetric(P_smooth + J @ (P - P_prior) @ J.T),
            J @ P,
        )
        if has_settled(x, x_old, tuning.tolerance):
            break
    state.x, state.P, state.R, state.Q, state.iterations = x, P, R, Q, iterations
    return fit


@kernel
def process_noise(tuning: Tuning, state: State) -> Matrix:
    return state.Q


@kernel
def rescale(tuning: Tuning, mixture: Mixture, size: int, spread: float) -> Mixture:
    """Updates the Gamma posterior of a noise's scale, and which component it came from."""
    a, b = tuning.a, tuning.b
    kappa = 0.5 * size + float(mixture.pi @ a)
    beta = 0.5 * spread + float(mixture.pi @ b)
    log_scale = digamma(kappa) - math.log(beta)
    pi = softmax(tuning.log_normaliser + (a - 1.0) * log_scale - b * (kappa / beta) + mixture.log_prior)
    return Mixture(kappa / beta, pi, digamma(1.0 + pi))


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    log_normaliser = SHAPES * np.log(RATES) - gammaln(SHAPES)
    tuning = Tuning(
        SHAPES,
        RATES,
        log_normaliser,
        settings.rho,
        settings.tolerance,
        settings.max_iterations,
    )
    R, Q = model.first_guesses(settings.r)[0], model.process_noise("filter.q", settings.q)
    return tuning, State(model.x0, model.P0, R, 0, Q, R_DOF, Q_DOF)


VBAKF_GGM = Design(start, step, reads_silences=False, process_noise=process_noise)

"""The event-triggered variational Bayesian filter: Algorithm 1 of Lv et al., arXiv:2206.06784.

Names follow the paper. docs/algorithm.md gives the equations, and lists where its print needs a decision.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import multigammaln

from etvbf.arrays import Matrix, Vector, shaped
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, Design, Estimate, Motion, Sighting
from etvbf.filters.gaussian import carry, condition, has_settled, last_heard, log_likelihood, noise_scatter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import digamma, softmax_under_dirichlet, trace_of_product
from etvbf.models.model import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import at_least, determinant, filled_like, inverse, outer, total, with_item

# The weights of unused bank entries decay for ever. This floor changes no result.
SMALLEST_CONCENTRATION = 1e-12


@dataclass
class Tuning:
    Q: Matrix  # the bank of nominal process noises Q̄_j, stacked
    g: Vector  # their degrees of freedom g_j
    g_differs: bool
    log_normaliser: Vector  # ½ n g_j ln 2 + ln Γ_n(g_j / 2)
    axes: Vector  # 0, 1, …, n − 1
    rho: float  # the forgetting factor
    tolerance: float  # δ
    max_iterations: int  # N


@dataclass
class Noise:
    """What is believed of one sensor's noise."""

    R: Matrix
    s: float  # R's degrees of freedom; its inverse Wishart scale is s R
    S_prior: Matrix  # working space: that scale before this step's evidence
    B: Matrix  # and this pass's B


@dataclass
class State(Estimate):
    weights: Vector  # α / Σα
    alpha: Vector  # the Dirichlet concentration over the bank
    sensors: list[Noise]


@kernel
def step(tuning: Tuning, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    g, growth, sensors = tuning.g, motion.growth, state.sensors
    x_prior, carried = carry(motion, state.x, state.P)  # P_j = carried + Q̄_j, and G_j = g_j P_j
    if last_heard(sightings) < 0:
        state.x, state.P, state.iterations = x_prior, carried + growth * blend(tuning, state.weights), 0
        return 0.0

    alpha_prior = at_least(tuning.rho * state.alpha, SMALLEST_CONCENTRATION)
    for i in range(len(sensors)):
        if sightings[i].kind != BLANK:
            s_prior = tuning.rho * sensors[i].s
            sensors[i].S_prior, sensors[i].s = s_prior * sensors[i].R, s_prior + 1.0
    score_prior = prior_scores(tuning, carried, growth)

    x: Vector = x_prior
    P, alpha, chi = carried, alpha_prior, state.weights
    P_predicted: Matrix = carried + growth * blend(tuning, chi * g) / total(chi * g)
    iterations, fit = 0, joint_log_likelihood(x_prior, P_predicted, sensors, sightings)
    while iterations < tuning.max_iterations:
        iterations += 1
        x_old = x
        x, P = condition_on_all(x_prior, P_predicted, sensors, sightings)  # q(x), and q(z) on a silence

        dof = total(chi * g)  # q(P)
        G = dof * carried + growth * blend(tuning, chi * g) + P + outer(x - x_prior, x - x_prior)
        P_predicted = G * (1.0 / (dof + 1.0))

        for i in range(len(sensors)):  # q(R)
            if sightings[i].kind != BLANK:
                sensors[i].R = (sensors[i].S_prior + sensors[i].B) * (1.0 / sensors[i].s)

        tau = score_prior + fit_scores(tuning, carried, growth, P_predicted, dof + 1.0)
        chi = softmax_under_dirichlet(tau, alpha)  # q(λ)
        alpha = alpha_prior + chi  # q(μ)

        if has_settled(x, x_old, tuning.tolerance):
            break

    state.x, state.P, state.R, state.iterations = x, P, sensors[0].R, iterations
    state.alpha, state.weights = alpha, alpha / total(alpha)
    return fit


@kernel
def condition_on_all(x: Vector, P: Matrix, sensors: list[Noise], sightings: list[Sighting]) -> tuple[Vector, Matrix]:
    """Takes the sightings one after another, which equals taking them stacked. Sets each sensor's B."""
    for i in range(len(sensors)):
        if sightings[i].kind != BLANK:
            x, P, sensors[i].B = condition(x, P, sightings[i].H, sensors[i].R, sightings[i])
    # The later sightings also tell of the earlier ones' noise. One that may be a loss has no closed form for that.
    for i in range(last_heard(sightings)):
        if sightings[i].kind != BLANK and sightings[i].loss == 0.0:
            sensors[i].B = noise_scatter(x, P, sightings[i].H, sensors[i].R, sightings[i])
    return x, P


@kernel
def joint_log_likelihood(x: Vector, P: Matrix, sensors: list[Noise], sightings: list[Sighting]) -> float:
    fit = 0.0
    for i in range(len(sensors)):
        if sightings[i].kind != BLANK:
            fit += log_likelihood(x, P, sightings[i].H, sensors[i].R, sightings[i])
            x, P, _ = condition(x, P, sightings[i].H, sensors[i].R, sightings[i])
    return fit


@kernel
def process_noise(tuning: Tuning, state: State) -> Matrix:
    return blend(tuning, state.weights * tuning.g) / total(state.weights * tuning.g)


@kernel
def blend(tuning: Tuning, weights: Vector) -> Matrix:
    """Σ weights_j Q̄_j."""
    Q: Matrix = weights[0] * tuning.Q[0]
    for j in range(1, len(weights)):
        Q = Q + weights[j] * tuning.Q[j]
    return Q


@kernel
def prior_scores(tuning: Tuning, carried: Matrix, growth: Matrix) -> Vector:
    """The terms of τ_j that no iteration changes: ½ g_j ln|G_j|, less the normaliser."""
    log_dets = filled_like(tuning.g, 0.0)
    for j in range(len(log_dets)):
        log_dets = with_item(log_dets, j, math.log(determinant(tuning.g[j] * (carried + growth * tuning.Q[j]))))
    return 0.5 * tuning.g * log_dets - tuning.log_normaliser


@kernel
def fit_scores(tuning: Tuning, carried: Matrix, growth: Matrix, P_predicted: Matrix, dof: float) -> Vector:
    """The other terms of τ_j: −½ tr(G_j P̃⁻¹) − ½ g_j E[ln|P|]. Those that all j share cancel in the softmax."""
    precision = inverse(P_predicted)
    misfit = filled_like(tuning.g, 0.0)
    for j in range(len(misfit)):
        misfit = with_item(misfit, j, trace_of_product(tuning.Q[j], growth * precision))
    misfit = misfit + trace_of_product(carried, precision)
    if tuning.g_differs:
        log_det = math.log(determinant(0.5 * dof * P_predicted))
        misfit = misfit + (log_det - total(digamma(0.5 * (dof - tuning.axes))))
    return -0.5 * tuning.g * misfit


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    n = len(model.F)
    bank = np.array([model.process_noise("filter.q_bank", Q) for Q in settings.q_bank])
    g = _per_entry("filter.bank_dof", settings.bank_dof, len(bank))
    alpha = _per_entry("filter.bank_prior", settings.bank_prior, len(bank))
    g_differs = bool(np.ptp(g))
    if g_differs and g.min() <= n - 1:
        raise InputError(f"filter.bank_dof: unequal degrees of freedom must each be above {n - 1}")
    tuning = Tuning(
        Q=bank,
        g=g,
        g_differs=g_differs,
        log_normaliser=0.5 * n * g * math.log(2) + (multigammaln(g / 2, n) if g_differs else 0.0),
        axes=np.arange(n, dtype=float),
        rho=settings.rho,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
    )
    sensors = [Noise(R, settings.r_dof, R, R) for R in model.first_guesses(settings.r)]
    return tuning, State(model.x0, model.P0, sensors[0].R, 0, alpha / alpha.sum(), alpha, sensors)


def _per_entry(name: str, value: float | list[float], entries: int) -> Vector:
    return shaped(name, value, (entries,)) if isinstance(value, list) else np.full(entries, value)


ETVBF = Design(start, step, process_noise=process_noise, for_stations=True)
VBF = Design(start, step, reads_silences=False, process_noise=process_noise, for_stations=True)

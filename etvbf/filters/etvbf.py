"""The event-triggered variational Bayesian filter: Algorithm 1 of Lv et al., arXiv:2206.06784.

It learns each sensor's measurement noise R, and weighs a bank (a fixed list) of candidate process noises.
Names follow the paper. docs/algorithm.md gives the equations, and says how we read the paper where it is ambiguous.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import multigammaln

from etvbf.arrays import Matrix, Vector, check_shape
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, Design, Estimate, LinearObservation, StepMotion
from etvbf.filters.gaussian import (
    condition,
    has_converged,
    last_with_evidence,
    log_likelihood,
    noise_scatter,
    propagate,
)
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import digamma, softmax_under_dirichlet, trace_of_product
from etvbf.models.model import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import at_least, determinant, filled_like, inverse, outer, total, with_item

# The weight of an unused bank entry decays without limit. This floor prevents underflow, and changes no result.
SMALLEST_CONCENTRATION = 1e-12


@dataclass
class EtvbfTuning:
    Q: Matrix  # the bank of nominal process noises Q̄_j, stacked
    g: Vector  # their degrees of freedom g_j
    g_differs: bool  # If all g_j are equal, some terms cancel and need not be computed.
    log_normaliser: Vector  # ½ n g_j ln 2 + ln Γ_n(g_j / 2)
    axes: Vector  # 0, 1, …, n − 1
    rho: float  # the forgetting factor
    tolerance: float  # δ
    max_iterations: int  # N


@dataclass
class EtvbfSensorNoise:
    """The inverse Wishart posterior of one sensor's measurement noise."""

    R: Matrix
    s: float  # R's degrees of freedom; its inverse Wishart scale is s R
    # These two matter only within a step.
    S_prior: Matrix  # the scale before this step's evidence
    B: Matrix  # E[(z − Hx)(z − Hx)ᵀ] in the current iteration


@dataclass
class EtvbfState(Estimate):
    """ETVBF's state. A variant subclasses it, as in docs/extending.md.

    Args:
        x: The estimated state.
        P: Its covariance.
        R: The measurement noise of the first sensor.
        iterations: The number that the last step took.
        weights: α / Σα.
        alpha: α, the Dirichlet concentration over the bank.
        sensors: Each sensor's measurement noise `R`, with its degrees of freedom `s`.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass
        ... class State(EtvbfState):
        ...     scale: float = 1.0
    """

    weights: Vector
    alpha: Vector
    sensors: list[EtvbfSensorNoise]


@kernel
def step(tuning: EtvbfTuning, state: EtvbfState, motion: StepMotion, observations: list[LinearObservation]) -> float:
    g, growth, sensors = tuning.g, motion.growth, state.sensors
    x_prior, P_propagated = propagate(motion, state.x, state.P)  # P_j = P_propagated + Q̄_j, and G_j = g_j P_j
    if last_with_evidence(observations) < 0:
        state.x = x_prior
        state.P = P_propagated + growth * weighted_sum_of_bank(tuning, state.weights)
        state.iterations = 0
        return 0.0

    alpha_prior = at_least(tuning.rho * state.alpha, SMALLEST_CONCENTRATION)
    for i in range(len(sensors)):
        if observations[i].kind != BLANK:
            s_prior = tuning.rho * sensors[i].s
            sensors[i].S_prior = s_prior * sensors[i].R
            sensors[i].s = s_prior + 1.0
    score_prior = prior_scores(tuning, P_propagated, growth)

    x: Vector = x_prior
    P = P_propagated
    alpha = alpha_prior
    chi = state.weights  # the probability of each bank entry in this step
    P_predicted: Matrix = P_propagated + growth * weighted_sum_of_bank(tuning, chi * g) / total(chi * g)
    iterations = 0
    log_evidence = joint_log_likelihood(x_prior, P_predicted, sensors, observations)
    while iterations < tuning.max_iterations:
        iterations += 1
        x_old = x
        x, P = condition_on_all(x_prior, P_predicted, sensors, observations)  # q(x), and q(z) on a silence

        dof = total(chi * g)  # q(P)
        G = dof * P_propagated + growth * weighted_sum_of_bank(tuning, chi * g) + P + outer(x - x_prior, x - x_prior)
        P_predicted = G * (1.0 / (dof + 1.0))

        for i in range(len(sensors)):  # q(R)
            if observations[i].kind != BLANK:
                sensors[i].R = (sensors[i].S_prior + sensors[i].B) * (1.0 / sensors[i].s)

        tau = score_prior + fit_scores(tuning, P_propagated, growth, P_predicted, dof + 1.0)
        chi = softmax_under_dirichlet(tau, alpha)  # q(λ)
        alpha = alpha_prior + chi  # q(μ)

        if has_converged(x, x_old, tuning.tolerance):
            break

    state.x, state.P = x, P
    state.R = sensors[0].R
    state.iterations = iterations
    state.alpha = alpha
    state.weights = alpha / total(alpha)
    return log_evidence


@kernel
def condition_on_all(
    x: Vector, P: Matrix, sensors: list[EtvbfSensorNoise], observations: list[LinearObservation]
) -> tuple[Vector, Matrix]:
    """Updates x and P with each observation in turn, which equals one stacked update. Also sets each sensor's B."""
    for i in range(len(sensors)):
        if observations[i].kind != BLANK:
            x, P, sensors[i].B = condition(x, P, observations[i].H, sensors[i].R, observations[i])
    # Later observations improved x, so recompute B for the earlier ones. A possible loss has no closed form for this.
    for i in range(last_with_evidence(observations)):
        if observations[i].kind != BLANK and observations[i].loss == 0.0:
            sensors[i].B = noise_scatter(x, P, observations[i].H, sensors[i].R, observations[i])
    return x, P


@kernel
def joint_log_likelihood(
    x: Vector, P: Matrix, sensors: list[EtvbfSensorNoise], observations: list[LinearObservation]
) -> float:
    log_evidence = 0.0
    for i in range(len(sensors)):
        if observations[i].kind != BLANK:
            log_evidence += log_likelihood(x, P, observations[i].H, sensors[i].R, observations[i])
            x, P, _ = condition(x, P, observations[i].H, sensors[i].R, observations[i])
    return log_evidence


@kernel
def process_noise(tuning: EtvbfTuning, state: EtvbfState) -> Matrix:
    return weighted_sum_of_bank(tuning, state.weights * tuning.g) / total(state.weights * tuning.g)


@kernel
def weighted_sum_of_bank(tuning: EtvbfTuning, weights: Vector) -> Matrix:
    """Σ weights_j Q̄_j."""
    Q: Matrix = weights[0] * tuning.Q[0]
    for j in range(1, len(weights)):
        Q = Q + weights[j] * tuning.Q[j]
    return Q


@kernel
def prior_scores(tuning: EtvbfTuning, P_propagated: Matrix, growth: Matrix) -> Vector:
    """The terms of τ_j that no iteration changes: ½ g_j ln|G_j|, minus the normaliser."""
    log_dets = filled_like(tuning.g, 0.0)
    for j in range(len(log_dets)):
        log_dets = with_item(log_dets, j, math.log(determinant(tuning.g[j] * (P_propagated + growth * tuning.Q[j]))))
    return 0.5 * tuning.g * log_dets - tuning.log_normaliser


@kernel
def fit_scores(tuning: EtvbfTuning, P_propagated: Matrix, growth: Matrix, P_predicted: Matrix, dof: float) -> Vector:
    """The other terms of τ_j: −½ tr(G_j P̃⁻¹) − ½ g_j E[ln|P|]. Those that all j share cancel in the softmax."""
    precision = inverse(P_predicted)
    terms = filled_like(tuning.g, 0.0)
    for j in range(len(terms)):
        terms = with_item(terms, j, trace_of_product(tuning.Q[j], growth * precision))
    terms = terms + trace_of_product(P_propagated, precision)
    if tuning.g_differs:
        log_det = math.log(determinant(0.5 * dof * P_predicted))
        terms = terms + (log_det - total(digamma(0.5 * (dof - tuning.axes))))
    return -0.5 * tuning.g * terms


def start(model: Model, settings: FilterSettings) -> tuple[EtvbfTuning, EtvbfState]:
    n = len(model.F)
    bank = np.array([model.process_noise("filter.q_bank", Q) for Q in settings.q_bank])
    g = _per_entry("filter.bank_dof", settings.bank_dof, len(bank))
    alpha = _per_entry("filter.bank_prior", settings.bank_prior, len(bank))
    g_differs = bool(np.ptp(g))
    if g_differs and g.min() <= n - 1:
        raise InputError(f"filter.bank_dof: unequal degrees of freedom must each be above {n - 1}")
    tuning = EtvbfTuning(
        Q=bank,
        g=g,
        g_differs=g_differs,
        log_normaliser=0.5 * n * g * math.log(2) + (multigammaln(g / 2, n) if g_differs else 0.0),
        axes=np.arange(n, dtype=float),
        rho=settings.rho,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
    )
    sensors = [EtvbfSensorNoise(R, s=settings.r_dof, S_prior=R, B=R) for R in model.first_guesses(settings.r)]
    state = EtvbfState(
        model.x0, model.P0, sensors[0].R, iterations=0, weights=alpha / alpha.sum(), alpha=alpha, sensors=sensors
    )
    return tuning, state


def _per_entry(name: str, value: float | list[float], entries: int) -> Vector:
    return check_shape(name, value, (entries,)) if isinstance(value, list) else np.full(entries, value)


ETVBF = Design(start, step, process_noise=process_noise, for_stations=True)
# The paper's baseline: the same filter with no trigger.
VBF = Design(start, step, reads_silences=False, process_noise=process_noise, for_stations=True)

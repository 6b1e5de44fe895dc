"""The event-triggered variational Bayesian filter: Algorithm 1 of Lv et al., arXiv:2206.06784.

Names follow the paper. docs/algorithm.md gives the equations, and lists where its print needs a decision.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import multigammaln

from etvbf.arrays import Matrix, Vector, covariance, shaped
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, Design, Estimate, Evidence
from etvbf.filters.gaussian import condition, has_settled, symmetric
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import digamma, softmax_under_dirichlet, trace_of_product
from etvbf.models.linear import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import at_least, determinant, filled_like, inverse, outer, total, with_item

# The weights of unused bank entries decay for ever. This floor changes no result.
SMALLEST_CONCENTRATION = 1e-12


@dataclass
class Tuning:
    F: Matrix
    H: Matrix
    Q: Matrix  # the bank of nominal process noises Q̄_j, stacked
    g: Vector  # their degrees of freedom g_j
    g_differs: bool
    log_normaliser: Vector  # ½ n g_j ln 2 + ln Γ_n(g_j / 2)
    axes: Vector  # 0, 1, …, n − 1
    rho: float  # the forgetting factor
    tolerance: float  # δ
    max_iterations: int  # N


@dataclass
class State(Estimate):
    weights: Vector  # α / Σα
    alpha: Vector  # the Dirichlet concentration over the bank
    s: float  # R's degrees of freedom; its inverse Wishart scale is s R


@kernel
def step(tuning: Tuning, state: State, evidence: Evidence) -> None:
    F, H, g = tuning.F, tuning.H, tuning.g
    x_prior = F @ state.x
    carried = symmetric(F @ state.P @ F.T)  # P_j = carried + Q̄_j, and G_j = g_j P_j
    if evidence.kind == BLANK:
        state.x, state.P, state.iterations = x_prior, carried + blend(tuning, state.weights), 0
        return

    alpha_prior = at_least(tuning.rho * state.alpha, SMALLEST_CONCENTRATION)
    s_prior = tuning.rho * state.s
    S_prior = s_prior * state.R
    score_prior = prior_scores(tuning, carried)

    x: Vector = x_prior
    P, R, alpha, chi = carried, state.R, alpha_prior, state.weights
    P_predicted: Matrix = carried + blend(tuning, chi * g) / total(chi * g)
    iterations = 0
    while iterations < tuning.max_iterations:
        iterations += 1
        x_old = x
        x, P, B = condition(x_prior, P_predicted, H, R, evidence)  # q(x), and q(z) on a silence

        dof = total(chi * g)  # q(P)
        G = dof * carried + blend(tuning, chi * g) + P + outer(x - x_prior, x - x_prior)
        P_predicted = G * (1.0 / (dof + 1.0))

        R = (S_prior + B) * (1.0 / (s_prior + 1.0))  # q(R)

        tau = score_prior + fit_scores(tuning, carried, P_predicted, dof + 1.0)
        chi = softmax_under_dirichlet(tau, alpha)  # q(λ)
        alpha = alpha_prior + chi  # q(μ)

        if has_settled(x, x_old, tuning.tolerance):
            break

    state.x, state.P, state.R, state.iterations = x, P, R, iterations
    state.s, state.alpha, state.weights = s_prior + 1.0, alpha, alpha / total(alpha)


@kernel
def blend(tuning: Tuning, weights: Vector) -> Matrix:
    """Σ weights_j Q̄_j."""
    Q: Matrix = weights[0] * tuning.Q[0]
    for j in range(1, len(weights)):
        Q = Q + weights[j] * tuning.Q[j]
    return Q


@kernel
def prior_scores(tuning: Tuning, carried: Matrix) -> Vector:
    """The terms of τ_j that no iteration changes: ½ g_j ln|G_j|, less the normaliser."""
    log_dets = filled_like(tuning.g, 0.0)
    for j in range(len(log_dets)):
        log_dets = with_item(log_dets, j, math.log(determinant(tuning.g[j] * (carried + tuning.Q[j]))))
    return 0.5 * tuning.g * log_dets - tuning.log_normaliser


@kernel
def fit_scores(tuning: Tuning, carried: Matrix, P_predicted: Matrix, dof: float) -> Vector:
    """The other terms of τ_j: −½ tr(G_j P̃⁻¹) − ½ g_j E[ln|P|]. Those that all j share cancel in the softmax."""
    precision = inverse(P_predicted)
    misfit = filled_like(tuning.g, 0.0)
    for j in range(len(misfit)):
        misfit = with_item(misfit, j, trace_of_product(tuning.Q[j], precision))
    misfit = misfit + trace_of_product(carried, precision)
    if tuning.g_differs:
        log_det = math.log(determinant(0.5 * dof * P_predicted))
        misfit = misfit + (log_det - total(digamma(0.5 * (dof - tuning.axes))))
    return -0.5 * tuning.g * misfit


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    n, m = model.size
    bank = np.array([covariance("filter.q_bank", Q, n) for Q in settings.q_bank])
    g = _per_entry("filter.bank_dof", settings.bank_dof, len(bank))
    alpha = _per_entry("filter.bank_prior", settings.bank_prior, len(bank))
    g_differs = bool(np.ptp(g))
    if g_differs and g.min() <= n - 1:
        raise InputError(f"filter.bank_dof: unequal degrees of freedom must each be above {n - 1}")
    tuning = Tuning(
        F=model.F,
        H=model.H,
        Q=bank,
        g=g,
        g_differs=g_differs,
        log_normaliser=0.5 * n * g * math.log(2) + (multigammaln(g / 2, n) if g_differs else 0.0),
        axes=np.arange(n, dtype=float),
        rho=settings.rho,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
    )
    R = covariance("filter.r", settings.r, m)
    return tuning, State(model.x0, model.P0, R, 0, alpha / alpha.sum(), alpha, settings.r_dof)


def _per_entry(name: str, value: float | list[float], entries: int) -> Vector:
    return shaped(name, value, (entries,)) if isinstance(value, list) else np.full(entries, value)


ETVBF = Design(start, step)
VBF = Design(start, step, reads_silences=False)

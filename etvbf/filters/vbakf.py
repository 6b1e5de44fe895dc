"""The variational Bayesian adaptive Kalman filter of Huang, Zhang, Wu, Li and Chambers, IEEE TAC 2018."""

from dataclasses import dataclass

from etvbf.arrays import Matrix, covariance
from etvbf.filters.base import MEASUREMENT, Design, Estimate, Evidence
from etvbf.filters.gaussian import condition, has_settled, predict
from etvbf.filters.settings import FilterSettings
from etvbf.models.linear import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import outer


@dataclass
class Tuning:
    F: Matrix
    H: Matrix
    Q: Matrix
    tau: float  # how far the nominal predicted covariance is trusted
    rho: float
    tolerance: float
    max_iterations: int


@dataclass
class State(Estimate):
    w: float  # R's degrees of freedom; its inverse Wishart scale is U = w R


@kernel
def step(tuning: Tuning, state: State, evidence: Evidence) -> None:
    H, tau, z = tuning.H, tuning.tau, evidence.value
    x_prior, P_nominal = predict(tuning.F, state.x, state.P, tuning.Q)
    x, P, R, iterations = x_prior, P_nominal, state.R, 0
    if evidence.kind == MEASUREMENT:
        U_prior = tuning.rho * state.w * state.R
        state.w = tuning.rho * state.w + 1.0
        while iterations < tuning.max_iterations:
            iterations += 1
            x_old = x
            R = (U_prior + outer(z - H @ x, z - H @ x) + H @ P @ H.T) / state.w
            P_predicted = (tau * P_nominal + P + outer(x - x_prior, x - x_prior)) * (1.0 / (tau + 1.0))
            x, P, _ = condition(x_prior, P_predicted, H, R, evidence)
            if has_settled(x, x_old, tuning.tolerance):
                break
    state.x, state.P, state.R, state.iterations = x, P, R, iterations


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    n, m = model.size
    Q = covariance("filter.q", settings.q, n, may_be_singular=True)
    tuning = Tuning(model.F, model.H, Q, settings.tau, settings.rho, settings.tolerance, settings.max_iterations)
    return tuning, State(model.x0, model.P0, covariance("filter.r", settings.r, m), 0, settings.r_dof)


VBAKF = Design(start, step, reads_silences=False)

"""The variational Bayesian adaptive Kalman filter of Huang, Zhang, Wu, Li and Chambers, IEEE TAC 2018."""

from dataclasses import dataclass

from etvbf.arrays import Matrix
from etvbf.filters.base import MEASUREMENT, Design, Estimate, Motion, Sighting
from etvbf.filters.gaussian import condition, has_settled, log_likelihood, move, noise_scatter
from etvbf.filters.settings import FilterSettings
from etvbf.models.model import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import outer


@dataclass
class Tuning:
    Q: Matrix
    tau: float  # how far the nominal predicted covariance is trusted
    rho: float
    tolerance: float
    max_iterations: int


@dataclass
class State(Estimate):
    w: float  # R's degrees of freedom; its inverse Wishart scale is U = w R


@kernel
def step(tuning: Tuning, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    evidence, H, tau = sightings[0], sightings[0].H, tuning.tau
    x_prior, P_nominal = move(motion, state.x, state.P, tuning.Q)
    x, P, R, iterations, fit = x_prior, P_nominal, state.R, 0, 0.0
    if evidence.kind == MEASUREMENT:
        fit = log_likelihood(x, P, H, R, evidence)
        U_prior = tuning.rho * state.w * state.R
        state.w = tuning.rho * state.w + 1.0
        while iterations < tuning.max_iterations:
            iterations += 1
            x_old = x
            R = (U_prior + noise_scatter(x, P, H, R, evidence)) / state.w
            P_predicted = (tau * P_nominal + P + outer(x - x_prior, x - x_prior)) * (1.0 / (tau + 1.0))
            x, P, _ = condition(x_prior, P_predicted, H, R, evidence)
            if has_settled(x, x_old, tuning.tolerance):
                break
    state.x, state.P, state.R, state.iterations = x, P, R, iterations
    return fit


@kernel
def process_noise(tuning: Tuning, state: State) -> Matrix:
    return tuning.Q


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    Q = model.process_noise("filter.q", settings.q, may_be_singular=True)
    tuning = Tuning(Q, settings.tau, settings.rho, settings.tolerance, settings.max_iterations)
    return tuning, State(model.x0, model.P0, model.first_guesses(settings.r)[0], 0, settings.r_dof)


VBAKF = Design(start, step, reads_silences=False, process_noise=process_noise)

"""Kalman filters that read silences (Han et al., IEEE TAC 2015): with nominal noise, and with the true noise."""

from dataclasses import dataclass

from etvbf.arrays import Matrix, covariance
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, Design, Estimate, Evidence
from etvbf.filters.gaussian import condition, predict
from etvbf.filters.settings import FilterSettings
from etvbf.models.linear import Model, TrueNoise, swing
from etvbf.native.compiler import kernel

kernel(swing)


@dataclass
class Nominal:
    F: Matrix
    H: Matrix
    Q: Matrix


@dataclass
class Known:
    F: Matrix
    H: Matrix
    noise: TrueNoise


@dataclass
class CountingState(Estimate):
    k: int


@kernel
def kalman_step(F: Matrix, H: Matrix, Q: Matrix, state: Estimate, evidence: Evidence) -> None:
    x, P = predict(F, state.x, state.P, Q)
    if evidence.kind == BLANK:
        state.x, state.P, state.iterations = x, P, 0
    else:
        state.x, state.P, _ = condition(x, P, H, state.R, evidence)
        state.iterations = 1


@kernel
def nominal_step(tuning: Nominal, state: Estimate, evidence: Evidence) -> None:
    kalman_step(tuning.F, tuning.H, tuning.Q, state, evidence)


@kernel
def known_step(tuning: Known, state: CountingState, evidence: Evidence) -> None:
    noise = tuning.noise
    state.k += 1
    state.R = swing(state.k, noise.R_swing, noise.swing_steps) * noise.R
    kalman_step(tuning.F, tuning.H, swing(state.k, noise.Q_swing, noise.swing_steps) * noise.Q, state, evidence)


def start_nominal(model: Model, settings: FilterSettings) -> tuple[Nominal, Estimate]:
    n, m = model.size
    tuning = Nominal(model.F, model.H, covariance("filter.q", settings.q, n, may_be_singular=True))
    return tuning, Estimate(model.x0, model.P0, covariance("filter.r", settings.r, m), 0)


def start_known(model: Model, settings: FilterSettings) -> tuple[Known, CountingState]:
    if model.noise is None:
        raise InputError("filter.name: known-noise needs the true noise, so it runs only in a simulation of a model")
    return Known(model.F, model.H, model.noise), CountingState(model.x0, model.P0, model.noise.R, 0, k=0)


CLSET_KF = Design(start_nominal, nominal_step)
KNOWN_NOISE = Design(start_known, known_step)

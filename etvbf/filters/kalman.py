"""Kalman filters that read silences (Han et al., IEEE TAC 2015): with nominal noise, and with the true noise."""

from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, Design, Estimate, Motion, Sighting
from etvbf.filters.gaussian import condition, log_likelihood, move
from etvbf.filters.settings import FilterSettings
from etvbf.models.model import Model, TrueNoise, padded, swing
from etvbf.native.compiler import kernel

kernel(swing)


@dataclass
class Nominal:
    Q: Matrix


@dataclass
class Known:
    noise: TrueNoise
    R: Matrix  # one for each sensor, stacked


@dataclass
class Noise:
    R: Matrix


@dataclass
class State(Estimate):
    sensors: list[Noise]
    k: int  # the steps taken, which only `known-noise` counts


@kernel
def kalman_step(state: State, motion: Motion, sightings: list[Sighting], Q: Matrix) -> float:
    x, P = move(motion, state.x, state.P, Q)
    iterations, fit = 0, 0.0
    for i in range(len(sightings)):
        if sightings[i].kind != BLANK:
            iterations, fit = 1, fit + log_likelihood(x, P, sightings[i].H, state.sensors[i].R, sightings[i])
            x, P, _ = condition(x, P, sightings[i].H, state.sensors[i].R, sightings[i])
    state.x, state.P, state.R, state.iterations = x, P, state.sensors[0].R, iterations
    return fit


@kernel
def nominal_step(tuning: Nominal, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    return kalman_step(state, motion, sightings, tuning.Q)


@kernel
def nominal_noise(tuning: Nominal, state: State) -> Matrix:
    return tuning.Q


@kernel
def known_step(tuning: Known, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    Q, noise = coming_noise(tuning, state), tuning.noise
    state.k += 1
    for i in range(len(sightings)):
        state.sensors[i].R = swing(state.k, noise.R_swing, noise.swing_steps) * tuning.R[i]
    return kalman_step(state, motion, sightings, Q)


@kernel
def coming_noise(tuning: Known, state: State) -> Matrix:
    return swing(state.k + 1.0, tuning.noise.Q_swing, tuning.noise.swing_steps) * tuning.noise.Q


def start_nominal(model: Model, settings: FilterSettings) -> tuple[Nominal, State]:
    tuning = Nominal(model.process_noise("filter.q", settings.q, may_be_singular=True))
    return tuning, _first_state(model, model.first_guesses(settings.r))


def start_known(model: Model, settings: FilterSettings) -> tuple[Known, State]:
    true = [station.R for station in model.stations if station.R is not None]
    if model.noise is None or len(true) < len(model.stations):
        raise InputError("filter.name: known-noise needs the true noise, so it runs only in a simulation of a model")
    R = [padded(R, model.size[1]) for R in true] or [model.noise.R]
    return Known(model.noise, np.array(R)), _first_state(model, R)


def _first_state(model: Model, noises: list[Matrix]) -> State:
    return State(model.x0, model.P0, noises[0], 0, [Noise(R) for R in noises], k=0)


CLSET_KF = Design(start_nominal, nominal_step, process_noise=nominal_noise, for_stations=True)
KNOWN_NOISE = Design(start_known, known_step, process_noise=coming_noise, for_stations=True)

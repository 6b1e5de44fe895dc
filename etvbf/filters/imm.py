"""An interacting-multiple-model (IMM) filter that needs no tuning. docs/imm.md gives the design and its reasons.

It runs one Kalman filter, called a mode, for each pair of a process-noise level and a measurement-noise level.
imm_levels.py defines the levels, and imm_modes.py has the operations on the grid of modes.
"""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector, finite_array
from etvbf.filters.base import BLANK, Design, LinearObservation, StepMotion
from etvbf.filters.gaussian import last_with_evidence, move
from etvbf.filters.imm_levels import LEVELS, TOP, NoiseLevels, make_levels, transition_matrix
from etvbf.filters.imm_modes import (
    FORGETTING,
    NEGLIGIBLE,
    ImmSensorNoise,
    ImmState,
    MixingTerms,
    Mode,
    collapse_rows,
    combine_modes,
    expand_rows,
    mix_modes,
    predict_modes,
    process_weights,
    trace,
    update_modes,
)
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import trace_of_product
from etvbf.models.model import Model
from etvbf.models.structure import process_noise_shape
from etvbf.native.compiler import kernel
from etvbf.native.linalg import inverse

LOWEST_Q, LOWEST_R = 2e-4, 1e-4  # the bottom levels, as fractions of the first guess `filter.r`

# A jump is a change of the state that persists, unlike an outlier, and that even the top process noise cannot explain.
SMALLEST_JUMP = 4.0  # as a multiple of the top process noise; the levels can follow a smaller change by themselves
JUMP_MARGIN = 100.0  # The noise added for a jump is this much larger, so that even the modes with the top R follow it.
# During a jump the outlier scale shrinks by this factor. It then guards against rounding, but lets the state move.
OUTLIER_SCALE_IN_JUMP = 1e-6

LONG_STEP = 10.0  # seconds, in which a vehicle's velocity can change completely
LARGEST_PENALTY = 2.0  # in log-likelihood, for each step and each factor of ten by which R exceeds `filter.r`


@dataclass
class ImmTuning:
    process: NoiseLevels
    noise: list[NoiseLevels]  # the measurement-noise levels of each sensor
    period: float
    decades_above_r: Vector  # for each measurement-noise level, log₁₀(R / `filter.r`), or 0 if that is negative


@kernel
def step(tuning: ImmTuning, state: ImmState, motion: StepMotion, observations: list[LinearObservation]) -> float:
    """The step for one sensor.

    The two Markov chains are independent, so mixing the columns and then the rows equals mixing all modes at once.
    """
    observation = observations[0]
    levels = tuning.noise[0]
    noise = state.sensors[0]
    has_update = is_informative(observation)

    # A manoeuvre can begin while nothing is received, so the process noise is mixed on blank steps too.
    transitions = transition_matrix(tuning.process, state.process_counts)
    for column in range(LEVELS):
        mix_modes(state, offset=column, stride=LEVELS, transitions=transitions)

    outlier_scale = 1.0
    jump = 0.0
    if has_update:
        transitions = transition_matrix(levels, noise.counts)
        for row in range(LEVELS):
            mix_modes(state, offset=LEVELS * row, stride=1, transitions=transitions)
        outlier_scale, possible_jump = measure_innovation(tuning, levels, motion, state.x, observation)
        jump = confirm_jump(state, possible_jump)
        if jump:
            outlier_scale = max(1.0, OUTLIER_SCALE_IN_JUMP * outlier_scale)

    predict_modes(state.modes, motion, tuning.process, jump, stride=1)
    log_evidence = 0.0
    if has_update:
        penalties = noise_penalties(tuning, motion)
        log_evidence = update_modes(state.modes, levels, noise, observation, outlier_scale, penalties)
    finish_step(state, has_update, observation.kind != BLANK)
    return log_evidence


@kernel
def step_with_stations(
    tuning: ImmTuning, state: ImmState, motion: StepMotion, observations: list[LinearObservation]
) -> float:
    """The step for a model with stations.

    A mode for every combination of the stations' noise levels would be too many. So each row is kept as one mode,
    which is expanded over a station's noise levels only for that station's update.
    """
    mix_modes(state, offset=0, stride=LEVELS, transitions=transition_matrix(tuning.process, state.process_counts))
    predict_modes(state.modes, motion, tuning.process, jump=0.0, stride=LEVELS)
    has_update = False
    log_evidence = 0.0
    for i in range(len(observations)):
        observation = observations[i]
        if is_informative(observation):
            levels = tuning.noise[i]
            noise = state.sensors[i]
            outlier_scale, _ = measure_innovation(tuning, levels, motion, state.x, observation)
            expand_rows(state.modes, transition_matrix(levels, noise.counts) @ noise.weights)
            penalties = noise_penalties(tuning, motion)
            log_evidence += update_modes(state.modes, levels, noise, observation, outlier_scale, penalties)
            collapse_rows(state.modes)
            has_update = True
    finish_step(state, has_update, last_with_evidence(observations) >= 0)
    return log_evidence


@kernel
def is_informative(observation: LinearObservation) -> bool:
    """On a link that loses every message, a silence says as little as a blank."""
    return observation.kind != BLANK and observation.loss != 1.0


@kernel
def finish_step(state: ImmState, has_update: bool, has_evidence: bool) -> None:
    state.weights = process_weights(state)
    if has_update:
        state.process_counts = FORGETTING * state.process_counts + state.weights
    state.x, state.P = combine_modes(state.modes, 0, len(state.modes))
    state.R = state.sensors[0].R
    state.iterations = 1 if has_evidence else 0


@kernel
def measure_innovation(
    tuning: ImmTuning, levels: NoiseLevels, motion: StepMotion, x: Vector, observation: LinearObservation
) -> tuple[float, float]:
    """Returns the factor by which the top R must grow to explain the innovation, and the same for the top Q."""
    H = observation.H
    innovation = observation.value - H @ (motion.F @ x + motion.shift)
    precision = inverse(levels.covariances[TOP] + observation.spread)
    distance = float(innovation @ precision @ innovation)
    distance_from_top_Q = trace_of_product(precision, H @ (motion.growth * tuning.process.covariances[TOP]) @ H.T)
    return max(1.0, distance / len(innovation)), distance / (distance_from_top_Q + NEGLIGIBLE)


@kernel
def confirm_jump(state: ImmState, jump: float) -> float:
    """Returns the extra process noise for this step, as a multiple of the top level.

    One or two huge innovations may be outliers, so only the third in a row counts as a jump.
    """
    smallest = min(jump, state.last_jump, state.jump_before_last)
    state.jump_before_last = state.last_jump
    state.last_jump = jump
    return JUMP_MARGIN * smallest if smallest > SMALLEST_JUMP else 0.0


@kernel
def noise_penalties(tuning: ImmTuning, motion: StepMotion) -> Vector:
    """Returns what each measurement-noise level loses of its log-likelihood.

    Over a long step, stops and turns look like measurement noise, so an R above `filter.r` needs more evidence.
    """
    seconds = tuning.period * motion.length
    penalties: Vector = min((seconds / LONG_STEP) ** 2, LARGEST_PENALTY) * tuning.decades_above_r
    return penalties


@kernel
def process_noise(tuning: ImmTuning, state: ImmState) -> Matrix:
    Q: Matrix = state.weights[0] * tuning.process.covariances[0]
    for i in range(1, LEVELS):
        Q = Q + state.weights[i] * tuning.process.covariances[i]
    return Q


@kernel
def typical_prediction(tuning: ImmTuning, state: ImmState, motion: StepMotion) -> tuple[Vector, Matrix]:
    """Returns the prediction about which stations are linearised. Its size is the harmonic mean over the rows.

    In an arithmetic mean, even a small probability of a violent manoeuvre would dominate. A range cannot be linearised
    over so wide a prediction, so the filter would learn nothing from it, and its covariance would never shrink again.
    """
    shape = 0.0 * state.P
    inverse_size = 0.0
    for i in range(LEVELS):
        mode = state.modes[LEVELS * i]
        _, P = move(motion, mode.x, mode.P, tuning.process.covariances[i])
        shape = shape + mode.weight / trace(P) * P
        inverse_size += mode.weight / trace(P)
    x: Vector = motion.F @ state.x + motion.shift
    return x, (1.0 / inverse_size) * shape


def _process_scale(model: Model, settings: FilterSettings) -> Matrix:
    """Returns the matrix of which the process-noise levels are multiples."""
    if model.f is not None and np.array_equal(model.F, np.eye(len(model.F))):
        # A user's function f does not show where noise enters the state, so the levels are centred on `filter.q`.
        return model.process_noise("filter.q", settings.q) / (LOWEST_Q * math.pow(10, LEVELS // 2))
    r = finite_array("filter.r", settings.r)
    units = np.outer(model.noise_units, model.noise_units)
    H = model.H if model.stacked_H is None else model.stacked_H
    return float(np.atleast_2d(r).diagonal().mean()) * process_noise_shape(model.F, H) * units


def start(model: Model, settings: FilterSettings) -> tuple[ImmTuning, ImmState]:
    first_noises = model.first_guesses(settings.r)
    lowest_Q = LOWEST_Q * _process_scale(model, settings)
    tuning = ImmTuning(
        # A manoeuvre builds up over several steps, but an outlier comes at once and at any size.
        process=make_levels(lowest_Q, switch_probability=0.2, falloff=0.25, prior_count=2.5),
        noise=[make_levels(LOWEST_R * R, switch_probability=0.4, falloff=0.65, prior_count=1.0) for R in first_noises],
        period=model.period,
        decades_above_r=np.maximum(np.arange(LEVELS) + math.log10(LOWEST_R), 0.0),
    )
    uniform = np.full(LEVELS, 1 / LEVELS)
    within_row = np.eye(LEVELS)[0] if model.stations else uniform  # With stations, each row is kept as one mode.
    state = ImmState(
        x=model.x0,
        P=model.P0,
        R=first_noises[0],
        iterations=0,
        weights=uniform,
        process_counts=np.zeros(LEVELS),
        sensors=[ImmSensorNoise(R, uniform, np.zeros(LEVELS), np.zeros((LEVELS, *R.shape))) for R in first_noises],
        last_jump=0.0,
        jump_before_last=0.0,
        modes=[Mode(weight, model.x0, model.P0, first_noises[0]) for weight in np.outer(uniform, within_row).ravel()],
        mixing=[MixingTerms(model.x0, model.P0, np.zeros(LEVELS)) for _ in range(LEVELS)],
    )
    return tuning, state


IMM = Design(
    start,
    step,
    process_noise=process_noise,
    for_stations=Design(start, step_with_stations, process_noise=process_noise, typical=typical_prediction),
)

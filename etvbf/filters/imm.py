"""An interacting-multiple-model filter that needs no tuning. docs/imm.md gives the design and its reasons."""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector, finite_array
from etvbf.filters.base import BLANK, Design, Motion, Sighting
from etvbf.filters.gaussian import last_heard, move
from etvbf.filters.imm_ladder import RUNGS, TOP, Ladder, ladder, transitions
from etvbf.filters.imm_modes import (
    FORGETTING,
    NEGLIGIBLE,
    Mixing,
    Mode,
    Noise,
    State,
    collapse_rows,
    combined,
    expand_rows,
    mix,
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

LOWEST_Q, LOWEST_R = 2e-4, 1e-4  # the bottom rungs, as parts of the first guess r
SMALLEST_JUMP = 4.0  # in top rungs of Q; the ladder follows a smaller one by itself
JUMP_MARGIN = 100.0  # so that even the modes of the top R follow a jump
OUTLIER_AFTER_JUMP = 1e-6  # of the usual stretch: too little to hold the state back, and enough against rounding
LONG_STEP = 10.0  # seconds, in which a vehicle's velocity can change completely
MOST_DOUBT = 2.0  # in log-likelihood, for each step and each decade of R above r


@dataclass
class Tuning:
    process: Ladder
    noise: list[Ladder]  # one for each sensor
    period: float
    decades_above_r: Vector  # of each measurement-noise rung


@kernel
def step(tuning: Tuning, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    """For one sensor. The two chains are independent, so mixing the columns and then the rows mixes all modes."""
    sighting, ladder, noise = sightings[0], tuning.noise[0], state.sensors[0]
    is_heard, outlier, jump, fit = sighting.kind != BLANK and sighting.loss != 1.0, 1.0, 0.0, 0.0
    moves = transitions(tuning.process, state.process_use)  # A manoeuvre may begin unseen, so on a blank too.
    for j in range(RUNGS):
        mix(state, j, RUNGS, moves)
    if is_heard:
        moves = transitions(ladder, noise.use)
        for i in range(RUNGS):
            mix(state, RUNGS * i, 1, moves)
        outlier, jump = beyond_the_ladders(tuning, ladder, motion, state.x, sighting)
        jump = lasting(state, jump)
        outlier = max(1.0, OUTLIER_AFTER_JUMP * outlier) if jump else outlier
    predict_modes(state.modes, motion, tuning.process, jump, 1)
    if is_heard:
        fit = update_modes(state.modes, ladder, noise, sighting, outlier, doubt_of_noise(tuning, motion))
    conclude(state, is_heard, sighting.kind != BLANK)
    return fit


@kernel
def step_with_stations(tuning: Tuning, state: State, motion: Motion, sightings: list[Sighting]) -> float:
    """Modes for every station's noise would multiply, so each row is one mode, split only while a station is heard."""
    is_heard, fit = False, 0.0
    mix(state, 0, RUNGS, transitions(tuning.process, state.process_use))
    predict_modes(state.modes, motion, tuning.process, 0.0, RUNGS)
    for i in range(len(sightings)):
        sighting, ladder, noise = sightings[i], tuning.noise[i], state.sensors[i]
        if sighting.kind != BLANK and sighting.loss != 1.0:
            outlier, _ = beyond_the_ladders(tuning, ladder, motion, state.x, sighting)
            expand_rows(state.modes, transitions(ladder, noise.use) @ noise.weights)
            fit += update_modes(state.modes, ladder, noise, sighting, outlier, doubt_of_noise(tuning, motion))
            collapse_rows(state.modes)
            is_heard = True
    conclude(state, is_heard, last_heard(sightings) >= 0)
    return fit


@kernel
def conclude(state: State, is_heard: bool, has_evidence: bool) -> None:
    state.weights = process_weights(state)
    if is_heard:
        state.process_use = FORGETTING * state.process_use + state.weights
    state.x, state.P = combined(state.modes, 0, len(state.modes))
    state.R, state.iterations = state.sensors[0].R, 1 if has_evidence else 0


@kernel
def beyond_the_ladders(
    tuning: Tuning, ladder: Ladder, motion: Motion, x: Vector, sighting: Sighting
) -> tuple[float, float]:
    """The factor by which the top R must grow to explain the innovation, and its size in top rungs of Q."""
    H = sighting.H
    d = sighting.value - H @ (motion.F @ x + motion.shift)
    precision = inverse(ladder.levels[TOP] + sighting.spread)
    distance = float(d @ precision @ d)
    reach = trace_of_product(precision, H @ (motion.growth * tuning.process.levels[TOP]) @ H.T)
    return max(1.0, distance / len(d)), distance / (reach + NEGLIGIBLE)


@kernel
def lasting(state: State, jump: float) -> float:
    """The jump to allow the state. Any vast innovation may be an outlier: only the third in a row shows a jump."""
    least = min(jump, state.last_jump, state.jump_before_last)
    state.last_jump, state.jump_before_last = jump, state.last_jump
    return JUMP_MARGIN * least if least > SMALLEST_JUMP else 0.0


@kernel
def doubt_of_noise(tuning: Tuning, motion: Motion) -> Vector:
    """Over a long step, stops and turns look like measurement noise, so R above r needs more proof."""
    seconds = tuning.period * motion.length
    doubt: Vector = min((seconds / LONG_STEP) ** 2, MOST_DOUBT) * tuning.decades_above_r
    return doubt


@kernel
def process_noise(tuning: Tuning, state: State) -> Matrix:
    Q: Matrix = state.weights[0] * tuning.process.levels[0]
    for i in range(1, RUNGS):
        Q = Q + state.weights[i] * tuning.process.levels[i]
    return Q


@kernel
def typical(tuning: Tuning, state: State, motion: Motion) -> tuple[Vector, Matrix]:
    """The prediction, with the harmonic mean of the sizes of the rows' covariances.

    In a plain mean the slight chance of a wild manoeuvre would swamp the rest. No line fits a range across so wide
    a belief, so the filter would learn nothing from it, and never narrow again.
    """
    shape, narrowness = 0.0 * state.P, 0.0
    for i in range(RUNGS):
        mode = state.modes[RUNGS * i]
        _, P = move(motion, mode.x, mode.P, tuning.process.levels[i])
        shape, narrowness = shape + mode.weight / trace(P) * P, narrowness + mode.weight / trace(P)
    x: Vector = motion.F @ state.x + motion.shift
    return x, (1.0 / narrowness) * shape


def _process_scale(model: Model, settings: FilterSettings) -> Matrix:
    """What the process ladder's rungs are multiples of."""
    if model.f is not None and np.array_equal(model.F, np.eye(len(model.F))):
        # Nothing shows where noise enters a function of the user's, so the ladder is built about `filter.q`.
        return model.process_noise("filter.q", settings.q) / (LOWEST_Q * math.pow(10, RUNGS // 2))
    r = finite_array("filter.r", settings.r)
    units = np.outer(model.noise_units, model.noise_units)
    return float(np.atleast_2d(r).diagonal().mean()) * process_noise_shape(model.F, model.H) * units


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    guesses, even = model.first_guesses(settings.r), np.full(RUNGS, 1 / RUNGS)
    tuning = Tuning(
        # A manoeuvre builds up over several steps, but an outlier comes at once and at any size.
        process=ladder(LOWEST_Q * _process_scale(model, settings), restlessness=0.2, falloff=0.25, prior_use=2.5),
        noise=[ladder(LOWEST_R * R, restlessness=0.4, falloff=0.65, prior_use=1.0) for R in guesses],
        period=model.period,
        decades_above_r=np.maximum(np.arange(RUNGS) + math.log10(LOWEST_R), 0.0),
    )
    weights = np.outer(even, np.eye(RUNGS)[0] if model.stations else even).ravel()
    state = State(
        x=model.x0,
        P=model.P0,
        R=guesses[0],
        iterations=0,
        weights=even,
        process_use=np.zeros(RUNGS),
        sensors=[Noise(R, even, np.zeros(RUNGS), np.zeros((RUNGS, *R.shape))) for R in guesses],
        last_jump=0.0,
        jump_before_last=0.0,
        modes=[Mode(weight, model.x0, model.P0, guesses[0]) for weight in weights],
        line=[Mixing(model.x0, model.P0, np.zeros(RUNGS)) for _ in range(RUNGS)],
    )
    return tuning, state


IMM = Design(
    start,
    step,
    process_noise=process_noise,
    for_stations=Design(start, step_with_stations, process_noise=process_noise, typical=typical),
)

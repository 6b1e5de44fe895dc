"""An interacting-multiple-model filter that needs no tuning. docs/imm.md gives the design and its reasons.

One Kalman filter, a mode, runs for each pair of a process-noise rung i and a measurement-noise rung j.
"""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector, covariance
from etvbf.filters.base import BLANK, Design, Estimate, Evidence
from etvbf.filters.gaussian import chance_of_silence, condition, predict
from etvbf.filters.imm_ladder import RUNGS, TOP, Ladder, ladder, transitions
from etvbf.filters.imm_shape import period_of, process_noise_shape
from etvbf.filters.settings import FilterSettings
from etvbf.filters.special import trace_of_product
from etvbf.models.linear import Model
from etvbf.native.compiler import kernel
from etvbf.native.linalg import determinant, filled_like, identity_like, inverse, outer, total, with_item

LOWEST_Q, LOWEST_R = 2e-4, 1e-4  # the bottom rungs, as parts of the first guess r
FORGETTING = 0.995  # The use of each rung, and its learned R, reflect about the last 200 steps.
NOMINAL_STEPS = 0.5  # how many steps of evidence a rung's nominal R counts for
SMALLEST_JUMP = 4.0  # in top rungs of Q; the ladder follows a smaller one by itself
LONG_PERIOD = 10.0  # seconds, in which a vehicle's velocity can change completely
MOST_DOUBT = 2.0  # in log-likelihood, for each step and each decade of R above r
LOG_WEIGHT_FLOOR = -200.0  # below the best mode: far too small to matter, and far from underflow
PADDING = 1e-12  # some thousands of rounding errors
NEGLIGIBLE = 1e-60  # the square of the smallest variance that a user may give


@dataclass
class Tuning:
    F: Matrix
    H: Matrix
    process: Ladder
    noise: Ladder
    doubt: Vector  # what each measurement-noise rung loses of its log-likelihood in every step


@dataclass
class Mode:
    weight: float
    x: Vector
    P: Matrix
    B: Matrix  # E[(z − Hx)(z − Hx)ᵀ] in the last step


@dataclass
class Mixing:
    """Working space for one mode while its row or column is mixed."""

    first: Vector  # its moments about the last estimate
    second: Matrix
    inflow: Vector  # the weight that moves into it from each mode of the line


@dataclass
class State(Estimate):
    weights: Vector  # the probability of each process-noise rung
    process_use: Vector  # the discounted steps spent on each rung
    noise_use: Vector
    scatter: Matrix  # for each measurement-noise rung, the discounted sum of weight × B
    last_jump: float  # the sizes of the last two innovations, in top rungs of Q
    jump_before_last: float
    modes: list[Mode]  # mode (i, j) is at RUNGS i + j
    line: list[Mixing]


@kernel
def step(tuning: Tuning, state: State, evidence: Evidence) -> None:
    # The two chains are independent, so mixing the columns and then the rows mixes all pairs of modes.
    mix_process_noise(tuning, state)  # A manoeuvre may begin unseen, so this chain runs on a blank too.
    if evidence.kind == BLANK or evidence.loss == 1.0:
        predict_modes(tuning, state, 0.0)
        state.weights = process_weights(state)
    else:
        mix_measurement_noise(tuning, state)
        outlier, jump = beyond_the_ladders(tuning, state, evidence)
        predict_modes(tuning, state, jump)
        update_modes(tuning, state, evidence, outlier)
        state.weights = process_weights(state)
        state.process_use = FORGETTING * state.process_use + state.weights
        learn_measurement_noise(tuning, state)
    state.x, state.P = combined(state.modes)
    state.iterations = 0 if evidence.kind == BLANK else 1


@kernel
def mix_process_noise(tuning: Tuning, state: State) -> None:
    moves = transitions(tuning.process, state.process_use)
    for j in range(RUNGS):
        mix(state, j, RUNGS, moves)


@kernel
def mix_measurement_noise(tuning: Tuning, state: State) -> None:
    moves = transitions(tuning.noise, state.noise_use)
    for i in range(RUNGS):
        mix(state, RUNGS * i, 1, moves)


@kernel
def mix(state: State, offset: int, stride: int, moves: Matrix) -> None:
    """Gives each mode of one row or column the first two moments of all that moves into it.

    Moments about one centre mix linearly. The last estimate is a centre near enough to lose few digits.
    """
    centre, line = state.x, state.line
    zeros = weights = filled_like(state.weights, 0.0)
    for rung in range(RUNGS):
        mode = state.modes[offset + rung * stride]
        away = mode.x - centre
        line[rung].first, line[rung].second = away, mode.P + outer(away, away)
        weights = with_item(weights, rung, mode.weight)
    for rung in range(RUNGS):
        line[rung].inflow = (with_item(zeros, rung, 1.0) @ moves) * weights
    for rung in range(RUNGS):
        mode = state.modes[offset + rung * stride]
        mode.weight = total(line[rung].inflow)
        first, second = weighted(line, line[rung].inflow * (1.0 / mode.weight))
        mode.x, mode.P = centre + first, second + padding(second) - outer(first, first)


@kernel
def weighted(line: list[Mixing], shares: Vector) -> tuple[Vector, Matrix]:
    first, second = filled_like(line[0].first, 0.0), filled_like(line[0].second, 0.0)
    for rung in range(RUNGS):
        first, second = first + shares[rung] * line[rung].first, second + shares[rung] * line[rung].second
    return first, second


@kernel
def combined(modes: list[Mode]) -> tuple[Vector, Matrix]:
    """The mean and covariance of a mixture whose weights sum to one."""
    x, P = filled_like(modes[0].x, 0.0), filled_like(modes[0].P, 0.0)
    for k in range(len(modes)):
        x = x + modes[k].weight * modes[k].x
    for k in range(len(modes)):
        away = modes[k].x - x
        P = P + modes[k].weight * (modes[k].P + outer(away, away))
    return x, P + padding(P)


@kernel
def beyond_the_ladders(tuning: Tuning, state: State, evidence: Evidence) -> tuple[float, float]:
    """The factor by which the top R must grow to explain the innovation, and the jump to allow the state.

    Any vast innovation may be an outlier. Only the third in a row shows that the state has jumped.
    """
    H = tuning.H
    d = evidence.value - H @ (tuning.F @ state.x)
    precision = inverse(tuning.noise.levels[TOP] + evidence.spread)
    distance = float(d @ precision @ d)
    jump = distance / (trace_of_product(precision, H @ tuning.process.levels[TOP] @ H.T) + NEGLIGIBLE)
    lasting = min(jump, state.last_jump, state.jump_before_last)
    state.last_jump, state.jump_before_last = jump, state.last_jump
    return max(1.0, distance / len(d)), lasting if lasting > SMALLEST_JUMP else 0.0


@kernel
def predict_modes(tuning: Tuning, state: State, jump: float) -> None:
    Q_jump = jump * tuning.process.levels[TOP]
    for k in range(len(state.modes)):
        mode = state.modes[k]
        x, P = predict(tuning.F, mode.x, mode.P, tuning.process.levels[k // RUNGS] + Q_jump)
        mode.x, mode.P = flushed(x), flushed(P)


@kernel
def update_modes(tuning: Tuning, state: State, evidence: Evidence, outlier: float) -> None:
    for j in range(RUNGS):
        R = learned_noise(tuning, state, j)
        for i in range(RUNGS):
            mode = state.modes[RUNGS * i + j]
            fit = update(mode, tuning.H, R, outlier if j == TOP else 1.0, evidence)
            mode.weight = math.log(mode.weight) + fit - tuning.doubt[j]
    normalise(state.modes)


@kernel
def update(mode: Mode, H: Matrix, learned: Matrix, stretch: float, evidence: Evidence) -> float:
    """Conditions a mode's prediction on the evidence, and returns the evidence's log-likelihood."""
    x, P = mode.x, mode.P
    # The padding keeps H P Hᵀ + R invertible when P is vast and two rows of H measure the same thing.
    R = stretch * learned + padding(H @ (P @ H.T))
    posterior = condition(x, P, H, R, evidence)
    mode.x, mode.P = posterior.x, posterior.P
    mode.B = posterior.B * (trace(learned) / trace(R))  # Neither stretch nor padding may be learned.
    return log_likelihood(x, P, H, R, evidence)


@kernel
def log_likelihood(x: Vector, P: Matrix, H: Matrix, R: Matrix, evidence: Evidence) -> float:
    """Of the evidence under the prediction N(x, P), up to a constant that all modes share."""
    d = evidence.value - H @ x
    sigma = H @ (P @ H.T) + (R + evidence.spread)
    if evidence.loss == 0.0:
        return -0.5 * (math.log(determinant(sigma)) + float(d @ inverse(sigma) @ d))
    return math.log((1.0 - evidence.loss) * chance_of_silence(d, sigma, evidence.spread) + evidence.loss)


@kernel
def normalise(modes: list[Mode]) -> None:
    """Turns logarithms of weights into probabilities."""
    best, whole = -math.inf, 0.0
    for k in range(len(modes)):
        best = max(best, modes[k].weight)
    for k in range(len(modes)):
        modes[k].weight = math.exp(max(modes[k].weight - best, LOG_WEIGHT_FLOOR))
        whole += modes[k].weight
    for k in range(len(modes)):
        modes[k].weight /= whole


@kernel
def process_weights(state: State) -> Vector:
    weights = state.weights
    for i in range(RUNGS):
        weight = 0.0
        for j in range(RUNGS):
            weight += state.modes[RUNGS * i + j].weight
        weights = with_item(weights, i, weight)
    return weights


@kernel
def learn_measurement_noise(tuning: Tuning, state: State) -> None:
    """Updates each rung's statistics, and the R that is reported.

    That R averages the rungs' sizes geometrically, or the slight chance of an outlier would swamp it.
    """
    shape, log_size = filled_like(state.R, 0.0), 0.0
    for j in range(RUNGS):
        weight, scatter = 0.0, FORGETTING * state.scatter[j]
        for i in range(RUNGS):
            mode = state.modes[RUNGS * i + j]
            weight, scatter = weight + mode.weight, scatter + mode.weight * mode.B
        state.scatter[j] = flushed(scatter)
        state.noise_use = with_item(state.noise_use, j, FORGETTING * state.noise_use[j] + weight)
        R = learned_noise(tuning, state, j)
        shape, log_size = shape + weight / trace(R) * R, log_size + weight * math.log(trace(R))
    state.R = math.exp(log_size) * shape


@kernel
def learned_noise(tuning: Tuning, state: State, j: int) -> Matrix:
    """Rung j's R: the mean B of the steps that it explained, drawn towards its nominal level."""
    scatter: Matrix = NOMINAL_STEPS * tuning.noise.levels[j] + state.scatter[j]
    return scatter * (1.0 / float(NOMINAL_STEPS + state.noise_use[j]))


@kernel
def padding(P: Matrix) -> Matrix:
    """A small part of P's diagonal. Added to P, it outweighs the rounding that could make P singular."""
    return PADDING * identity_like(P) * P


@kernel
def trace(square: Matrix) -> float:
    return total(identity_like(square) * square)


@kernel
def flushed(array: Matrix) -> Matrix:
    """Rounds entries far below NEGLIGIBLE to zero, before they decay into slow denormal numbers."""
    return (array + NEGLIGIBLE) - NEGLIGIBLE


def doubt_of_noise(period: float) -> Vector:
    """Over a long period, stops and turns look like measurement noise, so R above r needs more proof."""
    decades_above_r = np.maximum(np.arange(RUNGS) + math.log10(LOWEST_R), 0.0)
    return np.asarray(min((period / LONG_PERIOD) ** 2, MOST_DOUBT) * decades_above_r)


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    R = covariance("filter.r", settings.r, model.size[1])
    Q = R.diagonal().mean() * process_noise_shape(model.F, model.H)
    tuning = Tuning(
        F=model.F,
        H=model.H,
        # A manoeuvre builds up over several steps, but an outlier comes at once and at any size.
        process=ladder(LOWEST_Q * Q, restlessness=0.2, falloff=0.25, prior_use=2.5),
        noise=ladder(LOWEST_R * R, restlessness=0.4, falloff=0.65, prior_use=1.0),
        doubt=doubt_of_noise(period_of(model.F)),
    )

    state = State(
        x=model.x0,
        P=model.P0,
        R=R,
        iterations=0,
        weights=np.full(RUNGS, 1 / RUNGS),
        process_use=np.zeros(RUNGS),
        noise_use=np.zeros(RUNGS),
        scatter=np.zeros_like(tuning.noise.levels),
        last_jump=0.0,
        jump_before_last=0.0,
        modes=[Mode(1 / RUNGS**2, model.x0, model.P0, R) for _ in range(RUNGS**2)],
        line=[Mixing(model.x0, model.P0, np.zeros(RUNGS)) for _ in range(RUNGS)],
    )
    return tuning, state


IMM = Design(start, step)

"""The bank of Kalman filters inside `imm`: its modes, how they mix, and how they take one sensor's evidence.

One Kalman filter, a mode, runs for each pair of a process-noise rung i and a measurement-noise rung j.
"""

import math
from dataclasses import dataclass

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import Estimate, Motion, Sighting
from etvbf.filters.gaussian import condition, log_likelihood, move
from etvbf.filters.imm_ladder import RUNGS, TOP, Ladder
from etvbf.native.compiler import kernel
from etvbf.native.linalg import exp, filled_like, identity_like, outer, total, with_item

FORGETTING = 0.995  # The use of each rung, and its learned R, reflect about the last 200 steps.
NOMINAL_STEPS = 0.5  # how many steps of evidence a rung's nominal R counts for
LOG_WEIGHT_FLOOR = -200.0  # below the best mode: far too small to matter, and far from underflow
PADDING = 1e-12  # some thousands of rounding errors
NEGLIGIBLE = 1e-60  # the square of the smallest variance that a user may give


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
class Noise:
    """What is believed of one sensor's noise."""

    R: Matrix
    weights: Vector  # the probability of each rung
    use: Vector  # the discounted steps spent on each
    scatter: Matrix  # for each, the discounted sum of weight × B


@dataclass
class State(Estimate):
    weights: Vector  # the probability of each process-noise rung
    process_use: Vector  # the discounted steps spent on each
    sensors: list[Noise]
    last_jump: float  # the sizes of the last two innovations, in top rungs of Q
    jump_before_last: float
    modes: list[Mode]  # mode (i, j) is at RUNGS i + j
    line: list[Mixing]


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
def combined(modes: list[Mode], first: int, end: int) -> tuple[Vector, Matrix]:
    """The mean and covariance of a mixture of neighbouring modes, whose weights sum to one."""
    x, P = filled_like(modes[0].x, 0.0), filled_like(modes[0].P, 0.0)
    for k in range(first, end):
        x = x + modes[k].weight * modes[k].x
    for k in range(first, end):
        away = modes[k].x - x
        P = P + modes[k].weight * (modes[k].P + outer(away, away))
    return x, P + padding(P)


@kernel
def expand_rows(modes: list[Mode], chances: Vector) -> None:
    """Splits the first mode of each row over the measurement-noise rungs, by their chances."""
    for first in range(0, len(modes), RUNGS):
        weight, x, P = modes[first].weight, modes[first].x, modes[first].P
        for j in range(RUNGS):
            modes[first + j].weight, modes[first + j].x, modes[first + j].P = weight * chances[j], x, P


@kernel
def collapse_rows(modes: list[Mode]) -> None:
    """Gives the first mode of each row the weight and the first two moments of the whole row."""
    for first in range(0, len(modes), RUNGS):
        weight = 0.0
        for k in range(first, first + RUNGS):
            weight += modes[k].weight
        for k in range(first, first + RUNGS):
            modes[k].weight /= weight
        modes[first].x, modes[first].P = combined(modes, first, first + RUNGS)
        for k in range(first, first + RUNGS):
            modes[k].weight = weight if k == first else 0.0


@kernel
def predict_modes(modes: list[Mode], motion: Motion, process: Ladder, jump: float, stride: int) -> None:
    # A jump leaves each state in doubt by itself: that the position has leapt says nothing of the velocity.
    Q_jump = jump * identity_like(motion.F) * process.levels[TOP]
    for k in range(0, len(modes), stride):
        Q = process.levels[k // RUNGS] + Q_jump
        x, P = move(motion, modes[k].x, modes[k].P, Q)
        modes[k].x, modes[k].P = flushed(x), flushed(P)


@kernel
def update_modes(
    modes: list[Mode], ladder: Ladder, noise: Noise, sighting: Sighting, outlier: float, doubt: Vector
) -> float:
    """Conditions and weighs every mode, learns the sensor's noise, and returns the evidence's log-likelihood.

    The top rung's R is stretched by `outlier`, and each rung loses its `doubt` of log-likelihood.
    """
    for j in range(RUNGS):
        R = learned_noise(ladder, noise, j)
        for i in range(RUNGS):
            mode = modes[RUNGS * i + j]
            fit = update(mode, R, outlier if j == TOP else 1.0, sighting)
            mode.weight = math.log(mode.weight) + fit - doubt[j]
    doubted_fit = normalise(modes)
    learn_noise(modes, ladder, noise)
    return doubted_fit + math.log(total(noise.weights * exp(doubt)))


@kernel
def update(mode: Mode, learned: Matrix, stretch: float, evidence: Sighting) -> float:
    """Conditions a mode's prediction on the evidence, and returns the evidence's log-likelihood."""
    x, P, H = mode.x, mode.P, evidence.H
    # The padding keeps H P Hᵀ + R invertible when P is vast and two rows of H measure the same thing.
    R = stretch * learned + padding(H @ (P @ H.T))
    posterior = condition(x, P, H, R, evidence)
    mode.x, mode.P = posterior.x, posterior.P
    mode.B = posterior.B * (trace(learned) / trace(R))  # Neither stretch nor padding may be learned.
    return log_likelihood(x, P, H, R, evidence)


@kernel
def normalise(modes: list[Mode]) -> float:
    """Turns logarithms of weights into probabilities, and returns the logarithm of their sum."""
    best, whole = -math.inf, 0.0
    for k in range(len(modes)):
        best = max(best, modes[k].weight)
    for k in range(len(modes)):
        modes[k].weight = math.exp(max(modes[k].weight - best, LOG_WEIGHT_FLOOR))
        whole += modes[k].weight
    for k in range(len(modes)):
        modes[k].weight /= whole
    return best + math.log(whole)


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
def learn_noise(modes: list[Mode], ladder: Ladder, noise: Noise) -> None:
    """Updates each rung's statistics, and the R that is reported.

    That R averages the rungs' sizes geometrically, or the slight chance of an outlier would swamp it.
    """
    shape, log_size = filled_like(noise.R, 0.0), 0.0
    for j in range(RUNGS):
        weight, scatter = 0.0, FORGETTING * noise.scatter[j]
        for i in range(RUNGS):
            mode = modes[RUNGS * i + j]
            weight, scatter = weight + mode.weight, scatter + mode.weight * mode.B
        noise.scatter[j] = flushed(scatter)
        noise.use = with_item(noise.use, j, FORGETTING * noise.use[j] + weight)
        noise.weights = with_item(noise.weights, j, weight)
        R = learned_noise(ladder, noise, j)
        shape, log_size = shape + weight / trace(R) * R, log_size + weight * math.log(trace(R))
    noise.R = math.exp(log_size) * shape


@kernel
def learned_noise(ladder: Ladder, noise: Noise, j: int) -> Matrix:
    """Rung j's R: the mean B of the steps that it explained, drawn towards its nominal level."""
    scatter: Matrix = NOMINAL_STEPS * ladder.levels[j] + noise.scatter[j]
    return scatter * (1.0 / float(NOMINAL_STEPS + noise.use[j]))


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

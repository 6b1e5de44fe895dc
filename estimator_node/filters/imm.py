"""An interacting-multiple-model filter that needs no tuning. docs/imm.md gives the design and its reasons."""

import math
from dataclasses import dataclass

import numpy as np

from common.arrays import Matrix, Vector, covariance
from common.model import Model
from common.settings import FilterSettings
from estimator_node.filters.base import BLANK, Design, Estimate, Evidence
from estimator_node.filters.gaussian import chance_of_silence, condition, predict
from estimator_node.filters.imm_shape import process_noise_shape
from estimator_node.filters.special import trace_of_product
from estimator_node.native.compiler import kernel
from estimator_node.native.linalg import (
    determinant,
    filled_like,
    identity_like,
    inverse,
    outer,
    total,
    with_item,
)

K = dict(
    nq=7,
    q0=-4.0,
    dq=0.8,
    nr=8,
    r0=-4.0,
    ql=(0.002, 0.2),
    rl=(0.002, 0.2),
    qd=1.5,
    rd=0.7,
    pace=0.002,
    rho=0.997,
    dof=5.0,
    qh=20.0,
    rh=20.0,
    qc=-2.0,
    qw=1.0,
    rc=0.0,
    rw=1.5,
    qt=0.01,
    rt=0.1,
)


@dataclass
class Ladder:
    closeness: Matrix
    prior: Vector
    restlessness: Vector


@dataclass
class Tuning:
    F: Matrix
    H: Matrix
    Q: Matrix
    R: Matrix
    process: Ladder
    noise: Ladder
    paces: Matrix
    rho: float
    dof: float


@dataclass
class Mode:
    weight: float
    x: Vector
    P: Matrix


@dataclass
class NoiseLevel:
    count: float
    scatter: Matrix
    R: Matrix


@dataclass
class State(Estimate):
    weights: Vector
    process_use: Vector
    noise_use: Vector
    levels: list[NoiseLevel]
    modes: list[Mode]
    line: list[Mode]


@kernel
def step(tuning: Tuning, state: State, evidence: Evidence) -> None:
    nq, nr = len(tuning.Q), len(tuning.R)
    F, H = tuning.F, tuning.H
    state.iterations = 0 if evidence.kind == BLANK else 1
    if evidence.kind == BLANK or evidence.loss == 1.0:
        for k in range(len(state.modes)):
            mode = state.modes[k]
            x, P = predict(F, mode.x, mode.P, tuning.Q[k // nr % nq])
            mode.x, mode.P = flushed(x), flushed(padded(P))
    else:
        for k in range(nq * nr):
            mix(state, k, nq * nr, tuning.paces, tuning.noise.restlessness)
        for pace in range(len(tuning.paces)):
            moves = transitions(tuning.process, state.process_use, pace)
            for j in range(nr):
                mix(state, pace * nq * nr + j, nr, moves, state.process_use)
            shifts = transitions(tuning.noise, state.noise_use, pace)
            for i in range(nq):
                mix(state, (pace * nq + i) * nr, 1, shifts, state.noise_use)
        d = evidence.value - H @ (F @ state.x)
        precision = inverse(tuning.R[nr - 1] + evidence.spread)
        surprise = float(d @ precision @ d) / len(d)
        state.levels[nr - 1].R = max(1.0, surprise) * tuning.R[nr - 1]
        stretch = max(1.0, float(d @ precision @ d) / trace_of_product(precision, H @ tuning.Q[nq - 1] @ H.T))
        best = -math.inf
        for k in range(len(state.modes)):
            mode = state.modes[k]
            i = k // nr % nq
            x, P = predict(F, mode.x, mode.P, tuning.Q[i] * (stretch if i == nq - 1 else 1.0))
            mode.x, mode.P = x, padded(P)
            mode.weight = math.log(mode.weight) + log_likelihood(mode, H, state.levels[k % nr].R, evidence)
            best = max(best, mode.weight)
        whole = 0.0
        for k in range(len(state.modes)):
            mode = state.modes[k]
            mode.weight = math.exp(max(mode.weight - best, -200.0))
            whole += mode.weight
        for j in range(nr):
            level = state.levels[j]
            count, scatter = 0.0, 0.0 * level.R
            for k in range(j, len(state.modes), nr):
                mode = state.modes[k]
                mode.weight /= whole
                x, P, B = condition(mode.x, mode.P, H, level.R, evidence)
                mode.x, mode.P = flushed(x), flushed(P)
                count += mode.weight
                scatter = scatter + mode.weight * B
            state.noise_use = with_item(state.noise_use, j, tuning.rho * state.noise_use[j] + count)
            level.count = count
            level.scatter = flushed(tuning.rho * level.scatter + scatter)
            level.R = (tuning.dof * tuning.R[j] + level.scatter) / (tuning.dof + state.noise_use[j])
        state.levels[nr - 1].R = tuning.R[nr - 1]
        R = 0.0 * state.R
        for j in range(nr):
            R = R + state.levels[j].count * state.levels[j].R
        state.R = R
        weights = filled_like(state.weights, 0.0)
        for i in range(nq):
            count = 0.0
            for pace in range(len(tuning.paces)):
                for j in range(nr):
                    count += state.modes[(pace * nq + i) * nr + j].weight
            weights = with_item(weights, i, count)
        state.weights = weights
        state.process_use = tuning.rho * state.process_use + weights
    x = 0.0 * state.x
    for k in range(len(state.modes)):
        x = x + state.modes[k].weight * state.modes[k].x
    P = 0.0 * state.P
    for k in range(len(state.modes)):
        mode = state.modes[k]
        P = P + mode.weight * (mode.P + outer(mode.x - x, mode.x - x))
    state.x, state.P = x, padded(P)


@kernel
def flushed(array: Matrix) -> Matrix:
    return (array + 1e-60) - 1e-60


@kernel
def padded(P: Matrix) -> Matrix:
    return P + 1e-12 * (identity_like(P) * P)


@kernel
def log_likelihood(mode: Mode, H: Matrix, R: Matrix, evidence: Evidence) -> float:
    d = evidence.value - H @ mode.x
    sigma = H @ (mode.P @ H.T) + (R + evidence.spread)
    if evidence.loss == 0.0:
        return -0.5 * (math.log(determinant(sigma)) + float(d @ inverse(sigma) @ d))
    return math.log((1.0 - evidence.loss) * chance_of_silence(d, sigma, evidence.spread) + evidence.loss)


@kernel
def transitions(ladder: Ladder, use: Vector, pace: int) -> Matrix:
    appeal = ladder.prior + use
    leave = ladder.restlessness[pace]
    moves = ladder.closeness * outer(appeal, leave / (appeal @ ladder.closeness))
    return moves + (1.0 - leave) * identity_like(moves)


@kernel
def mix(state: State, first: int, stride: int, moves: Matrix, like: Vector) -> None:
    weights = like
    for s in range(len(moves)):
        source, copy = state.modes[first + s * stride], state.line[s]
        copy.x, copy.P = source.x, source.P
        weights = with_item(weights, s, source.weight)
    for t in range(len(moves)):
        inflow = (with_item(filled_like(like, 0.0), t, 1.0) @ moves) * weights
        weight = total(inflow)
        shares = inflow * (1.0 / weight)
        x = filled_like(state.x, 0.0)
        for s in range(len(moves)):
            x = x + shares[s] * state.line[s].x
        P = filled_like(state.P, 0.0)
        for s in range(len(moves)):
            away = state.line[s].x - x
            P = P + shares[s] * (state.line[s].P + outer(away, away))
        target = state.modes[first + t * stride]
        target.weight, target.x, target.P = weight, x, P


def ladder(
    decades: Vector, decay: float, centre: float, width: float, top: float, count: float, leave: Vector
) -> Ladder:
    prior = np.exp(-np.abs(decades - centre) / width)
    prior[-1] *= top
    return Ladder(
        np.exp(-decay * np.abs(decades[:, None] - decades)), count * prior / prior.sum(), np.array(leave)
    )


def start(model: Model, settings: FilterSettings) -> tuple[Tuning, State]:
    R = covariance("filter.r", settings.r, model.size[1])
    qs, rs = K["q0"] + K["dq"] * np.arange(K["nq"]), K["r0"] + np.arange(K["nr"])
    process = ladder(qs, K["qd"], K["qc"], K["qw"], K["qt"], K["qh"], K["ql"])
    noise = ladder(rs, K["rd"], K["rc"], K["rw"], K["rt"], K["rh"], K["rl"])
    n = len(K["ql"])
    paces = (1 - K["pace"]) * np.eye(n) + K["pace"] / n
    Q = R.diagonal().mean() * process_noise_shape(model.F, model.H)
    tuning = Tuning(
        model.F,
        model.H,
        np.multiply.outer(10**qs, Q),
        np.multiply.outer(10**rs, R),
        process,
        noise,
        paces,
        K["rho"],
        K["dof"],
    )
    chances = np.outer(process.prior, noise.prior) / K["qh"] / K["rh"]
    modes = [Mode(w / n, model.x0, model.P0) for _ in range(n) for w in chances.flat]
    levels = [NoiseLevel(0.0, 0 * R, level) for level in tuning.R]
    return tuning, State(
        model.x0,
        model.P0,
        R,
        0,
        chances.sum(axis=1),
        0 * qs,
        0 * rs,
        levels,
        modes,
        modes[: max(len(qs), len(rs))],
    )


IMM = Design(start, step)

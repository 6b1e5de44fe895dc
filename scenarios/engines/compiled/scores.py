"""What the compiled loops record about each step, and the statistics that follow from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from common.settings.description import Subject
from common.wire.messages import Session
from etvbf.accuracy import radius
from etvbf.arrays import Flags, Matrix
from etvbf.filters.base import Estimate
from etvbf.native.arrays import fetch, store
from etvbf.native.compiler import kernel
from etvbf.native.linalg import identity_like, inverse, total
from scenarios.results.age import age_of_arrivals
from scenarios.results.causes import cause_statistics, step_causes
from scenarios.results.estimation_error import (
    position_statistics,
    real_time_estimates,
    real_time_wait,
    state_statistics,
)
from scenarios.results.statistics import BY_STEP, Statistics

# The columns of a step's scores. The two errors are squared. NEES is the normalised estimation error squared,
# VARIANCE is the trace of P, and ACCURACY is the radius that should hold the true position 95% of the time.
# PUBLISHED_AFTER is the seconds from the sample to its estimate.
SCORE_COLUMNS = 10
SENT, FORCED, RECEIVED, PUBLISHED_AFTER, SQUARED_ERROR, POSITION_ERROR, NEES, ITERATIONS, VARIANCE, ACCURACY = range(
    SCORE_COLUMNS
)
# The metrics that are the mean of a column, or its root.
MEANS = {
    "rmse": SQUARED_ERROR,
    "position_rmse": POSITION_ERROR,
    "nees": NEES,
    "iterations": ITERATIONS,
    "variance": VARIANCE,
}

kernel(radius)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.


class ScoringArrays(NamedTuple):
    """What the scoring kernels read and write, indexed by trial and then by step."""

    truth: Matrix
    scores: Matrix
    x: Matrix
    P: Matrix  # It has no steps unless the covariances are to be kept.

    @classmethod
    def for_truth(cls, truth: Matrix, keeps_covariances: bool) -> "ScoringArrays":
        trials, steps, n = truth.shape
        P = np.empty((trials, steps if keeps_covariances else 0, n, n))
        return cls(np.ascontiguousarray(truth), np.empty((trials, steps, SCORE_COLUMNS)), np.empty(truth.shape), P)

    def of_trials(self, is_chosen: Flags) -> "ScoringArrays":
        return self if is_chosen.all() else ScoringArrays(*(array[is_chosen] for array in self))


Scorer = Callable[[Estimate, Matrix, ScoringArrays, int, int], None]


@kernel
def score_estimate(state: Estimate, H: Matrix, arrays: ScoringArrays, trial: int, k: int) -> None:
    scores = arrays.scores
    index = trial * scores.shape[1] + k
    error = state.x - fetch(arrays.truth, index, state.x)
    position_error = H @ error
    scores[trial, k, SQUARED_ERROR] = error @ error / len(error)
    scores[trial, k, POSITION_ERROR] = position_error @ position_error
    scores[trial, k, NEES] = error @ inverse(state.P) @ error
    scores[trial, k, ITERATIONS] = state.iterations
    scores[trial, k, VARIANCE] = total(state.P * identity_like(state.P))
    scores[trial, k, ACCURACY] = 0.0
    store(arrays.x, index, state.x)
    if arrays.P.shape[1]:
        store(arrays.P, index, state.P)


@kernel
def score_estimate_with_accuracy(state: Estimate, H: Matrix, arrays: ScoringArrays, trial: int, k: int) -> None:
    """The scoring kernel for a state that begins with a position in the plane."""
    score_estimate(state, H, arrays, trial, k)
    P = state.P
    arrays.scores[trial, k, ACCURACY] = radius(P[0, 0], P[1, 0], P[1, 1])


def score_statistics(arrays: ScoringArrays, session: Session, subject: Subject, by_step: bool) -> Statistics:
    """The statistics of the errors and of the decisions to send, over all the trials."""
    scores = arrays.scores
    trials, steps, _ = scores.shape
    per_step = scores.sum(axis=0)
    totals = per_step.sum(axis=0).tolist()
    accuracy = scores[..., ACCURACY].ravel() if session.has_position else None
    stats = position_statistics(scores[..., POSITION_ERROR].ravel(), accuracy, subject.is_in_metres)
    stats |= {"samples": trials * steps, "sent": totals[SENT], "forced": totals[FORCED]}
    stats |= state_statistics((arrays.x - arrays.truth).reshape(trials * steps, -1))
    for name, column in MEANS.items():
        stats |= {f"{name}.sum": totals[column], f"{name}.count": trials * steps}
    causes = step_causes(scores[..., SENT] > 0, scores[..., RECEIVED] > 0).ravel()
    errors, nees = scores[..., POSITION_ERROR].ravel(), scores[..., NEES].ravel() / len(session.F)
    stats |= cause_statistics(causes, errors, nees, accuracy if subject.is_in_metres else None)
    if by_step:
        counts = np.full(steps, trials)
        stats |= {f"{BY_STEP}sent": per_step[:, SENT], f"{BY_STEP}samples": counts}
        for name, column in MEANS.items():
            stats |= {f"{BY_STEP}{name}.sum": per_step[:, column], f"{BY_STEP}{name}.count": counts}
    return stats


def timing_statistics(arrays: ScoringArrays, first_guesses: Matrix, session: Session) -> Statistics:
    """The age of information, and the errors at each moment.

    The trials are laid end to end in time, with room between them, so that the functions for one run can take them all.
    """
    trials, steps, n = arrays.x.shape
    period, waits = session.period, arrays.scores[..., PUBLISHED_AFTER]
    starts = np.arange(trials)[:, None] * ((steps + 1) * period + waits.max())
    times = starts + period * np.arange(steps + 1)  # Step 0 has the first guess.
    taken, is_received = times[:, 1:], arrays.scores[..., RECEIVED] > 0
    ends = np.broadcast_to(taken[:, -1:], taken.shape)
    stats = age_of_arrivals((taken + waits)[is_received], taken[is_received], ends[is_received])

    if waits.max() <= real_time_wait(session):
        squared_error, position_error = (arrays.scores[..., column].sum() for column in (SQUARED_ERROR, POSITION_ERROR))
    else:
        numbers = np.arange(times.size).reshape(times.shape)
        published = np.hstack([starts, taken + waits])
        states = np.hstack([first_guesses[:, None], arrays.x]).reshape(-1, n)
        held = real_time_estimates(
            session, numbers[:, 1:].ravel(), taken.ravel(), numbers.ravel(), published.ravel(), states
        )
        errors = held - arrays.truth.reshape(-1, n)
        squared_error, position_error = np.square(errors).sum() / n, np.square(errors @ np.transpose(session.H)).sum()
    for name, value in (("rmse_now", squared_error), ("position_rmse_now", position_error)):
        stats |= {f"{name}.sum": float(value), f"{name}.count": trials * steps}
    return stats

"""Statistics of how far one session's estimates were from the truth, and whether their stated accuracy held."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.logs.reading import SessionLog
from common.settings.description import Subject
from common.wire.messages import GRACE, Session
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT
from scenarios.results.causes import GAPS, LINK, TRIGGER, WILD_FIXES, cause_statistics, step_causes
from scenarios.results.delivery import is_within
from scenarios.results.histogram import histogram_of
from scenarios.results.reference_track import reference_track_of
from scenarios.results.statistics import Statistics, state_prefix, sum_and_count, sums_by_step


def error_statistics(log: SessionLog, by_step: bool = False) -> Statistics:
    samples, estimates = log.samples, log.estimates
    subject, sensors_H = log.subject, log.matrix_at("H", samples.step)
    truth, is_spoiled, stats = _ground_truth(log, subject)
    _, sample_rows, estimate_rows = np.intersect1d(
        samples.step, estimates.step, assume_unique=True, return_indices=True
    )
    errors = estimates.x[estimate_rows] - truth[sample_rows]
    squared_distances = _squared_norms(scored_outputs(log, samples.step[sample_rows], errors))

    # A smoothed track shares the error of the fixes, so it cannot show whether an accuracy radius holds the truth.
    can_check_coverage = subject.is_on_map and not stats.get("smoothed")
    stats |= position_statistics(squared_distances, estimates.accuracy[estimate_rows], can_check_coverage)
    stats |= _unspoiled_statistics(squared_distances[~is_spoiled[sample_rows]])
    if len(estimate_rows) < len(estimates.step):  # The stated accuracy also counts at the steps that have no sample.
        stats["accuracy.histogram"] = histogram_of(estimates.accuracy)
    squared_errors = _squared_norms(errors) / errors.shape[1]
    stats |= sum_and_count("rmse", squared_errors) | state_statistics(errors)
    stats |= sum_and_count(
        "raw_rmse", raw_squared_errors(subject, sensors_H, samples.z - outputs_of(sensors_H, samples.truth))
    )
    has_nees = ~np.isnan(errors).any(axis=1) & log.has_full_rows
    nees = np.full(len(errors), math.nan)
    nees[has_nees] = _nees(errors[has_nees], estimates.P[estimate_rows[has_nees]])
    stats |= sum_and_count("nees", nees)
    causes = _causes(log, sample_rows, estimate_rows, is_spoiled)
    accuracy = estimates.accuracy[estimate_rows] if can_check_coverage else None
    stats |= cause_statistics(causes, squared_distances, nees / len(log.session.F), accuracy)
    stats |= sum_and_count("variance", estimates.P.trace(axis1=1, axis2=2))
    stats |= sum_and_count("iterations", estimates.iterations)
    if by_step:
        steps, last_step = samples.step[sample_rows], samples.step.max(initial=0)
        for name, values in (("position_rmse", squared_distances), ("rmse", squared_errors), ("nees", nees)):
            stats |= sums_by_step((f"{name}.sum", f"{name}.count"), steps, values, last_step)

    if len(sample_rows):
        errors_now = _logged_real_time_estimates(log) - truth
        stats |= sum_and_count("rmse_now", _squared_norms(errors_now) / errors_now.shape[1])
        stats |= sum_and_count("position_rmse_now", _squared_norms(scored_outputs(log, samples.step, errors_now)))
        if log.is_whole:
            stats["unpublished"] = len(samples.step) - len(sample_rows)
    return stats


def position_statistics(squared_distances: Vector, accuracy: Vector | None, can_check_coverage: bool) -> Statistics:
    """Statistics of each step's squared distance from the truth, and its stated 95% radius. Either may be NaN.

    Coverage is the share of the steps at which the truth was within that radius.
    """
    distances = np.sqrt(squared_distances)
    stats = sum_and_count("position_rmse", squared_distances) | {"position_error.histogram": histogram_of(distances)}
    if accuracy is not None:
        stats["accuracy.histogram"] = histogram_of(accuracy)
        if can_check_coverage:
            is_unknown = np.isnan(distances + accuracy)
            stats |= sum_and_count("coverage", np.where(is_unknown, math.nan, distances <= accuracy))
    return stats


def state_statistics(errors: Matrix) -> Statistics:
    """The parts of each state's own RMSE. `errors` has a row for each step, with NaN where the truth is not known."""
    stats: Statistics = {}
    for index, column in enumerate(errors.T):
        stats |= sum_and_count(f"{state_prefix(index)}rmse", np.square(column))
    return stats


def raw_squared_errors(subject: Subject, H: Matrix, noise: Matrix) -> Vector:
    """The squared error of the output as each sample gives it. `noise` has a row z − H x for each sample."""
    values = subject.raw_values(H)
    return _squared_norms(noise[:, values]) if values else np.empty(0)


def _causes(log: SessionLog, sample_rows: Any, estimate_rows: Any, is_spoiled: NDArray[np.bool]) -> NDArray[np.intp]:
    """The cause of the error at each step that has both a sample and an estimate."""
    is_sent = log.samples.decided("sent", "forced", "unsent")[sample_rows]
    causes = step_causes(is_sent, log.estimates.evidence[estimate_rows] == MEASUREMENT)
    causes[(causes == TRIGGER) & log.samples.decided("no-fix")[sample_rows]] = GAPS
    for station in log.stations:  # Another station's measurement does not make up for one that was lost.
        causes[is_within(log.samples.step[sample_rows], station.unheard)] = LINK
    causes[is_spoiled[sample_rows]] = WILD_FIXES
    return causes


def scored_outputs(log: SessionLog, steps: Vector, states: Matrix) -> Matrix:
    """The position, or else the output, of a state at each of these steps."""
    return outputs_of(log.subject.output_matrix(log.matrix_at("H", steps)), states)


def outputs_of(H: Matrix, states: Matrix) -> Matrix:
    """H x for each row x of `states`, with one H or one for each. A NaN that a constant H leaves out is ignored."""
    if H.ndim > 2:
        return np.asarray(np.einsum("kmn,kn->km", H, states))
    is_measured = H.any(axis=0)
    outputs: Matrix = states[:, is_measured] @ H[:, is_measured].T
    return outputs


def _squared_norms(rows: Matrix) -> Vector:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _nees(errors: Matrix, covariances: Matrix) -> Vector:
    """The normalised estimation error squared, eᵀ P⁻¹ e, of each step."""
    scaled = np.linalg.solve(covariances, errors[:, :, None])[..., 0]
    return np.asarray((errors * scaled).sum(axis=1))


def _unspoiled_statistics(squared_distances: Vector) -> Statistics:
    """The position error over the steps that no outlier spoils, both pooled and as this trial's own RMSE."""
    stats = sum_and_count("unspoiled_rmse", squared_distances)
    if not stats["unspoiled_rmse.count"]:
        return {}
    trial_rmse = np.sqrt([stats["unspoiled_rmse.sum"] / stats["unspoiled_rmse.count"]])
    return stats | {"trial_rmse.histogram": histogram_of(trial_rmse)}


def _ground_truth(log: SessionLog, subject: Subject) -> tuple[Matrix, NDArray[np.bool], Statistics]:
    """Returns the true state of each sample, whether an outlier spoils its step, and statistics of the outliers."""
    samples = log.samples
    is_spoiled = np.zeros(len(samples.step), bool)
    has_fix = ~np.isnan(samples.z).any(axis=1)
    if not (subject.is_recorded and subject.is_in_metres and has_fix.any()):
        return samples.truth, is_spoiled, {}

    times = samples.step[has_fix] * log.session.period
    reference = reference_track_of(times, samples.z[has_fix], samples.truth[has_fix, :2])
    truth = samples.truth.copy()
    truth[has_fix, :2] = reference.positions
    is_spoiled[has_fix] = reference.is_spoiled
    stats: Statistics = {
        "smoothed": int(reference.is_smoothed),
        "wild_fixes": int(reference.is_outlier.sum()),
        "spoiled_steps": int(is_spoiled.sum()),
    }
    if reference.is_smoothed:
        stats |= sum_and_count("raw_scatter", _squared_norms(samples.z - truth[:, :2]))
    return truth, is_spoiled, stats


def real_time_wait(session: Session) -> float:
    """The seconds after a step at which its error at that moment is judged.

    The estimator publishes a silent step after a grace period. The 10 µs allow for the rounding of logged times.
    """
    return GRACE * session.step_seconds + 1e-5


def real_time_estimates(
    session: Session,
    steps: Vector,
    times: Vector,
    estimate_steps: Vector,
    published_at: Vector,
    x: Matrix,
    F: Matrix | None = None,
    effects: Matrix | None = None,
) -> Matrix:
    """What a subscriber held at each of the sensor's steps: the newest estimate by then, predicted to that step.

    `estimate_steps`, `published_at` and `x` describe the estimates. The first of those must be the initial state, from
    before any step. If F varies, `F` has the matrix of each of `steps`. In a control loop, `effects` has their B u.
    """
    published = np.searchsorted(np.maximum.accumulate(published_at), times + real_time_wait(session), side="right")
    newest = np.minimum(published - 1, np.searchsorted(estimate_steps[1:], steps, side="right"))
    states: Matrix = x[newest]
    ages = (steps - estimate_steps[newest]).astype(np.int64)
    if F is None and effects is None:
        _predict_in_place(states, np.array(session.F), ages)
    else:
        F = np.broadcast_to(session.F if F is None else F, (len(steps), *np.shape(session.F)))
        _predict_step_by_step(states, F, np.zeros_like(states) if effects is None else effects, steps, ages)
    return states


def _logged_real_time_estimates(log: SessionLog) -> Matrix:
    session, samples, estimates = log.session, log.samples, log.estimates
    offset = np.array(session.offset or np.zeros(len(session.F)))
    initial = session.x0 if log.is_whole else np.full(len(session.F), math.nan)  # Earlier estimates may be gone.
    states = np.vstack([initial, estimates.x - offset])
    steps, times = np.append(session.first_step - 1, estimates.step), np.append(-math.inf, estimates.time)
    F = log.matrix_at("F", samples.step) if session.varies("F") else None
    effects = None
    if session.control and log.inputs:  # A subscriber can know only the inputs that were commanded.
        effects = np.zeros_like(samples.truth)
        _, rows, commands = np.intersect1d(samples.step, estimates.step, assume_unique=True, return_indices=True)
        effects[rows] = np.nan_to_num(log.inputs.commanded[commands]) @ np.transpose(session.control.B)
    held = real_time_estimates(session, samples.step, samples.time, steps, times, states, F, effects)
    return np.asarray(held + offset)


def _predict_step_by_step(states: Matrix, F: Matrix, effects: Matrix, steps: Vector, ages: NDArray[np.int64]) -> None:
    """Moves each row through the F of each of its last `ages` steps. It is NaN if one of those was not logged."""
    with np.errstate(over="ignore", invalid="ignore"):
        for row in np.flatnonzero(ages).tolist():
            first = row - ages[row] + 1
            if first < 0 or steps[row] - steps[first] != row - first:
                states[row] = math.nan
                continue
            if first < row and ages[row - 1] == ages[row] - 1:  # The row before began from the same estimate.
                first, states[row] = row, states[row - 1]
            for k in range(first, row + 1):
                states[row] = F[k] @ states[row] + effects[k]


def _predict_in_place(states: Matrix, F: Matrix, steps: NDArray[np.int64]) -> None:
    """Multiplies each row by F to the power of its own number of steps, by repeated squaring."""
    power = F
    with np.errstate(over="ignore", invalid="ignore"):
        while (steps > 0).any():
            states[steps & 1 == 1] @= power.T
            steps = steps >> 1
            power = power @ power

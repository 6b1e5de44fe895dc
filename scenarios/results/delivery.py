"""Works out which steps the estimator really learned about, now that the whole run is known.

A step is *unheard* if a message around it was lost, so that the estimator cannot tell whether the sensor was silent.
"""

import numpy as np
from numpy.typing import NDArray

from common.logs.reading import SessionLog
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import MEASUREMENT, SILENCE


def lists_unheard_steps(log: SessionLog) -> bool:
    """True if the log lists all unheard steps. A killed estimator, or one of an earlier release, does not."""
    counts = [closed.totals.unheard for closed in log.closed_sessions]
    return None not in counts and (len(log.unheard) > 0 or not any(counts))


def is_confirmed(log: SessionLog) -> NDArray[np.bool]:
    """For each estimate, whether it rests on a measurement, or on a silence that a later message confirmed.

    The estimator publishes a silence at once. It may later turn out that the sensor did send, and the link was down.
    """
    steps, evidence = log.estimates.step, log.estimates.evidence
    is_measured = evidence == MEASUREMENT
    is_silence = (evidence == SILENCE) & ~is_within(steps, log.unheard)
    if not lists_unheard_steps(log):
        # Without that list, trust a silence only if a measurement followed within the longest silence allowed.
        measured_steps = np.append(steps[is_measured], np.inf)
        next_measured = measured_steps[measured_steps.searchsorted(steps)]
        is_silence &= next_measured - steps <= log.session.max_silence
    return np.asarray(is_measured | is_silence)


def missing_samples(log: SessionLog) -> Vector:
    """The steps whose sample never reached the estimator, whether as a measurement, a confirmed silence or backfill."""
    steps = log.samples.step[~log.samples.decided("no-fix")]
    served = [(closed.baseline.session.first_step, closed.end.last_step) for closed in log.closed_sessions]
    is_known = is_within(steps, np.array(served)) & ~is_within(steps, log.unheard)
    return np.setdiff1d(steps[~is_known], log.backfill[:, 0]) if len(log.backfill) else steps[~is_known]


def rejected_steps(log: SessionLog) -> Vector:
    """The steps whose measurement arrived only after the estimator had ended the session."""
    if not len(log.rejected):
        return log.rejected
    received = np.append(log.estimates.step[log.estimates.evidence == MEASUREMENT], log.late[:, 0])
    return np.setdiff1d(log.rejected, received)


def is_within(steps: Vector, ranges: Matrix) -> NDArray[np.bool]:
    """Whether each step lies in any range. Each row of `ranges` is a first and a last step, and rows may overlap."""
    firsts, lasts = np.sort(ranges.reshape(-1, 2), axis=0).T
    started = firsts.searchsorted(steps, side="right")
    ended = lasts.searchsorted(steps)
    return np.asarray(started > ended)

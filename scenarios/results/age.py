"""The age of information: at each moment, how old the newest received measurement is."""

import numpy as np

from common.logs.reading import SessionLog
from etvbf.arrays import Vector
from etvbf.filters.base import MEASUREMENT
from scenarios.results.statistics import Statistics

ROUNDING_SECONDS = 1e-9  # Two times that differ by less are the same, but were added up in another order.


def age_statistics(log: SessionLog) -> Statistics:
    """The integral of the age over time, and that time, in seconds of model time.

    It runs from the first arrival to the last step. Pauses, in which the sensor took no steps, are left out.
    """
    samples, estimates = log.samples, log.estimates
    is_measured = estimates.evidence == MEASUREMENT
    steps = np.append(estimates.step[is_measured], log.late[:, 0])
    arrivals = np.append(estimates.time[is_measured], log.late[:, 1])
    rows = samples.step.searchsorted(steps)
    is_logged = rows < len(samples.step)
    is_logged[is_logged] = samples.step[rows[is_logged]] == steps[is_logged]
    if not is_logged.any():
        return {}
    order = np.argsort(arrivals[is_logged], kind="stable")
    arrivals = arrivals[is_logged][order]
    newest = np.maximum.accumulate(rows[is_logged][order])

    # Each arrival is the newest until the next one, or until the end of its stretch of consecutive steps.
    stretch_ends = np.flatnonzero(np.append(np.diff(samples.step) > 1, True))
    ends = stretch_ends[stretch_ends.searchsorted(newest)]
    return age_of_arrivals(arrivals, samples.time[newest], samples.time[ends], log.session.speed)


def age_of_arrivals(arrivals: Vector, newest_taken: Vector, ends: Vector, speed: float = 1.0) -> Statistics:
    """For each arrival in turn: its time, when the newest sample by then was taken, and when its stretch ends."""
    durations = np.minimum(np.append(arrivals[1:], np.inf), ends) - arrivals
    durations[durations < ROUNDING_SECONDS] = 0.0
    integral = durations @ (arrivals - newest_taken + durations / 2)
    return {"age.sum": float(integral) * speed**2, "age.count": float(durations.sum()) * speed}

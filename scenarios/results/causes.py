"""Splits a run's error among its causes, by what had happened at each step.

At a step whose measurement arrived, only the filter is to blame. What another step's error adds to the mean of those
is put down to the link, if the newest measurement that was sent had not arrived, and else to the trigger's silence or
to a gap in the samples.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from etvbf.arrays import Matrix
from scenarios.results.statistics import Statistics

CAUSES = ("filter", "trigger", "link", "gaps", "wild fixes")
FILTER, TRIGGER, LINK, GAPS, WILD_FIXES = range(len(CAUSES))
ALLOWED_MISSES = 0.05  # the share of the steps at which the truth may lie outside the stated accuracy


def step_causes(is_sent: NDArray[np.bool], is_received: NDArray[np.bool]) -> NDArray[np.intp]:
    """FILTER, TRIGGER or LINK for each step. The steps are along the last axis."""
    causes = np.where(is_received, FILTER, TRIGGER)
    if (is_sent > is_received).any():
        steps = np.arange(1, is_sent.shape[-1] + 1)
        last_sent, last_received = (np.maximum.accumulate(flags * steps, axis=-1) for flags in (is_sent, is_received))
        causes[last_sent > last_received] = LINK
    return causes


def cause_statistics(causes: NDArray[np.intp], squared_errors: Matrix, nees: Matrix, accuracy: Any) -> Statistics:
    """Sums of the error and of the overconfidence for each cause. A filter that is right about its error has 1.

    `nees` is divided by the number of states. It is used if `accuracy`, the stated radius, is None.
    """
    overconfidence = nees if accuracy is None else (squared_errors > np.square(accuracy)) / ALLOWED_MISSES
    is_known = ~(np.isnan(squared_errors) & np.isnan(nees))
    stats: Statistics = {}
    for name, values in (("count", is_known), ("error", squared_errors), ("overconfidence", overconfidence)):
        sums = np.bincount(causes.ravel(), np.fmax(values, 0.0).ravel()).tolist()  # fmax turns NaN into 0.
        stats |= {f"cause.{cause}.{name}": total for cause, total in zip(CAUSES, sums, strict=False)}
    return stats


def excess_shares(stats: Statistics, name: str, expected: float, waiting: float = 0.0) -> dict[str, float]:
    """Each cause's share of what the mean of `name` exceeds `expected` by, with the largest first.

    `waiting` is what the mean rises by when the wait for estimates is counted, which is the link's doing.
    """
    counts = {cause: stats.get(f"cause.{cause}.count", 0) for cause in CAUSES}
    sums = {cause: stats.get(f"cause.{cause}.{name}", 0) for cause in CAUSES}
    steps = sum(counts.values())
    when_measured = sums["filter"] / counts["filter"] if counts["filter"] else expected
    excess = {cause: sums[cause] - counts[cause] * max(when_measured, expected) for cause in CAUSES}
    excess["filter"] = steps * (when_measured - expected)
    excess["link"] += max(steps, 1) * waiting
    total = sum(value for value in excess.values() if value > 0)
    ranked = sorted(excess.items(), key=lambda item: -item[1])
    return {cause: value / total for cause, value in ranked if value > 0}

"""Confidence intervals by the jackknife, which leaves out one batch of trials at a time.

`Replicates` is an array: a metric over all the trials, followed by the same metric with each batch left out in turn.
Arithmetic on replicates is elementwise. So if two scenarios share their random numbers, the difference of their
replicates gives a paired interval.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from etvbf.arrays import Vector
from scenarios.results.histogram import percentiles_without_each
from scenarios.results.metrics import METRICS, Percentile, metric
from scenarios.results.statistics import BY_STEP, Statistics

Replicates: TypeAlias = Vector

ROUNDING = 1e-10  # Figures that differ by a smaller share are equal, but were added up in another order.


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


def leave_one_out(batches: Sequence[Statistics]) -> Statistics:
    """Turns each statistic into an array: its total over all batches, and then its total without each batch."""
    left_out = {}
    for key in dict.fromkeys(key for batch in batches for key in batch):
        if key.endswith(".histogram"):
            continue
        parts = np.array([batch.get(key, 0) for batch in batches], dtype=float)
        # Subtracting a batch from the total would lose all the others to rounding, if that batch had diverged.
        before, after = np.zeros((2, len(parts) + 1, *parts.shape[1:]))
        before[1:], after[:-1] = parts.cumsum(axis=0), parts[::-1].cumsum(axis=0)[::-1]
        left_out[key] = np.concatenate([before[-1:], before[:-1] + after[1:]])
    return left_out


def replicates_of(name: str, stats: Statistics) -> Replicates:
    """The replicates of a metric. `stats` must come from `leave_one_out`."""
    return np.broadcast_to(metric(name, stats), len(stats["trials"]))


def replicates_of_metrics(batches: Sequence[Statistics]) -> dict[str, Replicates]:
    # No metric needs the sums for each step, and their length may differ between batches.
    stats = leave_one_out([{key: batch[key] for key in batch if not key.startswith(BY_STEP)} for batch in batches])
    return {
        name: _of_percentile(row.formula, batches)
        if isinstance(row.formula, Percentile)
        else replicates_of(name, stats)
        for name, row in METRICS.items()
    }


def _of_percentile(formula: Percentile, batches: Sequence[Statistics]) -> Replicates:
    if formula.share < 1:
        return np.array(percentiles_without_each([batch.get(formula.key, []) for batch in batches], formula.share))
    # The jackknife fails for a maximum, which only one batch holds. But the maximum of all batches varies about as
    # much as that of each (as a Gumbel variable does), so these replicates give it their standard deviation.
    each = np.array([formula(batch) for batch in batches])
    if np.isnan(each).all():
        return np.append(math.nan, each)
    with np.errstate(invalid="ignore"):
        deviations = np.nan_to_num(each - np.nanmean(each)) / math.sqrt(max(len(each) - 1, 1))
    return np.asarray(np.nanmax(each) + np.append(0.0, deviations))


def paired_difference(first: Replicates, second: Replicates) -> Interval:
    """The first minus the second, with the 95% interval of that difference over the same trials."""
    with np.errstate(invalid="ignore"):
        difference = first - second
    return confidence_interval(np.where(np.abs(difference) < ROUNDING * np.abs(first), 0.0, difference))


def confidence_interval(replicates: Replicates, confidence: float = 0.95) -> Interval:
    """Student's t interval with the jackknife's standard error. With only one batch, both ends are NaN."""
    value, left_out = float(replicates[0]), replicates[1:]
    if len(left_out) < 2:
        return Interval(value, math.nan, math.nan)
    degrees_of_freedom = len(left_out) - 1
    t_quantile = stdtrit(degrees_of_freedom, 0.5 + confidence / 2)
    with np.errstate(invalid="ignore", over="ignore"):
        half_width = float(t_quantile * left_out.std() * math.sqrt(degrees_of_freedom))
    return Interval(value, value - half_width, value + half_width)


def metric_interval(name: str, replicates: Replicates) -> Interval:
    """The 95% interval of a metric, within its bounds. One that cannot be negative is found on a log scale."""
    value, (least, most) = float(replicates[0]), METRICS[name].bounds
    if least == 0 and (replicates > 0).all():
        with np.errstate(over="ignore", invalid="ignore"):
            _, low, high = value * np.exp(confidence_interval(np.log(replicates / value)))
    else:
        _, low, high = confidence_interval(replicates)
    return Interval(value, *np.clip([low, high], least, most).tolist())

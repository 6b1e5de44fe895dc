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
from scenarios.results.metrics import METRICS, metric
from scenarios.results.statistics import Statistics

Replicates: TypeAlias = Vector


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def leave_one_out(batches: Sequence[Statistics]) -> Statistics:
    """Turns each statistic into an array: its total over all batches, and then its total without each batch."""
    keys = dict.fromkeys(key for batch in batches for key in batch if not key.endswith(".histogram"))
    left_out = {}
    for key in keys:
        parts = np.array([batch.get(key, 0) for batch in batches], dtype=float)
        # Subtracting a batch from the total would lose all the others to rounding, if that batch had diverged.
        before, after = np.zeros((2, len(parts) + 1, *parts.shape[1:]))
        before[1:], after[:-1] = parts.cumsum(axis=0), parts[::-1].cumsum(axis=0)[::-1]
        left_out[key] = np.concatenate([before[-1:], before[:-1] + after[1:]])
    return left_out


def replicates_of(name: str, stats: Statistics) -> Replicates:
    """The replicates of a metric. `stats` must come from `leave_one_out`."""
    return np.broadcast_to(metric(name, stats), len(stats["trials"]))


def confidence_interval(replicates: Replicates, confidence: float = 0.95) -> Interval:
    """Student's t interval with the jackknife's standard error. With only one batch, both ends are NaN."""
    value, left_out = float(replicates[0]), replicates[1:]
    if len(left_out) < 2:
        return Interval(value, math.nan, math.nan)
    degrees_of_freedom = len(left_out) - 1
    t_quantile = stdtrit(degrees_of_freedom, 0.5 + confidence / 2)
    half_width = float(t_quantile * left_out.std() * math.sqrt(degrees_of_freedom))
    return Interval(value, value - half_width, value + half_width)


def metric_interval(name: str, replicates: Replicates) -> Interval:
    """The 95% interval of a metric, within its bounds. One that cannot be negative is found on a log scale."""
    least, most = METRICS[name].bounds
    if least == 0 and (replicates > 0).all():
        with np.errstate(over="ignore"):
            _, low, high = np.exp(confidence_interval(np.log(replicates)))
    else:
        _, low, high = confidence_interval(replicates)
    return Interval(float(replicates[0]), *np.clip([low, high], least, most).tolist())

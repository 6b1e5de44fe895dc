"""Confidence intervals by the jackknife over batches of trials.

A `Measured` is a figure from all the trials, followed by that figure with each batch left out in turn.
Arithmetic on them is elementwise, so the difference of two that share their random numbers is paired.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from etvbf.arrays import Vector
from scenarios.results.scoring import Tally, figure

Measured: TypeAlias = Vector


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def resampled(batches: Sequence[Tally]) -> Tally:
    """Each sum over all the batches, and then without each one."""
    keys = dict.fromkeys(key for batch in batches for key in batch if not key.endswith(".spread"))
    parts = {key: np.array([batch.get(key, 0) for batch in batches], dtype=float) for key in keys}
    return {key: np.concatenate([[part.sum(axis=0)], part.sum(axis=0) - part]) for key, part in parts.items()}


def measure(name: str, tally: Tally) -> Measured:
    return np.broadcast_to(figure(name, tally), len(tally["trials"]))


def interval(measured: Measured, confidence: float = 0.95) -> Interval:
    """With one batch there is nothing to go by, and the ends are NaN."""
    value, others = float(measured[0]), measured[1:]
    if len(others) < 2:
        return Interval(value, math.nan, math.nan)
    half = float(stdtrit(len(others) - 1, 0.5 + confidence / 2) * others.std() * math.sqrt(len(others) - 1))
    return Interval(value, value - half, value + half)


def positive_interval(measured: Measured) -> Interval:
    """For a figure that cannot be negative. Taken on its logarithm, a wide interval stays above zero."""
    if not (measured > 0).all():
        return interval(measured)
    _, low, high = np.exp(interval(np.log(measured))).tolist()
    return Interval(float(measured[0]), low, high)

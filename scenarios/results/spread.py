"""How a positive quantity is spread, in a form that adds up over trials and gives its percentiles to within 2%.

A spread is a list, so that JSON holds it: the largest value, the number of the first bin, and each bin's count.
"""

import math
from typing import Any

import numpy as np

from etvbf.arrays import Vector

Spread = list[Any]

_BIN_WIDTH = math.log(1.02)
_SMALLEST, _LARGEST = 1e-6, 1e15


def spread_of(values: Vector) -> Spread:
    """Of the values that are known. With none it is empty."""
    known = values[~np.isnan(values)]
    if not known.size:
        return []
    bins = np.floor(np.log(known.clip(_SMALLEST, _LARGEST)) / _BIN_WIDTH).astype(np.int64)
    first = int(bins.min())
    return [float(known.max()), first, *np.bincount(bins - first).tolist()]


def merged(one: Spread, other: Spread) -> Spread:
    if not (one and other):
        return one or other
    first = min(one[1], other[1])
    counts = np.zeros(max(part[1] + len(part) - 2 for part in (one, other)) - first, dtype=np.int64)
    for _, start, *more in (one, other):
        counts[start - first :][: len(more)] += more
    return [max(one[0], other[0]), first, *counts.tolist()]


def percentile(spread: Spread, share: float) -> float:
    """The value that this share of them do not exceed. Where that leaves out none of them, it is exact."""
    if not spread:
        return math.nan
    largest, first, *counts = spread
    totals = np.cumsum([0, *counts])
    if (rank := math.floor(share * totals[-1]) + 1) >= totals[-1]:
        return float(largest)
    index = int(totals.searchsorted(rank)) - 1
    within = (rank - 0.5 - totals[index]) / counts[index]
    return float(min(math.exp((first + index + within) * _BIN_WIDTH), largest))

"""A histogram of positive values with logarithmic bins. It can be merged with others, and gives percentiles to 2%.

It is a plain list, so that JSON can hold it: the largest value, the index of the first bin, and then each bin's count.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from etvbf.arrays import Vector

Histogram = list[Any]

_BIN_WIDTH = math.log(1.02)
_SMALLEST, _LARGEST = 1e-6, 1e15


def histogram_of(values: Vector) -> Histogram:
    """Ignores NaN. The histogram of no values is the empty list."""
    known = values[~np.isnan(values)]
    if not known.size:
        return []
    bins = np.floor(np.log(np.minimum(np.maximum(known, _SMALLEST), _LARGEST)) / _BIN_WIDTH).astype(np.int64)
    first_bin = int(bins.min())
    return [float(known.max()), first_bin, *np.bincount(bins - first_bin).tolist()]


def merge_histograms(a: Histogram, b: Histogram) -> Histogram:
    if not (a and b):
        return a or b
    largest_a, first_a, *counts_a = a
    largest_b, first_b, *counts_b = b
    first_bin = min(first_a, first_b)
    end_bin = max(first_a + len(counts_a), first_b + len(counts_b))
    counts = np.zeros(end_bin - first_bin, dtype=np.int64)
    for start, part in ((first_a - first_bin, counts_a), (first_b - first_bin, counts_b)):
        counts[start : start + len(part)] += part
    return [max(largest_a, largest_b), first_bin, *counts.tolist()]


def percentile(histogram: Histogram, share: float) -> float:
    """The value that this share of the values do not exceed. If that is the largest value, it is exact."""
    if not histogram:
        return math.nan
    largest, first_bin, *counts = histogram
    return _percentile(largest, first_bin, np.array(counts), share)


def percentiles_without_each(histograms: Sequence[Histogram], share: float) -> list[float]:
    """The percentile of all the histograms together, and then a linear estimate of it with each left out in turn.

    Exact leave-one-out percentiles depend on a few neighbouring values, and would give an erratic interval. So this
    uses Woodruff's method: it finds how the share of values below the percentile changes, and multiplies that change
    by the slope of the quantile function.
    """
    if not any(histograms):
        return [math.nan] * (len(histograms) + 1)
    first_bin = min(each[1] for each in histograms if each)
    counts = np.zeros((len(histograms), max(each[1] + len(each) - 2 for each in histograms if each) - first_bin), int)
    for row, each in zip(counts, histograms, strict=True):
        if each:
            row[each[1] - first_bin :][: len(each) - 2] = each[2:]
    total, largest = counts.sum(axis=0), max(each[0] for each in histograms if each)
    value = _percentile(largest, first_bin, total, share)
    part_below = np.clip(math.log(max(value, _SMALLEST)) / _BIN_WIDTH - first_bin - np.arange(len(total)), 0, 1)
    kept = np.vstack([total, total - counts])
    with np.errstate(invalid="ignore"):
        shares = kept @ part_below / kept.sum(axis=1)
    half_width = 2 * np.nan_to_num(shares[1:].std()) * math.sqrt(len(histograms) - 1)
    ends = max(share - half_width, 0.0), min(share + half_width, 1.0)
    low, high = np.clip([_percentile(largest, first_bin, total, end) for end in ends], _SMALLEST, _LARGEST)
    slope = math.log(high / low) / (ends[1] - ends[0]) if high > low else 0.0
    return list((value * np.exp(slope * (shares[0] - shares))).tolist())


def _percentile(largest: float, first_bin: int, counts: NDArray[np.int_], share: float) -> float:
    cumulative = np.append(0, counts.cumsum())
    rank = math.floor(share * cumulative[-1]) + 1
    if rank >= cumulative[-1]:
        return float(largest) if cumulative[-1] else math.nan
    index = int(cumulative.searchsorted(rank)) - 1
    place_in_bin = (rank - 0.5 - cumulative[index]) / counts[index]
    return float(min(math.exp((first_bin + index + place_in_bin) * _BIN_WIDTH), largest))

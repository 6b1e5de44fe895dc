"""Finds where a noisy, roughly monotonic function of one number is zero, with few evaluations.

A search is a generator, so that many can share one round of simulations. It yields each x to try, and is sent the
function's value there, or NaN if that x is not allowed.
"""

import itertools
import math
from collections.abc import Generator
from typing import NamedTuple

LONGEST_REACH = 12.0  # from the start, in either direction
LONGEST_FIRST_STEP = 1.0
MAX_REFINEMENTS = 12
SAME_X = 1e-4


class Root(NamedTuple):
    x: float
    residual: float  # the function's value at x. It is far from zero if there is no root.
    slope: float  # near x, for a search that starts from there


def find_root(start: float, slope: float, tolerance: float) -> Generator[float, float, Root]:
    """Steps outwards until the sign changes, and then closes in by false position. `slope` is a first guess."""
    tried = {start: (yield start)}
    if not abs(tried[start]) > tolerance:
        return Root(start, tried[start], slope)
    first_step = min(max(-tried[start] / slope, -LONGEST_FIRST_STEP), LONGEST_FIRST_STEP)
    ends, steps = [start, start], [first_step, -first_step]  # The direction that `slope` suggests comes first.

    def best() -> float:
        return min((x for x in tried if not math.isnan(tried[x])), key=lambda x: abs(tried[x]))

    def bracket() -> tuple[float, float] | None:
        pairs = itertools.pairwise(sorted(x for x in tried if not math.isnan(tried[x])))
        return next(((low, high) for low, high in pairs if tried[low] * tried[high] < 0), None)

    while abs(tried[best()]) > tolerance and not bracket():
        sides = [side for side in (0, 1) if abs(ends[side] - start) < LONGEST_REACH and abs(steps[side]) > SAME_X]
        if not sides:  # There is no root. The function has levelled off, so return the point at which it did.
            level = (x for x in tried if abs(tried[x]) <= abs(tried[best()]) + tolerance)
            x = min(level, key=lambda x: abs(x - start))
            return Root(x, tried[x], slope)
        side = min(sides, key=lambda side: abs(tried[ends[side]]))
        x = ends[side] + steps[side]
        tried[x] = yield x
        if math.isnan(tried[x]):
            steps[side] /= 8
        else:
            ends[side], steps[side] = x, 2 * steps[side]

    for count in range(MAX_REFINEMENTS):
        if not (pair := bracket()) or abs(tried[best()]) <= tolerance or pair[1] - pair[0] < SAME_X:
            break
        low, high = pair
        if count == 0:
            slope = (tried[high] - tried[low]) / (high - low)
        # False position can stall at one end, so every third step is a bisection.
        x = low + (high - low) * (0.5 if count % 3 == 2 else tried[low] / (tried[low] - tried[high]))
        tried[x] = yield x
    return Root(best(), tried[best()], slope)

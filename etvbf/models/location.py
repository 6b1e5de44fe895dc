"""Finds a target's position in the plane from one sample of each station, by least squares.

This gives a filter its starting point when the user gives no x0, and shows whether values fit the stations' layout.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.models.model import Model
from etvbf.models.stations import KINDS, USER_FUNCTION, Station

STARTING_POINTS = 8  # They lie on a circle around the stations.
START_ROTATION = 0.3  # of the angle between two starting points, to keep them off the axes and diagonals
DISTINCT_FRACTION = 0.01  # Two solutions are distinct if they are further apart than this fraction of the radius.
STEP_FRACTION = 1e-6  # A search ends when its step is less than this fraction of the radius.
MAX_ITERATIONS = 100
COST_TOLERANCE = 4.0  # Two solutions fit equally well if their costs, in squared standard deviations, are this close.


class Layout:
    """Stations of the built-in kinds, with one entry in each array for each value that they measure.

    It works on many positions at once. A position is a complex number, x + i y. Values lie along the last axis, and
    one that is NaN is ignored.
    """

    def __init__(self, stations: Sequence[Station]) -> None:
        self.station_of = np.repeat(np.arange(len(stations)), [station.size for station in stations])
        self.names = np.array([name for station in stations for name in KINDS[str(station.kind)]])
        self.is_range, self.is_bearing = self.names == "range", self.names == "bearing"
        self.sites = np.array([complex(*station.at) for station in stations])[self.station_of]
        self._heights = np.array([station.height for station in stations])[self.station_of]
        self._axes = np.where(self.names == "x", 1, 1j)  # the direction that a coordinate is measured in

    def measure(self, positions: ArrayLike) -> tuple[Matrix, Matrix]:
        """Returns the values without noise at each position, and their gradients as complex numbers."""
        points = np.asarray(positions)[..., None]
        offsets = points - self.sites
        flat = np.maximum(np.abs(offsets), 1e-100)
        slant = np.hypot(flat, self._heights)
        others = np.where(self.is_bearing, np.angle(offsets), (points * self._axes.conj()).real)
        other_gradients = np.where(self.is_bearing, 1j * offsets / flat**2, self._axes)
        return np.where(self.is_range, slant, others), np.where(self.is_range, offsets / slant, other_gradients)

    def difference(self, values: Matrix, others: Matrix) -> Matrix:
        """Returns values − others, with bearings compared the short way round."""
        difference = values - others
        return np.where(self.is_bearing, (difference + math.pi) % math.tau - math.pi, difference)

    def search_radius(self, values: Matrix) -> Matrix:
        layout_size = max(np.ptp(self.sites.real), np.ptp(self.sites.imag), 1.0)
        return np.asarray(np.fmax.reduce(np.abs(values), axis=-1, initial=layout_size))

    def fit(self, values: Matrix, deviations: Matrix) -> tuple[Matrix, Matrix]:
        """Returns the local minima that Gauss–Newton finds from each starting point, which is a new first axis.

        The results are their positions, and the residuals there in units of `deviations`. SciPy could do this, but
        sensors run this code and must not load SciPy.
        """
        is_known = ~np.isnan(values)
        weights, values = np.where(is_known, 1 / deviations, 0.0), np.where(is_known, values, 0.0)

        def evaluate(positions: Matrix) -> tuple[Matrix, Matrix]:
            expected, gradients = self.measure(positions)
            return weights * self.difference(values, expected), weights * gradients

        radius = self.search_radius(values)
        directions = np.exp(2j * np.pi * (np.arange(STARTING_POINTS) + START_ROTATION) / STARTING_POINTS)
        positions = self.sites.mean() + np.multiply.outer(directions, radius)
        residuals, gradients = evaluate(positions)
        longest_steps = np.broadcast_to(radius, positions.shape)
        for _ in range(MAX_ITERATIONS):
            steps = _gauss_newton_steps(residuals, gradients)
            lengths = np.minimum(np.abs(steps), longest_steps)
            if (lengths <= STEP_FRACTION * radius).all():
                break
            tried = positions + lengths * np.exp(1j * np.angle(steps))
            tried_residuals, tried_gradients = evaluate(tried)
            is_better = np.square(tried_residuals).sum(axis=-1) < np.square(residuals).sum(axis=-1)
            positions = np.where(is_better, tried, positions)
            residuals = np.where(is_better[..., None], tried_residuals, residuals)
            gradients = np.where(is_better[..., None], tried_gradients, gradients)
            longest_steps = np.where(is_better, 2 * lengths, lengths / 4)
        return positions, residuals


def _gauss_newton_steps(residuals: Matrix, gradients: Matrix) -> Matrix:
    """Solves the 2 × 2 normal equations. With complex numbers they are a s + b s̄ = 2 c, for the step s."""
    a = np.square(np.abs(gradients)).sum(axis=-1) * (1 + 1e-12)  # The factor keeps them solvable for one direction.
    b = np.square(gradients).sum(axis=-1)
    c = (gradients * residuals).sum(axis=-1)
    return np.asarray(2 * (a * c - b * c.conj()) / np.maximum(a**2 - np.abs(b) ** 2, 1e-300))


def stationary_state(model: Model, first_samples: Sequence[Vector], r: ArrayLike) -> Vector:
    """Returns the state of a stationary target at the position that the stations' first samples give."""
    position = locate(model.stations, first_samples, r)
    if position is None:
        raise InputError("x0: needed, because the stations' first values do not determine where the target is")
    return np.concatenate([position, np.zeros(len(model.F) - 2)])


def locate(stations: Sequence[Station], samples: Sequence[Vector], r: ArrayLike) -> Vector | None:
    """Returns the position that fits the samples best. A sample with NaN in it is ignored. `r` is `filter.r`.

    Returns None if distant positions fit equally well, as they do for one bearing or for two ranges.
    """
    usable = [
        (station, z)
        for station, z in zip(stations, samples, strict=True)
        if station.is_planar and not np.isnan(z).any()
    ]
    if sum(len(z) for _, z in usable) < 2 or any(station.code == USER_FUNCTION for station in stations):
        return None
    layout, values = Layout([station for station, _ in usable]), np.concatenate([z for _, z in usable])
    deviations = np.concatenate([np.sqrt(station.first_guess(r).diagonal()) for station, _ in usable])
    positions, residuals = layout.fit(values, deviations)
    costs = np.square(residuals).sum(axis=-1)
    best = positions[costs.argmin()]
    equally_good = positions[costs - costs.min() < COST_TOLERANCE]
    is_ambiguous = np.abs(equally_good - best).max() > DISTINCT_FRACTION * layout.search_radius(values)
    return None if is_ambiguous else np.array([best.real, best.imag])

"""Statistical linearisation by the cubature rule, as in the cubature Kalman filter.

A nonlinear function of a Gaussian state with n entries is evaluated at 2n points. It is then replaced by the linear
function that fits those values best.
"""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.models.stations import wrap_angle
from etvbf.native.compiler import kernel
from etvbf.native.linalg import filled_like, inverse, outer, with_item

SINGULAR = 1e-15  # A smaller fraction of a variance is rounding.

kernel(wrap_angle)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.


@dataclass
class CubaturePoint:
    x: Vector
    image: Vector  # the function's value at x


def allocate_points(n: int, m: int) -> list[CubaturePoint]:
    """Returns room for the mean, followed by a pair of points for each of n states. The function has m values."""
    return [CubaturePoint(np.zeros(n), np.zeros(m)) for _ in range(2 * n + 1)]


@kernel
def place_points(points: list[CubaturePoint], x: Vector, P: Matrix) -> Matrix:
    """Puts the first point at x, and pair j at x ± √n Lⱼ, where Lⱼ is column j of P's lower Cholesky factor.

    Returns the inverse of P. If P is singular it returns a generalised inverse, which serves `linearise` as well.
    """
    points[0].x = x
    rest = invertible = P
    for j in range(len(x)):
        unit = with_item(filled_like(x, 0.0), j, 1.0)
        column, variance = rest @ unit, float(unit @ P @ unit)  # A kernel cannot take a column by its index.
        if column[j] <= SINGULAR * abs(variance):  # Given the states before it, this one is known exactly.
            column = 0.0 * column
            invertible = invertible + (variance if variance > 0.0 else 1.0) * outer(unit, unit)
        else:
            column = column * (1.0 / math.sqrt(column[j]))
        rest = rest - outer(column, column)
        offset = math.sqrt(len(x)) * column
        points[2 * j + 1].x = x + offset
        points[2 * j + 2].x = x - offset
    return inverse(invertible)


@kernel
def linearise(points: list[CubaturePoint], precision: Matrix, angles: Vector) -> tuple[Vector, Matrix, Matrix]:
    """Returns the function's mean, the matrix of its best linear fit, and Ω, the covariance of that fit's error.

    `precision` is what `place_points` returned. `angles` is as in `wrapped_difference`.
    """
    x, centre = points[0].x, points[0].image
    n = len(x)
    bias = filled_like(centre, 0.0)
    cross_covariance = outer(centre, x) * 0.0
    curvature = outer(centre, centre) * 0.0
    for j in range(n):
        plus = wrapped_difference(points[2 * j + 1].image, centre, angles)
        minus = wrapped_difference(points[2 * j + 2].image, centre, angles)
        midpoint = 0.5 * (plus + minus)  # zero for a linear function
        bias = bias + midpoint
        curvature = curvature + outer(midpoint, midpoint)
        cross_covariance = cross_covariance + outer(0.5 * (plus - minus), points[2 * j + 1].x - x)
    bias = bias / n
    return centre + bias, (cross_covariance / n) @ precision, curvature / n - outer(bias, bias)


@kernel
def wrapped_difference(value: Vector, other: Vector, angles: Vector) -> Vector:
    """Returns value − other. Each entry for which `angles` is 1 is wrapped to lie between −π and π."""
    difference: Vector = value - other
    for i in range(len(difference)):
        if angles[i]:
            difference = with_item(difference, i, wrap_angle(difference[i]))
    return difference

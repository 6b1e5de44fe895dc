"""A function of a Gaussian state as a linear step: the line that fits it best at the 2n cubature points."""

import math
from dataclasses import dataclass

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.models.stations import wrapped
from etvbf.native.compiler import kernel
from etvbf.native.linalg import filled_like, outer, with_item

kernel(wrapped)


@dataclass
class Point:
    x: Vector
    image: Vector  # the function's value there


def cloud_for(n: int, m: int) -> list[Point]:
    """Room for the mean, and then a pair of points for each state."""
    return [Point(np.zeros(n), np.zeros(m)) for _ in range(2 * n + 1)]


@kernel
def scatter_points(cloud: list[Point], x: Vector, P: Matrix) -> None:
    """Puts the pairs at x ± √n Lⱼ, where Lⱼ are the columns of P's lower Cholesky factor."""
    cloud[0].x = x
    for j in range(len(x)):
        column = P @ with_item(filled_like(x, 0.0), j, 1.0)
        column = column * (1.0 / math.sqrt(column[j]))
        P = P - outer(column, column)
        reach = math.sqrt(len(x)) * column
        cloud[2 * j + 1].x, cloud[2 * j + 2].x = x + reach, x - reach


@kernel
def fitted_line(cloud: list[Point], precision: Matrix, angles: Vector) -> tuple[Vector, Matrix, Matrix]:
    """The images' mean, their slope against the state, and Ω, the covariance of what that line leaves out."""
    x, centre = cloud[0].x, cloud[0].image
    n = len(x)
    bias, cross, bend = filled_like(centre, 0.0), outer(centre, x) * 0.0, outer(centre, centre) * 0.0
    for j in range(n):
        ahead = difference(cloud[2 * j + 1].image, centre, angles)
        behind = difference(cloud[2 * j + 2].image, centre, angles)
        middle = 0.5 * (ahead + behind)
        bias, bend = bias + middle, bend + outer(middle, middle)
        cross = cross + outer(0.5 * (ahead - behind), cloud[2 * j + 1].x - x)
    bias = bias / n
    return centre + bias, (cross / n) @ precision, bend / n - outer(bias, bias)


@kernel
def difference(value: Vector, other: Vector, angles: Vector) -> Vector:
    """`angles` is 1 for each entry that is an angle, whose difference is wrapped."""
    d: Vector = value - other
    for i in range(len(d)):
        if angles[i]:
            d = with_item(d, i, wrapped(d[i]))
    return d

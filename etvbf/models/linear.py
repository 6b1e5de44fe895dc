"""The linear model x_k = F x_{k−1} + w_k, z_k = H x_k + v_k."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Numbers, Vector, covariance, finite_array, shaped
from etvbf.errors import InputError
from etvbf.limits import MAX_MEASURED, MAX_STATES


@dataclass(frozen=True)
class TrueNoise:
    """Q_k = swing(k, Q_swing, swing_steps) Q, and R_k likewise. Only a simulation knows it."""

    Q: Matrix
    R: Matrix
    Q_swing: float
    R_swing: float
    swing_steps: float


@dataclass(frozen=True)
class Model:
    F: Matrix
    H: Matrix
    x0: Vector
    P0: Matrix
    noise: TrueNoise | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The number of states n, and of measured values m."""
        return len(self.F), len(self.H)


def swing(k: Numbers, depth: float, half_period: float) -> Numbers:
    factor: Any = 1.0 + depth * np.cos(np.pi * k / half_period)
    return factor  # type: ignore[no-any-return]


def checked_model(F: ArrayLike, H: ArrayLike, x0: ArrayLike, P0: ArrayLike, prefix: str = "") -> Model:
    n, m = _rows(prefix + "F", F, MAX_STATES), _rows(prefix + "H", H, MAX_MEASURED)
    return Model(
        shaped(prefix + "F", F, (n, n)),
        shaped(prefix + "H", H, (m, n)),
        shaped(prefix + "x0", x0, (n,)),
        covariance(prefix + "P0", P0, n),
    )


def _rows(name: str, value: ArrayLike, limit: int) -> int:
    matrix = finite_array(name, value)
    if matrix.ndim != 2 or not 1 <= len(matrix) <= limit:
        raise InputError(f"{name}: expected a matrix of 1 to {limit} rows, got shape {matrix.shape}")
    return len(matrix)


def on_each_axis(block: list[list[float]]) -> Matrix:
    """From one axis's [position, velocity] to the plane's [x, y, vx, vy]."""
    plane = np.zeros((2 * len(block), 2 * len(block[0])))
    plane[::2, ::2] = plane[1::2, 1::2] = block
    return plane

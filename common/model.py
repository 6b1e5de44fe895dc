"""The linear model x_k = F x_{k−1} + w_k, z_k = H x_k + v_k, and the paper's vehicle."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Matrix, Numbers, Vector, covariance, finite_array, shaped
from common.errors import InputError
from common.limits import MAX_MEASURED, MAX_STATES
from common.settings import ModelSettings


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


def build_model(settings: ModelSettings) -> Model:
    """The scenario's own model if it gives F, and else the paper's vehicle, with the true noise."""
    if settings.F is not None:
        for key in ("H", "Q", "R"):
            if getattr(settings, key) is None:
                raise InputError(f"model.{key}: needed beside model.F")
    T = settings.period
    F = _given(settings.F, on_each_axis([[1, T], [0, 1]]))
    x0 = _given(settings.x0, [100, 100, 10, 10] if settings.F is None else np.zeros(len(F)))
    model = checked_model(F, _given(settings.H, np.eye(2, 4)), x0, settings.P0, "model.")
    n, m = model.size
    Q = _given(settings.Q, 6 * on_each_axis([[T**3 / 3, T**2 / 2], [T**2 / 2, T]]))
    noise = TrueNoise(
        Q=covariance("model.Q", Q, n, may_be_singular=True),
        R=covariance("model.R", _given(settings.R, [[100, 50], [50, 100]]), m),
        Q_swing=_given(settings.Q_swing, 0.5 / 6 if settings.Q is None else 0.0),
        R_swing=_given(settings.R_swing, 50 / 100 if settings.R is None else 0.0),
        swing_steps=settings.swing_steps,
    )
    return Model(model.F, model.H, model.x0, model.P0, noise)


def on_each_axis(block: list[list[float]]) -> Matrix:
    """From one axis's [position, velocity] to the plane's [x, y, vx, vy]."""
    plane = np.zeros((2 * len(block), 2 * len(block[0])))
    plane[::2, ::2] = plane[1::2, 1::2] = block
    return plane


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value

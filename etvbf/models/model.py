"""The model x_k = F x_{k−1} + B u_k + w_k, z_k = H x_k + v_k, in which functions may take the place of F and H."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Numbers, Vector, covariance, finite_array, in_seconds, shaped
from etvbf.errors import InputError
from etvbf.limits import MAX_MEASURED, MAX_STATES, MAX_STATIONS
from etvbf.models.functions import mover, tried
from etvbf.models.stations import Station
from etvbf.models.structure import period_of

# The first variance of every state, if none is given. Stations need a narrow one, for a line to fit h across it.
VAGUE, NEAR = 1e6, 100.0


@dataclass(frozen=True)
class TrueNoise:
    """Q_k = swing(k, Q_swing, swing_steps) Q, and R_k likewise. Only a simulation knows it."""

    Q: Matrix
    R: Matrix
    Q_swing: float
    R_swing: float
    swing_steps: float


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """How a state moves and how it is measured, and the belief N(x0, P0) about the step before the first.

    It moves by the matrix `F` or by the function `f(x)` or `f(x, dt)`. It is measured by the matrix `H`, by the
    function `h(x)`, or by `stations`. `period` is the seconds that one step of F stands for; by default it is read
    from F, or else 1. With no `x0`, `estimate` and `smooth` start from the data.
    """

    F: Matrix  # Beside f it only shows which states add up which others.
    H: Matrix  # Beside stations it picks the position, which is the first two states.
    x0: Vector
    P0: Matrix
    B: Matrix | None
    f: Callable[..., ArrayLike] | None
    stations: tuple[Station, ...]
    period: float
    noise: TrueNoise | None

    def __init__(
        self,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: ArrayLike | None = None,
        *,
        f: Callable[..., ArrayLike] | None = None,
        h: Callable[[Vector], ArrayLike] | None = None,
        stations: Sequence[Station] = (),
        period: float | None = None,
        noise: TrueNoise | None = None,
    ) -> None:
        if F is None and (f is None or x0 is None):
            raise InputError("F: needed, or else a function f with x0")
        if h is not None and (H is not None or stations):
            raise InputError("h: takes the place of H and of stations; give one of the three")
        if H is None and h is None and not stations:
            raise InputError("H: needed, or else a function h or stations")
        if not (isinstance(stations, Sequence) and all(isinstance(station, Station) for station in stations)):
            raise InputError(f"stations: expected a list of etvbf.Station, got {stations!r:.60}")
        if len(stations) > MAX_STATIONS:
            raise InputError(f"stations: expected at most {MAX_STATIONS}, got {len(stations)}")
        n = _rows("x0", finite_array("x0", x0).reshape(-1, 1)) if F is None and x0 is not None else _rows("F", F)
        H = np.eye(min(n, 2), n) if H is None else H
        F = np.eye(n) if F is None else shaped("F", F, (n, n))
        x = np.zeros(n) if x0 is None else shaped("x0", x0, (n,))
        vars(self).update(
            F=F,
            H=shaped("H", H, (_rows("H", H, MAX_MEASURED), n)),
            x0=x,
            P0=covariance("P0", (NEAR if h or stations else VAGUE) if P0 is None else P0, n),
            B=None if B is None else _control(B, n),
            f=f,
            stations=tuple(station.fitted(x) for station in ([Station(h)] if h else stations)),
            period=period_of(F) if period is None else _seconds(period),
            noise=noise,
            _has_x0=x0 is not None,
        )
        if f is not None and len(tried("f", mover(f), x, self.period)) != n:
            raise InputError(f"f: must return {n} values, one for each state")

    @property
    def size(self) -> tuple[int, int]:
        """The number of states n, and of measured values m: with stations, the most that any of them measures."""
        return len(self.F), max(self.widths)

    @property
    def widths(self) -> list[int]:
        """How many values each sensor measures."""
        return [station.size for station in self.stations] or [len(self.H)]

    @property
    def starts_from_data(self) -> bool:
        return not vars(self)["_has_x0"]

    @property
    def is_linear(self) -> bool:
        return self.f is None and not self.stations

    @property
    def noise_units(self) -> Vector:
        """The standard deviation of each state's process noise when q is given as the number 1."""
        return np.asarray(getattr(self.f, "noise_units", np.ones(len(self.F))))

    def process_noise(self, name: str, q: ArrayLike, *, may_be_singular: bool = False) -> Matrix:
        Q = covariance(name, q, len(self.F), may_be_singular=may_be_singular)
        return Q if self.f is None or np.ndim(q) else Q * self.noise_units**2

    def control_matrix(self) -> Matrix:
        if self.B is None:
            raise InputError("u: needs a model with B, the matrix by which a control input moves the state")
        return self.B

    def first_guesses(self, r: ArrayLike) -> list[Matrix]:
        """Of each sensor's noise, given the filter's `r`."""
        if not self.stations:
            return [covariance("filter.r", r, len(self.H))]
        return [padded(station.first_guess(r), self.size[1]) for station in self.stations]


def padded(matrix: ArrayLike, m: int, rest: float = 1.0) -> Matrix:
    """A station's matrix at the size that all share, with `rest` on the diagonal for what it does not measure."""
    own = np.asarray(matrix)
    whole = rest * np.eye(m)
    whole[: len(own), : len(own)] = own
    return whole


def swing(k: Numbers, depth: float, half_period: float) -> Numbers:
    factor: Any = 1.0 + depth * np.cos(np.pi * k / half_period)
    return factor  # type: ignore[no-any-return]


def _rows(name: str, value: Any, limit: int = MAX_STATES) -> int:
    matrix = finite_array(name, value)
    if matrix.ndim != 2 or not 1 <= len(matrix) <= limit:
        raise InputError(f"{name}: expected a matrix of 1 to {limit} rows, got shape {matrix.shape}")
    return len(matrix)


def _control(B: ArrayLike, n: int) -> Matrix:
    matrix = finite_array("B", B)
    if matrix.ndim != 2 or len(matrix) != n or not matrix.size:
        raise InputError(f"B: expected a matrix of {n} rows, one for each state, got shape {matrix.shape}")
    return matrix


def _seconds(period: float) -> float:
    if (seconds := float(shaped("period", in_seconds("period", period), ()))) <= 0:
        raise InputError(f"period: expected seconds above 0, got {period}")
    return seconds


def on_each_axis(block: list[list[float]]) -> Matrix:
    """From one axis's [position, velocity] to the plane's [x, y, vx, vy]."""
    plane = np.zeros((2 * len(block), 2 * len(block[0])))
    plane[::2, ::2] = plane[1::2, 1::2] = block
    return plane

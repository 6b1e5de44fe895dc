"""`Model`, the state-space model that every filter runs on, and the checks of its arguments."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import (
    Matrix,
    Vector,
    check_shape,
    control_matrix,
    count_rows,
    covariance,
    finite_array,
    positive_duration,
)
from etvbf.errors import InputError
from etvbf.limits import MAX_MEASURED, MAX_STATIONS
from etvbf.models.functions import call_user_function, with_dt
from etvbf.models.noise import TrueNoise
from etvbf.models.sampling import sample_system
from etvbf.models.stations import Station
from etvbf.models.structure import period_of
from etvbf.models.varying import MatrixLike, VaryingMatrix, is_varying

# The initial variance of every state, if P0 is not given. A nonlinear sensor cannot be linearised over a vague prior.
VAGUE_VARIANCE = 1e6
NARROW_VARIANCE = 100.0


class StepMatrices(NamedTuple):
    """A model's matrices at one step k. F and B take the state from step k − 1 to step k."""

    F: Matrix
    H: Matrix
    B: Matrix | None


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """A state-space model: x_k = F x_{k−1} + B u_k + w_k, and z_k = H x_k + v_k.

    Functions can replace F and H. The covariances of the noises w and v are not part of the model: a filter is given
    them as `q` and `r`, or learns them. For a vehicle, see `constant_velocity` and `coordinated_turn`.

    F, H and B may vary. Each may be a function of the step k, from 1, or a stack with one matrix for each step.
    F(k) takes the state from step k − 1 to step k. The attributes `F`, `H` and `B` are then the matrices of step 1.

    Args:
        F: The transition matrix for one period, n × n.
        H: The measurement matrix, m × n. Give one of `H`, `h` and `stations`.
        x0: The mean of the state one step before the first measurement. Without it, `estimate` and `smooth` start from
            the first measured values.
        P0: The covariance of x0, which may be singular. A number means that multiple of the identity. The default is
            10⁶, or 100 with `h` or `stations` that are not all linear.
        B: The matrix by which a control input u moves the state in one period, n × p.
        f: A function f(x) or f(x, dt) that returns the next state, in place of F. Uneven steps need dt, in seconds.
        h: A function h(x) that returns the measurement without noise, in place of H.
        stations: A list of `Station`, for several sensors or for ranges and bearings.
        period: The seconds that one step of F stands for. By default it is the factor in F by which a velocity adds
            to a position, or else 1.
        noise: The true noise, which a simulation sets for the `known-noise` filter.
        varying: Only for `dataclasses.replace`, which passes on the matrices that vary with it.

    Raises:
        ValueError: If an argument is missing or has the wrong shape. The message names the argument.

    Example:
        A position and a velocity, of which the position is measured every half second:

        >>> import etvbf
        >>> model = etvbf.Model(F=[[1, 0.5], [0, 1]], H=[[1, 0]], x0=[0, 0], P0=100)
        >>> model.size, model.period
        ((2, 1), 0.5)
    """

    F: Matrix  # With f, this only shows which states are integrals of others, and so where noise enters.
    H: Matrix  # With stations, this selects the position, which is the first two states.
    x0: Vector
    P0: Matrix
    B: Matrix | None
    f: Callable[..., ArrayLike] | None
    stations: tuple[Station, ...]
    period: float
    noise: TrueNoise | None
    varying: tuple[VaryingMatrix, ...] = ()  # those of F, H and B that change with the step

    def __init__(
        self,
        F: MatrixLike | None = None,
        H: MatrixLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: MatrixLike | None = None,
        *,
        f: Callable[..., ArrayLike] | None = None,
        h: Callable[[Vector], ArrayLike] | None = None,
        stations: Sequence[Station] = (),
        period: float | None = None,
        noise: TrueNoise | None = None,
        varying: Sequence[VaryingMatrix] = (),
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
        given: dict[str, Any] = {"F": F, "H": H, "B": B}
        changing = _find_varying(given, varying)
        if "F" in changing and f is not None:
            raise InputError("F: cannot vary with the step beside f, which takes its place")
        if "H" in changing and stations:
            raise InputError("H: cannot vary with the step beside stations, which take its place")
        first = given | {name: each.first for name, each in changing.items()}
        label = {name: f"{name} at step 1" if name in changing else name for name in given}
        if F is None and x0 is not None:
            n = count_rows("x0", finite_array("x0", x0).reshape(-1, 1))
        else:
            n = count_rows(label["F"], first["F"])
        H = np.eye(min(n, 2), n) if H is None else first["H"]
        F = np.eye(n) if F is None else check_shape(label["F"], first["F"], (n, n))
        x = np.zeros(n) if x0 is None else check_shape("x0", x0, (n,))
        if P0 is None:
            P0 = NARROW_VARIANCE if h or any(station.H is None for station in stations) else VAGUE_VARIANCE
        vars(self).update(  # The dataclass is frozen, so its attributes cannot be assigned.
            F=F,
            H=check_shape(label["H"], H, (count_rows(label["H"], H, MAX_MEASURED), n)),
            x0=x,
            P0=covariance("P0", P0, n, may_be_singular=True),
            B=None if B is None else control_matrix(first["B"], n, label["B"]),
            f=f,
            stations=tuple(station.resolve(x) for station in ([Station(h)] if h else stations)),
            period=period_of(F) if period is None else positive_duration("period", period),
            noise=noise,
            varying=tuple(changing.values()),
            _has_x0=x0 is not None,
        )
        if f is not None and len(call_user_function("f", with_dt(f), x, self.period)) != n:
            raise InputError(f"f: must return {n} values, one for each state")

    @classmethod
    def from_system(
        cls, system: Any, period: float | None = None, x0: ArrayLike | None = None, P0: ArrayLike | None = None
    ) -> "Model":
        """Returns the model of a state-space system, such as python-control's or SciPy's `StateSpace`.

        Args:
            system: Anything with the attributes A, B, C and dt. Its D, if it has one, must be zero.
            period: The seconds between samples, which a continuous system needs. Its input is held over each period.
            x0: The mean of the state one step before the first measurement.
            P0: The covariance of x0.

        Example:
            >>> from scipy.signal import StateSpace
            >>> cart = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
            >>> Model.from_system(cart, period=0.5).B.tolist()
            [[0.125], [0.5]]
        """
        return cls(x0=x0, P0=P0, **sample_system(system, period))

    def at(self, k: int) -> StepMatrices:
        """Returns the checked F, H and B of a step.

        Args:
            k: The step, from 1.

        Example:
            >>> Model(F=lambda k: [[1 / k]], H=[[1]]).at(4).F.tolist()
            [[0.25]]
        """
        return StepMatrices(self.F, self.H, self.B)._replace(**{each.name: each.at(k) for each in self.varying})

    def stack(self, name: str, steps: int) -> Matrix:
        """Returns one of the matrices for each step of a whole series, or a stack of only one if it is constant.

        Args:
            name: "F", "H" or "B".
            steps: The length of the series. A stack that the model was given must have exactly this length.

        Example:
            >>> Model(F=lambda k: [[k]], H=[[1]]).stack("F", 2).tolist()
            [[[1.0]], [[2.0]]]
        """
        found = [each.stack(steps) for each in self.varying if each.name == name]
        return found[0] if found else np.array([self.control_matrix() if name == "B" else getattr(self, name)])

    def transition(self, start: int, end: int) -> Matrix:
        """Returns the matrix that moves the state over several steps, with no input: F(end) ⋯ F(start + 1).

        Args:
            start: The step of the known state, from 0.
            end: The step to move it to, which is no earlier.

        Example:
            >>> Model(F=lambda k: [[k]], H=[[1]]).transition(2, 4).tolist()
            [[12.0]]
        """
        for F in self.varying:
            if F.name == "F":
                return functools.reduce(np.matmul, map(F.at, range(end, start, -1)), np.eye(len(self.F)))
        return np.linalg.matrix_power(self.F, end - start)

    @property
    def varying_names(self) -> list[str]:
        """Those of "F", "H" and "B" that change with the step."""
        return [each.name for each in self.varying]

    @property
    def stacked_H(self) -> Matrix | None:
        """The rows of every sensor's H at step 1, in the order of z. None if any sensor is not given by a matrix."""
        blocks = [station.H for station in self.stations if station.H is not None]
        return np.vstack(blocks or [self.H]) if len(blocks) == len(self.stations) else None

    @property
    def size(self) -> tuple[int, int]:
        """(n, m): the numbers of states and of measured values. With stations, m is that of the largest sample."""
        return len(self.F), max(self.measurement_sizes)

    @property
    def measurement_sizes(self) -> list[int]:
        """How many values each sensor measures."""
        return [station.size for station in self.stations] or [len(self.H)]

    @property
    def starts_from_data(self) -> bool:
        """True if no x0 was given."""
        return not vars(self)["_has_x0"]

    @property
    def is_linear(self) -> bool:
        """True if the model has only matrices, and no functions or stations."""
        return self.f is None and not self.stations

    @property
    def noise_units(self) -> Vector:
        """The standard deviation of each state's process noise when q is given as the number 1."""
        return np.asarray(getattr(self.f, "noise_units", np.ones(len(self.F))))

    def process_noise(self, name: str, q: ArrayLike, *, may_be_singular: bool = False) -> Matrix:
        """Checks a process noise setting, and returns it as the n × n matrix Q.

        Args:
            name: The setting's name for error messages, such as "filter.q".
            q: A matrix, or a number. A number is scaled to suit each state, such as a rate of turn.
            may_be_singular: Whether to accept a Q that is only positive semidefinite.

        Example:
            >>> Model(F=[[1]], H=[[1]]).process_noise("filter.q", 4).tolist()
            [[4.0]]
        """
        Q = covariance(name, q, len(self.F), may_be_singular=may_be_singular)
        return Q if self.f is None or np.ndim(q) else Q * self.noise_units**2

    def control_matrix(self) -> Matrix:
        """Returns B, or raises ValueError if the model has none."""
        if self.B is None:
            raise InputError("u: needs a model with B, the matrix by which a control input moves the state")
        return self.B

    def control_effect(self, u: ArrayLike, k: int = 1) -> Vector:
        """Checks one step's control input, and returns B u.

        Args:
            u: The input that acts from step k − 1 to step k.
            k: The step, which matters only if B varies.

        Example:
            >>> Model(F=[[1]], H=[[1]], B=[[2]]).control_effect(3).tolist()
            [6.0]
        """
        B = next((each.at(k) for each in self.varying if each.name == "B"), self.control_matrix())
        return B @ check_shape("u", np.atleast_1d(finite_array("u", u)), B.shape[1:])

    def first_guesses(self, r: ArrayLike) -> list[Matrix]:
        """Returns the first guess of each sensor's noise covariance, as an m × m matrix.

        Args:
            r: The setting `filter.r`, a matrix or a number. A station's own `r` overrides it.

        Example:
            >>> Model(F=[[1]], H=[[1]]).first_guesses(25)
            [array([[25.]])]
        """
        if not self.stations:
            return [covariance("filter.r", r, len(self.H))]
        return [pad_matrix(station.first_guess(r), self.size[1]) for station in self.stations]


def with_x0(model: Model, x0: Vector) -> Model:
    """A copy with another x0, which is not checked. `dataclasses.replace` would check every matrix again."""
    other = copy.copy(model)
    vars(other).update(x0=x0, _has_x0=True)  # The dataclass is frozen, so its attributes cannot be assigned.
    return other


def pad_matrix(matrix: ArrayLike, m: int, diagonal: float = 1.0) -> Matrix:
    """Enlarges a station's matrix to m × m, the size that all stations share. New diagonal entries get `diagonal`."""
    given = np.asarray(matrix)
    result = diagonal * np.eye(m)
    result[: len(given), : len(given)] = given
    return result


def _find_varying(given: dict[str, Any], earlier: Sequence[VaryingMatrix]) -> dict[str, VaryingMatrix]:
    """`dataclasses.replace` passes a model's first matrices, with its `varying` ones as `earlier`."""
    kept = {each.name: each for each in earlier if np.array_equal(given[each.name], each.first)}
    return kept | {name: VaryingMatrix(name, value) for name, value in given.items() if is_varying(name, value)}


def on_each_axis(block: list[list[float]]) -> Matrix:
    """Turns a matrix for one axis, [position, velocity], into the matrix for the plane, [x, y, vx, vy]."""
    plane = np.zeros((2 * len(block), 2 * len(block[0])))
    plane[::2, ::2] = plane[1::2, 1::2] = block
    return plane

"""The filters as a Python API, with no network in it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector, covariance, shaped
from etvbf.checking import checked
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.linear import checked_model


class Filter:
    """A filter for x_k = F x_{k−1} + w_k, z_k = H x_k + v_k, starting from N(x0, P0).

    `name` and the keywords are a scenario's `filter.*` keys, such as `r=150` and `rho=0.997`.
    Call one of `measurement`, `silence` and `blank` for each step. Bad input raises ValueError
    and leaves the state as it was.
    """

    def __init__(
        self,
        name: str = "etvbf",
        *,
        F: ArrayLike,
        H: ArrayLike,
        x0: ArrayLike,
        P0: ArrayLike,
        **settings: Any,
    ) -> None:
        model = checked_model(F, H, x0, P0)
        given = {"name": name} | {key: _plain(value) for key, value in settings.items()}
        self._running = RunningFilter(model, checked(given, FilterSettings, "filter."))
        self._advance = self._running.advance
        self._HF = model.H @ model.F
        self._m = len(model.H)
        self._last_trigger: tuple[Any, Matrix] = (None, np.empty(0))

    def measurement(self, z: ArrayLike) -> None:
        """A step in which z arrived (γ = 1)."""
        self._advance(self._running.measurement(self._measured("z", z)))

    def silence(self, Y: ArrayLike, *, reference: ArrayLike | None = None, loss: float = 0.0) -> None:
        """A step in which the trigger with matrix Y did not fire (γ = 0).

        `reference` is what the sensor compared its sample with: `predicted_measurement` by default.
        `loss` is the chance that a sent measurement is lost.
        """
        if not self._running.design.reads_silences:
            raise InputError(f"{self._running.description} has no trigger, so it cannot read a silence")
        if not 0.0 <= loss <= 1.0:
            raise InputError(f"loss: expected a chance from 0 to 1, got {loss}")
        about = self._measured("reference", self.predicted_measurement if reference is None else reference)
        self._advance(self._running.silence(about, self._spread(Y), loss))

    def blank(self) -> None:
        """A step about which nothing is known. It only predicts."""
        self._advance(self._running.blank)

    @property
    def x(self) -> Vector:
        return self._copy("x")

    @property
    def P(self) -> Matrix:
        return self._copy("P")

    @property
    def R(self) -> Matrix:
        """The measurement noise that the filter now believes in."""
        return self._copy("R")

    @property
    def weights(self) -> Vector:
        """The weight of each process noise in the filter's bank; empty if it has none."""
        return np.array(self._running.weights, dtype=float)

    @property
    def iterations(self) -> int:
        """The fixed-point iterations that the last step took."""
        return int(self._running.state["iterations"])

    @property
    def predicted_measurement(self) -> Vector:
        """H F x: the reference to feed back to the sensor for the next step."""
        return self._HF.dot(self._running.x)  # type: ignore[no-any-return]

    def _copy(self, field: str) -> Matrix:
        return np.array(self._running.state[field], dtype=float)

    def _measured(self, name: str, value: Any) -> list[float]:
        # The full check costs more than the step, so good input takes a short cut.
        try:
            values: list[float] = value.tolist() if isinstance(value, np.ndarray) else value
            if len(values) == self._m and math.hypot(*values) <= MAX_MAGNITUDE:
                return values
        except TypeError:
            pass
        return list(shaped(name, value, (self._m,)))

    def _spread(self, Y: ArrayLike) -> Matrix:
        if (given := _plain(Y)) != self._last_trigger[0] or given is None:
            self._last_trigger = (given, np.linalg.inv(covariance("Y", Y, self._m)))
        return self._last_trigger[1]


def _plain(value: Any) -> Any:
    """Arrays and tuples as nested lists, as they would come from a scenario file."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value

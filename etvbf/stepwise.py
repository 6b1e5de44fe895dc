"""The filters as a Python API, one step at a time, with no network in it."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector, covariance, in_seconds, shaped
from etvbf.checking import from_keywords, plain
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping import OVERRULING, loss_beside
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.model import Model


class Filter:
    """A filter for x_k = F x_{k−1} + B u_k + w_k, z_k = H x_k + v_k, starting from N(x0, P0); or for any `model`.

    `name` and the other keywords are a scenario's `filter.*` keys, such as `r=150` and `rho=0.997`. Call one of
    `measurement`, `silence` and `blank` for each step. They take the step's length `dt` in seconds, its control input
    `u`, and an `R` that is known and so replaces the filter's own. Bad input raises ValueError and changes nothing.
    """

    def __init__(
        self,
        name: str = "etvbf",
        *,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: ArrayLike | None = None,
        model: Model | None = None,
        **settings: Any,
    ) -> None:
        if model is not None and any(part is not None for part in (F, H, x0, P0, B)):
            raise InputError("model: takes the place of F, H, x0, P0 and B, so give those to it")
        model = model or Model(F, H, x0, P0, B)
        if model.starts_from_data:
            raise InputError("x0: needed; only `estimate` and `smooth` can start from the data")
        if len(model.stations) > 1:
            raise InputError("model: a Filter takes one sensor; `estimate` and `smooth` take several stations")
        self._start(model, from_keywords({"name": name} | settings, FilterSettings, "filter."))

    def _start(self, model: Model, settings: FilterSettings) -> None:
        self._running = RunningFilter(model, settings)
        self._advance = self._running.advance
        self._HF = model.H @ model.F if model.is_linear else None
        self._m = model.size[1]
        self._last_trigger: tuple[Any, Matrix] = (None, np.empty(0))

    def measurement(
        self, z: ArrayLike, *, dt: float | None = None, u: ArrayLike | None = None, R: ArrayLike | None = None
    ) -> None:
        """A step in which z arrived (γ = 1)."""
        if dt is None and u is None and R is None:
            self._advance(self._running.measurement(self._measured("z", z)))
        else:
            self._step(self._running.measurement(self._measured("z", z), self._known(R)), dt, u, R is not None)

    def silence(
        self,
        Y: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        loss: float = 0.0,
        dt: float | None = None,
        u: ArrayLike | None = None,
        R: ArrayLike | None = None,
    ) -> None:
        """A step in which the trigger with matrix Y did not fire (γ = 0).

        `reference` is what the sensor compared its sample with: the predicted measurement by default.
        `loss` is the chance that a sent measurement is lost.
        """
        if not self._running.design.reads_silences:
            raise InputError(f"{self._running.description} has no trigger, so it cannot read a silence")
        if not 0.0 <= loss <= 1.0:
            raise InputError(f"loss: expected a chance from 0 to 1, got {loss}")
        about = self._measured("reference", self.predict_measurement(dt=dt, u=u) if reference is None else reference)
        spread = self._spread(Y)
        if (known := self._known(R)) is not None:
            spread, loss = spread + known, loss_beside(loss, spread, known)
        self._step(self._running.silence(about, spread, loss), dt, u, R is not None)

    def blank(self, *, dt: float | None = None, u: ArrayLike | None = None) -> None:
        """A step about which nothing is known. It only predicts."""
        self._step(self._running.blank, dt, u, False)

    def predict_measurement(self, *, dt: float | None = None, u: ArrayLike | None = None) -> Vector:
        """The reference to feed back to the sensor for a next step of this length and control input."""
        if dt is None and u is None and self._HF is not None:
            return self._HF.dot(self._running.x)  # type: ignore[no-any-return]
        with self._running.stepping(*self._length_and_push(dt, u)):
            return np.array(self._running.expected()[0])

    @property
    def predicted_measurement(self) -> Vector:
        """H F x: the reference for a next step of one period, with no control input."""
        return self.predict_measurement()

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

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) is Filter and not name.startswith("_"):  # A subclass may keep what it likes.
            advice = "give it when the filter is made, or give dt, u or R to a step"
            raise AttributeError(f"a Filter would ignore a new {name}; {advice}")
        super().__setattr__(name, value)

    def __getstate__(self) -> tuple[Any, ...]:
        ours = ("_running", "_advance", "_HF", "_m", "_last_trigger")
        theirs = {name: value for name, value in vars(self).items() if name not in ours}
        return self._running.model, self._running.settings, self._running.snapshot(), theirs

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        model, settings, snapshot, theirs = saved
        self._start(model, settings)
        self._running.restore(snapshot)
        vars(self).update(theirs)

    def _step(self, evidence: bytes, dt: float | None, u: ArrayLike | None, knows_noise: bool) -> None:
        if dt is None and u is None and not knows_noise:
            return self._advance(evidence)
        with self._running.stepping(*self._length_and_push(dt, u), OVERRULING if knows_noise else 1.0):
            return self._advance(evidence)

    def _length_and_push(self, dt: float | None, u: ArrayLike | None) -> tuple[float, Vector | float]:
        model = self._running.model
        length = 1.0 if dt is None else float(shaped("dt", in_seconds("dt", dt), ())) / model.period
        if length < 0:
            raise InputError(f"dt: expected seconds from 0 up, got {dt}")
        if u is None:
            return length, 0.0
        B = model.control_matrix()
        return length, B @ shaped("u", np.atleast_1d(u), B.shape[1:])

    def _known(self, R: ArrayLike | None) -> Matrix | None:
        if R is None:
            return None
        self._running.need_linear_step("a known R")
        return covariance("R", R, self._m)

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
        if (given := plain(Y)) != self._last_trigger[0] or given is None:
            self._last_trigger = (given, np.linalg.inv(covariance("Y", Y, self._m)))
        return self._last_trigger[1]

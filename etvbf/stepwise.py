"""The public class `Filter`, which runs a filter one step at a time and checks its arguments."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector, check_shape, covariance, duration, measured_array
from etvbf.checking import from_keywords
from etvbf.conversion import is_plain_row, to_lists
from etvbf.errors import InputError
from etvbf.filters.base import UNMEASURED_VARIANCE
from etvbf.filters.running import RunningFilter, StepInputs
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping.sensors import adjust_loss
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.model import Model
from etvbf.models.uneven import whole_periods
from etvbf.models.units import MAX_BEARING, UNWRAPPED, large_bearing_error
from etvbf.models.varying import MatrixLike

_USUAL_INPUTS = StepInputs(length=1.0, control_effect=0.0, F=None, H=None)


class Filter:
    """A filter that you advance one step at a time. For a whole series at once, `estimate` is faster.

    For each step, call one of `measurement`, `silence` and `blank`, and then read `x` and `P`. A call with bad input
    raises ValueError and leaves the filter unchanged. A Filter can be copied and pickled.

    Args:
        name: "etvbf", "imm", "vbf", "clset-kf", "vbakf" or "vbakf-ggm", or your own filter as "FILE.py:NAME".
        F: The transition matrix of the model x_k = F x_{k−1} + B u_k + w_k, z_k = H x_k + v_k. As in
            `Model`, each of F, H and B may be a function of the step, from 1, or a stack of matrices.
        H: The measurement matrix.
        x0: The mean of the state before the first step. It is required, here or in `model`.
        P0: The covariance of x0. A number means that multiple of the identity.
        B: The control matrix, if the steps have a control input.
        model: A `Model` with one sensor, in place of the five arguments above.
        **settings: The `filter.*` settings, such as `r=150` for the first guess of the measurement noise variance.

    Example:
        >>> import etvbf
        >>> model = etvbf.constant_velocity(x0=[0, 0, 10, 0], P0=100)
        >>> tracker = etvbf.Filter("clset-kf", model=model, r=25)
        >>> tracker.predicted_measurement.tolist()  # the reference for the sensor's trigger
        [10.0, 0.0]
        >>> tracker.measurement([10, 0])  # The trigger fired.
        >>> tracker.silence(Y=0.015)  # It did not fire.
        >>> tracker.blank(dt=2)  # Nothing is known about the next two seconds.
        >>> tracker.x.round().tolist()
        [40.0, 0.0, 10.0, 0.0]
    """

    _largest_bearing = 0.0
    _next_step = 1  # It is counted only if the model varies.

    def __init__(
        self,
        name: str = "etvbf",
        *,
        F: MatrixLike | None = None,
        H: MatrixLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B: MatrixLike | None = None,
        model: Model | None = None,
        **settings: Any,
    ) -> None:
        if model is not None and any(part is not None for part in (F, H, x0, P0, B)):
            raise InputError("model: replaces F, H, x0, P0 and B, so give those to the model")
        model = model or Model(F, H, x0, P0, B)
        if model.starts_from_data:
            raise InputError("x0: needed; only `estimate` and `smooth` can start from the data")
        if len(model.stations) > 1:
            raise InputError("model: a Filter takes one sensor; `estimate` and `smooth` take several stations")
        self._start(model, from_keywords({"name": name} | settings, FilterSettings, "filter."))

    def _start(self, model: Model, settings: FilterSettings) -> None:
        self._running = RunningFilter(model, settings)
        self._advance = self._running.advance
        self._varies = bool(model.varying)
        self._HF = model.H @ model.F if model.is_linear and not self._varies else None
        self._m = model.size[1]
        self._bearings = [i for station in model.stations if station.is_planar for i in station.angles]
        # Y is usually the same in every silence, so its inverse is kept.
        self._last_Y: Any = None
        self._last_Y_inverse: Matrix = np.empty(0)

    def measurement(
        self,
        z: ArrayLike | None,
        *,
        dt: float | None = None,
        u: ArrayLike | None = None,
        R: ArrayLike | None = None,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> None:
        """Takes a step in which the measurement z arrived.

        Args:
            z: The m measured values. NaN, None and a masked value are missing. If all are, the step is a blank.
            dt: The length of the step in seconds. By default it is one period of the model.
            u: The control input of the step, for a model with B.
            R: The noise covariance of z, if you know it. It replaces the filter's own for this step, and the filter
                does not learn from it.
            F: The transition matrix of this step, in place of the model's.
            H: The measurement matrix of this step, in place of the model's.
        """
        values = None if self._bearings else self._complete_values(z)
        if values and dt is None and u is None and R is None and F is None and H is None and not self._varies:
            return self._advance(self._running.measurement(values))
        inputs, known_noise = self._check_inputs(dt, u, F, H), self._check_known_noise(R)
        evidence = self._running.measurement(values, known_noise) if values else self._evidence(z, known_noise, inputs)
        return self._step(evidence, inputs, has_known_noise=R is not None)

    def silence(
        self,
        Y: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        loss: float = 0.0,
        dt: float | None = None,
        u: ArrayLike | None = None,
        R: ArrayLike | None = None,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> None:
        """Takes a step in which the sensor's trigger did not fire, which shows that the sample was near the reference.

        Args:
            Y: The trigger's matrix, m × m or a number. The filter takes the sample to be the reference plus an error
                of covariance Y⁻¹.
            reference: The value that the sensor compared its sample with. By default it is the predicted measurement.
            loss: The probability that a sent measurement is lost, and so looks like a silence.
            dt: The length of the step in seconds. By default it is one period of the model.
            u: The control input of the step, for a model with B.
            R: The noise covariance of the sample, if you know it. See `measurement`.
            F: The transition matrix of this step, in place of the model's.
            H: The measurement matrix of this step, in place of the model's.
        """
        if not self._running.design.reads_silences:
            raise InputError(f"{self._running.description} has no trigger, so it cannot read a silence")
        if not 0.0 <= loss <= 1.0:
            raise InputError(f"loss: expected a chance from 0 to 1, got {loss}")
        inputs = self._check_inputs(dt, u, F, H)
        if reference is None:
            reference = self._predict(inputs)
        values = self._complete_values(reference) or check_shape("reference", reference, (self._m,)).tolist()
        spread = self._invert_Y(Y)
        known_noise = self._check_known_noise(R)
        if known_noise is not None:
            loss = adjust_loss(loss, spread, known_noise)
            spread = spread + known_noise
        self._step(self._running.silence(values, spread, loss), inputs, has_known_noise=R is not None)

    def blank(
        self,
        *,
        dt: float | None = None,
        u: ArrayLike | None = None,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> None:
        """Takes a step about which nothing is known, so the filter only predicts.

        Args:
            dt: The length of the step in seconds. By default it is one period of the model.
            u: The control input of the step, for a model with B.
            F: The transition matrix of this step, in place of the model's.
            H: The measurement matrix of this step, in place of the model's.
        """
        self._step(self._running.blank, self._check_inputs(dt, u, F, H), has_known_noise=False)

    def predict_measurement(
        self,
        *,
        dt: float | None = None,
        u: ArrayLike | None = None,
        F: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> Vector:
        """Returns the measurement that the filter expects in the next step. This is the reference for the trigger.

        Args:
            dt: The length of that step in seconds. By default it is one period of the model.
            u: The control input of that step, for a model with B.
            F: The transition matrix of that step, in place of the model's.
            H: The measurement matrix of that step, in place of the model's.
        """
        return self._predict(self._check_inputs(dt, u, F, H))

    @property
    def predicted_measurement(self) -> Vector:
        """The measurement that the filter expects after one period with no control input: H F x for a linear model."""
        return self._predict(self._check_inputs(None, None, None, None))

    @property
    def x(self) -> Vector:
        """A copy of the estimated state."""
        return self._copy("x")

    @property
    def P(self) -> Matrix:
        """A copy of the covariance of the estimated state."""
        return self._copy("P")

    @property
    def R(self) -> Matrix:
        """A copy of the filter's current estimate of the measurement noise covariance."""
        return self._copy("R")

    @property
    def weights(self) -> Vector:
        """The weight of each of the filter's candidate process noises. It is empty if the filter has only one."""
        return np.array(self._running.weights, dtype=float)

    @property
    def iterations(self) -> int:
        """The number of fixed-point iterations that the last step took."""
        return int(self._running.state["iterations"])

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) is Filter and not name.startswith("_"):  # A subclass may have attributes of its own.
            advice = "give it when the filter is made, or give dt, u, R, F or H to a step"
            raise AttributeError(f"a Filter would ignore a new {name}; {advice}")
        super().__setattr__(name, value)

    def __getstate__(self) -> tuple[Any, ...]:
        rebuilt = ("_running", "_advance", "_varies", "_HF", "_m", "_bearings", "_last_Y", "_last_Y_inverse")
        subclass_attributes = {name: value for name, value in vars(self).items() if name not in rebuilt}
        return self._running.model, self._running.settings, self._running.snapshot(), subclass_attributes

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        model, settings, snapshot, subclass_attributes = saved
        self._start(model, settings)
        self._running.restore(snapshot)
        vars(self).update(subclass_attributes)

    def _step(self, evidence: bytes, inputs: StepInputs, has_known_noise: bool) -> None:
        if inputs is _USUAL_INPUTS and not has_known_noise:
            return self._advance(evidence)
        before = self._running.snapshot()
        try:
            with self._running.step_inputs(self._cross_gap(inputs), has_known_noise=has_known_noise):
                self._advance(evidence)
        except BaseException:
            self._running.restore(before)
            raise
        if self._varies:
            self._next_step += 1
        return None

    def _predict(self, inputs: StepInputs) -> Vector:
        if inputs is _USUAL_INPUTS and self._HF is not None:
            return self._HF.dot(self._running.x)  # type: ignore[no-any-return]
        before = self._running.snapshot()
        try:
            with self._running.step_inputs(self._cross_gap(inputs)):
                return np.array(self._running.expected()[0])
        finally:
            self._running.restore(before)

    def _cross_gap(self, inputs: StepInputs) -> StepInputs:
        """If the model moves only by whole periods, takes all but the last as blanks. Returns the step that is left."""
        if inputs.length <= 1.0 or self._running.allow_uneven_steps():
            return inputs
        period = inputs._replace(length=1.0)
        with self._running.step_inputs(period):
            for _ in range(int(inputs.length) - 1):
                self._advance(self._running.blank)
        return period

    def _check_inputs(
        self, dt: float | None, u: ArrayLike | None, F: ArrayLike | None, H: ArrayLike | None
    ) -> StepInputs:
        if dt is None and u is None and F is None and H is None and not self._varies:
            return _USUAL_INPUTS
        model = self._running.model
        length = 1.0 if dt is None else duration("dt", dt) / model.period
        if length < 0:
            raise InputError(f"dt: expected seconds from 0 up, got {dt}")
        if F is not None or H is not None:
            self._running.require_motion_step("matrices that vary with the step")
        if F is not None and (model.f is not None or length != 1.0):
            raise InputError("F: is the whole motion of its step, so it cannot go with dt or with a model's f")
        if H is not None and model.stations:
            raise InputError("H: cannot go with a model's h or stations, which take its place")
        if length != 1.0 and not self._running.allow_uneven_steps():
            length = whole_periods("dt", np.array([length]), model).item()
        _, effect, model_F, model_H = self._running.inputs_at(self._next_step, u)
        return StepInputs(
            length,
            effect,
            F=model_F if F is None else check_shape("F", F, model.F.shape),
            H=model_H if H is None else check_shape("H", H, model.H.shape),
        )

    def _check_known_noise(self, R: ArrayLike | None) -> Matrix | None:
        if R is None:
            return None
        self._running.require_motion_step("a known R")
        return covariance("R", R, self._m)

    def _copy(self, field: str) -> Matrix:
        return np.array(self._running.state[field], dtype=float)

    def _complete_values(self, value: Any) -> list[float] | None:
        """Returns the m values if they plainly need no conversion, which takes longer than the filter's step."""
        if type(value) is np.ndarray and value.dtype.kind == "f" and value.ndim == 1:
            value = value.tolist()
        elif not is_plain_row(value):
            return None
        return value if len(value) == self._m and math.hypot(*value) <= MAX_MAGNITUDE else None

    def _check_bearing(self, bearing: float, ranges: Vector) -> None:
        """Refuses a bearing that is too large for radians, unless earlier ones led up to it, as unwrapped ones do."""
        size, largest = abs(bearing), self._largest_bearing
        if size > max(MAX_BEARING, largest + math.pi):
            raise InputError(f"z: {large_bearing_error(bearing, ranges)}")
        if size > MAX_BEARING >= largest:
            warnings.warn(f"z: {UNWRAPPED}", stacklevel=4)
        self._largest_bearing = max(largest, size)

    def _evidence(self, z: Any, known_noise: Matrix | None, inputs: StepInputs) -> bytes:
        """Converts a measurement of any type to evidence. It treats missing values as `estimate` does."""
        values = measured_array("z", z)
        is_missing = np.isnan(values)
        if values.shape != (self._m,) and (values.ndim or not (self._m == 1 or is_missing)):
            raise InputError(f"z: expected shape {(self._m,)}, got {values.shape}")
        if is_missing.all():
            return self._running.blank
        for i in self._bearings:
            self._check_bearing(values.item(i), ranges=values.ravel()[:i])
        if not is_missing.any():
            return self._running.measurement(values.ravel().tolist(), known_noise)
        values = np.where(is_missing, self._predict(inputs), values)
        spread = np.diag(UNMEASURED_VARIANCE * is_missing)
        return self._running.measurement(values.tolist(), spread if known_noise is None else spread + known_noise)

    def _invert_Y(self, Y: ArrayLike) -> Matrix:
        given = to_lists(Y)
        if given != self._last_Y or given is None:
            self._last_Y_inverse = np.linalg.inv(covariance("Y", Y, self._m))
            self._last_Y = given
        return self._last_Y_inverse

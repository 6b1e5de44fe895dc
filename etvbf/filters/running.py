"""`RunningFilter`: one instance of a filter, compiled for its model. The estimator and the library both use it."""

import contextlib
import copy
import dataclasses
import functools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.filters import load_design
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Design, Estimate, Evidence
from etvbf.filters.fixed_model import adapt_fixed_model
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping.kernels import StepKernels, make_step_kernels
from etvbf.filters.stepping.step_model import KNOWN_NOISE_SCALE, NO_LENGTH, StepModel, build_step_model
from etvbf.filters.stepping.user_functions import UserFunctions, has_user_functions
from etvbf.models.functions import takes_dt
from etvbf.models.model import Model, pad_matrix, with_x0
from etvbf.models.uneven import find_continuous_motion
from etvbf.native.compiler import compile_kernel
from etvbf.native.records import Packed, pack
from etvbf.plugins import check_options


class StepInputs(NamedTuple):
    """How one step differs from a period of the model's first matrices with no control input."""

    length: float  # in periods; see `allow_uneven_steps`
    control_effect: Vector | float  # B u
    F: Matrix | None
    H: Matrix | None


class RunningFilter:
    """Holds a filter's state, and advances it one step at a time.

    Make a step's evidence with `measurement`, `silence` or `blank`, and pass it to `advance`. With stations, join
    their evidence in the model's order. Evidence and snapshots of the state are plain bytes, so that a history of them
    is small and quick to replay.

    `advance` and `expected` use the matrices of step 1 and no input. `advance_step` and `expected_at` use those of any
    step. Neither is part of a snapshot, so a replay restores one and calls `advance_step` for each later step.
    """

    def __init__(
        self, model: Model, settings: FilterSettings, *, needs_prediction: bool = False, design: Design | None = None
    ) -> None:
        """`design` replaces the filter that the settings name. For `needs_prediction`, see fixed_model.py."""
        n, m = model.size
        self.model = model
        self.settings = settings
        self.sensors = len(model.stations) or 1
        stations = f" at each of {self.sensors} stations" if self.sensors > 1 else ""
        self.description = f"{settings.name} for {n} states and {m} measured{stations}"

        self._given_design = design or load_design(settings.name)
        check_options("filter.options.", settings.name, settings.options, self._given_design.options)
        self.takes_motion = self._given_design.process_noise is not None
        self.design = self._adapt_design(needs_prediction)
        tuning, state = self.design.start(model, settings, **settings.options)
        self.step_model = pack(build_step_model(model, tuning))
        self.user_functions = UserFunctions(model, self.step_model) if has_user_functions(model) else None
        self.kernels = make_step_kernels(self.design, model)
        self._allows_uneven_steps: bool | None = None
        self._take_state(pack(state))

        self._m = m
        self._pack_evidence = struct.Struct(f"{2 + m + m * m}d").pack  # takes kind, loss, *value and *spread
        self._zero_spread = (0.0,) * (m * m)
        self.blank = self._pack_evidence(BLANK, 0.0, *(0.0,) * m, *self._zero_spread)
        self.all_blank = self.blank * self.sensors  # a step that is blank for every sensor

    def _take_state(self, state: Packed) -> None:
        """The attributes below `state` are views of its memory, so they change with every step."""
        n, m = self.model.size
        self.state = state
        self.x = state["x"]
        self.numbers = _as_floats(state)
        self.estimate = self.numbers[: n + n * n + m * m + 1]  # the fields of `Estimate`: x, P, R and the iterations
        self.weights = state["weights"] if "weights" in (state.dtype.names or ()) else np.empty(0)
        self._state_bytes = self.numbers.data.cast("B")

    def _adapt_design(self, needs_prediction: bool) -> Design:
        """Checks that the filter can run on the model, and returns a Design whose step takes the motion."""
        design, model = self._given_design, self.model
        if model.stations and isinstance(design.for_stations, Design):
            return design.for_stations
        if not model.is_linear:
            self.require_motion_step("stations or a nonlinear model")
        if len(model.stations) > 1 and not design.for_stations:
            raise InputError(f"filter.name: {self.settings.name} takes only one sensor; use etvbf, imm or clset-kf")
        if model.B is not None:
            self.require_motion_step("a control input")
        if model.varying:
            self.require_motion_step("matrices that vary with the step")
        return design if design.process_noise else adapt_fixed_model(design, needs_prediction)

    def require_motion_step(self, feature: str) -> None:
        """Refuses the named feature unless the filter's step takes the motion, rather than keeping a fixed F and H."""
        if not self.takes_motion:
            reason = "its step takes only the evidence; docs/extending.md shows a step that also takes the motion"
            raise InputError(f"filter.name: {self.settings.name} cannot take {feature}, because {reason}")

    def allow_uneven_steps(self) -> bool:
        """Call it before a step whose length is not one period. If it returns False, a length may be only 0 or 1."""
        if self._allows_uneven_steps is None:
            self.require_motion_step("uneven steps")
            if self.model.f is not None and not takes_dt(self.model.f):
                raise InputError("f: needs a second parameter, dt, for steps of uneven length")
            motion = None if "F" in self.model.varying_names else find_continuous_motion(self.model.F)
            if motion is not None:
                self.step_model["continuous"] = pack(motion)
            self._allows_uneven_steps = motion is not None
        return self._allows_uneven_steps

    @contextlib.contextmanager
    def step_inputs(self, inputs: StepInputs, *, has_known_noise: bool = False) -> Iterator[None]:
        """Applies to the steps inside the `with` block. With `has_known_noise`, the filter's own R is ignored."""
        self._set_step_inputs(inputs.length, inputs.control_effect, KNOWN_NOISE_SCALE if has_known_noise else 1.0)
        self._set_matrices(inputs.F, inputs.H)
        try:
            yield
        finally:
            self._set_step_inputs(step_in_periods=1.0, control_effect=0.0, observation_scale=1.0)
            self._set_matrices(None if inputs.F is None else self.model.F, None if inputs.H is None else self.model.H)

    def inputs_at(self, k: int, u: ArrayLike | None = None) -> StepInputs:
        """Returns the inputs of step k, from 1, in which the control input is u."""
        matrices = {each.name: each.at(k) for each in self.model.varying if each.name != "B"}
        effect = 0.0 if u is None else self.model.control_effect(u, k)
        return StepInputs(1.0, effect, matrices.get("F"), matrices.get("H"))

    def advance_step(self, k: int, evidence: bytes, u: ArrayLike | None = None) -> None:
        """Takes the state from step k − 1 to step k, with that step's matrices and the input u that acted in it."""
        if u is None and not self.model.varying:
            return self.advance(evidence)
        with self.step_inputs(self.inputs_at(k, u)):
            return self.advance(evidence)

    def advance_driven(self, evidence: bytes, u: Sequence[float], covariance: ArrayLike | None = None) -> None:
        """Takes a step of a constant linear model, with an input that needs no checking and may be uncertain."""
        B, (effect, added_noise) = self.model.control_matrix(), self._input_views
        effect[:] = B.dot(u)
        if covariance is not None:
            added_noise[:] = B.dot(covariance).dot(B.T)
        self.advance(evidence)
        effect.fill(0.0)
        added_noise.fill(0.0)

    @functools.cached_property
    def _input_views(self) -> tuple[Vector, Matrix]:
        return self.step_model["control_effect"], self.step_model["motion"]["bend"]

    def expected_at(self, k: int, u: ArrayLike | None = None) -> list[list[float]]:
        """Returns what `expected` does, for a filter whose next step is k and has the input u."""
        if u is None and not self.model.varying:
            return self.expected()
        with self.step_inputs(self.inputs_at(k, u)):
            return self.expected()

    def _set_matrices(self, F: Matrix | None, H: Matrix | None) -> None:
        if F is not None:  # This is `set_transition`, for a packed record.
            self.step_model["continuous"]["F"] = F
            self.step_model["motion"]["length"] = NO_LENGTH
        if H is not None:
            self.step_model["sensors"]["H"] = H

    def _set_step_inputs(
        self, step_in_periods: float, control_effect: Vector | float, observation_scale: float
    ) -> None:
        self.step_model["step_in_periods"] = step_in_periods
        self.step_model["control_effect"] = control_effect
        self.step_model["observation_scale"] = observation_scale

    @functools.cached_property
    def advance(self) -> Callable[[bytes], None]:
        """`advance(evidence)` takes one step. The first access compiles the step, or loads it from the cache."""
        return self._compile(_make_whole_step(self.kernels), self.description, blank_evidence(self._m, self.sensors))

    @functools.cached_property
    def _prepare(self) -> Callable[[], None]:
        return self._compile(self.kernels.prepare, f"the prediction of {self.description}")

    def _compile(self, function: Callable[..., None], purpose: str, *examples: Packed) -> Callable[..., None]:
        """Compiles a function of (step model, state, ...), and binds those first two arguments."""
        machine_code = compile_kernel(function, self.step_model, self.state, *examples, purpose=purpose)
        bound = functools.partial(machine_code, _as_floats(self.step_model).data.cast("B"), self._state_bytes)
        return self.user_functions.guard(bound, self._state_bytes) if self.user_functions else bound

    def expected(self) -> list[list[float]]:
        """Returns each sensor's predicted measurement for the next step, which is the reference to feed back."""
        self._prepare()
        rows: list[list[float]] = self.step_model["sensors"]["expected"].tolist()
        return [row[:m] for row, m in zip(rows, self.model.measurement_sizes, strict=True)]

    def noises(self) -> list[Matrix]:
        """Returns the current estimate of each sensor's noise covariance."""
        stack = self.state["sensors"]["R"] if self.sensors > 1 else [self.state["R"]]
        return [R[:m, :m].copy() for R, m in zip(stack, self.model.measurement_sizes, strict=True)]

    def measurement(self, z: Sequence[float], spread: Matrix | None = None) -> bytes:
        """Returns the evidence for z. `spread` is known noise, in addition to the noise that the filter learns."""
        if spread is None and len(z) == self._m:
            return self._pack_evidence(MEASUREMENT, 0.0, *z, *self._zero_spread)
        return self._pad_and_pack(MEASUREMENT, 0.0, z, np.zeros((0, 0)) if spread is None else spread)

    def silence(self, reference: Sequence[float], spread: Matrix, loss: float) -> bytes:
        """Returns the evidence for a silence. `spread` is Y⁻¹, and `loss` is the probability of losing a message."""
        return self._pad_and_pack(SILENCE, loss, reference, spread)

    def _pad_and_pack(self, kind: int, loss: float, value: Sequence[float], spread: Matrix) -> bytes:
        if len(value) < self._m:  # This station measures fewer values than another.
            value = [*value, *[0.0] * (self._m - len(value))]
            spread = pad_matrix(spread, self._m, diagonal=0.0)
        return self._pack_evidence(kind, loss, *value, *spread.ravel().tolist())

    def initial_states(self, x0_rows: Matrix) -> Packed:
        """Returns the state that this filter would start in, for each row taken as x0. Call it before the first step.

        Calling the filter's `start` takes longer than filtering a short series. So where possible, this copies the
        filter's own initial state and replaces x0 in it.
        """
        if (x0_rows == self.model.x0).all():
            states = np.tile(self.numbers, (len(x0_rows), 1))
        elif self._copies_of_x0 is None:
            states = np.array([self._start_from(x0) for x0 in x0_rows])
        else:
            state_indices, x0_indices = self._copies_of_x0
            states = np.tile(self.numbers, (len(x0_rows), 1))
            states[:, state_indices] = x0_rows[:, x0_indices]
        return states.view(self.state.dtype)[:, 0]

    @functools.cached_property
    def _copies_of_x0(self) -> tuple[Any, Any] | None:
        """The indices at which the initial state holds a copy of an entry of x0, and the indices of those entries.

        They are found by starting the filter from another x0. None if the state depends on x0 in any other way.
        """
        x0, other_x0 = self.model.x0, self._other_x0()
        other_state = self._start_from(other_x0)
        state_indices, x0_indices = np.nonzero((other_state[:, None] == other_x0) & (self.numbers[:, None] == x0))
        explains_all_changes = len(state_indices) == np.sum(other_state != self.numbers)
        return (state_indices, x0_indices) if explains_all_changes else None

    @functools.cached_property
    def is_tuned_by_x0(self) -> bool:
        """True if the filter's constants depend on x0, so that another x0 needs another filter."""
        own, other = (
            pack(self._given_design.start(model, self.settings, **self.settings.options)[0]).tobytes()
            for model in (self.model, dataclasses.replace(self.model, x0=self._other_x0()))
        )
        return own != other

    def copy_from(self, x0: Vector) -> "RunningFilter":
        """Returns a filter like this unused one, which starts from x0. That is much quicker than making one."""
        model = with_x0(self.model, x0)
        if not model.is_linear or self.is_tuned_by_x0:
            return RunningFilter(model, self.settings, design=self.design)
        other = copy.copy(self)
        other.model, other.step_model = model, self.step_model.copy()
        other._take_state(self.initial_states(x0[None])[0, ...])
        return other

    def _other_x0(self) -> Vector:
        """Each entry is moved by a different, irregular amount."""
        return np.asarray(self.model.x0 + np.sqrt(np.arange(len(self.model.x0)) + 0.3))

    def _start_from(self, x0: Vector) -> Vector:
        model = dataclasses.replace(self.model, x0=x0)
        _, state = self.design.start(model, self.settings, **self.settings.options)
        return _as_floats(pack(state))

    def snapshot(self) -> bytes:
        return self._state_bytes.tobytes()

    def restore(self, snapshot: Any) -> None:
        self._state_bytes[:] = snapshot


def _as_floats(record: Packed) -> Vector:
    return record.reshape(1).view(np.float64)


@functools.cache
def _make_whole_step(kernels: StepKernels) -> Callable[..., None]:
    prepare, update = kernels

    def advance(step_model: StepModel, state: Estimate, evidence: list[Evidence]) -> None:
        prepare(step_model, state)
        update(step_model, state, evidence)

    return advance


@functools.cache
def blank_evidence(m: int, sensors: int) -> Packed:
    return np.stack([pack(Evidence(BLANK, loss=0.0, value=np.zeros(m), spread=np.zeros((m, m))))] * sensors)

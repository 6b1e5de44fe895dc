"""The compiled loop that runs sensors and a filter over a batch of series, as if the link between them were perfect.

In each step the filter predicts the measurements, each sensor's trigger decides whether to send, and the filter
updates. `estimate`, `smooth` and the many-trial simulations all use this loop, and differ in what they record.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import Estimate, Evidence
from etvbf.filters.running import RunningFilter, blank_evidence
from etvbf.filters.stepping.kernels import StepKernels
from etvbf.filters.stepping.step_model import StepModel, set_transition
from etvbf.models.model import Model
from etvbf.native.arrays import fetch
from etvbf.native.callback import Callback
from etvbf.native.compiler import compile_kernel, kernel
from etvbf.native.records import Packed, overwrite, pack
from etvbf.series.sensor import LAST_SENT, LoopSensor, build_loop_sensor, observe
from etvbf.triggers.base import SurpriseTrigger
from etvbf.triggers.running import RunningTrigger


class SeriesInput(NamedTuple):
    """The inputs of the loop. Each array is indexed by series, and then by step."""

    z: Matrix  # the sensors' values side by side; NaN is a missing value
    zeta: Matrix  # a uniform random number for each sensor's trigger
    # In these four, either of the first two axes may have length 1. All series, or all steps, then share that entry.
    lengths: Matrix  # the length of the step, in periods
    control_effects: Matrix  # B u
    F: Matrix  # for one period
    H: Matrix


def even_input(z: Matrix, zeta: Matrix, model: Model) -> SeriesInput:
    """Returns the input for steps of one period with no control input."""
    F, H = (model.stack(name, z.shape[1])[None] for name in "FH")
    return SeriesInput(z, zeta, np.ones((1, 1)), np.zeros((1, 1, len(model.F))), F, H)


@dataclass
class Workspace:
    """The variables of the loop. They are in a record so that callbacks and the recording kernel can read them."""

    state: Estimate
    sensors: list[LoopSensor]
    evidence: list[Evidence]
    series: int
    k: int  # the step, from 0
    sensor_index: int
    x_previous: Vector  # the estimate before this step
    P_previous: Matrix


@kernel
def flat_index(array: Matrix, series: int, k: int) -> int:
    """Returns the index of [series, k] when the array's first two axes are flattened. An axis of 1 is broadcast."""
    return int(min(series, len(array) - 1) * array.shape[1] + min(k, array.shape[1] - 1))


@functools.cache
def _make_loop(kernels: StepKernels, record: Callable[..., None]) -> Callable[..., None]:
    prepare, update = kernels

    def loop(
        step_model: StepModel,
        workspace: Workspace,
        initial_states: list[Estimate],
        inputs: SeriesInput,
        thresholds: Matrix,
        output: Any,
    ) -> None:
        state, sensors, evidence = workspace.state, workspace.sensors, workspace.evidence
        z, _, lengths, control_effects, F, H = inputs
        inputs_vary = max(lengths.shape[1], control_effects.shape[1], F.shape[1], H.shape[1]) > 1
        for series in range(len(z)):
            overwrite(state, initial_states[series])
            for i in range(len(sensors)):
                sensors[i].silent_steps = sensors[i].initial_silent_steps
                sensors[i].has_reference = sensors[i].reference_kind != LAST_SENT
            for k in range(z.shape[1]):
                workspace.series, workspace.k = series, k
                workspace.x_previous, workspace.P_previous = state.x, state.P
                if k == 0 or inputs_vary:
                    step_model.step_in_periods = float(lengths.flat[flat_index(lengths, series, k)])
                    step_model.control_effect = fetch(control_effects, flat_index(control_effects, series, k), state.x)
                    if F.shape[1] > 1:
                        set_transition(step_model, fetch(F, flat_index(F, series, k), state.P))
                    if H.shape[1] > 1:
                        step_model.sensors[0].H = fetch(H, flat_index(H, series, k), step_model.sensors[0].H)
                prepare(step_model, state)
                for i in range(len(sensors)):
                    workspace.sensor_index = i
                    observe(sensors[i], step_model.sensors[i], evidence[i], z, series, k, thresholds[series, k, i])
                log_evidence = update(step_model, state, evidence)
                record(step_model, workspace, log_evidence, output, series, k)

    return loop


class SeriesLoop:
    """Runs one filter, and one trigger for each sensor, over batches of series."""

    def __init__(
        self,
        running: RunningFilter,
        triggers: Sequence[RunningTrigger],
        record: Callable[..., None],
        sends_first: bool = False,
    ) -> None:
        """`record(step_model, workspace, log_likelihood, output, series, k)` is a kernel that stores a step's results.

        With `sends_first`, each sensor sends its first sample, because there is no reference to compare it with.
        """
        self._running = running
        self._triggers = triggers
        self._loop = _make_loop(running.kernels, record)
        n, m = running.model.size
        sizes = running.model.measurement_sizes
        workspace = Workspace(
            state=running.state,  # type: ignore[arg-type]
            sensors=[
                build_loop_sensor(triggers[i], sum(sizes[:i]), sizes[i], m, sends_first) for i in range(len(sizes))
            ],
            evidence=blank_evidence(m, len(sizes)),  # type: ignore[arg-type]
            series=0,
            k=0,
            sensor_index=0,
            x_previous=np.zeros(n),
            P_previous=np.zeros((n, n)),
        )
        self._workspace = pack(workspace)

    def run(self, x0_rows: Matrix, inputs: SeriesInput, output: Any) -> None:
        """Runs each series from its own row of `x0_rows`, and passes `output` to the recording kernel.

        Several threads may call this at once, unless the model has a user's function f or h.
        """
        running = self._running
        user_functions = running.user_functions
        # The callback for f and h is tied to the filter's own step model, so a copy cannot be used with it.
        step_model = running.step_model if user_functions else running.step_model.copy()
        workspace = self._workspace.copy()

        python_triggers = Callback(_PythonTriggers(running.model, self._triggers, workspace, inputs).fires)
        thresholds = np.empty(inputs.zeta.shape)
        for i, trigger in enumerate(self._triggers):
            if isinstance(trigger.trigger, SurpriseTrigger):
                thresholds[..., i] = trigger.trigger.thresholds(inputs.zeta[..., i], running.model.measurement_sizes[i])
            else:
                workspace["sensors"]["callback"][i] = python_triggers.address

        arguments = (step_model, workspace, running.initial_states(x0_rows), inputs, thresholds, output)
        compile_kernel(self._loop, *arguments, purpose=f"the loop of {running.description}")(*arguments)
        if user_functions:
            user_functions.callback.raise_any_error()
        python_triggers.raise_any_error()


class _PythonTriggers:
    """Runs the triggers that the compiled loop cannot run itself. Each series gets new copies of them."""

    def __init__(
        self, model: Model, triggers: Sequence[RunningTrigger], workspace: Packed, inputs: SeriesInput
    ) -> None:
        self._model = model
        self._trigger_templates = triggers
        self._workspace = workspace
        self._inputs = inputs
        self._series = -1

    def fires(self, must_send: int) -> bool:
        """Decides whether to send the sample that the loop has reached."""
        series, k, i = (int(self._workspace[name]) for name in ("series", "k", "sensor_index"))
        if series != self._series:
            self._start_series(series)
        sensor = self._workspace["sensors"][i]
        first_column, size = int(sensor["first_column"]), int(sensor["size"])
        z = self._inputs.z[series, k, first_column : first_column + size].tolist()
        reference = sensor["reference"][:size].tolist()
        if self._model.stations and not must_send:
            reference = self._model.stations[i].nearest(reference, z)

        trigger = self._triggers[i]
        time = float(self._times[k])
        fires = bool(must_send) or trigger.fires(k + 1, z, self._inputs.zeta[series, k, i], reference, time=time)
        if fires:
            trigger.sent(k + 1, np.where(np.isnan(z), reference, z).tolist(), time)
        return fires

    def _start_series(self, series: int) -> None:
        self._series = series
        self._triggers = copy.deepcopy(self._trigger_templates)
        lengths = np.broadcast_to(self._inputs.lengths, self._inputs.z.shape[:2])[series]
        self._times = self._model.period * lengths.cumsum()

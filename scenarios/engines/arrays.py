"""Gives what happened at every step of some trials, as arrays, from whichever engine can run the scenario."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.logs.reading import SessionLog
from common.settings.keys import Scenario
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.target import Target
from etvbf.arrays import Flags, Matrix, Vector
from etvbf.errors import InputError
from etvbf.filters.base import MEASUREMENT
from scenarios.engines import compiled
from scenarios.engines.compiled.engine import chunks_of
from scenarios.engines.compiled.scores import RECEIVED, SENT
from scenarios.engines.memory import MemoryRecorder
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import run_recorded
from scenarios.progress import Activity


class TrialArrays(NamedTuple):
    """Each array is indexed by trial and then by step. NaN stands for what a step lacks, such as a sample.

    With several stations, `z` has their values side by side, and `sent` and `received` have a last axis of stations.
    """

    truth: Matrix
    z: Matrix
    x: Matrix  # the estimate as first published
    P: Matrix
    sent: Flags
    received: Flags  # whether the step's measurement arrived, in time or late
    u: Matrix  # the input that acted since the step before; it has no columns outside a control loop


def trial_arrays(scenario: Scenario, trials: range, progress: Activity | None = None) -> TrialArrays:
    if scenario.sensors > 1:
        raise InputError("sensors: the arrays of each step are for one vehicle; its trials take the place of a fleet")
    if compiled.applies_to(scenario):
        each_trial = _from_compiled_loop(scenario, trials)
    else:
        each_trial = (_from_virtual_time(scenario, trial) for trial in trials)
    for index, one in enumerate(each_trial):
        if index == 0:
            whole = TrialArrays._make(np.empty((len(trials), *array.shape), array.dtype) for array in one)
        for rows, array in zip(whole, one, strict=True):
            rows[index] = array
        if progress:
            progress.done += 1
    return whole


def _from_compiled_loop(scenario: Scenario, trials: range) -> Iterator[TrialArrays]:
    """Yields the arrays of one trial at a time, with no axis of trials."""
    engine = compiled.compile_scenario(scenario)
    for chunk in chunks_of(trials, [scenario]):
        draws = engine.draw(chunk)
        (truth, scores, x, P), is_done, _ = engine.run(draws, keeps_covariances=True)
        no_inputs = np.empty((*x.shape[:2], 0))
        rows = zip(truth, draws.z, x, P, scores[..., SENT] > 0, scores[..., RECEIVED] > 0, no_inputs, strict=True)
        for trial, is_compiled, row in zip(chunk, is_done, rows, strict=True):
            yield TrialArrays._make(row) if is_compiled else _from_virtual_time(scenario, trial)


class _StationMemory(MemoryRecorder):
    """Also lists the steps at which each sensor's measurement was in time. A log does not say that of stations."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial.targets, [sensor.session for sensor in trial.sensors])
        self.measured: list[list[int]] = [[] for _ in trial.sensors]

    def on_estimate(self, target: Target, estimate: StepEstimate, now: float) -> None:
        super().on_estimate(target, estimate, now)
        kinds = [station.evidence for station in estimate.stations] or [estimate.evidence]
        for steps, kind in zip(self.measured, kinds, strict=True):
            if kind == MEASUREMENT:
                steps.append(estimate.step)


def _from_virtual_time(scenario: Scenario, number: int) -> TrialArrays:
    trial = Trial(scenario, number)
    memory = _StationMemory(trial)
    last_step = max(sensor.source.last_step or 0 for sensor in trial.sensors)  # A loop that diverges ends sooner.
    (log,), _ = run_recorded(trial, memory)

    def on_grid(steps: Vector, values: Matrix) -> Matrix:
        grid = np.full((last_step, *values.shape[1:]), np.nan)
        grid[steps.astype(int) - 1] = values
        return grid

    def flags(steps_of_each_sensor: list[Vector]) -> Flags:
        columns = [np.isin(np.arange(1, last_step + 1), steps) for steps in steps_of_each_sensor]
        return np.stack(columns, axis=1) if len(columns) > 1 else columns[0]

    # A track is simulated in a local frame, and `offset` moves it back to the user's coordinates.
    offset = np.array(trial.session.offset or np.zeros(len(log.session.F)))
    sensors: list[SessionLog] = log.stations or [log]
    return TrialArrays(
        truth=on_grid(log.samples.step, log.samples.truth + offset),
        z=np.hstack([on_grid(own.samples.step, own.samples.z + np.dot(own.session.H, offset)) for own in sensors]),
        x=on_grid(log.estimates.step, log.estimates.x + offset),
        P=on_grid(log.estimates.step, log.estimates.P),
        sent=flags([own.samples.step[own.samples.decided("sent", "forced")] for own in sensors]),
        received=flags([np.append(steps, own.late[:, 0]) for steps, own in zip(memory.measured, sensors, strict=True)]),
        u=on_grid(log.samples.step, log.inputs.applied) if log.inputs else np.empty((last_step, 0)),
    )

"""Records the results of each step for `estimate`, and runs the backward pass over them for `smooth`."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, Design
from etvbf.filters.gaussian import move, symmetric
from etvbf.filters.kalman import CLSET_KF, KNOWN_NOISE
from etvbf.filters.stepping.sensors import NoiseReader
from etvbf.filters.stepping.step_model import StepModel
from etvbf.models.model import Model
from etvbf.native.arrays import fetch, store
from etvbf.native.compiler import compile_kernel, kernel
from etvbf.native.linalg import diagonal, identity_like, largest, total
from etvbf.native.records import pack
from etvbf.series.loop import Workspace
from etvbf.series.rounding import (
    EPSILON,
    TINY_VARIANCE,
    may_lose_precision,
    precision_of,
    prediction_condition,
    update_condition,
)

DIFFUSE_SCALE = 1e6  # Multiplying a covariance by this makes the smoother ignore that estimate.
# A step with more rounding error than this, in standard deviations, goes to the square-root smoother. For a filter that
# learns its noise the two smoothers differ by more than rounding, so the usual one is kept for longer.
KALMAN_TOLERANCE, LEARNING_TOLERANCE = 1e-5, 1e-3
# Smoothing widens a variance only if the filter used more noise than its Q. By this factor, the pass is diverging.
LARGEST_WIDENING = 100.0


class SeriesOutput(NamedTuple):
    """The results of the loop. Each array is indexed by series and then, unless it says otherwise, by step."""

    x: Matrix
    P: Matrix
    R: Matrix  # for each sensor
    kinds: Matrix  # the kind of each sensor's evidence
    log_likelihood: Vector  # one number for each series, without the constant that the filters leave out
    first_measured: Vector  # for each series, the step of its first value if there is no prior; otherwise −1
    # For each series: the largest rounding error of its filter in standard deviations, and the step at which it was.
    rounding: Vector
    rounding_step: Vector
    # These are empty unless the series are to be smoothed. Given this step's state x, the previous state has
    # the mean x_previous + gain (x − x_prior) and the covariance P_conditional.
    x_prior: Matrix
    gain: Matrix
    P_conditional: Matrix
    error_variances: Matrix  # of the rounding error that the gain adds to the previous state


def allocate_output(series: int, steps: int, model: Model, for_smoothing: bool) -> SeriesOutput:
    n, m = model.size
    sensors = len(model.measurement_sizes)
    smoother_shape = (series, steps) if for_smoothing else (0, 0)
    return SeriesOutput(
        x=np.empty((series, steps, n)),
        P=np.empty((series, steps, n, n)),
        R=np.empty((series, steps, sensors, m, m)),
        kinds=np.empty((series, steps, sensors), np.int8),
        log_likelihood=np.zeros(series),
        first_measured=np.full(series, -1),
        rounding=np.zeros(series),
        rounding_step=np.zeros(series, int),
        x_prior=np.empty((*smoother_shape, n)),
        gain=np.empty((*smoother_shape, n, n)),
        P_conditional=np.empty((*smoother_shape, n, n)),
        error_variances=np.empty((*smoother_shape, n)),
    )


@functools.cache
def make_recorder(design: Design, read_noise: NoiseReader) -> Callable[..., None]:
    """Returns the kernel with which a `SeriesLoop` fills a SeriesOutput."""
    process_noise = design.process_noise
    assert process_noise is not None

    @kernel
    def record(
        step_model: StepModel, workspace: Workspace, log_evidence: float, output: SeriesOutput, series: int, k: int
    ) -> None:
        state = workspace.state
        sensors = len(workspace.sensors)
        row = series * output.x.shape[1] + k
        store(output.x, row, state.x)
        store(output.P, row, state.P)
        output.log_likelihood[series] += log_evidence
        for i in range(sensors):
            store(output.R, row * sensors + i, read_noise(state, i))
            output.kinds[series, k, i] = workspace.evidence[i].kind

        motion, P = step_model.motion, workspace.P_previous
        is_smoothing = is_checked = len(output.gain) > 0
        for i in range(sensors):
            is_checked |= may_lose_precision(motion.F, P, step_model.observations[i], read_noise(state, i))
        if not is_checked:
            return
        # Q is taken after this step's update, because that update is how the filter detects a manoeuvre.
        Q = process_noise(step_model.tuning, state)
        # With no real prior, only later data can place the steps before the first value.
        scale = DIFFUSE_SCALE if 0 < k <= output.first_measured[series] else 1.0
        P = scale * P
        x_prior, P_prior = move(motion, workspace.x_previous, P, Q)
        precision = precision_of(P_prior)
        condition = worst = prediction_condition(motion.F, P, P_prior, precision)
        for i in range(sensors):
            if step_model.observations[i].kind != BLANK:
                observation, R = step_model.observations[i], read_noise(state, i)
                worst = max(worst, update_condition((1.0 / scale) * P_prior, observation, R, sensors == 1))

        if is_smoothing:
            gain = P @ motion.F.T @ precision
            I_GF = identity_like(P) - gain @ motion.F  # Joseph's form keeps the covariance positive definite.
            store(output.x_prior, row, x_prior)
            store(output.gain, row, gain)
            store(output.P_conditional, row, I_GF @ P @ I_GF.T + gain @ (motion.growth * Q + motion.bend) @ gain.T)
            # The gain's error is in proportion to the filtered deviations, which may far exceed the smoothed ones.
            store(output.error_variances, row, (EPSILON * condition) ** 2 * diagonal(P))
            # The gain also magnifies the rounding of a mean that is very many deviations from zero.
            worst = max(worst, math.sqrt(abs(total(x_prior * x_prior * diagonal(precision)))))
        if EPSILON * worst > output.rounding[series]:
            output.rounding[series], output.rounding_step[series] = EPSILON * worst, k + 1

    return record


@dataclass
class StateShapes:
    """Examples of x and P, from which compiled code takes their shapes."""

    x: Vector
    P: Matrix


def smooth_in_place(output: SeriesOutput, model: Model, design: Design) -> NDArray[np.int64]:
    """Replaces the filtered x and P with those of the Rauch–Tung–Striebel smoother.

    Returns, for each series, the number of its first steps that this pass cannot be trusted with.
    """
    tolerance = KALMAN_TOLERANCE if design in (CLSET_KF, KNOWN_NOISE) else LEARNING_TOLERANCE
    spoilt = np.where(output.rounding <= tolerance, 0, output.x.shape[1])
    arguments = output, pack(StateShapes(model.x0, model.P0)), tolerance, spoilt
    compile_kernel(_backward_pass, *arguments, purpose=f"the smoother for {len(model.F)} states")(*arguments)
    return spoilt


def _backward_pass(output: SeriesOutput, shapes: StateShapes, tolerance: float, spoilt: NDArray[np.int64]) -> None:
    steps = output.x.shape[1]
    for series in range(len(output.x)):
        first_row = series * steps
        last_row = first_row + steps - 1
        x = fetch(output.x, last_row, shapes.x)
        P = fetch(output.P, last_row, shapes.P)
        widened_from = last_row  # The pass has widened a variance at every step since this one.
        for row in range(last_row, first_row, -1):
            gain = fetch(output.gain, row, P)
            correction = gain @ (x - fetch(output.x_prior, row, x))
            x = fetch(output.x, row - 1, x) + correction
            P = symmetric(fetch(output.P_conditional, row, P) + gain @ P @ gain.T)
            filtered = diagonal(fetch(output.P, row - 1, P))
            if row - first_row <= output.first_measured[series] or largest(diagonal(P) - filtered) <= 0.0:
                widened_from = row - 1
            elif largest(diagonal(P) - LARGEST_WIDENING * filtered) > 0.0:
                spoilt[series] = max(spoilt[series], widened_from - first_row)
            store(output.x, row - 1, x)
            store(output.P, row - 1, P)
            # The gain's error grows with the correction, if that is many standard deviations.
            surprise = max(1.0, largest(correction * correction / (filtered + TINY_VARIANCE)))
            if not largest(surprise * fetch(output.error_variances, row, x) - tolerance**2 * diagonal(P)) <= 0.0:
                spoilt[series] = max(spoilt[series], row - first_row)

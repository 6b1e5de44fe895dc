"""The square-root smoother, for a series in which rounding would spoil the usual backward pass.

It smooths the linear model that the filter assumed at each step, with the noises that the filter had learned. It never
forms a covariance or an inverse. The state is x = offset + L ξ, where L is triangular and the entries of ξ are
independent with unit variance. Each prediction and update only rotates ξ, together with the step's noises, and the
backward pass undoes those rotations. So rounding errors do not grow, however singular or vague a covariance is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, UNMEASURED_VARIANCE, Design
from etvbf.filters.stepping.sensors import NoiseReader
from etvbf.filters.stepping.step_model import StepModel
from etvbf.models.model import Model
from etvbf.native.arrays import store
from etvbf.native.compiler import compile_kernel, kernel
from etvbf.series.loop import Workspace

SINGULAR = 1e-14  # An eigenvalue of a correlation matrix that is smaller than this is rounding, and counts as 0.
LARGEST_MEAN = 1e8  # of what one step adds to an entry of ξ, whose rounding must stay far below 1
# The series is smoothed again with every number changed by about this fraction, as rounding might have changed it.
PERTURBATION = 4e-16
TOLERANCE = 3e-4  # standard deviations, by which the two results may differ
LAST_DIGITS = 1e-12  # A state that is known almost exactly may also differ by this fraction of the largest state.


class AssumedModel(NamedTuple):
    """The linear model of one series. Each array is indexed by step, and the last four then by sensor."""

    F: Matrix
    shift: Matrix
    Q: Matrix
    kinds: Matrix
    H: Matrix
    values: Matrix
    R: Matrix  # with any known noise, such as that of a silence


def allocate_assumed_model(steps: int, model: Model) -> AssumedModel:
    n, m = model.size
    sensors = len(model.measurement_sizes)
    shapes = [(n, n), (n,), (n, n), (sensors,), (sensors, m, n), (sensors, m), (sensors, m, m)]
    return AssumedModel(*(np.empty((steps, *shape)) for shape in shapes))


@functools.cache
def make_model_recorder(design: Design, read_noise: NoiseReader) -> Callable[..., None]:
    """Returns the kernel with which a `SeriesLoop` fills an AssumedModel."""
    process_noise = design.process_noise
    assert process_noise is not None

    @kernel
    def record(step_model: StepModel, workspace: Workspace, _: float, model: AssumedModel, series: int, k: int) -> None:
        motion, observations = step_model.motion, step_model.observations
        store(model.F, k, motion.F)
        store(model.shift, k, motion.shift)
        store(model.Q, k, motion.growth * process_noise(step_model.tuning, workspace.state) + motion.bend)
        for i in range(len(observations)):
            row = k * len(observations) + i
            model.kinds[k, i] = observations[i].kind
            store(model.H, row, observations[i].H)
            store(model.values, row, observations[i].value)
            store(model.R, row, read_noise(workspace.state, i) + observations[i].spread)

    return record


def smooth_precisely(
    x0: Vector, P0: Matrix, model: AssumedModel, Q_rounding: Matrix | float
) -> tuple[Matrix, Matrix, float]:
    """Returns the smoothed x and P, and the log-likelihood as a filter counts it. Raises InputError if they are unsure.

    `Q_rounding` is the size of the numbers that Q was computed from, if those are larger than Q itself.
    """
    steps, sensors, m, n = model.H.shape
    is_used = (model.kinds != BLANK)[..., None] & ~(model.R.diagonal(axis1=2, axis2=3) >= UNMEASURED_VARIANCE)
    R = np.where(is_used[..., None] & is_used[..., None, :], model.R, np.eye(m))
    rows = np.where(is_used[..., None], np.concatenate([model.H, model.values[..., None]], axis=-1), 0.0)
    given = [x0, P0, model.F, model.shift, model.Q, rows, R]
    is_finite = np.all([np.isfinite(array).reshape(steps, -1).all(axis=1) for array in given[2:]], axis=0)
    _require_precision(is_finite)

    def solve(x0: Vector, P0: Matrix, F: Matrix, shift: Matrix, Q: Matrix, rows: Matrix, R: Matrix) -> list[Any]:
        whitened = np.linalg.solve(np.linalg.cholesky(R), rows).reshape(steps, sensors * m, n + 1)
        results: list[Matrix] = [np.empty((steps, n)), np.empty((steps, n, n))]
        arguments = [np.array(array, order="C") for array in (x0, _root(P0), F, shift, _root(Q), whitened)] + results
        log_likelihood = compile_kernel(_smooth, *arguments, purpose="the square-root smoother")(*arguments)
        return [*results, log_likelihood]

    rng = np.random.default_rng(0)
    perturbed = [array * (1 + PERTURBATION * rng.normal(size=array.shape)) for array in given]
    perturbed[4] += PERTURBATION * Q_rounding * np.eye(n)
    with np.errstate(all="ignore"):
        try:
            (x, root, log_likelihood), (other_x, other_root, _) = solve(*given), solve(*perturbed)
        except np.linalg.LinAlgError:
            raise InputError("the measurement noise is too close to singular for double precision") from None
        deviations, other_deviations = np.linalg.norm(root, axis=2), np.linalg.norm(other_root, axis=2)
        allowed = TOLERANCE * deviations + math.sqrt(np.finfo(float).tiny)
        agrees = np.abs(x - other_x) <= allowed + LAST_DIGITS * np.abs(x).max(axis=1, keepdims=True)
        _require_precision((agrees & (np.abs(deviations - other_deviations) <= allowed)).all(axis=1))
    unmeasured = np.count_nonzero(~is_used[model.kinds != BLANK])
    log_determinant = np.linalg.slogdet(R).logabsdet.sum() + unmeasured * math.log(UNMEASURED_VARIANCE)
    return x, root @ root.transpose(0, 2, 1), log_likelihood - 0.5 * log_determinant


def _require_precision(is_precise: Matrix) -> None:
    if not is_precise.all():
        advice = "narrow P0, add process noise, or split the series at its long gaps"
        raise InputError(f"double precision cannot smooth step {is_precise.argmin() + 1}; {advice}")


def _root(covariances: Matrix) -> Matrix:
    """Returns G with G Gᵀ equal to each covariance, which may be singular, and whose states may differ in scale."""
    deviations = np.sqrt(np.maximum(covariances.diagonal(axis1=-2, axis2=-1), 0.0))[..., None]
    scales = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(-1, -2))
    return np.asarray(deviations * vectors * np.sqrt(np.where(values > SINGULAR, values, 0.0))[..., None, :])


def _smooth(
    x0: Vector, P0_root: Matrix, F: Matrix, shift: Matrix, Q_root: Matrix, rows: Matrix, x: Matrix, root: Matrix
) -> float:
    """Fills x and a square root of P, and returns the log-likelihood without its 2π.

    Each of a step's `rows` is [h, z], for a measured value z = h x + v in which v has the variance 1.

    A step works on one table. Its first 2n columns stand for ξ and the process noise, the next for v, and the last for
    the constant 1. Its first n rows give x in those terms, and the next n give the previous step's ξ. Then come a row
    for the mean of each column's variable, and a row for the value that is measured.
    """
    steps, n = x.shape
    noise = means = 2 * n
    constant = measured = 2 * n + 1
    tables = np.zeros((steps + 1, 2 * n + 2, 2 * n + 2))
    for i in range(n):
        tables[0, i, constant] = x0[i]
        for j in range(n):
            tables[0, i, j] = P0_root[i, j]

    log_likelihood = 0.0
    for k in range(steps):
        before, table = tables[k], tables[k + 1]
        for i in range(n):
            for j in range(n):
                table[i, j] = _dot(F[k, i], before[:n, j])
                table[i, n + j] = Q_root[k, i, j]
            table[i, constant] = _dot(F[k, i], before[:n, constant]) + shift[k, i]
            table[n + i, i] = 1.0
            table[means, i] = before[means, i]
        _triangularise(table, n)
        for row in rows[k]:
            for j in range(n):
                table[measured, j] = _dot(row[:n], table[:n, j])
            table[measured, noise] = 1.0
            for j in range(n - 1, -1, -1):
                _rotate(table, measured, noise, j)
            # The value now depends on one variable alone, which therefore becomes a constant.
            known = (row[n] - _dot(row[:n], table[:n, constant])) / table[measured, noise]
            log_likelihood -= 0.5 * (known - table[means, noise]) ** 2 + math.log(table[measured, noise])
            _add_to_constant(table, noise, known)
            table[:, noise] = 0.0
        # In a gap an unstable state's offset would grow until its rounding hid the stable states. A mean of ξ does not.
        for j in range(n):
            if abs(table[j, constant]) < LARGEST_MEAN * abs(table[j, j]):
                mean = table[j, constant] / table[j, j]
                _add_to_constant(table, j, -mean)
                table[j, constant] = 0.0
                table[means, j] += mean

    # Each row of `later` gives an entry of the smoothed ξ: n columns of a square root, n spare ones, and the mean.
    later = np.zeros((n, 2 * n + 1))
    for i in range(n):
        later[i, i], later[i, -1] = 1.0, tables[steps, means, i]
    for k in range(steps - 1, -1, -1):
        table, earlier = tables[k + 1], np.empty_like(later)
        for i in range(n):
            previous = table[n + i]
            x[k, i] = table[i, constant] + _dot(table[i, :n], later[:, -1])
            earlier[i, -1] = previous[constant] + _dot(previous[:n], later[:, -1])
            earlier[i, -1] += _dot(previous[n:noise], table[means, n:noise])
            for j in range(n):
                root[k, i, j] = _dot(table[i, :n], later[:, j])
                earlier[i, j], earlier[i, n + j] = _dot(previous[:n], later[:, j]), previous[n + j]
        _triangularise(earlier, n)
        later = earlier
    return log_likelihood


@kernel
def _dot(left: Vector, right: Vector) -> float:
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@kernel
def _add_to_constant(table: Matrix, column: int, factor: float) -> None:
    for i in range(len(table) - 2):
        table[i, -1] += factor * table[i, column]


@kernel
def _triangularise(table: Matrix, n: int) -> None:
    """Rotates the first 2n columns until the first n rows are lower triangular."""
    for i in range(n):
        for j in range(i + 1, 2 * n):
            _rotate(table, i, i, j)


@kernel
def _rotate(table: Matrix, row: int, kept: int, cleared: int) -> None:
    """A Givens rotation of two columns, which makes table[row, cleared] zero."""
    if table[row, cleared] != 0.0:
        length = math.hypot(table[row, kept], table[row, cleared])
        cos, sin = table[row, kept] / length, table[row, cleared] / length
        for i in range(len(table)):
            a, b = table[i, kept], table[i, cleared]
            table[i, kept], table[i, cleared] = cos * a + sin * b, cos * b - sin * a
        table[row, cleared] = 0.0

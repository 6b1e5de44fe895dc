"""The public functions `estimate` and `smooth`. docs/python.md is their manual."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from etvbf.arrays import Matrix, Vector
from etvbf.checking import from_keywords
from etvbf.errors import InputError, prefix_errors
from etvbf.filters.base import MEASUREMENT, SILENCE, UNMEASURED_VARIANCE, Design
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping.sensors import choose_noise_reader
from etvbf.models.model import Model, pad_matrix
from etvbf.models.uneven import whole_periods
from etvbf.series.gaps import fill_gaps
from etvbf.series.inputs import (
    USER_FRAME,
    TriggerLike,
    check_measurements,
    control_effects,
    initial_guesses,
    make_triggers,
    split_by_sensor,
    step_lengths,
    warn_of_pitfalls,
)
from etvbf.series.loop import SeriesInput, SeriesLoop, even_input
from etvbf.series.output import DIFFUSE_SCALE, SeriesOutput, allocate_output, make_recorder, smooth_in_place
from etvbf.series.square_root import allocate_assumed_model, make_model_recorder, smooth_precisely
from etvbf.triggers.running import RunningTrigger

SERIES_AT_ONCE = 1_000  # This limits memory use: each series needs an initial state, which for `imm` is 15 kB.
FILTER_TOLERANCE = 0.1  # standard deviations; `estimate` warns if rounding may have moved a step further than this


@dataclass(frozen=True, eq=False)
class Estimates:
    """The result of `estimate` or `smooth`. If z was a batch, each field has a further, first axis for the series.

    Attributes:
        x: The estimated state, steps × n.
        P: Its covariance, steps × n × n.
        R: The filter's estimate of the measurement noise covariance, steps × m × m. With stations, it has one block
            on the diagonal for each station.
        sent: Whether each step's sample was sent. With several stations, it has one column for each.
        log_likelihood: The log density of the values that were sent, plus the log probability of each silence.
    """

    x: Matrix
    P: Matrix
    R: Matrix
    sent: NDArray[np.bool_]
    log_likelihood: float | Vector


def estimate(
    z: ArrayLike,
    model: Model,
    filter: str | Design = "imm",
    *,
    times: ArrayLike | None = None,
    u: ArrayLike | None = None,
    trigger: TriggerLike = None,
    seed: int | None = 0,
    **settings: Any,
) -> Estimates:
    """Filters a series of measurements: estimates the state at each step from the measurements up to that step.

    The first use of a filter at each model size compiles it, which takes a few seconds. The result is cached on disk.

    Args:
        z: The measurements, steps × m, or series × steps × m for a batch, as an array, a data frame or lists. NaN,
            None and a masked value are missing.
        model: A `Model`, such as `constant_velocity()`.
        filter: "imm", "etvbf", "vbf", "clset-kf", "vbakf" or "vbakf-ggm", or your own `Design`. The default, "imm",
            learns both noises and needs no tuning. "clset-kf" is the Kalman filter, with the noises `q` and `r`.
        times: The time of each step, as seconds, datetimes or durations that do not decrease. By default each step is
            one period of the model. The first step always lasts one period.
        u: The control input of each step, steps × p, for a model with B. In a batch, `times` and `u` may also have a
            first axis for the series.
        trigger: Decides which samples are sent to the filter. It is a name such as "stochastic", a dict of `trigger.*`
            settings such as {"radius": 5, "reference": "last-sent"}, or an instance of `Trigger`, which may also be
            the dict's "kind". By default every sample is sent.
        seed: The seed of the trigger's random numbers.
        **settings: The `filter.*` settings, such as `r=25` for the first guess of the measurement noise variance.

    Returns:
        An object with the arrays `x` (the state), `P` (its covariance), `R` (the measurement noise) and `sent`, each
        with one entry for each step, and with the `log_likelihood` of each series.

    Raises:
        ValueError: If an argument is invalid. The message names the argument.

    Example:
        A vehicle drives east at 10 m/s. Its sensor sends only when the prediction is more than 5 m off:

        >>> import etvbf
        >>> fixes = [[0, 0], [10, 0], [20, 0], [30, 0], [40, 0]]
        >>> result = etvbf.estimate(fixes, etvbf.constant_velocity(), "clset-kf", r=1, trigger={"radius": 5})
        >>> result.sent.tolist()
        [True, True, False, False, False]
        >>> result.x[-1].round().tolist()
        [40.0, 0.0, 10.0, 0.0]
    """
    return _run(z, model, filter, settings, times, u, trigger, seed, is_smoothing=False)


def smooth(
    z: ArrayLike,
    model: Model,
    filter: str | Design = "imm",
    *,
    times: ArrayLike | None = None,
    u: ArrayLike | None = None,
    trigger: TriggerLike = None,
    seed: int | None = 0,
    **settings: Any,
) -> Estimates:
    """Smooths a series of measurements: estimates the state at each step from all the steps, later ones too.

    It runs `estimate`, and then the Rauch–Tung–Striebel backward pass. It uses silences as well as measurements.
    Where rounding would spoil that pass, a square-root smoother takes its place.
    `help(etvbf.estimate)` describes the arguments in full.

    Args:
        z: The measurements, steps × m, or series × steps × m for a batch. NaN is a missing value.
        model: A `Model`, such as `constant_velocity()`.
        filter: The name of a filter, or your own `Design`.
        times: The time of each step. By default each step is one period of the model.
        u: The control input of each step, for a model with B.
        trigger: Decides which samples are sent to the filter. By default every sample is sent.
        seed: The seed of the trigger's random numbers.
        **settings: The `filter.*` settings, such as `r=25`.

    Returns:
        The same fields as `estimate`, with `x` and `P` smoothed.

    Raises:
        ValueError: If an argument is invalid, or double precision cannot give the answer. The message says which.

    Example:
        The smoother fills in a missing fix from both sides:

        >>> from math import nan
        >>> import etvbf
        >>> fixes = [[0, 0], [nan, nan], [20, 10]]
        >>> result = etvbf.smooth(fixes, etvbf.constant_velocity(), "clset-kf", r=1)
        >>> result.x[1, :2].round().tolist()
        [10.0, 5.0]
    """
    return _run(z, model, filter, settings, times, u, trigger, seed, is_smoothing=True)


def _run(
    z: ArrayLike,
    model: Model,
    filter: str | Design,
    keywords: dict[str, Any],
    times: ArrayLike | None,
    u: ArrayLike | None,
    trigger: TriggerLike,
    seed: int | None,
    is_smoothing: bool,
) -> Estimates:
    if not isinstance(model, Model):
        raise InputError(f"model: expected an etvbf.Model, such as etvbf.constant_velocity(), got {model!r:.60}")
    if not (seed is None or (isinstance(seed, int | np.integer) and seed >= 0)):
        raise InputError(f"seed: expected a whole number from 0 up, got {seed!r:.60}")
    design = filter if isinstance(filter, Design) else None
    settings = from_keywords({"name": "your filter" if design else filter} | keywords, FilterSettings, "filter.")
    measurements = check_measurements(z, model, settings.r)
    warn_of_pitfalls(settings, keywords, model)
    lengths = step_lengths(times, measurements.shape[:-1], model)
    effects = control_effects(u, measurements.shape[:-1], model)

    running = RunningFilter(model, settings, needs_prediction=True, design=design)
    has_gaps = False
    if (lengths != 1).any() and not running.allow_uneven_steps():
        lengths = whole_periods("times", lengths, model)
        has_gaps = bool((lengths > 1).any())
    triggers = make_triggers(trigger, running)

    is_batch = measurements.ndim == 3
    batch = measurements if is_batch else measurements[None]
    zeta = np.random.default_rng(seed).random((*batch.shape[:2], len(triggers)))
    inputs = even_input(batch, zeta, model)._replace(lengths=lengths, control_effects=effects)
    inputs, given_steps = fill_gaps(inputs) if has_gaps else (inputs, None)
    output = _run_batch(running, triggers, inputs, is_smoothing)
    if given_steps is not None:
        given = np.arange(len(batch))[:, None], given_steps
        output = output._replace(x=output.x[given], P=output.P[given], R=output.R[given], kinds=output.kinds[given])

    sent = output.kinds == MEASUREMENT
    fields: dict[str, Any] = {
        "x": output.x,
        "P": output.P,
        "R": _block_diagonal(output.R, model.measurement_sizes),
        "sent": sent if running.sensors > 1 else sent[..., 0],
        "log_likelihood": output.log_likelihood + _likelihood_constant(output.kinds, batch, model, triggers),
    }
    return Estimates(**{name: array if is_batch else array[0] for name, array in fields.items()})


def _run_batch(
    running: RunningFilter, triggers: list[RunningTrigger], inputs: SeriesInput, is_smoothing: bool
) -> SeriesOutput:
    model = running.model
    series, steps, _ = inputs.z.shape
    x0_rows = initial_guesses(inputs.z, inputs.H, model, running.settings.r)
    output = allocate_output(series, steps, model, is_smoothing)
    if is_smoothing and model.starts_from_data and model.f is None:
        output.first_measured[:] = (~np.isnan(inputs.z)).any(axis=2).argmax(axis=1)

    record = make_recorder(running.design, choose_noise_reader(model))
    loop = SeriesLoop(running, triggers, record, sends_first=model.starts_from_data)
    for first in range(0, series, SERIES_AT_ONCE):
        chunk = slice(first, first + SERIES_AT_ONCE)
        loop.run(x0_rows[chunk], _select(inputs, chunk), SeriesOutput(*(array[chunk] for array in output)))
    if is_smoothing:
        _smooth_batch(running, triggers, inputs, x0_rows, output)
    if not math.isfinite(output.x.sum() + output.P.sum()):
        raise InputError(f"{running.description} diverged; check the model and the size of its noises")
    if not is_smoothing and output.rounding.max() > FILTER_TOLERANCE:
        step = output.rounding_step[output.rounding.argmax()]
        problem = (
            f"the variances at step {step} differ too much for double precision, so x and P may be wrong from there"
        )
        warnings.warn(f"{problem}; narrow P0, or split the series at its long gaps", stacklevel=USER_FRAME)
    return output


def _smooth_batch(
    running: RunningFilter, triggers: list[RunningTrigger], inputs: SeriesInput, x0_rows: Matrix, output: SeriesOutput
) -> None:
    """Runs the usual backward pass, and replaces the steps that rounding spoilt with the square-root smoother's."""
    model = running.model
    # A filter that keeps its own model shows its Q only as the difference of two covariances.
    Q_rounding = np.zeros(len(x0_rows)) if running.takes_motion else model.F @ output.P @ model.F.T
    spoilt = smooth_in_place(output, model, running.design)
    if not spoilt.any():
        return
    record = make_model_recorder(running.design, choose_noise_reader(model))
    loop = SeriesLoop(running, triggers, record, sends_first=model.starts_from_data)
    assumed = allocate_assumed_model(inputs.z.shape[1], model)
    for i in np.flatnonzero(spoilt).tolist():
        loop.run(x0_rows[i : i + 1], _select(inputs, slice(i, i + 1)), assumed)
        if not np.array_equal(assumed.kinds, output.kinds[i]):
            raise InputError("trigger: decided differently on a second pass; take its random numbers from the sample")
        P0 = DIFFUSE_SCALE * model.P0 if output.first_measured[i] > 0 else model.P0
        with prefix_errors(f"model, in series {i}: " if len(spoilt) > 1 else "model: "):
            x, P, log_likelihood = smooth_precisely(x0_rows[i], P0, assumed, Q_rounding[i])
        output.x[i, : spoilt[i]], output.P[i, : spoilt[i]] = x[: spoilt[i]], P[: spoilt[i]]
        if spoilt[i] == len(x):
            output.log_likelihood[i] = log_likelihood


def _select(inputs: SeriesInput, series: slice) -> SeriesInput:
    return SeriesInput(*(array if len(array) == 1 else array[series] for array in inputs))


def _likelihood_constant(kinds: Matrix, z: Matrix, model: Model, triggers: list[RunningTrigger]) -> Vector:
    """Returns, for each series, the terms that the filters leave out of the log-likelihood.

    These are the Gaussian's 2π for each value that was sent, and det Y for each silence. It also cancels the huge
    variance that the filter gave to each missing value.
    """
    _, m = model.size
    constant = np.zeros(len(z))
    for i, values in enumerate(split_by_sensor(z, model)):
        sent = kinds[..., i] == MEASUREMENT
        measured = np.count_nonzero(~np.isnan(values) & sent[..., None], axis=(1, 2))
        missing = m * sent.sum(axis=1) - measured
        constant += 0.5 * (missing * math.log(UNMEASURED_VARIANCE) - measured * math.log(math.tau))
        Y = triggers[i].Y
        if Y is not None:
            silences = (kinds[..., i] == SILENCE).sum(axis=1)
            constant -= 0.5 * silences * np.linalg.slogdet(pad_matrix(Y, m, diagonal=1 / UNMEASURED_VARIANCE)).logabsdet
    return constant


def _block_diagonal(noises: Matrix, sizes: list[int]) -> Matrix:
    """Joins the sensors' padded noise covariances into one matrix for each step."""
    if len(sizes) == 1:
        return noises[:, :, 0]
    joined = np.zeros((*noises.shape[:2], sum(sizes), sum(sizes)))
    for i, size in enumerate(sizes):
        block = slice(sum(sizes[:i]), sum(sizes[: i + 1]))
        joined[..., block, block] = noises[:, :, i, :size, :size]
    return joined

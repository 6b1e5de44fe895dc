"""The charts of the noise that a filter has learned, each beside the true noise where that is known."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from bokeh.palettes import viridis

from common.logs.reading import SessionLog
from common.words import number
from etvbf.arrays import Matrix
from etvbf.models.model import Model
from etvbf.models.stations import KINDS
from scenarios.results.estimation_error import outputs_of
from scenarios.results.noise_context import NoiseContext, process_noise_size
from scenarios.results.pages.colours import BLUE, COLOURS, GREY
from scenarios.results.pages.page import Chart
from scenarios.results.pages.time_axis import TimeAxis, downsample

AVERAGED_SAMPLES = 20  # for the true variance of a vehicle that has a true track but no noise model
LOG_AXIS_RATIO = 100
TRUTH_IS_DASHED, TRUTH_IS_UNKNOWN = "The truth is dashed.", "The true noise is not known."
_UNITS = {"x": "m", "y": "m", "range": "m", "bearing": "°"}
_STATION_TITLES = {"m": "Noise in distance", "°": "Noise in bearing", "": "Measurement noise"}


def noise_charts(log: SessionLog, axis: TimeAxis, context: NoiseContext) -> Iterator[Chart]:
    if log.stations:
        yield from _station_noises(log, axis, context.true_model)
    elif np.isfinite(log.estimates.R).any():
        yield _measurement_noise(log, axis, context.true_model)
    if np.isfinite(log.estimates.weights).any():
        if context.bank is not None:
            yield _process_noise(log, axis, context)
        yield _weights(log, axis, context)


def _measurement_noise(log: SessionLog, axis: TimeAxis, true_model: Model | None) -> Chart:
    steps, learned = log.estimates.step, downsample(log.estimates.R)
    if true_model and (noise := true_model.noise):
        true_steps, true = steps, noise.R_factor(downsample(steps))[:, None, None] * noise.R
        truth = _truth_in_words(true_model)
    else:
        true_steps, true = _measured_covariances(log)
        truth = f"The samples' true mean square error, over {AVERAGED_SAMPLES} at a time, is dashed."

    own_model = not log.subject.is_on_map
    names = [f"output {i + 1}" for i in range(len(log.session.H))] if own_model else ["east", "north"]
    cells = {name: (i, i) for i, name in enumerate(names)}
    variances = np.concatenate([learned, true]).diagonal(axis1=1, axis2=2)
    spans_decades = np.nanmax(variances) > LOG_AXIS_RATIO * np.nanmin(variances)
    if len(cells) == 2 and not spans_decades:
        cells["covariance"] = (0, 1)
    y_label = "Variance" if own_model else "Variance (m²)"
    # For a constant, Bokeh would choose an axis that reaches 1 above and below it.
    y_range = {"y_range": (0, 2 * variances[0, 0])} if len(cells) == 1 and np.ptp(variances) == 0 else {}
    plot = _log_chart(axis, y_label) if spans_decades else axis.chart(y_label, **y_range)
    for (name, (i, j)), colour in zip(cells.items(), itertools.cycle(COLOURS)):
        plot.line(axis.times(steps), learned[:, i, j], color=colour, width=1.5, alpha=0.6, legend_label=name)
        if len(true):
            dashes = {"line_dash": [5, 11], "line_dash_offset": 5 * i}  # Equal variances then show both colours.
            plot.line(axis.times(true_steps), true[:, i, j], color=colour, width=2.5, legend_label=name, **dashes)
    caption = f"The filter's estimate of the noise variance R. {truth if len(true) else TRUTH_IS_UNKNOWN}"
    return Chart(plot, "Measurement noise", caption)


def _truth_in_words(true_model: Model | None) -> str:
    if not (true_model and true_model.noise):
        return TRUTH_IS_UNKNOWN
    return "The true noise, without its outliers, is dashed." if true_model.noise.R_outliers else TRUTH_IS_DASHED


def _measured_covariances(log: SessionLog) -> tuple[Matrix, Matrix]:
    """Returns steps, and for those that `downsample` keeps, the mean square error of the samples around each."""
    samples, m = log.samples, len(log.session.H)
    errors = samples.z - outputs_of(log.matrix_at("H", samples.step), samples.truth)
    is_known = np.isfinite(errors).all(axis=1)
    if is_known.sum() < AVERAGED_SAMPLES:
        return np.empty(0), np.empty((0, m, m))
    windows = np.lib.stride_tricks.sliding_window_view(errors[is_known], AVERAGED_SAMPLES, axis=0)
    middle_steps = samples.step[is_known][AVERAGED_SAMPLES // 2 :][: len(windows)]
    windows = downsample(windows)
    return middle_steps, windows @ windows.swapaxes(1, 2) / AVERAGED_SAMPLES


def _station_noises(target: SessionLog, axis: TimeAxis, true_model: Model | None) -> Iterator[Chart]:
    plots: dict[str, Any] = {}
    logs = [(log.session.station, log) for log in target.stations if log.session.station]
    names = list(dict.fromkeys(station.name for station, _ in logs))
    simulated_names = [station.name for station in target.scenario.stations] if target.scenario else []
    for station, log in logs:
        size, steps = len(log.session.H), log.noise[:, 0]
        curves = {"solid": downsample(log.noise[:, 1:]).reshape(-1, size, size)}
        if not np.isfinite(curves["solid"]).any():
            continue
        if true_model and true_model.noise and station.name in simulated_names:
            index = simulated_names.index(station.name)
            factors = true_model.noise.R_factor(downsample(steps), index)
            curves["dashed"] = factors[:, None, None] * true_model.stations[index].R
        colour = COLOURS[names.index(station.name) % len(COLOURS)]
        for i, quantity in enumerate(KINDS.get(station.kind, [""] * size)):
            unit = _UNITS.get(quantity, "")
            if unit not in plots:
                plots[unit] = _log_chart(axis, "Standard deviation" + (unit and f" ({unit})"))
            for dash, R in curves.items():
                deviation = np.degrees(np.sqrt(R[:, i, i])) if unit == "°" else np.sqrt(R[:, i, i])
                style = {"color": colour, "width": 1.5, "line_dash": dash}
                plots[unit].line(axis.times(steps), deviation, legend_label=station.name, **style)
    truth = _truth_in_words(true_model)
    for unit, plot in plots.items():
        yield Chart(plot, _STATION_TITLES[unit], f"How noisy the filter has found each station to be. {truth}")


def _process_noise(log: SessionLog, axis: TimeAxis, context: NoiseContext) -> Chart:
    (true_model, bank), steps = context, log.estimates.step
    assert bank is not None
    time = axis.times(steps)
    plot = _log_chart(axis, "Mean of the diagonal of Q", name="process noise")
    for size in bank:
        plot.line(time[[0, -1]], [size, size], color=GREY, alpha=0.35, legend_label="guesses")
    plot.line(time, downsample(log.estimates.weights) @ bank, color=BLUE, width=1.5, legend_label="learned")
    caption = "The filter's process noise Q is a weighted mean of fixed guesses, so it cannot leave their range."
    if true_model and (noise := true_model.noise):
        true = process_noise_size(noise.Q, true_model) * noise.Q_factor(downsample(steps))
        if true.max() > 0:
            plot.line(time, true, color="black", line_dash="dashed", legend_label="true")
            caption += " The true Q is shown without its outliers." if noise.Q_outliers else ""
        else:
            caption += " The true Q is zero."
    else:
        caption += f" {TRUTH_IS_UNKNOWN}"
    plot.legend.ncols = 3
    return Chart(plot, "Process noise", caption)


def _weights(log: SessionLog, axis: TimeAxis, context: NoiseContext) -> Chart:
    tops = 100 * downsample(log.estimates.weights).cumsum(axis=1).T
    labels = [f"guess {i + 1}" for i in range(len(tops))]
    if context.bank is not None:
        labels = [f"Q = {number(size)}" for size in context.bank]
    plot = axis.chart("Weight (%)", y_range=(0, 100), name="weights")
    time = axis.times(log.estimates.step)
    for i, (top, colour, label) in enumerate(zip(tops, viridis(len(tops)), labels, strict=True)):
        plot.varea(time, tops[i - 1] if i else 0, top, color=colour, legend_label=label)
    plot.legend.ncols = 3
    caption = "The filter holds several guesses of how much noise moves the state, and weighs them as it goes."
    return Chart(plot, "Weights of the process noises", caption)


def _log_chart(axis: TimeAxis, y: str, **settings: Any) -> Any:
    plot = axis.chart(y, y_axis_type="log", **settings)
    plot.yaxis.ticker.desired_num_ticks = 4
    plot.yaxis.formatter.min_exponent = 6  # Show 100, and not 10².
    return plot

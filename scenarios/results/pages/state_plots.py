"""The charts of a plant: each state against time, beside it that state's error, and then any inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from bokeh.models import PlainText

from common.logs.reading import SessionLog
from etvbf.arrays import Vector
from etvbf.filters.base import MEASUREMENT
from scenarios.results.pages.colours import BLUE, GREY, RED
from scenarios.results.pages.page import Chart
from scenarios.results.pages.time_axis import TimeAxis, break_at_gaps, downsample

BAND = 2  # standard deviations, which should hold 95% of the errors
BAND_LABEL = "two standard deviations"


def state_charts(log: SessionLog, axis: TimeAxis) -> Iterator[Chart]:
    samples, estimates, subject = log.samples, log.estimates, log.subject
    _, sample_rows, estimate_rows = np.intersect1d(samples.step, estimates.step, return_indices=True)
    is_sent = np.isin(estimates.step, samples.step[samples.decided("sent", "forced")])
    if not len(samples.step):
        is_sent = estimates.evidence == MEASUREMENT
    for index in range(len(log.session.F)):
        name = subject.state_name(index)
        unit = " (m)" if index in (subject.position or ((0, 1) if subject.is_on_map else ())) else ""
        x, spread = estimates.x[:, index], BAND * np.sqrt(estimates.P[:, index, index])
        truth = samples.truth[:, index]

        plot = _chart(
            axis,
            name + unit,
            f"state {index}",
            np.concatenate([x[estimates.is_informed()] if len(x) else x, truth]),
            spread,
        )
        if np.isfinite(truth).any():
            _draw_line(plot, axis, samples.step, truth, color=GREY, width=3, alpha=0.45, legend_label="true")
        if not len(x):
            yield Chart(plot, name, "The estimator's log is not here, so there is no estimate.")
            continue
        _draw_band(plot, axis, estimates.step, x, spread)
        _draw_line(plot, axis, estimates.step, x, color=BLUE, width=1.5, legend_label="estimated")
        plot.scatter(
            axis.times(estimates.step[is_sent]), downsample(x[is_sent]), color=RED, size=3.5, legend_label="sent"
        )
        yield Chart(plot, name, "A dot marks the estimate at each step at which a sample was sent.")

        errors = np.full(len(x), np.nan)
        errors[estimate_rows] = x[estimate_rows] - truth[sample_rows]
        if (is_known := np.isfinite(errors)).any():
            plot = _chart(axis, f"Error of {name}{unit}", f"error {index}", errors, spread)
            _draw_band(plot, axis, estimates.step, np.zeros(len(x)), spread)
            _draw_line(plot, axis, estimates.step, errors, color=BLUE, legend_label="estimate − truth")
            held = np.mean(np.abs(errors[is_known]) <= spread[is_known])
            yield Chart(
                plot, f"Error of {name}", f"The band should hold 95% of the errors, and here it holds {held:.0%}."
            )


def input_charts(log: SessionLog, axis: TimeAxis) -> Iterator[Chart]:
    if log.inputs is None:
        return
    (applied, is_fallback, commanded), steps = log.inputs, log.samples.step
    for index in range(log.session.input_count):
        u = applied[:, index]
        plot = _chart(axis, f"u{index}", f"input {index}", np.append(u, commanded[:, index]), spread=np.empty(0))
        if len(commanded):
            style = {"color": GREY, "width": 3, "alpha": 0.45}
            _draw_line(plot, axis, log.estimates.step, commanded[:, index], legend_label="commanded", **style)
        if len(u):
            _draw_line(plot, axis, steps, u, color=BLUE, legend_label="applied")
        if is_fallback.any():
            times, values = axis.times(steps[is_fallback]), downsample(u[is_fallback])
            plot.scatter(times, values, marker="x", color=RED, size=8, line_width=1.5, legend_label="fallback")
        caption = "The input that acted up to each step. The actuator falls back when it has none for the step."
        yield Chart(plot, f"Input u{index}", caption)


def _chart(axis: TimeAxis, label: str, name: str, values: Vector, spread: Vector) -> Any:
    """The band is very wide at first and in a gap, so the axis allows only for its usual width."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    margin = 1.2 * (np.quantile(spread, 0.9) if len(spread) else 0) + 0.03 * np.ptp(known) or 1.0
    plot = axis.chart("", name=name, y_range=(known.min() - margin, known.max() + margin))
    plot.yaxis.axis_label = PlainText(text=label)  # This keeps Bokeh from reading a state's name as TeX.
    return plot


def _draw_band(plot: Any, axis: TimeAxis, steps: Vector, centre: Vector, spread: Vector) -> None:
    steps, centre, spread = break_at_gaps(steps, centre, spread)
    centre, spread = (np.nan_to_num(downsample(curve)) for curve in (centre, spread))
    plot.varea(axis.times(steps), centre - spread, centre + spread, color=BLUE, alpha=0.18, legend_label=BAND_LABEL)


def _draw_line(plot: Any, axis: TimeAxis, steps: Vector, values: Vector, **style: Any) -> None:
    steps, values = break_at_gaps(steps, values)
    plot.line(axis.times(steps), downsample(values), **style)

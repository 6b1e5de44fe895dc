"""The plots of one sensor's run. Each draws a bounded number of points, however long the run."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from bokeh.models import DataRange1d, FixedTicker, PlainText
from bokeh.palettes import viridis

from common.logs.reading import SessionLog
from etvbf.arrays import Matrix, Vector
from etvbf.models.model import TrueNoise, swing
from scenarios.results.pages.charts import map_chart, time_chart
from scenarios.results.pages.colours import BLUE, COLOURS, GREEN, GREY, ORANGE, PINK, RED
from scenarios.results.pages.page import Chart
from scenarios.results.scoring import measured

MOST_POINTS = 10_000


def thin(rows: Any, most: int = MOST_POINTS) -> Any:
    return rows[:: len(rows) // most + 1]


def _peaks(values: Vector) -> Vector:
    """As many as `thin` gives, each the largest of those that it stands for."""
    return np.fmax.reduceat(values, thin(np.arange(len(values))))


def estimated_path(log: SessionLog) -> Matrix:
    """With NaN in a long run of blanks, which is extrapolation and would shrink the real path to a dot."""
    estimates = log.estimates
    return np.where(estimates.is_informed()[:, None], measured(np.array(log.session.H), estimates.x), np.nan)


class SessionPlots:
    """The plots against time zoom together."""

    def __init__(self, log: SessionLog, noise: TrueNoise | None, own_model: bool) -> None:
        self._log, self._noise, self._own_model = log, noise, own_model
        self._H = np.array(log.session.H)
        self._times = DataRange1d(range_padding=0.01)
        seconds = log.session.period * max([0, *log.samples.step[-1:], *log.estimates.step[-1:]])
        self._time_unit, length = ("s", 1) if seconds <= 1800 else ("min", 60) if seconds <= 14_400 else ("h", 3600)
        self._step_length = log.session.period / length

    def charts(self) -> Iterator[Chart]:
        log, estimates = self._log, self._log.estimates
        if len(log.samples.step) or len(estimates.step):
            yield self._path()
            if len(estimates.step):
                yield self._error()
            yield self._decisions()
        if bandwidth := self._bandwidth():
            yield self._bytes(*bandwidth)
        yield from self._learned_noise()
        if np.isfinite(estimates.weights).any():
            yield self._weights()

    def _against_time(self, y: str, **settings: Any) -> Any:
        return time_chart(f"Time ({self._time_unit})", y, 340, x_range=self._times, **settings)

    def _time(self, steps: Vector) -> Any:
        return thin(steps) * self._step_length

    def _path(self) -> Chart:
        samples, is_planar = self._log.samples, len(self._H) > 1
        axes = ("First output", "Second output") if self._own_model else ("East (m)", "North (m)")
        plot: Any = map_chart(*axes, name="path") if is_planar else self._against_time("Output", name="path")

        def points(steps: Vector, values: Matrix) -> Any:
            return thin(values[:, :2]).T if is_planar else (self._time(steps), thin(values[:, 0]))

        if (known := ~np.isnan(truth := measured(self._H, samples.truth)).any(axis=1)).any():
            plot.line(*points(samples.step[known], truth[known]), color=GREY, width=4, alpha=0.3, legend_label="true")
        if len(steps := self._log.estimates.step):
            plot.line(*points(steps, estimated_path(self._log)), color=BLUE, width=1.5, legend_label="estimated")
        if (sent := samples.decided("sent", "forced") & ~np.isnan(samples.z[:, 0])).any():
            plot.scatter(*points(samples.step[sent], samples.z[sent]), color=RED, size=3, legend_label="samples sent")
        if len(kept := self._log.backfill):
            plot.scatter(*points(kept[:, 0], kept[:, 1:]), color=GREEN, size=3, legend_label="sent after an outage")
        return Chart(plot, "Path", "Where the vehicle went, and where the sensor sent.", is_wide=True)

    def _error(self) -> Chart:
        samples, estimates, H = self._log.samples, self._log.estimates, self._H
        _, sampled, estimated = np.intersect1d(samples.step, estimates.step, return_indices=True)
        errors = np.full(len(estimates.step), np.nan)
        errors[estimated] = np.linalg.norm(measured(H, estimates.x[estimated] - samples.truth[sampled]), axis=1)
        if np.isfinite(bound := estimates.accuracy).any():
            name, caption = "stated accuracy (95%)", "The band is the stated accuracy, meant to hold 95%."
        else:
            bound = 3 * np.sqrt(np.einsum("ij,kjl,il->k", H, estimates.P, H))
            name, caption = "three standard deviations", "The band is three times the error that the filter expects."
        # The band balloons in a gap, which must not flatten the rest.
        usual = np.nan_to_num(bound[estimates.evidence > 0] if estimates.evidence.any() else bound)
        top = max(1.3 * np.quantile(usual, 0.95), 1.05 * np.nan_to_num(errors).max()) or 1.0
        axis = "Output error" if self._own_model else "Position error (m)"
        plot, time = self._against_time(axis, name="error", y_range=(0, top)), self._time(estimates.step)
        plot.varea(time, 0, np.nan_to_num(thin(bound)), color=BLUE, alpha=0.2, legend_label=name)
        if (known := ~np.isnan(errors)).any():
            plot.line(time, _peaks(errors), color=BLUE, legend_label="error")
            caption += f" It holds {np.mean(errors[known] <= bound[known]):.0%} of the errors."
        else:
            caption += " There is no true track to check it against."
        return Chart(plot, "Error and accuracy", caption)

    def _decisions(self) -> Chart:
        samples, estimates = self._log.samples, self._log.estimates
        lanes = {name.replace("-", " "): samples.step[samples.decided(name)] for name in ("sent", "forced", "silent")}
        lanes["no fix"] = samples.step[samples.decided("no-fix")]
        if not len(samples.step):
            codes = {"received": 1, "no news": 0, "silent": 2}
            lanes = {name: estimates.step[estimates.evidence == code] for name, code in codes.items()}
        elif len(estimates.step):
            sent = samples.step[samples.decided("sent", "forced")]
            lanes["lost or late"] = np.setdiff1d(sent, estimates.step[estimates.evidence == 1])
        if samples.decided("unsent").any():
            lanes["never sent"] = samples.step[samples.decided("unsent")]
        caption = "A forced send is one that the trigger did not ask for, as after a long silence or late feedback."
        return Chart(self._lanes(lanes, (RED, ORANGE, BLUE, GREY, GREEN, PINK)), "What happened at each step", caption)

    def _lanes(self, lanes: dict[str, Vector], colours: Sequence[str]) -> Any:
        plot = self._against_time("", y_range=(len(lanes) - 0.5, -0.5))
        for lane, (steps, colour) in enumerate(zip(lanes.values(), itertools.cycle(colours))):
            size = min(26, 200 / len(lanes))
            plot.scatter(self._time(steps), lane, marker="dash", angle=np.pi / 2, size=size, color=colour)
        plot.yaxis.ticker, plot.grid.visible = FixedTicker(ticks=list(range(len(lanes)))), False
        names = (PlainText(text=f"{name} ({len(steps):,})") for name, steps in lanes.items())  # never read as TeX
        plot.yaxis.major_label_overrides = dict(enumerate(names))
        return plot

    def _bandwidth(self) -> list[Vector]:
        return [column for column in self._log.bandwidth.values() if len(column)]

    def _bytes(self, steps: Vector, *counts: Vector) -> Chart:
        time, (up, down, baseline_up, baseline_down) = self._time(steps), (thin(count) / 1000 for count in counts)
        plot = self._against_time("Traffic so far (kB)")
        plot.varea(time, 0, up, color=BLUE, alpha=0.75, legend_label="from the sensor")
        plot.varea(time, up, up + down, color=ORANGE, alpha=0.75, legend_label="to the sensor")
        plot.line(time, baseline_up + baseline_down, color="black", line_dash="dashed", legend_label="baseline")
        caption = (
            "Counted at the estimator, with packet headers, so without what was lost on the way there. "
            "The baseline is what sending every sample with no feedback would cost."
        )
        return Chart(plot, "Bytes on the wire", caption)

    def _learned_noise(self) -> Iterator[Chart]:
        steps, learned, noise = self._log.estimates.step, thin(self._log.estimates.R), self._noise
        if not np.isfinite(learned).any():
            return
        names = ["output 1", "output 2"] if self._own_model else ["east", "north"]
        cells = {name: (i, i) for i, name in enumerate(names[: len(self._H)])}
        spans_decades = np.nanmax(learned[:, 0, 0]) > 100 * np.nanmin(learned[:, 0, 0])
        if len(cells) > 1 and not spans_decades:
            cells["covariance"] = (0, 1)
        axis = "Variance" if self._own_model else "Variance (m²)"
        plot, time = self._against_time(axis, y_axis_type="log" if spans_decades else "linear"), self._time(steps)
        for (name, (i, j)), colour in zip(cells.items(), COLOURS, strict=False):
            plot.line(time, learned[:, i, j], color=colour, width=1.5, legend_label=name)
            if noise:
                true = swing(thin(steps), noise.R_swing, noise.swing_steps) * noise.R[i, j]
                plot.line(time, true, color=colour, line_dash="dashed", line_dash_offset=6 * i, legend_label=name)
        truth = "The dashed lines are the truth." if noise else "The true noise is not known."
        yield Chart(plot, "Measurement noise", f"How noisy the filter takes the samples to be: its R. {truth}")

    def _weights(self) -> Chart:
        estimates = self._log.estimates
        tops = 100 * thin(estimates.weights).cumsum(axis=1).T
        plot, time = self._against_time("Weight (%)", y_range=(0, 100)), self._time(estimates.step)
        for i, (top, colour) in enumerate(zip(tops, viridis(len(tops)), strict=True)):
            plot.varea(time, tops[i - 1] if i else 0, top, color=colour, legend_label=f"guess {i + 1}")
        plot.legend.ncols = 3
        caption = "The filter holds several guesses of how sharply the motion changes, and weighs them as it goes."
        return Chart(plot, "Process noise", caption)

"""The charts of one sensor's session. Each draws a bounded number of points, however long the run."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, PlainText

from common.logs.reading import SessionLog
from common.words import NEGLIGIBLE_SHARE, number
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from scenarios.results.delivery import rejected_steps
from scenarios.results.estimation_error import outputs_of
from scenarios.results.pages.charts import map_chart
from scenarios.results.pages.colours import BLUE, GREEN, GREY, ORANGE, PINK, RED
from scenarios.results.pages.page import Chart
from scenarios.results.pages.time_axis import MAX_PLOT_POINTS, TimeAxis, downsample, downsample_peaks
from scenarios.results.traffic import wire_bytes_by_step
from scenarios.traces.replay import ReplayedTrace, replayed_probes, trace_start

BYTES_POINTS = 2000  # The curves are smooth, and each point is computed from the account.


def estimated_path(log: SessionLog) -> Matrix:
    """The estimated outputs. They are NaN deep in a gap, where prediction runs away and would dwarf the real path."""
    estimates = log.estimates
    return np.where(estimates.is_informed()[:, None], outputs_of(np.array(log.session.H), estimates.x), np.nan)


def _break_at_gaps(steps: Vector, *curves: Vector) -> list[Vector]:
    """Puts NaN at both ends of each run of steps with no estimate, so that no line is drawn across it."""
    after = np.flatnonzero(np.diff(steps) > 1) + 1
    ends = np.column_stack([steps[after - 1] + 1, steps[after] - 1]).ravel()
    places = after.repeat(2)
    return [np.insert(steps, places, ends), *(np.insert(curve, places, np.nan) for curve in curves)]


class SessionPlots:
    """Draws the charts of a session. Those against time share their x range, so they zoom together."""

    def __init__(self, log: SessionLog, own_model: bool, traces: Sequence[ReplayedTrace] = ()) -> None:
        self._log, self._own_model, self._traces = log, own_model, traces
        self._H = np.array(log.session.H)
        self.axis = TimeAxis(log)

    def charts(self) -> Iterator[Chart]:
        log, estimates = self._log, self._log.estimates
        if len(log.samples.step) or len(estimates.step):
            yield self._path()
            if len(estimates.step):
                yield self._error()
            yield from map(self._measured_link, self._traces)
            yield self._decisions()
        if any(len(closed.bandwidth.rows) for own in log.stations or [log] for closed in own.closed_sessions):
            yield self._bytes()

    def _path(self) -> Chart:
        samples = self._log.samples
        is_planar = len(self._H) > 1
        axes = ("First output", "Second output") if self._own_model else ("East (m)", "North (m)")
        plot: Any = map_chart(*axes, name="path") if is_planar else self.axis.chart("Output", name="path")

        def points(steps: Vector, values: Matrix) -> Any:
            return downsample(values[:, :2]).T if is_planar else (self.axis.times(steps), downsample(values[:, 0]))

        truth = outputs_of(self._H, samples.truth)
        known = ~np.isnan(truth).any(axis=1)
        if known.any():
            plot.line(*points(samples.step[known], truth[known]), color=GREY, width=4, alpha=0.3, legend_label="true")
        if len(steps := self._log.estimates.step):
            plot.line(*points(steps, estimated_path(self._log)), color=BLUE, width=1.5, legend_label="estimated")
        sent = samples.decided("sent", "forced") & ~np.isnan(samples.z[:, 0])
        if sent.any():
            plot.scatter(*points(samples.step[sent], samples.z[sent]), color=RED, size=3, legend_label="samples sent")
        if len(kept := self._log.backfill):
            plot.scatter(*points(kept[:, 0], kept[:, 1:]), color=GREEN, size=3, legend_label="sent after an outage")
        return Chart(plot, "Path", "Where the vehicle went, and where the sensor sent.", is_wide=True)

    def _error(self) -> Chart:
        samples, estimates, H = self._log.samples, self._log.estimates, self._H
        _, sampled, estimated = np.intersect1d(samples.step, estimates.step, return_indices=True)
        errors = np.full(len(estimates.step), np.nan)
        errors[estimated] = np.linalg.norm(outputs_of(H, estimates.x[estimated] - samples.truth[sampled]), axis=1)
        bound = estimates.accuracy
        if np.isfinite(bound).any():
            name = "stated accuracy (95%)"
            caption = "The band is the stated accuracy, which should hold 95% of the errors."
        else:
            bound = 3 * np.sqrt(np.einsum("ij,kjl,il->k", H, estimates.P, H))
            name = "three standard deviations"
            caption = "The band is three times the error that the filter expects, and should hold nearly all errors."
        # The band grows very wide in a gap, so the axis is scaled to the other steps.
        usual = np.nan_to_num(bound[estimates.evidence != BLANK] if estimates.evidence.any() else bound)
        top = max(1.3 * np.quantile(usual, 0.95), 1.05 * np.nan_to_num(errors).max()) or 1.0
        axis = "Output error" if self._own_model else "Position error (m)"
        plot = self.axis.chart(axis, name="error", y_range=(0, top))
        steps, shown_bound, shown_errors = _break_at_gaps(estimates.step, bound, errors)
        time = self.axis.times(steps)
        plot.varea(time, 0, np.nan_to_num(downsample(shown_bound)), color=BLUE, alpha=0.2, legend_label=name)
        if (known := ~np.isnan(errors)).any():
            plot.line(time, downsample_peaks(shown_errors), color=BLUE, legend_label="error")
            caption += f" Here it holds {np.mean(errors[known] <= bound[known]):.0%}."
        else:
            caption += " There is no true track to check it against."
        return Chart(plot, "Error and accuracy", caption)

    def _measured_link(self, replayed: ReplayedTrace) -> Chart:
        session, trace = self._log.session, replayed.trace
        seconds = max(self.axis.last_step - session.first_step, 0) * session.period
        times, delays = replayed_probes(trace, replayed.trial, seconds, MAX_PLOT_POINTS - 1)
        # A probe holds until the next one, and the last one until the run ends.
        edges = (session.first_step + np.append(times, seconds) / session.period) * self.axis.step_length
        milliseconds = 1000 * delays
        is_lost = np.isnan(delays)
        top = 1.15 * np.nan_to_num(milliseconds).max() or 1.0
        plot = self.axis.chart("One-way delay (ms)", name="trace", y_range=(0, top))
        plot.line(np.repeat(edges, 2)[1:-1], np.repeat(milliseconds, 2), color=BLUE, legend_label="delay")
        if is_lost.any():
            plot.scatter(edges[:-1][is_lost], 0.95 * top, marker="x", size=7, color=RED, legend_label="probe lost")
        start = trace_start(trace, replayed.trial)
        caption = f"The trace {replayed.name}, from {f'{number(start)} s into it' if start else 'its beginning'}."
        if start + seconds > trace.duration:
            caption += f" It repeats every {number(trace.duration)} s."
        caption += f" A message meets the fate of the latest probe, and {is_lost.mean():.1%} of these were lost."
        if len(times) == MAX_PLOT_POINTS - 1:
            caption += f" The plot shows a sample of {len(times):,} probes, so it may miss a brief loss or spike."
        return Chart(plot, "Measured link", caption)

    def _decisions(self) -> Chart:
        samples, estimates = self._log.samples, self._log.estimates
        sent, rejected = samples.step[samples.decided("sent", "forced")], rejected_steps(self._log)
        named = {"of these, forced": "forced", "silent": "silent", "no fix": "no-fix"}
        events = {"sent": sent} | {name: samples.step[samples.decided(decision)] for name, decision in named.items()}
        if not len(samples.step):
            codes = {"received in time": MEASUREMENT, "no news": BLANK, "silent": SILENCE}
            events = {name: estimates.step[estimates.evidence == code] for name, code in codes.items()}
        elif len(estimates.step):
            events["lost or late"] = np.setdiff1d(sent, [*estimates.step[estimates.evidence == MEASUREMENT], *rejected])
        rare = {"never sent": samples.step[samples.decided("unsent")], "rejected": rejected}
        events |= {name: steps for name, steps in rare.items() if len(steps)}
        caption = "A forced send is one that the trigger did not ask for, as after a long silence or late feedback."
        return Chart(
            self._event_chart(events, (RED, ORANGE, BLUE, GREY, GREEN, PINK)), "What happened at each step", caption
        )

    def _event_chart(self, events: dict[str, Vector], colours: Sequence[str]) -> Any:
        """A row for each kind of event, with a tick at each step at which it happened."""
        plot = self.axis.chart("", y_range=(len(events) - 0.5, -0.5))
        for row, (steps, colour) in enumerate(zip(events.values(), itertools.cycle(colours))):
            size = min(26, 200 / len(events))
            plot.scatter(self.axis.times(steps), row, marker="dash", angle=np.pi / 2, size=size, color=colour)
        plot.yaxis.ticker = FixedTicker(ticks=list(range(len(events))))
        plot.grid.visible = False
        # PlainText keeps Bokeh from reading a station's name as TeX.
        names = (PlainText(text=f"{name} ({len(steps):,})") for name, steps in events.items())
        plot.yaxis.major_label_overrides = dict(enumerate(names))
        return plot

    def _bytes(self) -> Chart:
        sensors = [own for own in self._log.stations or [self._log] if own.closed_sessions]
        parts = [closed for own in sensors for closed in own.closed_sessions]
        logged = [closed.bandwidth.rows[:, 0] for closed in parts]
        last_step = max(self.axis.last_step, *(closed.end.last_step for closed in parts))
        steps = np.append(downsample(np.unique(np.concatenate(logged))[:-1], BYTES_POINTS), last_step)
        up, down, compared, baseline = np.sum([wire_bytes_by_step(own, steps) for own in sensors], axis=0) / 1000
        time = self.axis.times(steps)
        plot = self.axis.chart("Traffic so far (kB)", name="bytes")
        plot.varea(time, 0, up, color=BLUE, alpha=0.75, legend_label="from the sensor")
        plot.varea(time, up, up + down, color=ORANGE, alpha=0.75, legend_label="to the sensor")
        caption = "These bytes include packet headers, and messages that were lost."
        if any(closed.totals.served for closed in parts):
            plot.line(time, baseline, color="black", line_dash="dashed", legend_label="baseline")
            caption += " The baseline is what sending every sample with no feedback would cost, outside any outage."
            if abs(compared[-1] / (up[-1] + down[-1]) - 1) > NEGLIGIBLE_SHARE:
                plot.line(time, compared, color=GREEN, width=2, legend_label="compared with the baseline")
        return Chart(plot, "Bytes on the wire", caption)

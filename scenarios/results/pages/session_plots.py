"""The charts of one sensor's session. Each draws a bounded number of points, however long the run."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, PlainText

from common.logs.reading import SessionLog
from common.words import NEGLIGIBLE_SHARE, baseline_in_words, number
from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from scenarios.results.delivery import rejected_steps
from scenarios.results.estimation_error import scored_outputs
from scenarios.results.pages.charts import path_chart
from scenarios.results.pages.colours import BLUE, GREEN, GREY, ORANGE, PINK, RED
from scenarios.results.pages.page import Chart
from scenarios.results.pages.state_plots import input_charts, state_charts
from scenarios.results.pages.time_axis import MAX_PLOT_POINTS, TimeAxis, break_at_gaps, downsample, downsample_peaks
from scenarios.results.traffic import wire_bytes_by_step
from scenarios.traces.replay import ReplayedTrace, replayed_probes, trace_start

BYTES_POINTS = 2000  # The curves are smooth, and each point is computed from the account.


def estimated_path(log: SessionLog) -> Matrix:
    """The estimated positions. They are NaN deep in a gap, where prediction runs away and would dwarf the real path."""
    estimates = log.estimates
    return np.where(estimates.is_informed()[:, None], scored_outputs(log, estimates.step, estimates.x), np.nan)


class SessionPlots:
    """Draws the charts of a session. Those against time share their x range, so they zoom together."""

    def __init__(self, log: SessionLog, traces: Sequence[ReplayedTrace] = ()) -> None:
        self._log, self._subject, self._traces = log, log.subject, traces
        self.axis = TimeAxis(log)

    def charts(self) -> Iterator[Chart]:
        log, estimates = self._log, self._log.estimates
        if len(log.samples.step) or len(estimates.step):
            if self._subject.has_path:
                yield self._path()
            if self._subject.state_names or not self._subject.is_on_map or log.inputs:
                yield from state_charts(log, self.axis)
            yield from input_charts(log, self.axis)
            if len(estimates.step) and self._subject.output != "none":
                yield self._error()
            yield from map(self._measured_link, self._traces)
            yield self._decisions()
        if any(len(closed.bandwidth.rows) for own in log.stations or [log] for closed in own.closed_sessions):
            yield self._bytes()

    def _path(self) -> Chart:
        samples = self._log.samples
        plot: Any = path_chart(self._subject, name="path")
        raw = self._subject.raw_values(self._log.matrix_at("H", samples.step))

        def points(values: Matrix) -> Any:
            return downsample(values[:, :2]).T

        truth = scored_outputs(self._log, samples.step, samples.truth)
        known = ~np.isnan(truth).any(axis=1)
        if known.any():
            plot.line(*points(truth[known]), color=GREY, width=4, alpha=0.3, legend_label="true")
        if len(self._log.estimates.step):
            plot.line(*points(estimated_path(self._log)), color=BLUE, width=1.5, legend_label="estimated")
        sent = samples.decided("sent", "forced") & ~np.isnan(samples.z[:, 0])
        if raw and sent.any():
            plot.scatter(*points(samples.z[sent][:, raw]), color=RED, size=3, legend_label="samples sent")
        if raw and len(kept := self._log.backfill):
            plot.scatter(*points(kept[:, 1:][:, raw]), color=GREEN, size=3, legend_label="sent after an outage")
        caption = f"Where the {'vehicle' if self._subject.is_on_map else 'plant'} went"
        return Chart(plot, "Path", caption + (", and where the sensor sent." if raw else "."), is_wide=True)

    def _error(self) -> Chart:
        log, samples, estimates = self._log, self._log.samples, self._log.estimates
        _, sampled, estimated = np.intersect1d(samples.step, estimates.step, return_indices=True)
        errors = np.full(len(estimates.step), np.nan)
        differences = estimates.x[estimated] - samples.truth[sampled]
        errors[estimated] = np.linalg.norm(scored_outputs(log, samples.step[sampled], differences), axis=1)
        bound = estimates.accuracy
        if self._subject.is_on_map and np.isfinite(bound).any():
            name = "stated accuracy (95%)"
            caption = "The band is the stated accuracy, which should hold 95% of the errors."
        else:
            H = self._subject.output_matrix(log.matrix_at("H", estimates.step))
            bound = 3 * np.sqrt((H @ estimates.P * H).sum(axis=(1, 2)))
            name = "three standard deviations"
            caption = "The band is three times the error that the filter expects, and should hold nearly all errors."
        # The band grows very wide in a gap, so the axis is scaled to the other steps.
        usual = np.nan_to_num(bound[estimates.evidence != BLANK] if estimates.evidence.any() else bound)
        top = max(1.3 * np.quantile(usual, 0.95), 1.05 * np.nan_to_num(errors).max()) or 1.0
        axis = "Position error (m)" if self._subject.is_in_metres else "Output error"
        plot = self.axis.chart(axis, name="error", y_range=(0, top))
        steps, shown_bound, shown_errors = break_at_gaps(estimates.step, bound, errors)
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
        if (inputs := self._log.inputs) and len(samples.step):
            del events["no fix"]  # A simulated plant has a sample at every step.
            events["input missed"] = samples.step[inputs.is_fallback]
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
            caption += (
                f" The baseline is what {baseline_in_words(bool(self._log.inputs))} would cost, outside any outage."
            )
            if abs(compared[-1] / (up[-1] + down[-1]) - 1) > NEGLIGIBLE_SHARE:
                plot.line(time, compared, color=GREEN, width=2, legend_label="compared with the baseline")
        return Chart(plot, "Bytes on the wire", caption)

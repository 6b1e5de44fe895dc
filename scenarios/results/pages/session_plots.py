"""The plots of one sensor's run. Each draws a bounded number of points, however long the run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps

from common.logs.reading import SessionLog
from etvbf.arrays import Matrix, Vector
from etvbf.models.linear import TrueNoise, swing
from scenarios.results.pages.colours import BLUE, COLOURS, GREEN, GREY, ORANGE, PINK, RED
from scenarios.results.pages.page import Picture, picture
from scenarios.results.pages.style import legend_below, log_scale, new_plot
from scenarios.results.scoring import measured

MOST_POINTS = 4000


def session_pictures(log: SessionLog, noise: TrueNoise | None, unit: str) -> Iterator[Picture]:
    if len(log.samples.step) or len(log.estimates.step):
        yield _path(log, unit)
        if len(log.estimates.step):
            yield _error(log, unit)
        yield _timeline(log)
    if len(log.estimates.step) and log.has_full_rows:
        yield _noise(log, noise)
        if log.estimates.weights.size:
            yield _weights(log)
    if len(log.bandwidth.get("step", ())):
        yield _bytes(log)


def _thin(rows: Any) -> Any:
    return rows[:: len(rows) // MOST_POINTS + 1]


def _path(log: SessionLog, unit: str) -> Picture:
    samples, estimates, H = log.samples, log.estimates, np.array(log.session.H)
    is_planar, sent = len(H) > 1, samples.decided("sent", "forced")
    labels = (f"x{unit}", f"y{unit}") if is_planar else ("step", "measured value")
    figure, axes = new_plot("Path", *labels, height=4.4)

    def points(steps: Vector, values: Matrix) -> Any:
        return _thin(values[:, :2] if is_planar else np.column_stack([steps, values])).T

    known = ~np.isnan(truth := measured(H, samples.truth)).any(axis=1)
    if known.any():
        axes.plot(*points(samples.step[known], truth[known]), color=GREY, linewidth=2.5, alpha=0.45, label="true")
    if len(estimates.step):
        # A long run of blanks is extrapolation, and would shrink the real path to a dot.
        shown = np.where(estimates.is_informed()[:, None], measured(H, estimates.x), np.nan)
        axes.plot(*points(estimates.step, shown), color=BLUE, linewidth=1, label="estimated")
    if sent.any():
        axes.plot(*points(samples.step[sent], samples.z[sent]), ".", color=RED, markersize=3, label="sent")
    if is_planar:
        axes.set_aspect("equal", adjustable="datalim")
    legend_below(figure)
    return picture(figure, "The path, and the measurements that were sent.")


def _error(log: SessionLog, unit: str) -> Picture:
    samples, estimates, H = log.samples, log.estimates, np.array(log.session.H)[:2]
    _, sampled, estimated = np.intersect1d(samples.step, estimates.step, return_indices=True)
    truth = np.full((len(estimates.step), len(H)), np.nan)
    truth[estimated] = measured(H, samples.truth[sampled])
    errors = measured(H, estimates.x) - truth
    bounds = 3 * np.sqrt(np.einsum("ij,kjl,il->ki", H, estimates.P, H))
    figure, first = new_plot("Error within its 3σ band", "", "", height=4.4)
    first.set_subplotspec(figure.add_gridspec(len(H))[0])
    panels = [first, *([figure.add_subplot(first.get_gridspec()[1], sharex=first)] if len(H) > 1 else [])]  # type: ignore[index]
    for axes, name, error, bound in zip(panels, "xy", errors.T, bounds.T, strict=False):
        axes.fill_between(_thin(estimates.step), -_thin(bound), _thin(bound), color=BLUE, alpha=0.2, lw=0, label="±3σ")
        if (known := ~np.isnan(error)).any():
            axes.plot(_thin(estimates.step[known]), _thin(error[known]), color=BLUE, linewidth=0.9, label="error")
        # The band balloons in a gap, which must not flatten the rest.
        informed = bound[estimates.evidence > 0]
        reach = 1.3 * max(np.quantile(informed if informed.size else bound, 0.95), np.abs(error[known]).max(initial=0))
        axes.set(ylabel=name + unit, ylim=(-reach, reach))
    panels[-1].set_xlabel("step")
    legend_below(figure)
    if np.isnan(errors).all():
        return picture(figure, "The filter's own 3σ band. There is no true track to measure the error against.")
    inside = np.mean((np.abs(errors) <= bounds)[~np.isnan(errors)])
    return picture(figure, f"{inside:.1%} of the errors lie within the band; a well-tuned filter has 99.7%.")


def _timeline(log: SessionLog) -> Picture:
    samples, estimates = log.samples, log.estimates
    lanes = {name: samples.step[samples.decided(name)] for name in ("sent", "forced", "silent", "no-fix")}
    if not len(samples.step):
        names = ("blank", "measurement", "silence")
        lanes = {name: estimates.step[estimates.evidence == code] for code, name in enumerate(names)}
    elif len(estimates.step):
        sent = samples.step[samples.decided("sent", "forced")]
        lanes["lost or late"] = np.setdiff1d(sent, estimates.step[estimates.evidence == 1])
    if samples.decided("unsent").any():
        lanes["never sent"] = samples.step[samples.decided("unsent")]
    figure, axes = new_plot("Trigger", "step", "")
    axes.eventplot(
        [_thin(steps) for steps in lanes.values()],
        colors=[RED, ORANGE, BLUE, GREY, GREEN, PINK][: len(lanes)],
        linelengths=0.7,
        linewidths=0.9,
    )
    axes.set_yticks(range(len(lanes)), [f"{name} ({len(steps):,})" for name, steps in lanes.items()])
    axes.set_ylim(len(lanes) - 0.5, -0.5)
    axes.grid(False)
    return picture(figure, "What happened at each step. A forced send is one that the trigger did not ask for.")


def _noise(log: SessionLog, noise: TrueNoise | None) -> Picture:
    steps, learned = _thin(log.estimates.step), _thin(log.estimates.R)
    figure, axes = new_plot("Measurement noise R", "step", "variance")
    cells = [(0, 0), (1, 1), (0, 1)] if learned.shape[1] > 1 else [(0, 0)]
    spans_decades = learned[:, 0, 0].max() > 100 * learned[:, 0, 0].min()
    for (i, j), colour in zip(cells[:2] if spans_decades else cells, COLOURS, strict=False):
        axes.plot(steps, learned[:, i, j], color=colour, linewidth=1.2, label=f"learned R{i + 1}{j + 1}")
        if noise:
            true = swing(steps, noise.R_swing, noise.swing_steps) * noise.R[i, j]
            axes.plot(steps, true, color=colour, linestyle=(4 * i, (4, 4)), label=f"true R{i + 1}{j + 1}")
    if spans_decades:
        log_scale(axes, "y")
    legend_below(figure)
    return picture(
        figure,
        "What the filter has learned of R" + (", against the truth." if noise else "; the true R is not known."),
    )


def _weights(log: SessionLog) -> Picture:
    weights = _thin(log.estimates.weights).T
    figure, axes = new_plot("Bank weights", "step", "weight")
    labels = [f"Q{j + 1}" for j in range(len(weights))]
    colours = colormaps["viridis"](np.linspace(0.1, 0.95, len(weights)))
    axes.stackplot(_thin(log.estimates.step), weights, labels=labels, colors=colours)
    axes.set(ylim=(0, 1), xmargin=0)
    legend_below(figure, 6)
    return picture(figure, "The weight of each process noise in the filter's bank.")


def _bytes(log: SessionLog) -> Picture:
    step, up, down, baseline_up, baseline_down = (_thin(column) for column in log.bandwidth.values())
    figure, axes = new_plot("Bytes on the wire", "step", "kB so far")
    axes.stackplot(step, up / 1000, down / 1000, labels=["up", "down"], colors=[BLUE, ORANGE], alpha=0.75)
    axes.plot(step, (baseline_up + baseline_down) / 1000, "--", color="black", label="every sample, no feedback")
    axes.set_xmargin(0)
    legend_below(figure)
    return picture(
        figure,
        "As counted at the estimator, with TCP/IP headers and ACKs. It cannot count what was lost on the way up.",
    )

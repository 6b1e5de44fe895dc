"""The paper's figures, drawn again from our measurements, and one that it lacks."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from scenarios.results.intervals import Measured, interval
from scenarios.results.pages import labels
from scenarios.results.pages.colours import COLOURS
from scenarios.results.pages.style import band, legend_below, log_scale, new_plot
from scenarios.studies.paper.runs import FIVE, ITERATING, LIMIT, PERIODS, RHOS, SPARSE_Y, TRIGGERED, Point, Results

FILTERS = (*FIVE, LIMIT)
RMSE = labels.of_figure("rmse").title


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[Measured]
    style: int


class Plot(NamedTuple):
    name: str
    caption: str
    figure: Figure
    rows: list[dict[str, object]]  # the numbers in it


def _plot(name: str, caption: str, x_label: str, y_label: str, curves: Sequence[Curve], log_x: bool = False) -> Plot:
    figure, axes = new_plot("", x_label, y_label, height=4.2)
    rows: list[dict[str, object]] = []
    for curve in curves:
        intervals = [interval(value) for value in curve.y]
        band(axes, curve.x, intervals, curve.style, curve.label)
        rows += [{"curve": curve.label, "x": float(x), **i._asdict()} for x, i in zip(curve.x, intervals, strict=True)]
    if log_x:
        log_scale(axes, "x")
    legend_below(figure, 2 if len(curves) == 4 else 3)
    return Plot(name, caption, figure, rows)


def _label(name: str) -> str:
    return "known noise" if name == LIMIT else name.upper()


def plots(results: Results) -> Iterator[Plot]:
    yield from _swept(
        results, "y", results.ys, lambda name, y: Point(name, y=y), labels.of_key("trigger.y").title, "r = 150"
    )
    yield _intervals(results)
    steps = {name: results.by_step("iterations", Point(name, SPARSE_Y)).T for name in ITERATING}
    curves = [Curve(_label(name), range(1, len(y) + 1), list(y), FILTERS.index(name)) for name, y in steps.items()]
    yield _plot("iterations", "Mean iterations at each step, at y = 0.0005.", "Step", "Mean iterations", curves)
    yield from _swept(
        results, "r", results.rs, lambda name, r: Point(name, r=r), labels.of_key("filter.r").title, "y = 0.015"
    )
    yield from _forgetting(results)
    yield _against_periodic(results)


def _swept(
    results: Results,
    key: str,
    xs: Sequence[float],
    point: Callable[[str, float], Point],
    x_label: str,
    held: str,
) -> Iterator[Plot]:
    def curve(figure: str, name: str) -> Curve:
        return Curve(_label(name), xs, [results.of(figure, point(name, x)) for x in xs], FILTERS.index(name))

    errors = [curve("rmse", name) for name in FILTERS]
    yield _plot(f"rmse_by_{key}", f"RMSE against {key}, at {held}.", x_label, RMSE, errors, key == "y")
    rates = [curve("send_rate", name) for name in TRIGGERED]
    rates += [Curve(f"{c.label}, square root", xs, [np.sqrt(y) for y in c.y], 3 + i) for i, c in enumerate(rates)]
    caption = f"Share of steps sent against {key}, at {held}. The paper defines its rate as the square root."
    yield _plot(f"rate_by_{key}", caption, x_label, "Share of steps sent (0 to 1)", rates, key == "y")


def _intervals(results: Results) -> Plot:
    figure, axes = new_plot("", "Step of the send", "Steps since the last send", height=4.2)
    rows: list[dict[str, object]] = []
    for (name, steps), marker in zip(results.sends.items(), "ox", strict=True):
        gaps, colour = np.diff(steps, prepend=0), COLOURS[FILTERS.index(name)]
        axes.vlines(steps, 0, gaps, color=colour, linewidth=0.7)
        axes.plot(steps, gaps, marker, color=colour, markerfacecolor="none", label=_label(name))
        rows += [{"curve": _label(name), "x": int(k), "value": int(gap)} for k, gap in zip(steps, gaps, strict=True)]
    axes.set_ylim(bottom=0)
    legend_below(figure)
    return Plot("trigger_intervals", "When each filter's sensor sent in the first trial, at y = 0.0005.", figure, rows)


def _forgetting(results: Results) -> Iterator[Plot]:
    points = [Point("etvbf", rho=rho) for rho in RHOS]
    steps = [np.sqrt(results.by_step("rmse", point)).T for point in points]
    curves = [Curve(f"ρ = {RHOS[i]:g}", range(1, len(y) + 1), list(y), i) for i, y in enumerate(steps)]
    caption = "ETVBF's RMSE at each step for five forgetting factors, at y = 0.015 and r = 150."
    yield _plot("rmse_by_step_and_rho", caption, "Step", RMSE, curves)
    overall = Curve("ETVBF", RHOS, [results.of("rmse", point) for point in points], 0)
    yield _plot("rmse_by_rho", "The same over all steps.", labels.of_key("filter.rho").title, RMSE, [overall])


def _against_periodic(results: Results) -> Plot:
    def curve(label: str, points: list[Point], style: int) -> Curve:
        rates = [float(results.of("send_rate", point)[0]) for point in points]
        return Curve(label, rates, [results.of("rmse", point) for point in points], style)

    curves = [
        curve(_label(name), [Point(name, y) for y in results.ys], FILTERS.index(name)) for name in (*TRIGGERED, LIMIT)
    ]
    curves.append(curve("ETVBF, periodic sender", [Point("etvbf", every=every) for every in PERIODS], 1))
    caption = "Not in the paper: the trigger against a plain periodic sender, at the same share of steps sent."
    return _plot("rmse_by_rate", caption, "Share of steps sent (0 to 1)", RMSE, curves)

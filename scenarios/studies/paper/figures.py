"""Redraws the paper's figures from our results, and adds one that compares the trigger with a periodic sender."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from scenarios.results.intervals import Replicates, metric_interval
from scenarios.results.pages import labels
from scenarios.results.pages.colours import COLOURS
from scenarios.results.pages.figures import add_legend_below, new_figure, plot_curve, set_log_scale
from scenarios.studies.paper.runs import (
    ITERATING,
    KNOWN_NOISE,
    PAPER_FILTERS,
    PERIODS,
    RHOS,
    SPARSE_Y,
    TRIGGERED,
    FilterSetup,
    PaperResults,
)

FILTERS = (*PAPER_FILTERS, KNOWN_NOISE)
RMSE = labels.metric_quantity("rmse").title


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[Replicates]
    style: int  # chooses the colour and the line style
    metric: str = "rmse"  # whose bounds the band keeps to


class PaperFigure(NamedTuple):
    name: str
    caption: str
    figure: Figure
    rows: list[dict[str, object]]  # the plotted numbers, for a CSV file


def _plot(
    name: str, caption: str, x_label: str, y_label: str, curves: Sequence[Curve], log_x: bool = False
) -> PaperFigure:
    figure, axes = new_figure("", x_label, y_label, height=4.2)
    rows: list[dict[str, object]] = []
    for curve in curves:
        intervals = [metric_interval(curve.metric, value) for value in curve.y]
        plot_curve(axes, curve.x, intervals, curve.style, curve.label)
        rows += [{"curve": curve.label, "x": float(x), **i._asdict()} for x, i in zip(curve.x, intervals, strict=True)]
    if log_x:
        set_log_scale(axes, "x")
    add_legend_below(figure, 2 if len(curves) == 4 else 3)
    return PaperFigure(name, caption, figure, rows)


def _label(name: str) -> str:
    return "known noise" if name == KNOWN_NOISE else name.upper()


def paper_figures(results: PaperResults) -> Iterator[PaperFigure]:
    yield from _rmse_and_send_rate(
        results,
        "y",
        results.ys,
        lambda name, y: FilterSetup(name, y=y),
        labels.key_quantity("trigger.y").title,
        "r = 150",
    )
    yield _send_intervals(results)
    steps = {name: results.by_step("iterations", FilterSetup(name, SPARSE_Y)).T for name in ITERATING}
    curves = [
        Curve(_label(name), range(1, len(y) + 1), list(y), FILTERS.index(name), "iterations")
        for name, y in steps.items()
    ]
    yield _plot("iterations", "Mean iterations at each step, at y = 0.0005.", "Step", "Mean iterations", curves)
    yield from _rmse_and_send_rate(
        results,
        "r",
        results.rs,
        lambda name, r: FilterSetup(name, r=r),
        labels.key_quantity("filter.r").title,
        "y = 0.015",
    )
    yield from _forgetting_factors(results)
    yield _against_periodic(results)


def _rmse_and_send_rate(
    results: PaperResults,
    key: str,
    xs: Sequence[float],
    point: Callable[[str, float], FilterSetup],
    x_label: str,
    fixed_settings: str,
) -> Iterator[PaperFigure]:
    def curve(metric: str, name: str) -> Curve:
        return Curve(
            _label(name), xs, [results.metric(metric, point(name, x)) for x in xs], FILTERS.index(name), metric
        )

    errors = [curve("rmse", name) for name in FILTERS]
    yield _plot(f"rmse_by_{key}", f"RMSE against {key}, at {fixed_settings}.", x_label, RMSE, errors, log_x=key == "y")
    rates = [curve("send_rate", name) for name in TRIGGERED]
    rates += [
        Curve(f"{c.label}, square root", xs, [np.sqrt(y) for y in c.y], 3 + i, c.metric) for i, c in enumerate(rates)
    ]
    caption = f"Share of steps sent against {key}, at {fixed_settings}. The paper defines its rate as the square root."
    yield _plot(f"rate_by_{key}", caption, x_label, "Share of steps sent (0 to 1)", rates, log_x=key == "y")


def _send_intervals(results: PaperResults) -> PaperFigure:
    figure, axes = new_figure("", "Step of the send", "Steps since the last send", height=4.2)
    rows: list[dict[str, object]] = []
    for (name, steps), marker in zip(results.sends.items(), "ox", strict=True):
        gaps = np.diff(steps, prepend=0)
        colour = COLOURS[FILTERS.index(name)]
        axes.vlines(steps, 0, gaps, color=colour, linewidth=0.7)
        axes.plot(steps, gaps, marker, color=colour, markerfacecolor="none", label=_label(name))
        rows += [{"curve": _label(name), "x": int(k), "value": int(gap)} for k, gap in zip(steps, gaps, strict=True)]
    axes.set_ylim(bottom=0)
    add_legend_below(figure)
    return PaperFigure(
        "trigger_intervals", "When each filter's sensor sent in the first trial, at y = 0.0005.", figure, rows
    )


def _forgetting_factors(results: PaperResults) -> Iterator[PaperFigure]:
    points = [FilterSetup("etvbf", rho=rho) for rho in RHOS]
    steps = [np.sqrt(results.by_step("rmse", point)).T for point in points]
    curves = [Curve(f"ρ = {RHOS[i]:g}", range(1, len(y) + 1), list(y), i) for i, y in enumerate(steps)]
    caption = "ETVBF's RMSE at each step for five forgetting factors, at y = 0.015 and r = 150."
    yield _plot("rmse_by_step_and_rho", caption, "Step", RMSE, curves)
    overall = Curve("ETVBF", RHOS, [results.metric("rmse", point) for point in points], 0)
    yield _plot("rmse_by_rho", "The same over all steps.", labels.key_quantity("filter.rho").title, RMSE, [overall])


def _against_periodic(results: PaperResults) -> PaperFigure:
    def curve(label: str, points: list[FilterSetup], style: int) -> Curve:
        rates = [float(results.metric("send_rate", point)[0]) for point in points]
        return Curve(label, rates, [results.metric("rmse", point) for point in points], style)

    curves = [
        curve(_label(name), [FilterSetup(name, y) for y in results.ys], FILTERS.index(name))
        for name in (*TRIGGERED, KNOWN_NOISE)
    ]
    curves.append(curve("ETVBF, periodic sender", [FilterSetup("etvbf", every=every) for every in PERIODS], 1))
    caption = "Not in the paper: the trigger against a plain periodic sender, at the same share of steps sent."
    return _plot("rmse_by_rate", caption, "Share of steps sent (0 to 1)", RMSE, curves)

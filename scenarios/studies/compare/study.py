"""Runs the comparison, and writes its plot, numbers and recommended scenario."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from common.logs.folders import results_folder, write_text, writing
from common.logs.writing import FORMAT
from common.settings.files import Values, resolve, to_toml
from common.settings.keys import Scenario
from etvbf.errors import InputError
from scenarios.engines.link import impairments
from scenarios.engines.virtual import Trial
from scenarios.engines.workers import Workers
from scenarios.results.intervals import Interval
from scenarios.results.pages.page import Section, Table, render, saved_picture
from scenarios.results.pages.style import band, legend_below, log_scale, new_plot
from scenarios.results.report import has_own_model, write_summary
from scenarios.results.tables import tidy_row, write_csv
from scenarios.results.words import number
from scenarios.studies.compare.advice import USUAL_ALLOWANCE, Advisor, Row, as_flags
from scenarios.studies.compare.candidates import ALWAYS, candidates
from scenarios.studies.compare.smoother import smoothed
from scenarios.studies.compare.trials import CLOSER_LOOK, confirm, measure, usual_trials
from sensor_node.sources.recorded import recording_of

NO_TRUTH = (
    "This track has no ground truth, so errors are measured against an RTS-smoothed track from all its fixes. "
    "They leave out any error that the fixes share."
)


class Request(NamedTuple):
    values: Values
    error: float | None
    quick: bool
    trials: int | None


def run_comparison(
    request: Request, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[dict[str, Any], list[str], Path]:
    scenario = resolve(request.values)
    first = Trial(scenario, 0)
    steps = first.source.last_step or 1
    trials = request.trials or usual_trials(steps)
    folder = results_folder(out, "compare", overwrite)

    base = request.values | {"trigger.rate": None}
    stand_in = _stand_in_for_truth(scenario, folder)
    measured = {key: value for key, value in base.items() if not (stand_in and key.startswith("track."))} | stand_in
    rows, intervals = found = measure(measured, list(candidates(scenario, request.quick)), trials, workers)
    if any(row["position_rmse"] is None for row in rows):
        raise InputError("no step had both an estimate and a true position, so there is no error to compare")

    unit = "" if has_own_model(first.session) else " m"
    advisor = Advisor(rows, unit)
    is_lossy = any(way.loss or way.outages for way in impairments(scenario.link))
    most_trials = CLOSER_LOOK * trials if is_lossy and not request.trials else trials
    confirm(measured, found, lambda: advisor.always, most_trials, workers)
    error = request.error or USUAL_ALLOWANCE * advisor.always["position_rmse"]
    for limit in (error, *advisor.other_errors):
        confirm(measured, found, functools.partial(advisor.recommended, limit), most_trials, workers)
    best, advice = advisor.recommended(error), [NO_TRUTH] * bool(stand_in) + advisor.headline(error)
    if is_lossy:
        _, low, high = map(number, intervals[rows.index(best)]["position_rmse"])
        advice.append(
            f"Loss makes errors scatter. The recommended way's 95% interval is {low} to {high}{unit}, "
            f"from {most_trials:,} trials; ways that were never in the lead got {trials:,}."
        )
    write_text(folder / "scenario.toml", to_toml(scenario))
    write_text(folder / "recommended.toml", to_toml(resolve(base | best["point"])))
    write_csv(
        folder / "compare.csv",
        ({"family": r["family"]} | tidy_row(r, i) for r, i in zip(rows, intervals, strict=True)),
    )

    caption = f"Two-way wire bytes, modelled, over {steps:,} steps; the mean of at least {trials:,} trials."
    plot = saved_picture(_plot(rows, intervals, best, unit), caption, folder, "error_against_bytes")
    sections = [
        Section("", [*advice, "The recommended scenario, for both nodes, is recommended.toml."], pictures=[plot]),
        Section("The cheapest way for other errors", advisor.ladder()),
        Section("All that was tried", tables=[_table(rows, advisor)]),
        Section("Scenario", listing=to_toml(scenario)),
    ]
    write_text(folder / "report.html", render("etvbf compare", sections))
    summary = {
        "format": FORMAT,
        "truth": "smoothed" if stand_in else "given",
        "error": error,
        "advice": advice,
    }
    summary |= {"recommended": best, "points": rows}
    write_summary(folder, summary)
    lines = [
        *advice,
        f"The recommended scenario, for both nodes, is {folder / 'recommended.toml'}",
        "",
        "The cheapest way for other errors:",
    ]
    return summary, [*lines, *("  " + line for line in advisor.ladder()), ""], folder


def _stand_in_for_truth(scenario: Scenario, folder: Path) -> Values:
    """For a track with no truth, writes it again with a smoothed one, and gives the keys that name that file."""
    if scenario.track.file is None:
        return {}
    track = recording_of(scenario.track)
    if track.truth is not None and not np.isnan(track.truth).all():
        return {}
    steps = track.steps.astype(float)
    columns = np.column_stack([(steps - 1) * track.period, track.positions, smoothed(steps, track.positions)])
    with writing(folder / "smoothed.csv") as file:
        np.savetxt(file, columns, "%.17g", ",", header="t,x,y,true_x,true_y", comments="")
    return {"track.file": str(file), "track.period": track.period}


def _plot(rows: list[Row], intervals: list[dict[str, Interval]], best: Row, unit: str) -> Figure:
    figure, axes = new_plot(
        "Error against bytes", "kB on the wire, both ways", "position error" + (unit and ", m"), 4.6
    )
    families = [family for family in dict.fromkeys(row["family"] for row in rows) if family != ALWAYS]
    for index, family in enumerate(families):
        curve = sorted(
            (r["wire_bytes"] / 1000, i["position_rmse"])
            for r, i in zip(rows, intervals, strict=True)
            if r["family"] == family
        )
        band(axes, [x for x, _ in curve], [y for _, y in curve], index, family)
    axes.plot(rows[0]["wire_bytes"] / 1000, rows[0]["position_rmse"], "s", color="black", label=ALWAYS)
    spot = (best["wire_bytes"] / 1000, best["position_rmse"])
    axes.plot(*spot, "o", markersize=13, markerfacecolor="none", color="black", label="recommended")
    axes.set_xlim(left=0)
    if min(row["position_rmse"] for row in rows) > 0:
        log_scale(axes, "y")
    legend_below(figure)
    return figure


def _table(rows: list[Row], advisor: Advisor) -> Table:
    cells = [
        [
            row["family"],
            *(number(row[key]) for key in ("trials", "position_rmse", "send_rate", "wire_bytes")),
            f"{advisor.saving(row):.0%}",
            as_flags(row),
        ]
        for row in rows
    ]
    columns = ["way", "trials", "position error", "share sent", "wire bytes", "saved", "settings"]
    return Table(columns, cells, text_columns=(0, 6))

"""The page and the terminal output of the noise experiment."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm

from common import layout
from common.words import number
from scenarios.results.pages import labels
from scenarios.results.pages.heat_maps import GridAxis, heat_maps
from scenarios.results.pages.page import EmbeddedImage, PageHeader, PageSection, PageTable, save_figure
from scenarios.results.pages.sweep_text import few_trials_caution, sweep_setup
from scenarios.results.points import Point
from scenarios.studies.noise.findings import CLEAR_MARGIN, DIVERGED, METRIC, NoiseResults, main_findings, remedies
from scenarios.studies.noise.grid import BEST, ETVBF, FIXED, IMM, WIDE_BANK
from scenarios.studies.study import StudyRequest, StudyResult

TABLE_TITLE = "Error, as a multiple of that with known noise"
COMPARED = (FIXED, ETVBF, WIDE_BANK, IMM)
METHOD = (
    "Q is the process noise, which says how sharply the motion changes, and R is the measurement noise. Here each is a "
    "multiple of the identity. The filters keep their tuning throughout, and get the same random numbers. "
    f"One beats another if its error is {CLEAR_MARGIN:.0%} lower; that could be chance if the 95% interval of their "
    f"ratio includes 1. A filter counts as diverged at {DIVERGED:g} times the error of knowing the noise. "
    "sweep.csv has every figure."
)


def describe_noise(request: StudyRequest, points: Sequence[Point], folder: Path) -> StudyResult:
    results, scenario = NoiseResults(points), points[0].scenario
    for name, own in results.points.items():
        for point, ratio in zip(own, results.ratio(name).ravel().tolist(), strict=True):
            point.summary |= {"error_ratio": ratio, "command": request.command_for(point)}
    cautions, advice = few_trials_caution(points[0].summary["trials"]), remedies(results)
    return StudyResult(
        folder,
        scenario,
        [point.summary for point in points],
        PageHeader(main_findings(results), sweep_setup(points), cautions=cautions),
        [*map(layout.paragraph, advice), f"{TABLE_TITLE}:\n{layout.table(*_table(results))}"],
        "Where ETVBF wins",
        partial(_sections, results),
        {"sweep.csv": (point.csv_row("error_ratio") for point in points)},
    )


def _sections(results: NoiseResults, folder: Path) -> list[PageSection]:
    return [
        PageSection(
            "", remedies(results), images=_images(results, results.points[BEST][0].summary["own_model"], folder)
        ),
        PageSection(TABLE_TITLE, [METHOD], [PageTable(*_table(results))]),
    ]


def _images(results: NoiseResults, own_model: bool, folder: Path) -> list[EmbeddedImage]:
    x = GridAxis(labels.key_quantity("model.Q").title, results.Q[0].tolist())
    y = GridAxis(labels.key_quantity("model.R").title, results.R[:, 0].tolist())
    error = labels.metric_quantity(METRIC, own_model)
    panels = {name: results.ratio(name) for name in COMPARED}
    ratios = heat_maps(panels, x, y, f"{error.words.capitalize()} ÷ that with known noise", LogNorm(1, DIVERGED))
    against_clset = heat_maps(
        {"": results.ratio(ETVBF, FIXED)}, x, y, "ETVBF ÷ CLSET-KF", LogNorm(2 / 3, 3 / 2), "RdBu_r"
    )
    best = heat_maps({"": results.values(BEST)}, x, y, error.title)
    return [
        save_figure(ratios, "Each filter's error. 1 is as good as knowing the noise.", folder, "noise"),
        save_figure(
            against_clset,
            "ETVBF's error against CLSET-KF's. ETVBF wins in the blue cells.",
            folder,
            "etvbf_against_clset",
        ),
        save_figure(best, "The error of the filter that knows the noise.", folder, "known_noise"),
    ]


def _table(results: NoiseResults) -> tuple[list[str], list[list[str]]]:
    """Returns the columns and the rows."""
    nominal = results.nearest_to_guesses()
    at_guesses = f"At Q = {number(results.Q[nominal])}, R = {number(results.R[nominal])}"
    rows = []
    for name in COMPARED:
        ratios, sent = results.ratio(name), results.values(name, "send_rate").mean()
        figures = [f"{value:.2f}" for value in (ratios[nominal], np.median(ratios))]
        diverged = f"{results.diverges(name).sum()} of {ratios.size}"
        rows.append([name, *figures, number(ratios.max()), diverged, f"{sent:.0%}"])
    return (["Filter", at_guesses, "Median", "Worst", "Diverged", "Samples sent"], rows)

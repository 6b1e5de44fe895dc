"""`etvbf sweep`: a grid of simulations, as a tidy CSV and plots with confidence bands."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from common.logs.folders import write_text
from common.settings.files import Values, parse_value, resolve, to_toml
from etvbf.errors import InputError, RunError
from scenarios.engines.journal import open_journal
from scenarios.engines.workers import Workers, check, evaluate
from scenarios.results.intervals import Interval
from scenarios.results.pages.page import Picture, Section, Table, render, saved_picture
from scenarios.results.pages.style import band, legend_below, log_scale, new_plot
from scenarios.results.report import write_summary
from scenarios.results.scoring import added, summary_of
from scenarios.results.tables import intervals_of, label, tidy_row, write_csv
from scenarios.results.words import number

MAX_POINTS = 10_000
MOST_CURVES = 12
PLOTTED = {
    "rmse": "RMSE",
    "position_rmse": "Position error",
    "rmse_now": "RMSE now, with the wait counted in",
    "nees": "Mean NEES",
    "send_rate": "Share of samples sent",
    "wire_bytes": "Wire bytes, both ways",
}


class Grid(NamedTuple):
    """The first numeric key is the x axis of the plots. The others tell the curves apart."""

    points: list[Values]
    title: str = "etvbf sweep"
    note: str = ""


def grid_of(varied: Iterable[str]) -> Grid:
    """From `--vary KEY=A,B,C` and `--vary KEY=START:STEP:STOP`."""
    axes: dict[str, list[Any]] = {}
    for option in varied:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals or not text:
            raise InputError(f"--vary {option}: expected KEY=A,B,C or KEY=START:STEP:STOP")
        if key in axes:
            raise InputError(f"--vary {key}: given twice")
        axes[key] = [parse_value(key, item) for part in _split(text) for item in _expanded(key, part)]
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise InputError(f"--vary: a sweep has at most {MAX_POINTS:,} points")
    return Grid([dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())])


def _split(text: str) -> Iterator[str]:
    """At the commas that are outside brackets, so that a value may be a matrix."""
    depth, start = 0, 0
    for i, character in enumerate(text + ","):
        depth += (character == "[") - (character == "]")
        if character == "," and (depth <= 0 or i == len(text)):
            yield text[start:i]
            start = i + 1


def _expanded(key: str, text: str) -> list[str]:
    if not re.fullmatch(r"[-+\d.eE\s]*(:[-+\d.eE\s]*)+", text):
        return [text]
    try:
        start, step, stop = map(Decimal, text.split(":"))  # Decimal, so that 0:0.1:0.3 reaches 0.3.
        count = math.floor((stop - start) / step) + 1
    except (ArithmeticError, ValueError):
        count = 0
    if not 1 < count <= MAX_POINTS:
        raise InputError(f"--vary {key}={text}: expected START:STEP:STOP that gives 2 to {MAX_POINTS:,} values")
    return [str(start + i * step) for i in range(count)]


def sweep(
    base: Values, grid: Grid, trials: int, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[list[dict[str, Any]], Path]:
    scenarios = [resolve(base | point) for point in grid.points]
    check(scenarios)
    with open_journal(scenarios, trials, out, overwrite) as journal:
        folder = journal.folder
        try:
            results = evaluate(scenarios, trials, workers, journal)
        except KeyboardInterrupt:
            raise RunError(f"interrupted; the same command resumes the sweep in {folder}") from None
        summaries = [summary_of(added(b)) | {"point": point} for b, point in zip(results, grid.points, strict=True)]
        intervals = [intervals_of(batches) for batches in results]
        write_text(folder / "scenario.toml", to_toml(scenarios[0]))
        write_csv(folder / "sweep.csv", map(tidy_row, summaries, intervals))
        note = f"{trials:,} trials at each point, with the same random numbers at all. Bands are 95% intervals."
        sections = [
            Section("", list(filter(None, [grid.note, note])), pictures=list(_pictures(grid, intervals, folder))),
            Section("Numbers", tables=[Table(*table_of(summaries))]),
            Section("Scenario at the first point", listing=to_toml(scenarios[0])),
        ]
        write_text(folder / "report.html", render(grid.title, sections))
        write_summary(folder, summaries)  # Last, because it marks the sweep as finished.
    return summaries, folder


def table_of(summaries: list[dict[str, Any]]) -> tuple[list[str], list[list[str]], range]:
    keys = list(dict.fromkeys(key for summary in summaries for key in summary["point"]))
    names = [name for name in PLOTTED if any(summary[name] is not None for summary in summaries)]
    rows = [[*(label(s["point"].get(key)) for key in keys), *(number(s[name]) for name in names)] for s in summaries]
    return [*keys, *names], rows, range(len(keys))


def _pictures(grid: Grid, intervals: list[dict[str, Interval]], folder: Path) -> Iterator[Picture]:
    def is_numeric(key: str) -> bool:
        return all(type(point.get(key)) in (int, float) for point in grid.points)

    x_key = next(filter(is_numeric, grid.points[0]), next(iter(grid.points[0])))
    curves: dict[str, list[tuple[Any, dict[str, Interval]]]] = defaultdict(list)
    for point, figures in zip(grid.points, intervals, strict=True):
        name = ", ".join(f"{key} = {label(value)}" for key, value in point.items() if key != x_key)
        curves[name].append((point[x_key] if is_numeric(x_key) else label(point[x_key]), figures))
    cut = f" The first {MOST_CURVES} of {len(curves)} curves; sweep.csv has all." if len(curves) > MOST_CURVES else ""
    for key, title in PLOTTED.items():
        if all(math.isnan(figures[key].value) for figures in intervals):
            continue
        figure, axes = new_plot(title, x_key, "", height=3.6 + 0.2 * min(len(curves), MOST_CURVES))
        for index, (name, curve) in enumerate(itertools.islice(curves.items(), MOST_CURVES)):
            curve = sorted(curve, key=lambda pair: pair[0]) if is_numeric(x_key) else curve
            band(axes, [x for x, _ in curve], [figures[key] for _, figures in curve], index, name)
        xs = [point[x_key] for point in grid.points]
        if is_numeric(x_key) and 0 < 30 * min(xs) <= max(xs):
            log_scale(axes, "x")
        if len(curves) > 1:
            legend_below(figure, 1 if max(map(len, curves)) > 36 else 2)
        yield saved_picture(figure, f"{title}, against {x_key}.{cut}", folder, key)

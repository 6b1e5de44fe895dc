"""`etvbf sweep`: simulates a grid of settings, and writes the results as a CSV file and a page of plots."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from common import layout
from common.folders import write_text
from common.settings.files import Values, parse_value, resolve, to_toml
from common.settings.rules import SIMULATION
from common.words import number
from etvbf.errors import InputError, RunError
from scenarios.engines.journal import open_journal
from scenarios.engines.workers import Workers, check_scenarios, evaluate
from scenarios.progress import show_progress
from scenarios.results.intervals import intervals_of, leave_one_out
from scenarios.results.pages.sweep import sweep_page
from scenarios.results.pages.sweep_curves import SweepCurves, SweepPoint, SweepTopic
from scenarios.results.pages.sweep_text import few_trials_caution, idle_key_cautions, sweep_answer, sweep_warnings
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import summary_of, write_summary
from scenarios.results.tables import csv_row, value_as_text, write_csv

MAX_POINTS = 10_000
PRINTED_METRICS, PRINTED_ROWS = 4, 40  # The page and sweep.csv have the rest.


class SweepReport(NamedTuple):
    page: str
    blocks: list[str]  # of text for a terminal
    further_figures: dict[str, list[Any]]  # for the summaries and sweep.csv, by name, with a value for each point


class SweepGrid(NamedTuple):
    points: list[Values]
    topic: SweepTopic = SweepTopic()
    # For an experiment with its own page. It takes the points, the number of trials and the folder for its figures.
    make_report: Callable[[Sequence[SweepPoint], int, Path], SweepReport] | None = None


def parse_grid(varied: Iterable[str]) -> SweepGrid:
    """Every combination of the values in the options `--vary KEY=A,B,C` and `--vary KEY=START:STEP:STOP`."""
    axes: dict[str, list[Any]] = {}
    for option in varied:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not equals or not text:
            raise InputError(f"--vary {option}: expected KEY=A,B,C or KEY=START:STEP:STOP")
        if key in axes:
            raise InputError(f"--vary {key}: given twice")
        axes[key] = [parse_value(key, item) for part in _split_at_commas(text) for item in _expand_range(key, part)]
    return grid_of(axes, "--vary")


def grid_of(axes: dict[str, list[Any]], argument: str) -> SweepGrid:
    """Every combination of the values of the keys. `argument` names their source in an error message."""
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise InputError(f"{argument}: a sweep has at most {MAX_POINTS:,} points")
    return SweepGrid([dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())])


def _split_at_commas(text: str) -> Iterator[str]:
    """Splits only outside brackets, so that a value may be a matrix."""
    depth, start = 0, 0
    for i, character in enumerate(text + ","):
        if character == "[":
            depth += 1
        elif character == "]":
            depth -= 1
        elif character == "," and (depth <= 0 or i == len(text)):
            yield text[start:i]
            start = i + 1


def _expand_range(key: str, text: str) -> list[str]:
    """The values of START:STEP:STOP. Any other text is a single value."""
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


@show_progress("running the sweep")
def sweep(
    base: Values, grid: SweepGrid, trials: int, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[list[dict[str, Any]], list[str], Path]:
    """Runs or resumes a sweep. Returns each point's summary, the blocks of text for a terminal, and the folder."""
    scenarios = [resolve(base | point, SIMULATION) for point in grid.points]
    check_scenarios(scenarios)
    with open_journal(scenarios, trials, out, overwrite) as journal:
        folder = journal.folder
        try:
            results = evaluate(scenarios, trials, workers, journal)
        except KeyboardInterrupt:
            raise RunError(f"interrupted; the same command resumes the sweep in {folder}") from None
        summaries = [
            summary_of(sum_statistics(batches)) | {"point": point}
            for batches, point in zip(results, grid.points, strict=True)
        ]
        points = list(map(SweepPoint, grid.points, scenarios, map(leave_one_out, results), summaries))
        rows = [csv_row(point.summary, intervals_of(point.stats)) for point in points]
        make_report = grid.make_report or functools.partial(_usual_report, grid.topic)
        report = make_report(points, trials, folder)
        for name, values in report.further_figures.items():
            for summary, row, value in zip(summaries, rows, values, strict=True):
                summary[name] = row[name] = value
        write_text(folder / "scenario.toml", to_toml(scenarios[0]))
        write_csv(folder / "sweep.csv", rows)
        write_text(folder / "report.html", report.page)
        write_summary(folder, summaries)  # This comes last, because it marks the sweep as finished.
    return summaries, report.blocks, folder


def _usual_report(topic: SweepTopic, points: Sequence[SweepPoint], trials: int, folder: Path) -> SweepReport:
    curves = SweepCurves(points)
    answer = "\n".join(map(layout.paragraph, sweep_answer(curves, topic)))
    blocks = [layout.warnings(sweep_warnings(points)), answer, _table(curves, topic)]
    blocks.append(layout.notes([*idle_key_cautions(curves), *few_trials_caution(trials)]))
    return SweepReport(sweep_page(points, topic, trials, folder), blocks, further_figures={})


def _table(curves: SweepCurves, topic: SweepTopic) -> str:
    metrics = list(dict.fromkeys([*curves.leading_metrics(topic), *curves.distinct_metrics()]))
    quantities = {name: curves.quantity(name) for name in metrics[:PRINTED_METRICS]}
    rows = [
        [value_as_text(result.settings.get(key)) for key in curves.keys]
        + [number(quantity.in_display_units(result.value(name))) for name, quantity in quantities.items()]
        for result in curves.results[:PRINTED_ROWS]
    ]
    columns = [*curves.keys, *(quantity.title for quantity in quantities.values())]
    table = layout.table(columns, rows, range(len(curves.keys)))
    if left_out := len(curves.results) - len(rows):
        table += f"\n  … and {left_out:,} more in sweep.csv"
    return table

"""`etvbf sweep`: simulates a grid of settings, and writes the results as a CSV file and a page of plots."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from common import layout
from common.settings.files import Values, parse_value, resolve
from common.settings.rules import SIMULATION
from etvbf.errors import InputError, RunError
from scenarios.engines.journal import open_journal
from scenarios.engines.workers import open_pool
from scenarios.progress import show_progress
from scenarios.results.pages.sweep import sweep_sections
from scenarios.results.pages.sweep_curves import SweepCurves, SweepTopic
from scenarios.results.pages.sweep_text import sweep_header
from scenarios.results.points import Point
from scenarios.results.tables import value_as_text
from scenarios.studies.study import StudyRequest, StudyResult, write_result

DEFAULT_TRIALS, MAX_POINTS = 100, 10_000
PRINTED_METRICS, PRINTED_ROWS = 4, 40  # The page and sweep.csv have the rest.


class SweepGrid(NamedTuple):
    points: list[Values]
    topic: SweepTopic = SweepTopic()
    # For an experiment with its own page. It takes the request, the simulated points and the folder.
    describe: Callable[[StudyRequest, Sequence[Point], Path], StudyResult] | None = None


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
def sweep(request: StudyRequest, grid: SweepGrid) -> StudyResult:
    """Runs or resumes a sweep."""
    points = [Point(settings, resolve(request.values | settings, SIMULATION)) for settings in grid.points]
    scenarios, trials = [point.scenario for point in points], request.trials or DEFAULT_TRIALS
    with (
        open_pool(scenarios, trials, request.workers) as pool,
        open_journal(scenarios, trials, request.out, request.overwrite) as journal,
    ):
        folder = journal.folder
        try:
            pool.simulate(points, trials, journal=journal)
        except KeyboardInterrupt:
            raise RunError(f"interrupted; the same command resumes the sweep in {folder}") from None
        result = grid.describe(request, points, folder) if grid.describe else describe_sweep(points, grid.topic, folder)
        return write_result(request.with_key_notes(SIMULATION, points), result)


def describe_sweep(points: Sequence[Point], topic: SweepTopic, folder: Path) -> StudyResult:
    """The result of points that have been simulated."""
    curves = SweepCurves(points)
    return StudyResult(
        folder,
        points[0].scenario,
        [point.summary for point in points],
        sweep_header(curves, topic),
        [_table(curves, topic)],
        topic.title,
        partial(sweep_sections, curves, topic),
        {"sweep.csv": (point.csv_row() for point in points)},
    )


def _table(curves: SweepCurves, topic: SweepTopic) -> str:
    metrics = list(dict.fromkeys([*curves.leading_metrics(topic), *curves.distinct_metrics()]))
    titles, rows = curves.table(metrics[:PRINTED_METRICS], lambda _, value: value_as_text(value))
    table = layout.table([*curves.keys, *titles], rows[:PRINTED_ROWS], range(len(curves.keys)))
    return table + (f"\n  … and {len(rows) - PRINTED_ROWS:,} more in sweep.csv" if len(rows) > PRINTED_ROWS else "")

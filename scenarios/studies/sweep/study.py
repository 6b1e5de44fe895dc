"""Runs a sweep, and describes its result: a summary for each point, a CSV file, a LaTeX table and a page of plots."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import msgspec

from common import layout
from common.settings.checks import study_key_notes
from common.settings.files import names_code
from common.settings.keys import Scenario
from common.settings.rules import SIMULATION
from common.settings.values import UserValues, Values
from etvbf.errors import RunError, prefix_errors
from etvbf.plugins import short_name
from scenarios.engines.journal import Journal, open_journal
from scenarios.engines.workers import WorkerPool, check_scenarios, open_pool
from scenarios.progress import show_progress
from scenarios.results.pages.sweep import sweep_sections
from scenarios.results.pages.sweep_curves import SweepCurves, SweepTopic
from scenarios.results.pages.sweep_tables import latex_table
from scenarios.results.pages.sweep_text import sweep_header, sweep_setup
from scenarios.results.points import METHOD, Point, add_differences, is_number
from scenarios.results.tables import value_as_text
from scenarios.studies.study import StudyRequest, StudyResult, Style, write_result
from scenarios.studies.sweep.grid import MATCH_KEY, SweepGrid, method_prefix, points_of
from scenarios.studies.sweep.matching import record_tuning, tune, tuned_keys
from scenarios.studies.sweep.study_file import StudyFiles

DEFAULT_TRIALS = 100
TUNING_WORK = 5  # Tuning takes about this many times the trials that are reported.
PRINTED_METRICS, PRINTED_ROWS = 4, 40  # The page and sweep.csv have the rest.
LATEX_FILE, PAGE_FILE = "table.tex", "page.json"


class PageRecord(msgspec.Struct):
    """page.json: what the page says besides the numbers, so that it can be drawn again."""

    format: int = 1
    topic: SweepTopic = SweepTopic()
    setup: dict[str, str] = {}
    style: Style | None = None


@show_progress("running the sweep")
def sweep(request: StudyRequest, grid: SweepGrid) -> StudyResult:
    """Runs or resumes a sweep."""
    request = request._replace(trials=(trials := request.trials or DEFAULT_TRIALS))
    points = checked_points(request, grid)
    scenarios = [point.scenario for point in points]
    files = StudyFiles.of(request, grid) if request.keeps_files and not grid.listed else StudyFiles()
    options = [request.by_step, grid.methods, grid.match]
    with (
        open_pool(scenarios, trials * (TUNING_WORK if grid.match else 1), request.workers) as pool,
        open_journal(scenarios, trials, request.out, request.overwrite, options) as journal,
    ):
        files.write(folder := journal.folder)
        try:
            simulate_grid(request, grid, points, pool, journal)
        except KeyboardInterrupt:
            raise RunError(f"interrupted; the same command resumes the sweep in {folder}") from None
        result = grid.describe(request, points, folder) if grid.describe else describe_sweep(points, grid.topic, folder)
        page = PageRecord(topic=grid.topic, setup=dict(result.header.setup), style=request.style)
        texts = {**result.texts, PAGE_FILE: json.dumps(msgspec.to_builtins(page), indent=2) + "\n"}
        request = request._replace(notes=[*request.notes, *files.notes])
        return write_result(with_grid_notes(request, grid, points), result._replace(texts=texts))


def checked_points(request: StudyRequest, grid: SweepGrid) -> list[Point]:
    """The points of a grid, not yet tuned or simulated. It raises on bad input, and names the method at fault."""
    points = points_of(request.values, grid)
    for point in {point.coordinates[METHOD]: point for point in points if grid.methods}.values():
        with prefix_errors(method_prefix(point.coordinates[METHOD])):
            check_scenarios([point.scenario])
    if grid.match:
        tuned_keys(grid, points)
    return points


def simulate_grid(
    request: StudyRequest, grid: SweepGrid, points: Sequence[Point], pool: WorkerPool, journal: Journal | None = None
) -> None:
    """Tunes the points if the grid has targets, runs their trials, and compares their methods."""
    trials = request.trials or DEFAULT_TRIALS
    tunings = tune(request.values, points, tuned_keys(grid, points), trials, pool) if grid.match else []
    pool.simulate(points, trials, journal=journal, by_step=request.by_step)
    for point, tuning in zip(points, tunings, strict=False):
        record_tuning(point, tuning)
    if not grid.listed:
        add_differences(points)


def with_grid_notes(request: StudyRequest, grid: SweepGrid, points: Sequence[Point]) -> StudyRequest:
    """Adds a note for each key of the scenario, the grid or a method that has no effect at any of its points."""
    notes = study_key_notes(request.values, SIMULATION, [_as_run(point, request.values) for point in points])
    for key in SweepCurves(points).idle_keys():
        notes.append(f"{key} changed nothing, so this trigger, filter or link may not use it.")
    for key, values in grid.vary.items():
        code = {value for value in values if names_code(key) and isinstance(value, str)}
        if len(set(map(short_name, code))) < len(code):
            notes.append(f"Some values of {key} share a label. To tell them apart, name each one as a method.")
    shared = set(notes)
    for name, keys in grid.methods.items():
        own = UserValues({}, {key: value for key, value in keys.items() if key != MATCH_KEY}, is_built_in=False)
        runs = [_as_run(point, own) for point in points if point.coordinates[METHOD] == name]
        found = (note for note in study_key_notes(own, SIMULATION, runs) if note not in shared)
        notes += [f"In {name}, {note[0].lower()}{note[1:]}" for note in found]
        if MATCH_KEY in keys and not grid.match:
            notes.append(f"In {name}, {MATCH_KEY} has no effect: the sweep has no target to match.")
    return request._replace(notes=[*request.notes, *notes])


def _as_run(point: Point, values: UserValues) -> tuple[Values, Scenario]:
    """The keys that the sweep sets at a point, and its scenario. A key that match only scales keeps its given value."""
    tuned = point.summary.get("tuned", {})
    keeps_ratios = len(tuned) > 1 or not all(map(is_number, tuned.values()))
    scaled = {key: value for key, value in values.set_by_user().items() if keeps_ratios and key in tuned}
    return point.settings | scaled, point.scenario


def describe_sweep(
    points: Sequence[Point], topic: SweepTopic, folder: Path, setup: Mapping[str, str] | None = None
) -> StudyResult:
    """The result of points that have been simulated. By default, their scenarios give the `setup`."""
    curves = SweepCurves(points)
    return StudyResult(
        folder,
        points[0].scenario,
        [point.summary for point in points],
        sweep_header(curves, topic, setup or sweep_setup(points)),
        [_table(curves, topic)],
        topic.title,
        partial(sweep_sections, curves, topic),
        {"sweep.csv": (point.csv_row() for point in points)},
        {LATEX_FILE: latex_table(curves)},
    )


def _table(curves: SweepCurves, topic: SweepTopic) -> str:
    metrics = list(dict.fromkeys([*curves.leading_metrics(topic), *curves.distinct_metrics()]))
    titles, rows = curves.table(metrics[:PRINTED_METRICS], lambda _, value: value_as_text(value))
    table = layout.table([*curves.keys, *titles], rows[:PRINTED_ROWS], range(len(curves.keys)))
    return table + (f"\n  … and {len(rows) - PRINTED_ROWS:,} more in sweep.csv" if len(rows) > PRINTED_ROWS else "")

"""Runs the capacity experiment, and writes its numbers and its page."""

import math
from pathlib import Path
from typing import Any

from common import layout
from common.folders import results_folder, write_text
from common.logs.writing import FORMAT
from common.settings.description import RunDescription
from common.settings.files import Values, resolve, to_toml
from common.settings.keys import Scenario
from common.settings.link import is_shared
from common.settings.rules import CAPACITY
from etvbf.errors import InputError
from scenarios.engines.trial import Trial
from scenarios.engines.workers import WorkerPool, Workers, open_pool
from scenarios.progress import show_progress
from scenarios.results.intervals import intervals_of, leave_one_out
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import summary_of, write_summary
from scenarios.results.tables import csv_row, write_csv
from scenarios.studies.capacity.curves import WAYS, CapacityCurves, error_of
from scenarios.studies.capacity.page import capacity_page, cautions_of
from scenarios.studies.capacity.tuning import Tuning, candidate_for, tune
from scenarios.studies.compare.evaluation import Candidate
from scenarios.studies.compare.strategies import strategies_to_try

DEFAULT_LIMIT, DEFAULT_LARGEST_FLEET, DEFAULT_STEPS = 25.0, 32, 200
# Trials are run until they add up to this many vehicles, for tuning and for the figures that are reported.
VEHICLES_FOR_TUNING, VEHICLES_FOR_RESULTS, FEWEST_TRIALS = 8, 32, 4
FIRST_MAX_SILENCE = 16
HOPELESS_RATIO = 8  # A way whose error is this many times the limit is not tried with more vehicles.


@show_progress("measuring the capacity")
def measure_capacity(
    values: Values, limit: float | None, trials: int | None, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[dict[str, Any], list[str], Path]:
    """Returns the summary, the blocks of text for a terminal, and the folder. `sensors` is the largest fleet."""
    values = {"sensors": DEFAULT_LARGEST_FLEET} | values
    scenario = _check_scenario(values)
    unit = " m" if RunDescription(scenario).subject.is_in_metres else ""
    folder = results_folder(out, "capacity", overwrite)
    curves = CapacityCurves(
        {way: [] for way in WAYS.values()}, _fleet_sizes(scenario.sensors), limit or DEFAULT_LIMIT, unit
    )
    _fill_curves(curves, values, trials, workers)

    points = [point for curve in curves.points.values() for point in curve]
    summary = {
        "format": FORMAT,
        "error": curves.limit,
        "answer": curves.answer(),
        "capacity": {way: curves.carried(way)._asdict() for way in curves.ranked()},
        "points": [point.summary for point in points],
    }
    write_text(folder / "scenario.toml", to_toml(scenario))
    write_csv(folder / "sweep.csv", ({"way": p.summary["way"]} | csv_row(p.summary, p.intervals) for p in points))
    write_text(folder / "report.html", capacity_page(curves, scenario, folder))
    write_summary(folder, summary)
    answer = "\n".join(map(layout.paragraph, curves.answer()))
    table = f"{curves.table_caption()}:\n{layout.table(*curves.table(), text_columns=(0, 1))}"
    return summary, [answer, table, layout.notes(cautions_of(curves))], folder


def _check_scenario(values: Values) -> Scenario:
    scenario = resolve(values, CAPACITY)
    Trial(scenario, 0)
    if not is_shared(scenario.link):
        raise InputError("link.sharing: capacity needs a shared channel with a link.bitrate, as the scenario lora has")
    return scenario


def _fleet_sizes(largest: int) -> list[int]:
    """2, 4, 8 and so on, up to the largest."""
    return [*(2**power for power in range(1, (largest - 1).bit_length())), largest]


def _fill_curves(curves: CapacityCurves, values: Values, trials: int | None, workers: Workers) -> None:
    # All ways use compact messages unless the scenario says otherwise, so only the way of sending differs.
    values = {"delivery.compact": True} | values
    strategies = strategies_to_try(resolve(values | {"sensors": 1}), in_metres=False, quick=True)
    one_of_each_family = {strategy.family: strategy for strategy in strategies if strategy.family in WAYS}
    tunings = {strategy: Tuning(strategy.initial_width, FIRST_MAX_SILENCE) for strategy in one_of_each_family.values()}
    first_scenarios = [candidate_for(values, strategy, tuning).scenario for strategy, tuning in tunings.items()]
    with open_pool(first_scenarios, VEHICLES_FOR_RESULTS, workers) as pool:
        for size in curves.fleet_sizes:
            fleet = values | {"sensors": size}
            # Tuning uses other random numbers than the results, or a lucky setting would flatter them.
            for_tuning = fleet | {"seed": first_scenarios[0].seed ^ 1}
            tuning_trials = max(math.ceil(VEHICLES_FOR_TUNING / size), (trials or 0) // 4)
            tunings = tune(for_tuning, tunings, tuning_trials, pool)
            points = {strategy: candidate_for(fleet, strategy, tuning) for strategy, tuning in tunings.items()}
            _evaluate(list(points.values()), trials or max(math.ceil(VEHICLES_FOR_RESULTS / size), FEWEST_TRIALS), pool)
            for strategy, point in points.items():
                curves.points[WAYS[strategy.family]].append(point)
                if error_of(point) > HOPELESS_RATIO * curves.limit:
                    del tunings[strategy]


def _evaluate(points: list[Candidate], trials: int, pool: WorkerPool) -> None:
    results = pool.evaluate([point.scenario for point in points], trials, activity="simulating the tuned settings")
    for point, batches in zip(points, results, strict=True):
        settings = {"sensors": point.scenario.sensors} | point.settings
        point.summary = summary_of(sum_statistics(batches)) | {"way": WAYS[point.strategy.family], "point": settings}
        point.intervals = intervals_of(leave_one_out(batches))

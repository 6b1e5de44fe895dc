"""Runs the comparison, and writes its numbers, its page and the recommended scenario."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from common.folders import results_folder, write_text, writing
from common.logs.writing import FORMAT
from common.settings.description import RunDescription
from common.settings.files import Values, resolve, to_toml
from common.settings.keys import Scenario
from common.settings.link import has_limited_capacity
from common.settings.rules import COMPARE
from etvbf.checking import Positive, Section
from etvbf.tracks.recording import read_track_cached
from scenarios.engines.trial import Trial
from scenarios.engines.workers import Workers, open_pool
from scenarios.progress import show_progress
from scenarios.results.reference_track import reference_track_of
from scenarios.results.summary import write_summary
from scenarios.results.tables import csv_row, write_csv
from scenarios.studies.compare.advice import Advice, default_limit
from scenarios.studies.compare.evaluation import Candidate, CandidateEvaluator, DataPlan, TrialCounts, make_candidate
from scenarios.studies.compare.page import compare_page
from scenarios.studies.compare.search import StrategySearch
from scenarios.studies.compare.strategies import strategies_to_try
from scenarios.studies.compare.terminal import advice_in_words

DAYS_A_MONTH = 30
PAUSE_SECONDS, PAUSE_STEPS = 300, 10  # A gap in a track that exceeds both does not count as running time.
CANDIDATES_PER_STRATEGY = 10  # a rough guess, to decide whether worker processes are worth starting
EXTRA_COLUMNS = ("mean_error", "judged_error", "uplink_saving", "megabytes_a_month", "price_a_month")


class CompareOptions(Section, frozen=True):
    """The options of `etvbf compare`, as `scenarios.compare` describes them."""

    error: Positive | None = None
    quick: bool = False
    price: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    hours: Annotated[float, Meta(gt=0, le=24)] = 24.0
    uplink: bool = False


@show_progress("comparing ways of sending")
def run_comparison(
    values: Values, options: CompareOptions, trials: int | None, workers: Workers, out: Path | None, overwrite: bool
) -> tuple[dict[str, Any], list[str], Path]:
    """Returns the summary, the blocks of text for a terminal, and the folder."""
    scenario = _check_scenario(values)
    folder = results_folder(out, "compare", overwrite)
    advice = advise(values, options, trials, workers)
    _write_files(folder, scenario, advice)
    summary = summary_of_advice(advice)
    write_summary(folder, summary)
    return summary, advice_in_words(advice, folder / "recommended.toml"), folder


@show_progress("comparing ways of sending")
def advise(values: Values, options: CompareOptions, trials: int | None, workers: Workers) -> Advice:
    """Runs the search, and writes no files."""
    scenario = _check_scenario(values)
    first_trial = Trial(scenario, 0)
    steps = first_trial.source.last_step or 1
    in_metres = RunDescription(scenario).subject.is_in_metres
    counts = TrialCounts.for_scenario(scenario, steps, trials)
    strategies = list(strategies_to_try(scenario, in_metres, options.quick))
    runs_a_month = DAYS_A_MONTH * options.hours * 3600 / _running_seconds(scenario, steps, first_trial.source.period)
    data_plan = DataPlan(options.uplink, runs_a_month, options.price)

    initial_scenarios = [make_candidate(values, strategy, strategy.initial_width).scenario for strategy in strategies]
    with open_pool(initial_scenarios, CANDIDATES_PER_STRATEGY * counts.exploring, workers) as pool:
        evaluator = CandidateEvaluator(values, counts, data_plan, pool)
        search = StrategySearch(evaluator, strategies, options.quick)
        reference = search.baseline
        if has_limited_capacity(scenario.link):  # Sending every sample may then be the least accurate way of all.
            search.run(0.0)
            reference, _ = search.best_and_runner_up(0.0)
        limit = options.error or default_limit(reference)
        search.run(limit)
        best, _ = search.best_and_runner_up(limit)
        on_other_transport = _evaluate_on_other_transport(best, evaluator)
    unit = " m" if in_metres else ""
    return Advice(search, limit, bool(options.error), on_other_transport, data_plan, options.hours, unit)


def summary_of_advice(advice: Advice) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "warnings": advice.warnings(),
        "truth": advice.best.summary["truth"],
        "error": advice.limit,
        "advice": advice.paragraphs(),
        "counted": "uplink" if advice.data_plan.uplink_only else "both ways",
        "hours": advice.hours,
        "price": advice.data_plan.price,
        "recommended": advice.best.summary,
        "rival": advice.runner_up and advice.runner_up.summary,
        "other_transport": advice.on_other_transport.summary,
        "points": [candidate.summary for candidate in advice.search.candidates],
    }


def _check_scenario(values: Values) -> Scenario:
    """Raises on bad input, before any folder is made."""
    scenario = resolve(values, COMPARE)
    Trial(scenario, 0)
    return scenario


def _running_seconds(scenario: Scenario, steps: int, period: float) -> float:
    """How long one run lasts, not counting the long pauses of a track."""
    if scenario.track.file is None:
        return steps * period
    sampled = read_track_cached(scenario.track).steps
    gaps = np.diff(sampled[sampled <= steps], prepend=0)
    is_pause = gaps > max(PAUSE_SECONDS / period, PAUSE_STEPS)
    return period * float(np.where(is_pause, 1, gaps).sum())


def _evaluate_on_other_transport(best: Candidate, evaluator: CandidateEvaluator) -> Candidate:
    other = {"link.transport": "udp" if best.scenario.link.transport == "tcp" else "tcp"}
    candidate = make_candidate(
        evaluator.values, best.strategy._replace(settings=lambda _: best.settings | other), best.width
    )
    evaluator.evaluate([candidate], best.summary["trials"] if best.is_random else 1)
    return candidate


@show_progress("writing the report")
def _write_files(folder: Path, scenario: Scenario, advice: Advice) -> None:
    write_text(folder / "scenario.toml", to_toml(scenario))
    write_text(folder / "recommended.toml", to_toml(advice.best.scenario))
    write_csv(folder / "compare.csv", map(_csv_row, advice.search.candidates))
    if advice.best.summary["truth"] == "smoothed":
        _write_smoothed(folder / "smoothed.csv", scenario, advice.best.summary["steps"])
    write_text(folder / "report.html", compare_page(advice, scenario, folder))


def _csv_row(candidate: Candidate) -> dict[str, Any]:
    extra = {name: candidate.summary[name] for name in EXTRA_COLUMNS}
    return {"family": candidate.strategy.family} | csv_row(candidate.summary, candidate.intervals) | extra


def _write_smoothed(path: Path, scenario: Scenario, steps: int) -> None:
    """Writes the fixes with the smoothed track that they were scored against, as a track file."""
    track = read_track_cached(scenario.track)
    is_used = track.steps <= steps
    times = (track.steps[is_used] - 1) * track.period
    fixes = track.positions[is_used]
    smoothed = reference_track_of(times, fixes, np.full_like(fixes, np.nan)).positions
    with writing(path), path.open("wb") as file:
        np.savetxt(file, np.c_[times, fixes, smoothed], "%.17g", ",", header="t,x,y,true_x,true_y", comments="")

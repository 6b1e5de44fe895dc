"""Runs the comparison, and writes its numbers, its page and the recommended scenario."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, structs

from common import layout
from common.folders import write_text, writing
from common.logs.writing import FORMAT
from common.settings.checks import effective_keys
from common.settings.description import RunDescription
from common.settings.files import resolve, to_toml
from common.settings.keys import Scenario
from common.settings.link import can_lose, has_limited_capacity, is_shared
from common.settings.rules import COMPARE
from etvbf.checking import Positive, Section
from etvbf.tracks.recording import read_track_cached
from etvbf.triggers import TRIGGERS
from scenarios.engines.trial import Trial
from scenarios.engines.workers import open_pool
from scenarios.progress import show_progress
from scenarios.results.reference_track import reference_track_of
from scenarios.results.tables import LaterColumn
from scenarios.studies import ways
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.compare.advice import Advice, default_limit
from scenarios.studies.compare.evaluation import CandidateEvaluator, DataPlan, TrialCounts, make_candidate
from scenarios.studies.compare.page import compare_header, compare_sections, terminal_table
from scenarios.studies.compare.search import WaySearch
from scenarios.studies.study import StudyRequest, StudyResult, write_result
from sensor_node.sources.base import Source

DAYS_A_MONTH = 30
PAUSE_SECONDS, PAUSE_STEPS = 300, 10  # A gap in a track that exceeds both does not count as running time.
CANDIDATES_PER_WAY = 10  # a rough guess, to decide whether worker processes are worth starting
SHORT_SILENCE = 12  # steps. With no receipts, only the next message repairs a collision.
EXTRA_COLUMNS = (
    "mean_error",
    "judged_error",
    "uplink_saving",
    "megabytes_a_month",
    "price_a_month",
    LaterColumn("shown_saving"),
)


class CompareOptions(Section, frozen=True):
    """The options of `etvbf compare`, as `scenarios.compare` describes them."""

    error: Positive | None = None
    quick: bool = False
    price: Annotated[float, Meta(ge=0, le=1e12)] | None = None
    hours: Annotated[float, Meta(gt=0, le=24)] = 24.0
    uplink: bool = False


@show_progress("comparing ways of sending")
def run_comparison(request: StudyRequest, options: CompareOptions) -> StudyResult:
    scenario = resolve(request.values, COMPARE)
    source = Trial(scenario, 0).source  # It raises on bad input, before any folder is made.
    folder = request.open_folder("compare")
    advice = _advise(request, scenario, source, options)
    candidates = advice.search.candidates
    for candidate in (*candidates, advice.on_other_transport):
        candidate.summary |= {"shown_saving": advice.saving_of(candidate), "command": request.command_for(candidate)}
    write_text(recommended := folder / "recommended.toml", to_toml(_without_unused_y(advice.best.scenario)))
    if advice.best.summary["truth"] == "smoothed" and request.keeps_files:
        _write_smoothed(folder / "smoothed.csv", scenario, advice.best.summary["steps"])
    run = ScenarioArguments(str(recommended)).command("run")
    result = StudyResult(
        folder,
        scenario,
        _summary_of(advice),
        compare_header(advice, scenario),
        [
            terminal_table(advice),
            layout.paragraph(advice.baseline()),
            layout.paragraph(f"{advice.how_to_repeat()} Give both nodes the recommended scenario, or run it: `{run}`"),
            layout.notes(advice.main_remarks()),
        ],
        "etvbf compare",
        partial(compare_sections, advice),
        {"compare.csv": ({"family": each.way.family} | each.csv_row(*EXTRA_COLUMNS) for each in candidates)},
    )
    return write_result(request.with_key_notes(COMPARE, candidates), result)


def _advise(request: StudyRequest, scenario: Scenario, source: Source, options: CompareOptions) -> Advice:
    values, steps = request.values, source.last_step or 1
    in_metres = RunDescription(scenario).subject.is_in_metres
    counts = TrialCounts.for_scenario(scenario, steps, request.trials)
    runs_a_month = DAYS_A_MONTH * options.hours * 3600 / _running_seconds(scenario, steps, source.period)
    data_plan = DataPlan(options.uplink, runs_a_month, options.price)

    scale, period = ways.scale_and_period(scenario)
    first, impossible = [], {}
    for way in _ways_to_try(scenario, in_metres, options.quick):
        candidate = make_candidate(values, way, way.first_width(scale, period))
        if "trigger.every" in way.tuned and (shortest := ways.shortest_interval(candidate.scenario)) > candidate.width:
            # At this interval no message waits. One step less is far worse, so a search could stop short of it.
            candidate = make_candidate(values, way, math.ceil(shortest))
        if reason := ways.why_impossible(candidate.scenario):
            impossible[way.name] = reason
            candidate.way = replace(way, is_recommendable=False)
        if not reason or way.name in (ways.ALWAYS.name, ways.ALWAYS_COMPACT.name):  # Savings are counted from these.
            first.append(candidate)
    with open_pool([each.scenario for each in first], CANDIDATES_PER_WAY * counts.exploring, request.workers) as pool:
        evaluator = CandidateEvaluator(values, counts, data_plan, pool)
        search = WaySearch(evaluator, first, options.quick)
        reference = search.baseline
        if has_limited_capacity(scenario.link):  # Sending every sample may then be the least accurate way of all.
            search.run(0.0)
            reference, _ = search.best_and_runner_up(0.0)
        limit = options.error or default_limit(reference)
        search.run(limit)
        best, _ = search.best_and_runner_up(limit)
        other = {"link.transport": "udp" if scenario.link.transport == "tcp" else "tcp"}
        on_other_transport = make_candidate(values, best.way.with_keys(other), best.width)
        evaluator.evaluate([on_other_transport], best.summary["trials"] if best.is_random else 1)
    unit = " m" if in_metres else ""
    return Advice(search, limit, bool(options.error), on_other_transport, data_plan, options.hours, unit, impossible)


def _ways_to_try(scenario: Scenario, in_metres: bool, quick: bool) -> Iterator[ways.Way]:
    """The first sends every sample in the scenario's own encoding. Unless that is set, the others are compact."""
    compact = {"delivery.compact": True} if scenario.delivery.compact is None else {}
    yield replace(ways.ALWAYS, is_recommendable=not compact)
    others = [*([ways.ALWAYS_COMPACT] if compact else []), ways.PERIODIC, ways.PAPER, ways.NO_FEEDBACK, ways.AT_SENSOR]
    if is_shared(scenario.link):
        others.append(ways.AT_SENSOR.with_keys({"trigger.max_silence": SHORT_SILENCE}))
    if can_lose(scenario.link):
        others.append(ways.ACKNOWLEDGED)
    if not quick:
        others += [ways.THRESHOLD, ways.ON_CHANGE]
    if in_metres:
        others += [ways.LAST_FIX, *ways.TRACKERS[: 1 if quick else None]]
    has_other_trigger = scenario.trigger.kind not in TRIGGERS or scenario.trigger.reference != "predicted"
    if scenario.filter.name not in ("etvbf", "imm", "known-noise") or has_other_trigger:
        own_way = ways.AS_GIVEN.with_keys({"filter.name": scenario.filter.name} | compact)
        others.append(own_way.with_keys(ways.keys_of_own_way(scenario)))
    # The messages of a filter on the sensor are compact by default.
    yield from (way if "filter.at" in way.keys else way.with_keys(compact) for way in others)


def _summary_of(advice: Advice) -> dict[str, Any]:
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
        "impossible": advice.impossible,
        "points": [candidate.summary for candidate in advice.search.candidates],
    }


def _running_seconds(scenario: Scenario, steps: int, period: float) -> float:
    """How long one run lasts, not counting the long pauses of a track."""
    if scenario.track.file is None:
        return steps * period
    sampled = read_track_cached(scenario.track).steps
    gaps = np.diff(sampled[sampled <= steps], prepend=0)
    is_pause = gaps > max(PAUSE_SECONDS / period, PAUSE_STEPS)
    return period * float(np.where(is_pause, 1, gaps).sum())


def _without_unused_y(scenario: Scenario) -> Scenario:
    """A y that is left from the scenario's own trigger would get a note at every run of the recommended one."""
    if "trigger.y" in effective_keys(scenario):
        return scenario
    return structs.replace(scenario, trigger=structs.replace(scenario.trigger, y=Scenario().trigger.y))


def _write_smoothed(path: Path, scenario: Scenario, steps: int) -> None:
    """Writes the fixes with the smoothed track that they were scored against, as a track file."""
    track = read_track_cached(scenario.track)
    is_used = track.steps <= steps
    times = (track.steps[is_used] - 1) * track.period
    fixes = track.positions[is_used]
    smoothed = reference_track_of(times, fixes, np.full_like(fixes, np.nan)).positions
    with writing(path), path.open("wb") as file:
        np.savetxt(file, np.c_[times, fixes, smoothed], "%.17g", ",", header="t,x,y,true_x,true_y", comments="")

"""`etvbf report`: reads a run's logs, and writes its summary, its page and its maps."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from common.folders import write_text, writing
from common.logs.reading import RunLog, read_run
from common.settings.checks import needs_relay
from common.settings.description import RunDescription
from common.settings.files import to_toml
from common.settings.keys import Scenario
from common.settings.link import impairments, is_perfect
from etvbf.errors import InputError
from scenarios.engines.virtual import VIRTUAL_ADDRESS
from scenarios.progress import show_progress
from scenarios.results.link_log import LinkLog, are_counts_partial, read_link_logs, with_links
from scenarios.results.map_tracks import map_tracks
from scenarios.results.maps import write_maps
from scenarios.results.pages.run import run_page
from scenarios.results.scoring import fleet_statistics, score
from scenarios.results.statistics import Statistics
from scenarios.results.summary import station_summaries, summary_of, write_summary
from scenarios.results.warnings import warnings_of
from scenarios.studies.arguments import ScenarioArguments
from scenarios.studies.hint import filter_hint
from scenarios.traces.reading import read_trace


@show_progress("writing the report")
def write_report(
    folders: Sequence[Path],
    out: Path,
    sensor: str | None = None,
    notes: Sequence[str] = (),
    arguments: ScenarioArguments | None = None,
) -> dict[str, Any]:
    """Writes summary.json, report.html and, for tracks in degrees, the maps. Returns the summary.

    Advice names the scenario by `arguments`, or else by its file beside the logs.
    """
    run = read_run(folders)
    all_stats = [score(log) for log in run.sessions]
    links = read_link_logs(folders)
    if links:
        _record_link_settings(run, links, out)
    total = fleet_statistics(all_stats, run.sessions[0].session.period, links)
    summary = _summarise_run(run, total, links) | {"links": [link.counts_in_summary() for link in links]}
    summary["notes"] = [*notes, *summary["notes"]]
    summary["hint"] = filter_hint(summary, arguments or ScenarioArguments(str(run.scenario_file)), run.scenario)
    summary["warnings"] = warnings_of(summary, total, run.scenario)
    page = run_page(run, [summary_of(stats) for stats in all_stats], summary, sensor)
    write_summary(out, summary)
    write_text(out / "report.html", page)
    if tracks := map_tracks(run.sessions):
        with writing(out / "estimates.gpx"):
            write_maps(out, tracks)
    return summary


def _record_link_settings(run: RunLog, links: list[LinkLog], out: Path) -> None:
    """Rewrites scenario.toml with the settings of any relay that was started by hand, so that it repeats the run."""
    if run.scenario and (merged := with_links(run.scenario, links)) != run.scenario:
        sessions = [log for log in run.sessions if log.scenario == run.scenario]
        write_text(file := out / "scenario.toml", to_toml(merged))
        run.scenario_file, run.scenario = file, merged
        for log in sessions:
            log.scenario_file, log.scenario = file, merged


def _summarise_run(run: RunLog, total: Statistics, links: list[LinkLog]) -> dict[str, Any]:
    dropped: Counter[str] = Counter()
    logs = [sensor_log for log in run.sessions for sensor_log in log.stations or [log]]
    for log in logs:
        for closed in log.closed_sessions:
            dropped.update(closed.totals.dropped)
        if log.sensor_totals:
            dropped.update(log.sensor_totals["dropped"])
    first = run.sessions[0]
    was_impaired = bool(links or total.get("lost") or total.get("late"))  # A relay need not leave a log.
    sensor = next((log.sensor_totals for log in logs if log.sensor_totals), {})
    counters = {closed.totals.counted_by for log in logs for closed in log.closed_sessions}
    is_simulated = run.estimator.get("address") == VIRTUAL_ADDRESS
    return summary_of(total) | {
        "sensors": len({log.session.name for log in logs}),
        "stations": station_summaries(total, [log.session.station for log in logs if log.session.station]),
        "state_names": run.scenario and run.scenario.model.state_names,
        "step_seconds": first.session.step_seconds,
        "counted_by": "kernel" if counters == {"kernel"} else "model",
        "estimator_only": bool(total.get("estimator_only")),
        "is_simulated": is_simulated,
        "engine": "virtual" if is_simulated else "live",
        "uplink_at_sensor": sum(log.sensor_totals["uplink"]["wire_bytes"] for log in logs if log.sensor_totals) or None,
        "write_failures": run.write_failures,
        "skipped": sensor.get("skipped", {}),
        "notes": sensor.get("notes", []) + (link_notes(run.scenario, was_impaired) if run.scenario else []),
        "dropped": dict(dropped),
        "unfinished": sum(not log.closed_sessions[-1].totals.ended_with_bye for log in logs if log.closed_sessions),
        "filter": _filter_that_ran(run),
        "filter_in_scenario": run.scenario.filter.name if run.scenario else None,
        "control_differs": _control_differences(run),
        "is_load_partial": are_counts_partial(links),
        "trimmed": not first.is_whole,
        "damaged_lines": run.damaged_lines,
    }


def link_notes(scenario: Scenario, was_applied: bool = True) -> list[str]:
    """What was assumed or skipped in reading the link's traces. A report may be made where they are absent."""
    notes = []
    links = [sensor.scenario.link for sensor in RunDescription(scenario).sensors.values()]
    if not was_applied:
        return [] if all(map(is_perfect, links)) else [f"No relay left a log here. {needs_relay(scenario)}"]
    for path in dict.fromkeys(direction.trace for link in links for direction in impairments(link) if direction.trace):
        with contextlib.suppress(InputError):
            notes += read_trace(path).notes
    return notes


def _control_differences(run: RunLog) -> list[str]:
    """The keys of the control law in which the two nodes' scenarios differed. The sensor's gives the cost."""
    ran, named = run.estimator.get("control"), run.scenario and RunDescription(run.scenario).control
    if not (ran and named):
        return []
    keys = [key for key in ("W", "U", "K") if ran[key] != getattr(named, key)]
    return [f"control.{key}" for key in keys + ["law"] * (bool(ran["law"]) != bool(named.law))]  # Its path may differ.


def _filter_that_ran(run: RunLog) -> str | None:
    if any(closed.baseline.session.filters_on_sensor for closed in run.sessions[0].closed_sessions):
        return run.scenario.filter.name if run.scenario else None
    return run.estimator["filter"]["name"] if run.estimator else None

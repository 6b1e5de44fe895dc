"""The page of a run: the summary, the fleet if there is one, and the plots of one sensor."""

from collections.abc import Iterator
from typing import Any

from common.logs.reading import RunLog, SessionLog
from common.settings.vehicle import build_model
from common.wire.traffic import Traffic
from etvbf.checking import suggestion
from etvbf.errors import InputError
from etvbf.models.linear import TrueNoise
from scenarios.results.pages.colours import BLUE
from scenarios.results.pages.page import Picture, Section, Table, picture, render
from scenarios.results.pages.session_plots import session_pictures
from scenarios.results.pages.style import new_plot
from scenarios.results.words import number, summary_in_words

LIVES_PLOTTED = 4
FLEET_COLUMNS = {
    "steps": "steps",
    "send_rate": "share sent",
    "position_rmse": "position error",
    "lost": "lost",
    "late": "late",
    "forced": "forced",
    "wire_bytes": "wire bytes",
    "baseline_wire_bytes": "baseline",
}


def summary_page(summary: dict[str, Any], scenario: str) -> str:
    note = "One trial, without --trials, gives the logs and the plots."
    return render("etvbf simulation", [_overview(summary, note), Section("Scenario", listing=scenario)])


def run_page(run: RunLog, summaries: list[dict[str, Any]], summary: dict[str, Any], sensor: str | None) -> str:
    names = [log.session.name for log in run.sessions]
    if sensor is not None and sensor not in names:
        raise InputError(f"--sensor: no sensor in these logs is named {sensor!r}{suggestion(sensor, names)}")
    sections = [_overview(summary, _setting(run, summary))]
    if len(run.sessions) > 1:
        sections.append(_fleet(run.sessions, summaries))
    lives = [log for log in run.sessions if log.session.name == (sensor or names[0])]
    noise, unit = _true_noise(run), "" if summary["own_model"] else ", m"
    for log in lives[-LIVES_PLOTTED:]:
        heading = f"Sensor “{log.session.name}”" + (f", session {log.session.id}" if len(lives) > 1 else "")
        fits = noise is not None and len(noise.R) == len(log.session.H) and log.session.offset is None
        sections.append(Section(heading, pictures=list(session_pictures(log, noise if fits else None, unit))))
    if run.scenario_file:
        sections.append(Section("Scenario", listing=run.scenario_file.read_text(encoding="utf-8", errors="replace")))
    return render("etvbf report", sections)


def _overview(summary: dict[str, Any], note: str) -> Section:
    flows = {"up": summary["uplink"], "down": summary["downlink"]}
    flows |= {
        "baseline, up": summary["baseline"]["uplink"],
        "baseline, down": summary["baseline"]["downlink"],
    }
    rows = [[name, *(number(flow[level]) for level in Traffic._fields)] for name, flow in flows.items()]
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in summary.get("dropped", {}).items())
    paragraphs = [*summary_in_words(summary), *([f"Messages dropped: {dropped}."] if dropped else []), note]
    return Section("", paragraphs, [Table(["", "messages", "payload bytes", "TCP bytes", "wire bytes"], rows)])


def _setting(run: RunLog, summary: dict[str, Any]) -> str:
    first = run.sessions[0]
    words = f"Filter: {summary['filter']}. " if summary["filter"] else ""
    words += f"Trigger: {first.session.trigger_name or first.session.trigger}. Feedback: {first.session.feedback}. "
    return words + f"Bytes counted by the {summary['counted_by']}; the baseline is always modelled."


def _true_noise(run: RunLog) -> TrueNoise | None:
    if run.scenario and run.scenario.track.file is None and run.scenario.vehicle.kind == "model":
        return build_model(run.scenario.model).noise
    return None


def _fleet(logs: list[SessionLog], summaries: list[dict[str, Any]]) -> Section:
    rows = [
        [
            log.session.name,
            log.accounts[-1].facts["how"] if log.accounts else "–",
            *(number(summary[key]) for key in FLEET_COLUMNS),
        ]
        for log, summary in zip(logs, summaries, strict=True)
    ]
    note = "A row for each life of each sensor. `etvbf report DIR --sensor NAME` plots any one of them."
    table = Table(["sensor", "end", *FLEET_COLUMNS.values()], rows, text_columns=(0, 1))
    return Section("Fleet", [note], [table], list(_fleet_pictures(summaries)))


def _fleet_pictures(summaries: list[dict[str, Any]]) -> Iterator[Picture]:
    for key in ("position_rmse", "wire_bytes"):
        if values := [summary[key] for summary in summaries if summary[key] is not None]:
            figure, axes = new_plot(FLEET_COLUMNS[key].capitalize(), FLEET_COLUMNS[key], "sensors", height=2.8)
            axes.hist(values, bins=20, color=BLUE)
            yield picture(figure, "Over the fleet.")

"""The page of a run or a simulation: its summary, the fleet if there is one, and the charts of one sensor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common.logs.reading import RunLog, SessionLog
from common.settings.description import RunDescription
from common.settings.files import to_toml
from common.settings.keys import Scenario
from common.settings.link import impairments
from common.wire.traffic import Traffic
from common.words import baseline_in_words, is_loop, listed, number
from etvbf.checking import suggestion
from etvbf.errors import InputError
from scenarios.results.noise_context import noise_context
from scenarios.results.pages import labels
from scenarios.results.pages.page import ColouredText, PageHeader, PageSection, PageTable, render_page
from scenarios.results.pages.setup import describe_setup, impairments_in_words, merge_setups
from scenarios.results.warnings import has_outage
from scenarios.results.words import answer_of, figures_of, noise_in_words, notes_of
from scenarios.traces.reading import read_trace
from scenarios.traces.replay import ReplayedTrace
from sensor_node.session import sensor_name

MAX_SESSIONS_PLOTTED = 4  # A sensor has a new session after each restart.
BYTES_EXPLAINED = (
    "The payload is the messages themselves. Framing is what ZeroMQ or the datagram adds to each, and the wire adds "
    "packet headers and acknowledgements. The baseline is what {} would cost."
)
COUNTED_BY = {
    "kernel": " The operating system counted the bytes, and the baseline is calculated.",
    "model": " Both are calculated from the sizes of the messages.",
}


def summary_page(summary: dict[str, Any], scenario: Scenario) -> str:
    """The page of many trials. They leave no logs, so it has no charts."""
    header = _header(summary, describe_setup(scenario) | {"Trials": f"{summary['trials']:,}"})
    note = PageSection(paragraphs=["For plots, simulate one trial, without --trials."])
    sections = [
        note,
        *_stations_sections(summary),
        *_detail_sections(summary),
        PageSection("Scenario", listing=to_toml(scenario)),
    ]
    return render_page("etvbf simulation", sections, header)


def run_page(run: RunLog, summaries: list[dict[str, Any]], summary: dict[str, Any], sensor: str | None) -> str:
    """`summaries` has one for each session, and `summary` covers them all. `sensor` names the one to plot."""
    # Bokeh takes half a second to load, which a command that draws no map should not spend.
    from scenarios.results.pages.fleet import fleet_plots, fleet_table

    names = [log.session.name for log in run.sessions]
    if sensor is not None and sensor not in names:
        raise InputError(f"--sensor: no sensor in these logs is named {sensor!r}{suggestion(sensor, names)}")
    is_fleet = len(names) > 1
    setups = [_session_setup(log, summary) for log in run.sessions]
    header = _header(summary, merge_setups(setups))

    sections = _stations_sections(summary)
    if is_fleet:
        sections += fleet_plots(run.sessions, summaries, summary["own_model"])
    plotted = [log for log in run.sessions if log.session.name == (sensor or names[0])]
    for log in plotted[-MAX_SESSIONS_PLOTTED:]:
        heading = f"{'Target' if log.stations else 'Sensor'} “{log.session.name}”"
        if log.session.name == "sensor" and not is_fleet:  # the default name
            heading = "The sensor"
        if len(plotted) > 1:
            heading += f", session {log.session.id}"
        setup = _session_setup(log, summary)
        differences = [f"{name}: {words}." for name, words in setup.items() if words != header.setup.get(name)]
        traces, trace_notes = _replayed_traces(log, run, summary)
        remarks = " ".join([*differences, *trace_notes])
        sections.append(_session_section(heading, remarks, log, run.estimator.get("filter"), traces))
    sections += _detail_sections(summary)
    if is_fleet:
        sections.append(fleet_table(run.sessions, summaries, summary["own_model"]))
    if file := plotted[-1].scenario_file:
        heading = f"Scenario of “{plotted[-1].session.name}”" if is_fleet else "Scenario"
        sections.append(PageSection(heading, listing=file.read_text(encoding="utf-8", errors="replace")))
    return render_page("etvbf report", sections, header)


def _session_section(
    heading: str, remarks: str, log: SessionLog, filter_keys: dict[str, Any] | None, traces: list[ReplayedTrace]
) -> PageSection:
    from scenarios.results.pages.charts import HOW_TO_ZOOM
    from scenarios.results.pages.noise_plots import noise_charts
    from scenarios.results.pages.session_plots import SessionPlots
    from scenarios.results.pages.target_plots import TargetPlots
    from scenarios.results.pages.time_axis import MAX_PLOT_POINTS

    plots = (TargetPlots if log.stations else SessionPlots)(log, traces)
    charts = [*plots.charts(), *noise_charts(log, plots.axis, noise_context(log, filter_keys))]
    advice = HOW_TO_ZOOM
    if max(len(log.samples.step), len(log.estimates.step)) >= MAX_PLOT_POINTS:
        advice += f" Each curve shows at most {MAX_PLOT_POINTS:,} points; the logs have them all."
    paragraphs = [remarks, advice if charts else "Its steps were not logged, so there is nothing to plot."]
    return PageSection(heading, list(filter(None, paragraphs)), charts=charts)


def _replayed_traces(log: SessionLog, run: RunLog, summary: dict[str, Any]) -> tuple[list[ReplayedTrace], list[str]]:
    """Return the measured links that a session ran on, and a sentence about each that cannot be drawn."""
    if not (log.scenario and (summary["links"] or summary["is_simulated"])):  # Without a relay, no trace was applied.
        return [], []
    names = _trace_names(log.scenario)
    trial = _trace_trial(log, run, summary["is_simulated"])
    if names and trial is None:
        return [], ["The link's trace is not drawn, because the logs do not say where in it this sensor began."]
    traces, notes = [], []
    for path, name in names.items():
        try:
            traces.append(ReplayedTrace(name, read_trace(path), trial or 0))
        except InputError as error:
            notes.append(f"The link's trace is not drawn ({error}).")
    return traces, notes


def _trace_names(scenario: Scenario) -> dict[str, str]:
    """Return what to call each trace of the scenario, by its path."""
    paths = {}
    for name, sensor in RunDescription(scenario).sensors.items():
        station, link = name or "", sensor.scenario.link
        up, down = impairments(link)
        if up.trace == down.trace:
            paths[station] = up.trace
        else:
            paths[f"{station} uplink".strip()] = up.trace
            paths[f"{station} downlink".strip()] = down.trace
    names = {}
    for path in filter(None, paths.values()):
        users = [user for user, own in paths.items() if own == path]
        names[path] = Path(path).name + ("" if len(users) == len(paths) else f" ({', '.join(users)})")
    return names


def _trace_trial(log: SessionLog, run: RunLog, is_simulated: bool) -> int | None:
    """Return the number that set the session's place in a trace, or None if it is not known.

    A simulation numbers its vehicles as it names them. A relay numbers sessions as they connect, which it does not log.
    """
    count = len(run.sessions)
    if count == 1:
        return 0
    names = [sensor_name("sensor", vehicle, count) for vehicle in range(count)]
    return names.index(log.session.name) if is_simulated and log.session.name in names else None


def _header(summary: dict[str, Any], setup: dict[str, str]) -> PageHeader:
    return PageHeader(
        answer=answer_of(summary),
        setup=setup | {"Steps": number(summary["steps"])},
        highlights=dict(_highlights(summary)),
        cautions=list(notes_of(summary)),
        warnings=summary["warnings"],
    )


def _highlights(summary: dict[str, Any]) -> Iterator[tuple[str, str | ColouredText]]:
    if (saved := summary["saving"]) is not None and abs(saved) >= 0.005:
        verdict = ColouredText(f"{saved:.0%} less", "good") if saved > 0 else ColouredText(f"{-saved:.0%} more", "bad")
        yield "Bytes, against sending all" + (", outside the outage" if has_outage(summary) else ""), verdict
    if summary.get("diverged") == 1:
        return
    errors = ("position_rmse", "median_accuracy", "coverage")
    for name in (
        "wire_bytes",
        *(("control_cost", "ideal_control_cost", "inputs_missed") if is_loop(summary) else errors),
    ):
        if summary.get(name) is not None:
            quantity = labels.metric_quantity(name, summary["own_model"])
            yield quantity.words.capitalize(), quantity.format_value(summary[name])


def _stations_sections(summary: dict[str, Any]) -> list[PageSection]:
    quantities = {name: labels.metric_quantity(name) for name in ("send_rate", "wire_bytes", "saving")}
    rows = [
        [
            name,
            station["kind"].replace("-", " and ").replace("linear", "H x"),
            noise_in_words(station),
            *(quantity.format_value(station[key]) for key, quantity in quantities.items()),
            *(number(station[key]) for key in ("lost", "late")),
        ]
        for name, station in summary["stations"].items()
    ]
    figures = [quantity.words.capitalize() for quantity in quantities.values()]
    table = PageTable(["Station", "Measures", "Noise found", *figures, "Lost", "Late"], rows, text_columns=(0, 1, 2))
    note = "The noise found is the standard deviation of each measured value, as the filter estimated it near the end."
    return [PageSection("Stations", [note], [table])] if rows else []


def _detail_sections(summary: dict[str, Any]) -> list[PageSection]:
    figures = figures_of(summary)
    if summary.get("dropped"):
        figures["Messages dropped"] = listed(summary["dropped"])
    for link in summary.get("links", ()):
        whose = f"Link of {link['station']}" if link["station"] else "Link"
        figures |= {
            f"{whose}, {direction}": listed(link[direction]) for direction in ("uplink", "downlink") if link[direction]
        }
    values = PageTable(["Figure", "Value"], list(figures.items()), text_columns=(0, 1))
    explained_metrics = ("control_cost", "ideal_control_cost", "position_rmse", "rmse", "nees", "age")
    known = [name for name in explained_metrics if summary.get(name) is not None]
    known += ["channel_load", "uplink_duty_cycle", "downlink_duty_cycle"] if summary.get("channel_load") else []
    terms = [labels.metric_quantity(name, summary["own_model"]) for name in known]
    meanings = PageTable(["Figure", "Meaning"], [[term.title, term.meaning] for term in terms], text_columns=(0, 1))

    directions = {"From the sensor": summary["uplink"], "To the sensor": summary["downlink"]}
    directions |= {
        "Baseline, from the sensor": summary["baseline"]["uplink"],
        "Baseline, to the sensor": summary["baseline"]["downlink"],
    }
    rows = [[name, *(number(traffic[field]) for field in Traffic._fields)] for name, traffic in directions.items()]
    bytes_table = PageTable(
        ["Direction", "Messages", "Payload (bytes)", "With framing (bytes)", "On the wire (bytes)"], rows
    )
    explained = BYTES_EXPLAINED.format(baseline_in_words(is_loop(summary)))
    return [
        PageSection("In numbers", tables=[values, meanings] if terms else [values]),
        PageSection("Bytes", [explained + COUNTED_BY[summary.get("counted_by", "model")]], [bytes_table]),
    ]


def _session_setup(log: SessionLog, summary: dict[str, Any]) -> dict[str, str]:
    """Describes what really ran. The logs outrank the sensor's scenario: the estimator chooses the filter, for one."""
    session, scenario = log.session, log.scenario
    trigger = session.trigger_name or session.trigger
    settings = describe_setup(scenario) if scenario else {"Run on": "not in these logs", "Trigger": trigger}
    if not log.stations:
        settings["Feedback"] = session.feedback.replace("-", " ") if session.filter_at == "estimator" else "none"
    if session.filter_at == "estimator":
        settings["Filter"] = summary["filter"] or "not in these logs"
    settings["Link"] = _link_in_words(scenario, summary)
    if closed_sessions := [closed for own in log.stations or [log] for closed in own.closed_sessions]:
        transport = closed_sessions[-1].baseline.transport
        settings["Transport"] = transport.name.upper() + (", with keys" if transport.has_keys else "")
    return settings


def _link_in_words(scenario: Scenario | None, summary: dict[str, Any]) -> str:
    """The scenario's link if it was simulated or a relay logged it, and otherwise the measured loss."""
    if scenario and (summary["links"] or summary["is_simulated"]):
        return impairments_in_words(scenario)
    if not summary["sent"] or summary["lost"] is None:
        return "not in these logs"
    lost, late = (
        labels.value_in_words("link.loss", round(summary[key] / summary["sent"], 3)) for key in ("lost", "late")
    )
    return f"as measured, {lost} lost and {late} late"

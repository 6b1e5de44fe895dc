"""Describes a scenario's vehicle, filter, trigger, feedback and link in a few words, for the header of a page."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from common.settings.checks import effective_keys
from common.settings.description import RunDescription
from common.settings.keys import ControlSettings, Scenario
from common.settings.link import Impairment, impairments, is_perfect, is_shared
from etvbf.plugins import short_name
from scenarios.results.pages.labels import key_quantity, value_in_words

MOST_TIMES_SHOWN = 3


def describe_setup(*scenarios: Scenario) -> dict[str, str]:
    """The vehicle, filter, trigger, feedback and link, for the header of a page."""
    return merge_setups(list(map(_describe_scenario, scenarios)))


def merge_setups(setups: Sequence[dict[str, str]]) -> dict[str, str]:
    """Keeps the entries on which all setups agree, and marks the others as "varied"."""
    first, *others = setups
    return {name: words if all(o.get(name) == words for o in others) else "varied" for name, words in first.items()}


def _describe_scenario(scenario: Scenario) -> dict[str, str]:
    run = RunDescription(scenario)
    feedback = {sensor.scheme.replace("-", " ") if sensor.has_feedback else "none" for sensor in run.sensors.values()}
    if run.control:
        feedback = {scenario.feedback.mode.replace("-", " ")}
    return {
        "Run on": _source(run) + (f", {scenario.sensors:,} of them" if scenario.sensors > 1 else ""),
        "Filter": short_name(scenario.filter.name) + (", on the sensor" if scenario.filter.at == "sensor" else ""),
        "Trigger": _trigger(run),
        "Feedback": feedback.pop() if len(feedback) == 1 else "each station's own",
        **({"Control": _control(run.control)} if run.control else {}),
        "Link": f"{scenario.link.transport.upper()}, {impairments_in_words(scenario)}",
    }


def _control(control: ControlSettings) -> str:
    law = "your own law" if control.law else "your own gain" if control.K else "LQR gain"
    return f"{law}, fallback {control.fallback}" + (f", horizon {control.horizon}" if control.horizon > 1 else "")


def _source(run: RunDescription) -> str:
    plant = "a simulated plant" if run.control else "a simulation of your own model"
    return {
        "stream": "fixes from standard input",
        "track": f"the recorded track {PurePath(run.scenario.track.file or '').name}",
        "city": "a simulated city drive",
        "model": "a simulated vehicle" if run.is_vehicle else plant,
    }[run.source]


def _trigger(run: RunDescription) -> str:
    trigger = run.scenario.trigger
    if any(station.trigger or station.y is not None for station in run.scenario.stations):
        return "each station's own"
    has_other_reference = run.scheme == "known-reference"
    reference = f", with {value_in_words('trigger.reference', trigger.reference)}" if has_other_reference else ""
    if trigger.rate:
        return f"{short_name(trigger.kind)}{reference}, aiming to send {trigger.rate:.0%}"
    details = {
        "stochastic": f"stochastic, y = {value_in_words('trigger.y', trigger.y)}",
        "threshold": f"threshold, radius {trigger.radius:g}",
        "periodic": f"every {trigger.every:g} steps",
        "tracker": "tracker: by distance, turn and time",
        "always": "none: every sample is sent",
    }
    return details.get(trigger.kind, short_name(trigger.kind)) + reference


def impairments_in_words(scenario: Scenario) -> str:
    """Every key of the link that has an effect, so that none can be left out when one is added."""
    if any(station.link for station in scenario.stations):
        return "each station's own"
    if is_perfect(scenario.link):
        return "no added loss or delay"
    ways = (way._asdict() for way in impairments(scenario.link))
    up, down = ({key: _link_value(key, value) for key, value in way.items()} for way in ways)
    in_force = {key.rpartition(".")[2] for key in effective_keys(scenario) if key.startswith("link.")}
    parts = [
        f"{key_quantity(f'link.{key}').words} "
        + (up[key] if up[key] == down[key] else f"{up[key]} up and {down[key]} down")
        for key in Impairment._fields
        if key in in_force
    ]
    if is_shared(scenario.link):
        parts.append(value_in_words("link.sharing", scenario.link.sharing))
    return ", ".join(parts)


def _link_value(key: str, value: Any) -> str:
    if isinstance(value, str):
        return PurePath(value).name
    if isinstance(value, list) and value:  # pairs that begin with a time
        shown = ", ".join(f"{time:g} s" for time, _ in value[:MOST_TIMES_SHOWN])
        return f"at {shown}" + (" and later" if len(value) > MOST_TIMES_SHOWN else "")
    return "none" if value in (None, []) else value_in_words(f"link.{key}", value)

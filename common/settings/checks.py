"""Applies the tables of rules.py: refuses what cannot run, and finds the keys that have no effect."""

import functools
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from common.settings.description import RunDescription
from common.settings.keys import DirectionSettings, Scenario, StationSettings
from common.settings.link import is_perfect
from common.settings.rules import (
    CONFLICTS,
    FEATURES,
    NO_EFFECT,
    SENSOR,
    SIMULATION,
    UNUSED_BY_NODE,
    Feature,
    NoEffect,
    Setting,
    Support,
)
from common.settings.scale import scale_note
from common.settings.values import UserValues, Values, changed_keys
from etvbf.checking import flatten
from etvbf.errors import InputError

# These values get no note even where they change nothing, since the run then does what they say.
_ASKS_FOR_NOTHING = {"feedback.mode": "none", "trigger.kind": "always", "link.sharing": "none"}
_SET_BY_STUDY = NoEffect("*", bool, "the study sets it itself")
NO_POSITION = (
    "There is no position error, because no state is known to be a position in metres. "
    "If some are, list them in model.position, as in model.position = [0]."
)
POINTS_CHECKED_FOR_SCALE = 8  # of a study; enough to meet each of its filters
_FLAGS = {"track.file": "--track", "sensors": "--sensors"}


def check_conflicts(scenario: Scenario, values: Values) -> None:
    """`values` are those that the scenario was made from. An error names the keys as they stand there."""
    run = RunDescription(scenario)
    for feature, others, reason in CONFLICTS:
        if feature.is_in(run) and (other := next((other for other in others if other.is_in(run)), None)):
            names = _names(values, feature, other)
            raise InputError(f"{names}: {feature.words} cannot be combined with {other.words}, because {reason}")


def check_supported(scenario: Scenario, values: Values, support: Support) -> None:
    run = RunDescription(scenario)
    for feature in FEATURES:
        if feature not in support.features and feature.is_in(run):
            other = "`etvbf simulate` and `etvbf sweep`" if feature in SIMULATION.features else "`etvbf run`"
            raise InputError(f"{_names(values, feature)}: {support.name} cannot use {feature.words}; {other} can")


def _names(values: Values, *features: Feature) -> str:
    names: list[str] = []
    for feature in features:
        names += [key for key in values if _matches(key, feature.keys)] or feature.keys.split()[:1]
    return ", ".join(f"{key} ({_FLAGS[key]})" if key in _FLAGS else key for key in dict.fromkeys(names))


def effective_keys(scenario: Scenario) -> Values:
    """The keys that differ from their defaults, and have an effect in a simulation."""
    run = RunDescription(scenario)
    return {key: value for key, value in changed_keys(scenario).items() if _has_effect(key, value, run)}


def unsupported_keys(scenario: Scenario, supported: Mapping[str, Collection[Any] | None]) -> list[str]:
    """The effective keys that are not `supported`, which gives the values that each may take, or None for any."""
    run, unsupported = RunDescription(scenario), []
    for key, value in changed_keys(scenario).items():
        allowed = supported.get(re.sub(r"(?<=\.options)\..*", "", key), ())
        if allowed is not None and value not in allowed and _has_effect(key, value, run):
            unsupported.append(key)
    return unsupported


def _has_effect(key: str, value: Any, run: RunDescription) -> bool:
    rule = _rule_without_effect(key, value, run, SIMULATION)
    return rule is None or not rule.is_whole


def key_notes(values: UserValues, support: Support, scenario: Scenario) -> list[str]:
    """A sentence for each key that the user set and that has no effect in the scenario."""
    notes = study_key_notes(values, support, [({}, scenario)])
    sensors = RunDescription(scenario).sensors.values()
    if support is SENSOR and not all(is_perfect(sensor.scenario.link) for sensor in sensors):
        notes += [] if any("etvbf link" in note for note in notes) else [needs_relay(scenario)]
    return notes


def needs_relay(scenario: Scenario) -> str:
    keys = ", ".join(key for key in effective_keys(scenario) if "link." in key and not key.endswith("transport"))
    return f"{keys}: the nodes do not impair the link, so this has no effect unless `etvbf link` relays their messages."


def study_key_notes(values: UserValues, support: Support, points: Iterable[tuple[Values, Scenario]]) -> list[str]:
    """The same for keys with no effect at any point. A point is the keys that the study sets, and their scenario."""
    runs = [(own_keys, RunDescription(scenario)) for own_keys, scenario in points]
    notes = ["[sweep] has no effect: only `etvbf sweep` uses it."] if values.sweep else []
    for key, value in values.set_by_user().items():
        is_replaced = [own.get(key, value) != value for own, _ in runs]
        kept = (run for (_, run), replaced in zip(runs, is_replaced, strict=True) if not replaced)
        found = list(itertools.takewhile(bool, (_rule_without_effect(key, value, run, support) for run in kept)))
        if len(found) < is_replaced.count(False) or _ASKS_FOR_NOTHING.get(key) == value:
            continue
        rule = _SET_BY_STUDY if any(is_replaced) else found[0]
        if rule and (key in values.typed or not rule.is_for_other_node):
            notes.append(f"{key} {rule.verdict}: {rule.reason}.")
    has_summary = support.used_keys == "*"
    return notes + _plant_notes(runs) if has_summary else notes


def _plant_notes(runs: list[tuple[Values, RunDescription]]) -> list[str]:
    """Advice on a user's own plant. It leaves out the keys that a study sets, and needs a plant that stays the same."""
    notes = [NO_POSITION] if any(run.subject.output == "none" for _, run in runs) else []
    for own_keys, run in runs[:POINTS_CHECKED_FOR_SCALE]:
        if run.scenario.model != runs[-1][1].scenario.model:
            break
        if note := scale_note(run.scenario, functools.partial(_is_left_to_user, own_keys, run)):
            return [*notes, note]
    return notes


def _is_left_to_user(own_keys: Values, run: RunDescription, key: str) -> bool:
    shared_key = {"r": "filter.r", "y": "trigger.y"}.get(key.rpartition(".")[2], key)
    return not own_keys.keys() & {key, shared_key} and _has_effect(key, None, run)


def _rule_without_effect(key: str, value: Any, run: RunDescription, support: Support) -> NoEffect | None:
    """The rule by which the key has no effect wherever it applies, or None."""
    station, plain_key, direction = _split(key)
    if not _matches(plain_key, support.used_keys):
        return next(rule for rule in UNUSED_BY_NODE if _matches(plain_key, rule.keys))
    found = NoEffect(key, bool, "every station or direction that it is meant for has its own value, or is disabled")
    for setting in _settings(value, run, support, station, plain_key, direction):
        rule = next((rule for rule in NO_EFFECT if _matches(plain_key, rule.keys) and rule.applies(setting)), None)
        if rule is None:
            return None
        found = rule
    return None if key.endswith(".enabled") else found


def _split(key: str) -> tuple[str | None, str, str | None]:
    """Splits "stations.west.link.up.loss" into "west", "link.loss" and "up". A station's own "y" is "stations.*.y"."""
    station = direction = None
    if key.startswith("stations."):
        _, station, key = key.split(".", 2)
        key = key if "." in key else f"stations.*.{key}"
    if key.startswith(("link.up.", "link.down.")):
        _, direction, name = key.split(".")
        key = f"link.{name}"
    return station, key, direction


def _settings(
    value: Any, run: RunDescription, support: Support, station_name: str | None, key: str, direction: str | None
) -> Iterator[Setting]:
    """Each sensor and direction that takes its value from the key."""
    section, _, name = key.partition(".")
    stations: list[StationSettings | None] = [*run.scenario.stations] or [None]
    for station, sensor in zip(stations, run.sensors.values(), strict=True):
        if station_name is not None and station_name != (station and station.name):
            continue
        if station and station_name is None and section in ("link", "trigger"):
            own_key = f"{direction}.{name}" if direction else name
            if own_key in flatten(getattr(station, section)):
                continue
        link = sensor.scenario.link
        for way in ("up", "down"):
            is_directional = section == "link" and name in DirectionSettings.__struct_fields__
            is_overridden = is_directional and getattr(getattr(link, way), name) is not None
            if way == direction or (direction is None and not is_overridden):
                yield Setting(value, sensor, station, way == "down", support)


@functools.cache
def _matches(key: str, patterns: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns.split())

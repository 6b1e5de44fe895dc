"""Tunes each point's trigger until a metric, the send rate or the bytes, meets the point's target.

The search is over the logarithm of one factor, which scales the tuned keys. A rough search on a few trials finds the
region, and a fine one on many trials finishes. Both use another seed than the trials that are reported, so the tuning
cannot fit their noise.
"""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from common.settings.description import RunDescription
from common.settings.files import Values, resolve
from common.settings.keys import Scenario
from etvbf.checking import flatten, keys_of
from etvbf.errors import InputError, prefix_errors
from etvbf.triggers import TRIGGERS
from etvbf.triggers.running import trigger_options
from scenarios.engines import compiled
from scenarios.engines.trial import Trial
from scenarios.engines.workers import WorkerPool, check_scenarios
from scenarios.results.metrics import metric
from scenarios.results.pages.labels import metric_quantity
from scenarios.results.points import MATCH, METHOD, Point, is_number
from scenarios.results.statistics import sum_statistics
from scenarios.results.tables import value_as_text
from scenarios.studies.sweep.grid import MATCH_KEY, SweepGrid, method_prefix
from scenarios.studies.sweep.root_finding import find_root

MATCHED = 0.03  # A target is met if the metric is within this share of it.
ROUGH_TOLERANCE, FINE_TOLERANCE = 0.01, 0.002
ROUGH_SHARE = 0.1  # of the fine search's trials
# The fine search has twice the reported trials, and at least LEAST_STEPS. The compiled loop can afford ten times the
# trials, up to CHEAP_STEPS.
LEAST_STEPS, CHEAP_STEPS = 15_000, 300_000
OTHER_SEED = 2**62  # The seed is combined with this by exclusive or.

# The key of each built-in trigger, and the power of the factor by which it grows. A larger factor sends less.
_KEYS = {"stochastic": "y", "threshold": "radius", "periodic": "every", "tracker": "options.distance"}
_POWERS = {"y": -2.0, "rate": -1.0}


class TunedKey(NamedTuple):
    start: Any  # a number, or a matrix of them
    power: float
    is_whole: bool

    def value(self, log_factor: float) -> Any:
        """It has four digits, so that it can be quoted."""
        factor = math.exp(self.power * log_factor)
        if not is_number(self.start):
            return (float(f"{factor:.4g}") * np.array(self.start)).tolist()
        return round(self.start * factor) if self.is_whole else float(f"{self.start * factor:.4g}")


class Tuning(NamedTuple):
    settings: Values
    is_reachable: bool


# It yields a scenario and a number of trials, and is sent the metric that they gave.
Search = Generator[tuple[Scenario, int], float, Tuning]


def target_of(point: Point) -> tuple[str, float]:
    """The matched metric, and the value that it should have."""
    return next((key.removeprefix(MATCH), value) for key, value in point.coordinates.items() if key.startswith(MATCH))


def tuned_keys(grid: SweepGrid, points: Sequence[Point]) -> list[dict[str, TunedKey]]:
    """The keys to tune at each point. It raises if they cannot be known, so call it before any work starts."""
    found, common_key = [], grid.match.get("key")
    for point in points:
        with prefix_errors(method_prefix(point.coordinates.get(METHOD))):
            keys = _keys_at(point, grid.key_to_tune(point), common_key)
        for key in keys.keys() & grid.vary.keys():
            raise InputError(f"{key}: match tunes this key, so it cannot be varied too")
        found.append(keys)
    if common_key and not any(common_key in keys for keys in found):
        raise InputError(f"{MATCH_KEY}: no trigger of this sweep has {common_key}")
    return found


def _keys_at(point: Point, own_key: str | None, common_key: str | None) -> dict[str, TunedKey]:
    """`common_key` is meant for all methods, so a trigger that lacks it is tuned by its usual key."""
    scenario, keys = point.scenario, {}
    if (key := own_key or common_key) and not key.startswith("trigger."):
        return {key: _tuned_key(key, scenario)}
    sensors = RunDescription(scenario).sensors.values()
    for station, sensor in itertools.zip_longest(scenario.stations, sensors):
        key = own_key or _key_of_trigger(sensor.scenario, common_key)
        if key is None:
            continue
        if station and station.y is not None and key in ("trigger.y", "trigger.radius"):
            keys[f"stations.{station.name}.y"] = TunedKey(station.y, _POWERS["y"], is_whole=False)
        else:
            is_own = station and key.removeprefix("trigger.") in flatten(station.trigger)
            keys[f"stations.{station.name}.{key}" if station and is_own else key] = _tuned_key(key, sensor.scenario)
    name, target = target_of(point)
    if list(keys) == ["trigger.every"] and name == "send_rate":
        keys["trigger.every"] = keys["trigger.every"]._replace(start=1 / target)
    if list(keys) == ["trigger.rate"] and name == "send_rate":
        keys["trigger.rate"] = keys["trigger.rate"]._replace(start=min(target, 0.99))
    return keys


def _key_of_trigger(scenario: Scenario, common_key: str | None) -> str | None:
    """None if the trigger has nothing to tune."""
    trigger = scenario.trigger
    options = [f"trigger.options.{name}" for name in trigger_options(trigger)]
    usual = f"trigger.{_KEYS[trigger.kind]}" if trigger.kind in _KEYS else None
    if trigger.kind != "always" and common_key in (*options, "trigger.max_silence"):
        return common_key
    if trigger.rate:  # The rate budget would undo a change of any other key.
        return "trigger.rate"
    if trigger.kind in TRIGGERS:
        return usual
    if len(options) > 1:
        raise InputError(f"{MATCH_KEY}: name the option that match should tune, one of {', '.join(options)}")
    return next(iter(options), None)


def _tuned_key(key: str, scenario: Scenario) -> TunedKey:
    start: Any = scenario
    name = key.rpartition(".")[2]
    if key.startswith("trigger.options."):
        if (option := trigger_options(scenario.trigger).get(name)) is None:
            raise InputError(f"{MATCH_KEY}: the trigger {scenario.trigger.kind} has no option {name}")
        start, power = scenario.trigger.options.get(name, option.default), 1.0
        is_whole = option.annotation in (int, "int")
    elif key in keys_of(Scenario):
        for part in key.split("."):
            start = getattr(start, part)
        power, is_whole = _POWERS.get(name, 1.0), type(start) is int and key != "trigger.every"
    else:
        raise InputError(f"{MATCH_KEY}: expected an option of the trigger or a scenario key, got {key!r}")
    if not (start and (is_number(start) or key == "trigger.y")):
        raise InputError(f"{key}: match scales this key, so give it a number other than 0 to start from")
    return TunedKey(start, power, is_whole)


def tune(
    values: Values, points: Sequence[Point], keys: Sequence[dict[str, TunedKey]], trials: int, pool: WorkerPool
) -> list[Tuning]:
    """Gives each point its tuned settings and scenario. The searches run side by side, so that every core has work."""
    searches = {
        point: _search(values | point.settings, point, own, trials) for point, own in zip(points, keys, strict=True)
    }
    name, _ = target_of(points[0])
    measured: dict[tuple[str, int], float] = {}  # by scenario and trials, because searches share their first steps
    replies: dict[Point, Any] = dict.fromkeys(points)
    tunings: dict[Point, Tuning] = {}
    while replies:
        wanted = {}
        for point, reply in replies.items():
            try:
                wanted[point] = searches[point].send(reply)
            except StopIteration as end:
                tunings[point] = end.value
        for count in sorted({count for _, count in wanted.values()}):
            new = {repr(each): each for each, n in wanted.values() if n == count and (repr(each), n) not in measured}
            activity = f"tuning the triggers ({len(tunings)} of {len(points)} done)"
            for text, batches in zip(new, pool.evaluate(list(new.values()), count, activity=activity), strict=True):
                measured[text, count] = float(metric(name, sum_statistics(batches)))
        replies = {point: measured[repr(scenario), count] for point, (scenario, count) in wanted.items()}
    for point in points:
        point.settings = point.settings | tunings[point].settings
        point.scenario = resolve(values | point.settings)
    return [tunings[point] for point in points]


def _search(values: Values, point: Point, keys: dict[str, TunedKey], trials: int) -> Search:
    if not keys:
        return Tuning({}, is_reachable=True)  # The reported trials decide.
    _, target = target_of(point)
    fine_trials = _tuning_trials(point.scenario, trials)
    x, slope = 0.0, -1.0
    for count, tolerance in ((math.ceil(ROUGH_SHARE * fine_trials), ROUGH_TOLERANCE), (fine_trials, FINE_TOLERANCE)):
        finder = find_root(x, slope, tolerance)
        try:
            x = next(finder)
            while True:
                scenario = _for_tuning(values | {key: tuned.value(x) for key, tuned in keys.items()})
                value = (yield scenario, count) if scenario else math.nan
                x = finder.send(math.log(max(value / target, 1e-9)))
        except StopIteration as end:
            x, residual, slope = end.value
        if math.isnan(residual):  # Even the first setting was refused, or a control loop diverged in all its trials.
            return Tuning({key: tuned.value(x) for key, tuned in keys.items() if scenario}, is_reachable=False)
        if abs(residual) > 2 * MATCHED:  # More trials would not bring the target within reach.
            break
    if abs(residual) <= FINE_TOLERANCE and fine_trials > 1 and "trigger.every" not in keys:
        x -= residual / slope  # The mean of many random trials is smooth, so this last step needs no check.
    return Tuning({key: tuned.value(x) for key, tuned in keys.items()}, abs(math.expm1(residual)) <= MATCHED)


def _tuning_trials(scenario: Scenario, reported_trials: int) -> int:
    if not RunDescription(scenario).is_random:
        return 1
    steps = (Trial(replace(scenario, sensors=1), 0).source.last_step or 1) * scenario.sensors
    cheap_trials = min(10 * reported_trials, CHEAP_STEPS // steps) if compiled.applies_to(scenario) else 0
    return max(2 * reported_trials, math.ceil(LEAST_STEPS / steps), cheap_trials)


def _for_tuning(values: Values) -> Scenario | None:
    """None if the tuned value is one that the scenario or the user's trigger refuses."""
    try:
        scenario = resolve(values)
        check_scenarios([scenario])
    except InputError:
        return None
    return replace(scenario, seed=scenario.seed ^ OTHER_SEED)


def record_tuning(point: Point, tuning: Tuning) -> None:
    """Adds `tuned` and `matched` to the summary of a point that has been simulated, and a `match_note` if it missed."""
    name, target = target_of(point)
    value, low, high = point.interval(name)
    least, most = (1 - MATCHED) * target, (1 + MATCHED) * target
    is_near = least <= value <= most
    # The reported trials have their own noise, so a good tuning may miss by chance.
    is_chance = tuning.is_reachable and bool(tuning.settings) and not (low > most or high < least)
    point.summary |= {"tuned": tuning.settings, "matched": is_near or is_chance}
    quantity = metric_quantity(name)
    reached, wanted = quantity.format_value(value), quantity.format_value(target)
    if not point.is_matched:
        setting = ", ".join(f"{key}={value_as_text(each)}" for key, each in tuning.settings.items())
        cause = (
            f"The nearest found is {reached}, with {setting}" if setting else f"It cannot be tuned, and gives {reached}"
        )
        if point.has_diverged and setting:
            cause = f"The loop diverged with {setting}"
        is_mostly_forced = value > target and point.value("forced") > point.value("sent") / 2
        advice = "; most sends are forced, as by trigger.max_silence" if is_mostly_forced else ""
        point.summary["match_note"] = f"The target of {wanted} was not reached. {cause}{advice}."
    elif not is_near:
        point.summary["match_note"] = f"These trials gave {reached} for the target of {wanted}. More would come closer."

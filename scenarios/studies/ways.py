"""The ways of sending that `compare`, the capacity experiment and the demo try.

A way is a choice of trigger, filter and feedback. It has one parameter to tune, its *width*, such as the radius of a
threshold. A wider way sends less.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from common.settings.description import RunDescription
from common.settings.files import Values
from common.settings.keys import Scenario
from common.settings.link import SECOND_WINDOW_SECONDS, impairments, is_regulated
from common.wire.messages import Feedback, Measurement, encode
from common.words import counted, number
from etvbf.limits import MAX_SILENCE
from scenarios.engines.trial import Trial
from scenarios.results.points import Point
from scenarios.results.warnings import NO_WINDOW
from scenarios.results.words import duty_cycles_in_words
from sensor_node.sources import open_source

SAMPLES_FOR_SCALE = 20_000


@dataclass(frozen=True, eq=False)
class Way:
    family: str  # its name in a comparison. Ways that differ only in a detail share a family.
    name: str  # its name in a sentence
    action: str  # It completes "The cheapest way is to ...".
    keys: Values
    tuned: Mapping[str, float] = field(default_factory=dict)  # the keys that follow the width, each with its factor
    is_recommendable: bool = True  # False for one that is tried only for comparison

    def with_keys(self, keys: Values) -> "Way":
        return replace(self, keys=self.keys | keys)

    def settings(self, width: float, base: Scenario) -> Values:
        """The keys that turn `base` into this way at this width."""
        settings = self.keys | {key: _tuned_value(key, factor * width) for key, factor in self.tuned.items()}
        return settings | {key: None for key in keys_of_own_way(base) if key not in settings}

    def first_width(self, scale: float, period: float) -> float:
        """Where a search starts. The arguments come from `scale_and_period`."""
        if "trigger.every" in self.tuned:
            return 2.0
        if "trigger.options.interval" in self.tuned:
            return 3 * period
        return 4 * scale if "trigger.options.distance" in self.tuned else scale


_IMM = {"filter.name": "imm"}
_STOCHASTIC, _THRESHOLD, _TRACKER = ({"trigger.kind": kind} for kind in ("stochastic", "threshold", "tracker"))
_Y, _RADIUS = {"trigger.y": 1}, {"trigger.radius": 1}
# fmt: off
ALWAYS = Way("always, imm", "every sample", "send every sample", _IMM | {"trigger.kind": "always"})
ALWAYS_COMPACT = Way(
    "always, imm, compact", "every sample in a compact message", "send every sample in a compact message", ALWAYS.keys)
PERIODIC = Way(
    "periodic, imm", "periodic sending", "send at a fixed interval",
    _IMM | {"trigger.kind": "periodic"}, {"trigger.every": 1})
PAPER = Way(
    "the paper's scheme", "the paper's scheme", "use the paper's scheme",
    {"filter.name": "etvbf", "feedback.mode": "every-step"} | _STOCHASTIC, _Y)
ON_CHANGE = Way(
    "on-change, imm", "feedback on change", "use the paper's random trigger with feedback only after a send",
    _IMM | {"feedback.mode": "on-change"} | _STOCHASTIC, _Y)
NO_FEEDBACK = Way(
    "no feedback, imm", "the trigger with no feedback", "use the paper's random trigger with no feedback",
    _IMM | {"feedback.mode": "none"} | _STOCHASTIC, _Y)
THRESHOLD = Way(
    "no feedback, threshold, imm", "a threshold with no feedback",
    "send each sample that strays beyond a radius, with no feedback", NO_FEEDBACK.keys | _THRESHOLD, _RADIUS)
AT_SENSOR = Way(
    "filter on the sensor", "the filter on the sensor", "run the filter on the sensor",
    _IMM | {"filter.at": "sensor"} | _THRESHOLD, _RADIUS)
ACKNOWLEDGED = Way(
    "filter on the sensor, acknowledged", "the filter on the sensor with receipts",
    "run the filter on the sensor, and resend what is not acknowledged",
    AT_SENSOR.keys | {"delivery.acknowledge": True}, _RADIUS)
# This Kalman filter trusts each fix wholly and learns no velocity, as a map that shows the last fix does.
LAST_FIX = Way(
    "last fix shown", "today's trackers, which send after a distance and show the last fix", "show the last fix",
    {"filter.name": "clset-kf", "filter.q": np.diag([1e9, 1e9, 0.0, 0.0]).tolist()} | _TRACKER,
    {"trigger.options.distance": 1, "trigger.options.turn": 0}, is_recommendable=False)
# The factors are a tracker's options for each second of its interval. They were among the best of a random search on
# four real drives.
TRACKERS = [
    Way("tracker rule, imm", "the trackers' full rule (distance, turn, speed and interval), tuned, with imm",
        "use the trackers' rule of distance, turn, speed and interval", _IMM | _TRACKER,
        {"trigger.options.distance": distance, "trigger.options.turn": turn, "trigger.options.speed": speed,
         "trigger.options.interval": 1})
    for distance, turn, speed in ((8, 3, 0.35), (0, 1, 0), (5, 2, 0.1), (0, 3, 0.5))
]
AS_GIVEN = Way("as given", "the scenario's own way", "use the scenario's own filter and trigger", {})
# fmt: on


def _tuned_value(key: str, width: float) -> float:
    """Three digits are enough, and keep the advice short."""
    if key == "trigger.every":
        return min(max(round(width), 2), MAX_SILENCE)
    return float(f"{width**-2 if key == 'trigger.y' else width:.3g}")


def keys_of_own_way(scenario: Scenario) -> Values:
    """The keys that belong to the scenario's own way of sending, and must be unset before another is tried."""
    keys: Values = {f"filter.options.{name}": value for name, value in scenario.filter.options.items()}
    keys |= {f"trigger.options.{name}": value for name, value in scenario.trigger.options.items()}
    if scenario.filter.at == "sensor":
        keys["filter.at"] = "sensor"
    if scenario.delivery.acknowledge:
        keys["delivery.acknowledge"] = True
    if scenario.trigger.reference != "predicted":
        keys["trigger.reference"] = scenario.trigger.reference
    if scenario.trigger.rate:
        keys["trigger.rate"] = scenario.trigger.rate
    return keys


def why_impossible(scenario: Scenario) -> str:
    """How the link's duty cycles or reply windows rule out the scenario's way of sending. Empty if they do not.

    A way that chooses when to send is never ruled out, since it can be tuned to send less.
    """
    run = RunDescription(scenario)
    if run.lacks_reply_windows:
        return NO_WINDOW
    is_up = scenario.trigger.kind == "always"
    if (is_up or run.scheme == "every-step") and (steps := shortest_interval(scenario, is_up)) > 1:
        who = "a sensor can send" if is_up else f"the estimator can reach {counted(scenario.sensors, 'sensor')}"
        return f"{who} only once in {number(steps)} steps"
    return ""


def shortest_interval(scenario: Scenario, is_up: bool = True) -> float:
    """The steps from one of a sensor's samples or references to the next that the link's limits allow. 0 with none."""
    if not is_regulated(scenario.link):
        return 0.0
    setup = Trial(msgspec.structs.replace(scenario, sensors=1), 0).sensors[0]
    direction, values = setup.link.up if is_up else setup.link.down, [0.5] * len(setup.session.H)
    message = Measurement(1, 1, values) if is_up else Feedback(1, values)
    airtime, limits = direction.airtime(encode(message, RunDescription(scenario).is_compact)), direction.impairment
    shares_transmitter = scenario.link.sharing == "queue" or (scenario.link.sharing == "aloha" and not is_up)
    seconds = (
        (scenario.sensors if shares_transmitter else 1) * airtime / limits.duty_cycle if limits.duty_cycle < 1 else 0
    )
    if limits.reply_after:  # With no reply, the sensor waits for its second window.
        seconds = max(
            seconds, airtime + limits.reply_after + SECOND_WINDOW_SECONDS * (not scenario.delivery.acknowledge)
        )
    return seconds / setup.source.period


def impossible_in_words(reasons: Mapping[str, str]) -> list[str]:
    """A sentence for each way, from its name and the reason."""
    return [f"This link rules out {name}: {reason}." for name, reason in reasons.items()]


def airtime_in_words(point: Point) -> str:
    """The duty cycles of the way that a study advises, which an engineer must check against the law."""
    words = f"With the best way, the duty cycle is {duty_cycles_in_words(point.summary) or 'zero'}."
    is_limited = any(direction.duty_cycle < 1 for direction in impairments(point.scenario.link))
    return words + ("" if is_limited else " This link sets no limit on it; link.preset=lorawan has Europe's.")


def scale_and_period(scenario: Scenario) -> tuple[float, float]:
    """The scale for a first width, and the seconds between steps.

    The scale is how far a sample typically lies from the straight line through the two samples before it.
    """
    source = open_source(scenario)
    steps = range(1, min(source.last_step or 0, SAMPLES_FOR_SCALE) + 1)
    sampled = [(step, fix) for step in steps if (fix := source.sample(step).z)]
    if len(sampled) < 3:
        return 1.0, source.period
    times = np.array([step for step, _ in sampled])
    z = np.array([z for _, z in sampled])
    gaps = np.diff(times)[:, None]
    velocities = np.diff(z, axis=0) / gaps
    misses = np.linalg.norm(np.diff(velocities, axis=0) * gaps[1:], axis=1)
    return max(float(np.quantile(misses, 0.75)), 1e-3), source.period

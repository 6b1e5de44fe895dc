"""The rules for scenario keys, as tables. checks.py applies them, and docs/scenarios.md has the user's version.

A *feature* is something that a scenario can ask for, such as stations. There are three kinds of rule:

    CONFLICTS   Two features cannot be combined. The scenario is refused before anything starts.
    Support     An engine or a study lists the features that it can run, and refuses any other.
    NO_EFFECT   A key does nothing in this run. The user gets a note, and the run goes on.

Keys are separated by spaces, and * matches any text.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from common.settings.description import TRIGGERS_WITHOUT_REFERENCE, RunDescription
from common.settings.keys import StationSettings
from common.settings.link import Impairment, impairments, is_perfect, is_shared, takes_airtime
from common.settings.models import MOTIONS, varying_names
from etvbf.filters import FILTERS
from etvbf.models.stations import KINDS


class Feature(NamedTuple):
    words: str
    keys: str  # those that ask for it
    is_in: Callable[[RunDescription], Any]


def _any_sensor(test: Callable[[RunDescription], Any]) -> Callable[[RunDescription], bool]:
    return lambda run: any(map(test, run.sensors.values()))


def _is_rate_too_low(run: RunDescription) -> bool:
    trigger = run.scenario.trigger
    return trigger.rate is not None and trigger.rate * (trigger.max_silence + 1) < 1


TRACK = Feature("a recorded track", "track.file", lambda run: run.source == "track")
STREAM = Feature("live fixes from standard input", "track.file", lambda run: run.source == "stream")
CITY = Feature("a city drive", "vehicle.kind", lambda run: run.scenario.vehicle.kind == "city")
FLEET = Feature("several vehicles", "sensors", lambda run: run.scenario.sensors > 1)
STATIONS = Feature(
    "stations or a nonlinear model",
    "stations stations.*.kind stations.*.H model.f model.h",
    lambda run: run.scenario.stations,
)
OWN_MATRICES = Feature(
    "one sensor with your own F, A or H",
    "model.F model.A model.H",
    lambda run: not run.scenario.stations and any(getattr(run.scenario.model, key) is not None for key in "FAH"),
)
VARYING = Feature(
    "matrices that vary with the step", "model.F model.H model.B", lambda run: varying_names(run.scenario.model)
)
NOISE_CHANGES = Feature(
    "changes of the true noise",
    "model.Q_changes model.R_changes",
    lambda run: run.scenario.model.Q_changes or run.scenario.model.R_changes,
)
KNOWN_NOISE = Feature("the filter known-noise", "filter.name", lambda run: run.scenario.filter.name == "known-noise")
AT_SENSOR = Feature("the filter on the sensor", "filter.at", lambda run: run.scenario.filter.at == "sensor")
SEVERAL_STATIONS = Feature(
    "several stations", "stations stations.*.kind stations.*.H", lambda run: len(run.scenario.stations) > 1
)
SHARED_CHANNEL = Feature("a shared channel", "link.sharing link.preset", lambda run: is_shared(run.scenario.link))
SHARING_STATIONS = Feature(
    "stations that share a channel",
    "link.sharing link.preset",
    lambda run: SEVERAL_STATIONS.is_in(run) and is_shared(run.scenario.link),
)
MIXED_TRANSPORTS = Feature(
    "stations on both TCP and UDP",
    "*link.transport *link.preset",
    lambda run: len({sensor.scenario.link.transport for sensor in run.sensors.values()}) > 1,
)
CONTROL = Feature("a control loop", "control.W control.U control.K control.law", lambda run: run.control)
REPLY_WINDOWS = Feature(
    "reply windows", "*link.reply_after *link.preset", _any_sensor(lambda run: run.scenario.link.reply_after)
)
# An engine or a study must list each of these that it supports.
FEATURES = (
    *(TRACK, STREAM, CITY, FLEET, STATIONS, OWN_MATRICES, VARYING, NOISE_CHANGES, KNOWN_NOISE, AT_SENSOR),
    *(CONTROL, SHARED_CHANNEL, SHARING_STATIONS, MIXED_TRANSPORTS, REPLY_WINDOWS),
)

# These matter only in a conflict.
OWN_F = Feature("a matrix F", "model.F", lambda run: run.scenario.model.F)
OWN_A = Feature("continuous-time dynamics", "model.A", lambda run: run.scenario.model.A is not None)
INPUT_MATRIX = Feature("an input matrix", "model.B", lambda run: run.scenario.model.B is not None)
NONLINEAR_MOTION = Feature("nonlinear motion", "model.f", lambda run: run.scenario.model.f)
ONE_SENSORS_NOISE = Feature(
    "the H or R of a single sensor", "model.H model.R", lambda run: run.scenario.model.H or run.scenario.model.R
)
SINGLE_SENSOR_FILTER = Feature(
    "the filters vbakf and vbakf-ggm", "filter.name", lambda run: run.scenario.filter.name in ("vbakf", "vbakf-ggm")
)
NO_REFERENCE = Feature(
    "the triggers always, periodic and tracker",
    "trigger.kind",
    lambda run: run.scenario.trigger.kind in TRIGGERS_WITHOUT_REFERENCE,
)
OTHER_REFERENCE = Feature(
    "the references last-sent and zero", "trigger.reference", lambda run: run.scenario.trigger.reference != "predicted"
)
NO_FEEDBACK = Feature(
    "a predicted reference with no feedback", "feedback.mode", _any_sensor(lambda run: run.scheme == "none")
)
RATE = Feature("a target rate", "trigger.rate", lambda run: run.scenario.trigger.rate)
SHORT_SILENCES = Feature("a longest silence of under 1 / rate steps", "trigger.max_silence", _is_rate_too_low)
BACKFILL = Feature("backfill", "delivery.backfill", lambda run: run.scenario.delivery.backfill)
OWN_LAW = Feature("your own control law", "control.law", lambda run: run.scenario.control.law)
OWN_GAIN = Feature("your own gain", "control.K", lambda run: run.scenario.control.K)
ON_CHANGE = Feature("feedback on change", "feedback.mode", lambda run: run.scenario.feedback.mode == "on-change")
MODE_NONE = Feature("the feedback mode none", "feedback.mode", lambda run: run.scenario.feedback.mode == "none")
SHARED_QUEUE = Feature("one shared queue", "link.sharing", lambda run: run.scenario.link.sharing == "queue")


class Conflict(NamedTuple):
    feature: Feature
    others: tuple[Feature, ...]  # It conflicts with each of these.
    reason: str


CONFLICTS = (
    Conflict(STREAM, (FLEET, STATIONS), "standard input feeds one sensor"),
    Conflict(STATIONS, (CITY,), "stations watch a simulated model, or are read from a log"),
    Conflict(STATIONS, (AT_SENSOR, NO_FEEDBACK), "a station alone cannot follow the target"),
    Conflict(STATIONS, (BACKFILL,), "it fills holes in a track of positions, which stations lack"),
    Conflict(STATIONS, (ONE_SENSORS_NOISE,), "each station has its own kind or H, and its own R"),
    Conflict(SEVERAL_STATIONS, (SINGLE_SENSOR_FILTER,), "those learn the noise of only one sensor"),
    Conflict(NONLINEAR_MOTION, (OWN_F, OWN_A, INPUT_MATRIX), "f gives the whole motion"),
    Conflict(OWN_A, (OWN_F,), "A is sampled to give F"),
    Conflict(OWN_MATRICES, (TRACK, STREAM, CITY), "those positions are filtered with the constant-velocity model"),
    Conflict(VARYING, (AT_SENSOR, NO_FEEDBACK), "the sensor's own predictor needs a constant model"),
    Conflict(VARYING, (TRACK, STREAM, CITY), "only a simulated model can vary"),
    Conflict(KNOWN_NOISE, (TRACK, STREAM, CITY), "it needs the true noise, which only a simulated model has"),
    Conflict(NOISE_CHANGES, (TRACK, STREAM), "only a simulated noise can be changed"),
    Conflict(AT_SENSOR, (OTHER_REFERENCE, NO_REFERENCE), "it sends when its estimate strays from its own prediction"),
    Conflict(RATE, (NO_REFERENCE,), "it needs a stochastic or threshold trigger, or another with a Y"),
    Conflict(RATE, (SHORT_SILENCES,), "the forced sends alone would exceed it"),
    Conflict(CONTROL, (TRACK, STREAM, CITY), "no input can move those"),
    Conflict(CONTROL, (STATIONS, VARYING), "the controller needs a constant linear plant with one sensor"),
    Conflict(CONTROL, (AT_SENSOR, OTHER_REFERENCE, MODE_NONE), "the inputs travel with the estimator's feedback"),
    Conflict(OWN_LAW, (OWN_GAIN,), "each gives the whole law"),
    Conflict(OWN_LAW, (ON_CHANGE,), "the actuator can work out only the inputs of a gain"),
    Conflict(REPLY_WINDOWS, (SHARED_QUEUE,), "a window follows a message from the sensor's own radio"),
)


class Support(NamedTuple):
    name: str  # as the subject of a sentence
    features: tuple[Feature, ...]
    is_simulated: bool = True
    used_keys: str = "*"  # A node that is started by itself leaves the other keys to the other nodes.


_ONE_LINEAR_SENSOR = (FLEET, OWN_MATRICES, NOISE_CHANGES, AT_SENSOR, SHARED_CHANNEL)
_ANY_SOURCE = (TRACK, CITY, REPLY_WINDOWS, *_ONE_LINEAR_SENSOR)

SIMULATION = Support(
    "a simulation", (*_ANY_SOURCE, CONTROL, VARYING, KNOWN_NOISE, STATIONS, SHARING_STATIONS, MIXED_TRANSPORTS)
)
LIVE = Support("a live run", (*_ANY_SOURCE, CONTROL, VARYING, STREAM, STATIONS), is_simulated=False)
COMPARE = Support("`etvbf compare`", (*_ANY_SOURCE, KNOWN_NOISE))
CAPACITY = Support("the capacity experiment", (*_ANY_SOURCE, KNOWN_NOISE))
NOISE = Support("the noise experiment", (*_ONE_LINEAR_SENSOR, KNOWN_NOISE, REPLY_WINDOWS))
CONTROL_EXPERIMENT = Support("the control experiment", (*_ONE_LINEAR_SENSOR, KNOWN_NOISE, CONTROL))
PAPER = Support("`etvbf paper`", (OWN_MATRICES, NOISE_CHANGES, KNOWN_NOISE))
REPORTER = Support("a Reporter", (STREAM, CITY, AT_SENSOR, SHARED_CHANNEL, REPLY_WINDOWS), is_simulated=False)
SUPPORTS = (SIMULATION, LIVE, COMPARE, CAPACITY, NOISE, CONTROL_EXPERIMENT, PAPER, REPORTER)

_SENSOR_KEYS = "format seed steps sensors model.* vehicle.* track.* trigger.* feedback.* delivery.* stations.*"
SENSOR = Support("the sensor", FEATURES, False, f"{_SENSOR_KEYS} control.* filter.* estimator.gather")
ESTIMATOR = Support(
    "the estimator",
    FEATURES,
    False,
    "format filter.* estimator.* model.* stations.* control.W control.U control.K control.law",
)
RELAY = Support("the relay", FEATURES, False, "format seed link.* stations.*")


class Setting(NamedTuple):
    """A key's value, and one place where it applies."""

    value: Any
    run: RunDescription  # as one sensor or station sees it
    station: StationSettings | None
    is_downlink: bool  # for a key of the link
    support: Support

    @property
    def is_undisturbed(self) -> bool:
        """True if no message can be lost or late. Live nodes may be on any network."""
        return self.support.is_simulated and is_perfect(self.run.scenario.link)

    @property
    def direction(self) -> Impairment:
        return impairments(self.run.scenario.link)[self.is_downlink]

    @property
    def station_kind(self) -> str:
        return self.station.kind if self.station else ""

    def is_after_the_end(self, time: float) -> bool:
        return time >= math.prod(self.run.steps_and_period)


class NoEffect(NamedTuple):
    keys: str  # A key of the link also stands for its forms under `link.up`, `link.down` and a station.
    applies: Callable[[Setting], Any]
    reason: str
    verdict: str = "has no effect"
    is_for_other_node: bool = False  # All nodes may be given the same file, so only a typed key then gets a note.

    @property
    def is_whole(self) -> bool:
        """False if a part of the key's value may still have an effect."""
        return self.verdict == "has no effect"


def _filter_keys(keys: str, *filters: str) -> NoEffect:
    def applies(setting: Setting) -> bool:
        return (name := setting.run.scenario.filter.name) in FILTERS and name not in filters

    return NoEffect(keys, applies, f"only the filter{'s' * (len(filters) > 1)} {', '.join(filters)} can use it")


def _trigger_key(key: str, kind: str) -> NoEffect:
    return NoEffect(key, lambda s: s.run.scenario.trigger.kind != kind, f"only the trigger {kind} uses it")


def _has_no_swing(setting: Setting) -> bool:
    model = setting.run.scenario.model
    Q_swings = model.Q is None if model.Q_swing is None else model.Q_swing
    R_swings = model.R is None and not setting.station if model.R_swing is None else model.R_swing
    return not (Q_swings or R_swings)


def _ignores_nominal_q(setting: Setting) -> bool:
    name, motion = setting.run.scenario.filter.name, setting.run.scenario.model.f
    return name in ("etvbf", "vbf", "known-noise") or (name == "imm" and motion in (None, *MOTIONS))


def _ignores_first_guess(setting: Setting) -> bool:
    """The guess of R also scales compact messages, backfill, and the trigger of a station's angles."""
    run = setting.run
    station = setting.station
    has_angles = station and (station.angles or "bearing" in station.kind)
    scales_something = run.is_compact or run.scenario.delivery.backfill or has_angles
    return run.scenario.filter.name == "known-noise" and not scales_something


_TRUE_NOISE = "model.Q model.R model.?_swing model.swing_steps model.?_outliers stations.*.R stations.*.R_changes"
_TIMED = "model.?_changes stations.*.R_changes link.outages link.stalls link.delay_changes"
_FIXED_INTERVALS = ("always", "periodic")
_NO_DISTURBANCE = "this link loses and delays nothing"
_NO_AIRTIME = "messages take no time to transmit unless link.bitrate or link.packet_time is set"
_NO_REFERENCE = "this trigger compares a sample with no reference"

# The first row that applies gives the reason.
NO_EFFECT = (
    NoEffect("seed", lambda s: not (s.run.is_random or s.run.scenario.delivery.acknowledge), "nothing here is random"),
    NoEffect("steps", lambda s: s.value > s.run.steps_and_period[0], "the track ends before that"),
    NoEffect("vehicle.kind", lambda s: s.run.is_recorded, "the track takes the place of the vehicle"),
    NoEffect("track.*", lambda s: not s.run.is_recorded, "there is no track; --track gives one"),
    NoEffect("model.period", lambda s: s.run.is_recorded, "a track has its own, which track.period sets"),
    NoEffect("model.x0", lambda s: s.run.source != "model" and not s.station, "a drive starts at its first fix"),
    NoEffect("model.B control.*", lambda s: not s.run.control, "there is no control loop; control.W closes one"),
    NoEffect(
        "control.K control.law",
        lambda s: s.support is SENSOR,
        "the estimator runs the controller, so give it there",
        "does not reach the controller",
        is_for_other_node=True,
    ),
    NoEffect("control.fallback", lambda s: s.is_undisturbed, _NO_DISTURBANCE),
    NoEffect("control.horizon", lambda s: s.is_undisturbed, _NO_DISTURBANCE, "changes no input"),
    NoEffect("model.position", lambda s: not s.run.subject.position, "the position is already the first two states"),
    NoEffect(_TRUE_NOISE, lambda s: s.run.source != "model", "a track or a city drive has its own noise"),
    NoEffect("model.?_outliers", lambda s: s.value[0] == 0 or s.value[1] == 1, "it leaves the noise as it is"),
    NoEffect("model.swing_steps", _has_no_swing, "neither noise swings"),
    NoEffect("model.shared_error stations.*.bias", lambda s: not s.run.is_vehicle, "only a vehicle has an accuracy"),
    NoEffect(
        _TIMED,
        lambda s: any(s.is_after_the_end(time) for time, _ in s.value),
        "the run ends before its time",
        "has an entry with no effect",
    ),
    NoEffect(
        "filter.*",
        lambda s: s.support is SENSOR and s.run.scenario.filter.at == "estimator",
        "the estimator runs the filter, so give it there",
        "does not reach the filter",
        is_for_other_node=True,
    ),
    NoEffect("filter.r stations.*.r", _ignores_first_guess, "known-noise is told the true noise"),
    NoEffect("filter.q", _ignores_nominal_q, "this filter finds the process noise in another way"),
    _filter_keys("filter.q_bank filter.bank_dof filter.bank_prior", "etvbf", "vbf"),
    _filter_keys("filter.r_dof", "etvbf", "vbf", "vbakf"),
    _filter_keys("filter.rho filter.tolerance filter.max_iterations", "etvbf", "vbf", "vbakf", "vbakf-ggm"),
    _filter_keys("filter.tau", "vbakf"),
    NoEffect(
        "trigger.*",
        lambda s: s.run.needs_every_sample and s.value != s.run.scenario.trigger.kind,
        "this filter needs every sample",
    ),
    NoEffect(
        "trigger.kind trigger.y",
        lambda s: s.run.scheme == "at-sensor" and s.value != s.run.scenario.trigger.kind,
        "the filter on the sensor uses a threshold, which trigger.radius sets",
    ),
    _trigger_key("trigger.y", "stochastic"),
    _trigger_key("trigger.radius", "threshold"),
    _trigger_key("trigger.every", "periodic"),
    NoEffect("trigger.y trigger.radius", lambda s: s.station and s.station.y is not None, "a station's y replaces it"),
    NoEffect("trigger.reference stations.*.y", lambda s: s.run.scheme == "no-reference", _NO_REFERENCE),
    NoEffect(
        "trigger.max_silence",
        lambda s: s.is_undisturbed and s.run.source == "model" and s.run.scenario.trigger.kind in _FIXED_INTERVALS,
        "this trigger sends at fixed intervals",
    ),
    NoEffect(
        "feedback.mode",
        lambda s: s.value != s.run.scheme and not s.run.control,
        "this way of sending needs no feedback",
    ),
    NoEffect(
        "feedback.lookahead",
        lambda s: s.is_undisturbed and not s.run.sends_down,
        "this way of sending has no feedback",
    ),
    NoEffect("feedback.gain", lambda s: s.run.scheme != "none", "only the predictor of feedback.mode = none uses it"),
    NoEffect("delivery.backoff", lambda s: not s.run.scenario.delivery.acknowledge, "delivery.acknowledge is off"),
    NoEffect(
        "estimator.mixture estimator.expect_loss",
        lambda s: s.support is not ESTIMATOR and s.run.scheme == "no-reference",
        "the silences of this trigger say nothing, so a loss cannot be mistaken for one",
    ),
    NoEffect(
        "delivery.backoff estimator.mixture estimator.replay estimator.replay_window estimator.drop_after",
        lambda s: s.is_undisturbed and not s.run.scenario.estimator.expect_loss,
        _NO_DISTURBANCE,
    ),
    NoEffect(
        "estimator.drop_after",
        lambda s: s.support is not ESTIMATOR and s.value <= 2 * (s.run.scenario.trigger.max_silence + 1),
        "the estimator waits for twice trigger.max_silence in any case",
        "is too short to take effect",
    ),
    NoEffect("estimator.expect_loss", lambda s: s.is_undisturbed and not s.value, _NO_DISTURBANCE),
    NoEffect("estimator.gather", lambda s: not SEVERAL_STATIONS.is_in(s.run), "only several stations are gathered"),
    NoEffect("link.transport", lambda s: s.support is RELAY, "the addresses decide it"),
    NoEffect("link.burst", lambda s: not 0 < s.direction.loss < 1, "it needs a link.loss between 0 and 1"),
    NoEffect(
        "link.burst",
        lambda s: 1 < s.value <= 1 / (1 - s.direction.loss),
        "independent losses already come in runs of that length",
    ),
    NoEffect("link.sharing", lambda s: not takes_airtime(s.run.scenario.link), _NO_AIRTIME),
    NoEffect(
        "link.sharing",
        lambda s: s.value == "queue" and s.support is not RELAY and not (s.station or FLEET.is_in(s.run)),
        "there is only one sensor",
    ),
    NoEffect("link.queue link.queue_policy", lambda s: not s.direction.has_queue, _NO_AIRTIME),
    NoEffect("link.duty_cycle", lambda s: not s.direction.takes_airtime, _NO_AIRTIME),
    NoEffect("link.header_bytes", lambda s: not s.direction.bitrate, "it adds only to the airtime at a link.bitrate"),
    NoEffect(
        " ".join(f"link.{key}" for key in Impairment._fields),
        lambda s: s.is_downlink and s.support is not RELAY and not s.run.sends_down,
        "this way of sending has no other message for the sensor",
        "affects only the greeting and the goodbye",
    ),
    NoEffect("stations.*.at", lambda s: s.station_kind not in KINDS or s.station_kind == "position", "it has no place"),
    NoEffect("stations.*.height", lambda s: not s.station_kind.startswith("range"), "only a range depends on it"),
    NoEffect("stations.*.angles", lambda s: s.station_kind in KINDS, "a built-in kind knows which values are angles"),
)

# For a key outside the `used_keys` of a node.
UNUSED_BY_NODE = (
    NoEffect("link.transport", bool, "the address decides it", is_for_other_node=True),
    NoEffect("link.*", bool, "only `etvbf link` applies it", "does not impair the link here", is_for_other_node=True),
    NoEffect("*", bool, "another node uses it, so give it there", "has no effect here", is_for_other_node=True),
)

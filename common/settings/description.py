"""What kind of run a scenario describes. Other code asks here, and does not work it out from the keys again."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from common.settings.keys import PAPER_STEPS, ControlSettings, Scenario
from common.settings.link import is_random
from common.settings.models import MOTIONS
from common.settings.stations import LONE_STATION, station_scenario
from etvbf.accuracy import is_plane_motion
from etvbf.arrays import Matrix
from etvbf.filters import FILTERS_WITHOUT_TRIGGER
from etvbf.models.stations import KINDS
from etvbf.triggers import TRIGGERS

# A simulated model, a simulated city drive, a recorded file, or fixes that come live.
SourceKind = Literal["model", "city", "track", "stream"]
# What an estimate is scored by, beside the whole state: a position in metres, the output H x of a user's own model,
# or nothing, where each station measures something else.
OutputKind = Literal["position", "own", "none"]
# One for each scheme in `common.schemes`. Three are named after their feedback mode.
SchemeName = Literal["no-reference", "known-reference", "at-sensor", "every-step", "on-change", "none"]

TRIGGERS_WITHOUT_REFERENCE = ("always", "periodic", "tracker")
POSITION_OF_VEHICLE = [[1, 0, 0, 0], [0, 1, 0, 0]]  # as the matrix H
MOTION_OF_VEHICLE = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]]  # as the matrix A


class Subject(NamedTuple):
    """What is being estimated. This much can also be told from logs that have no scenario."""

    source: SourceKind
    output: OutputKind
    position: tuple[int, ...] = ()  # the states of `model.position`, unless they are the usual ones
    state_names: tuple[str, ...] = ()  # those of `model.state_names`

    @property
    def is_recorded(self) -> bool:
        """True for real data, whose true velocity and noise are not known."""
        return self.source in ("track", "stream")

    @property
    def is_in_metres(self) -> bool:
        return self.output == "position"

    @property
    def is_on_map(self) -> bool:
        """True if the first two states are a position in the plane, which is what the samples show."""
        return self.is_in_metres and not self.position

    @property
    def has_path(self) -> bool:
        """True if the position has at least two coordinates, so that it can be drawn."""
        return self.is_in_metres and len(self.position) != 1

    def state_name(self, index: int) -> str:
        return self.state_names[index] if index < len(self.state_names) else f"x{index}"

    def output_matrix(self, H: Matrix) -> Matrix:
        """Takes a state to the output by which it is scored. It holds NaN if there is no output.

        H is that of the sensor, or a stack with one for each step.
        """
        if self.position:
            return np.eye(H.shape[-1])[list(self.position)]
        return np.full_like(H, math.nan) if self.output == "none" else H

    def raw_values(self, H: Matrix) -> list[int]:
        """Which values of a sample measure that output directly. None do, unless they measure all of it."""
        if not self.position:
            return list(range(H.shape[-2]))
        if H.ndim > 2:
            return []
        rows, wanted = H.tolist(), self.output_matrix(H).tolist()
        return [rows.index(row) for row in wanted] if all(row in rows for row in wanted) else []


def output_of_stations(is_vehicle: bool, stations: Collection[tuple[str, str]], is_recorded: bool) -> OutputKind:
    """`stations` holds the name and the kind of each."""
    # A nonlinear model with no `model.h` gets a station that measures its first two states, whatever they mean.
    if not is_vehicle and list(stations) == [(LONE_STATION, "position")]:
        return "own"
    if is_vehicle or any(kind in KINDS for _, kind in stations):
        return "position"
    return "own" if is_recorded else "none"  # A log gives the truth of only the first two states.


@dataclass(frozen=True)
class RunDescription:
    """It runs none of the user's code, so a report may use it. `common.settings.link` describes the link."""

    scenario: Scenario

    @property
    def source(self) -> SourceKind:
        if (file := self.scenario.track.file) is None:
            return self.scenario.vehicle.kind
        return "stream" if file == "-" else "track"

    @property
    def is_recorded(self) -> bool:
        return self.scenario.track.file is not None

    @property
    def is_vehicle(self) -> bool:
        """True if the state is that of one of our vehicles: a position and a velocity, and perhaps a rate of turn."""
        model = self.scenario.model
        if isinstance(model.F, str):
            return False
        if model.A is not None:
            return model.A == MOTION_OF_VEHICLE
        return model.f in MOTIONS if model.f else model.F is None or is_plane_motion(model.F, model.period)

    @cached_property
    def subject(self) -> Subject:
        model, names = self.scenario.model, tuple(self.scenario.model.state_names or ())
        if stations := [(station.name, station.kind) for station in self.scenario.stations]:
            output = output_of_stations(self.is_vehicle, stations, self.is_recorded)
        else:
            output = "position" if self.is_vehicle and model.H in (None, POSITION_OF_VEHICLE) else "own"
        is_drive = self.source != "model" and not stations
        if not model.position or is_drive or (output == "position" and sorted(model.position) == [0, 1]):
            return Subject(self.source, output, state_names=names)
        return Subject(self.source, "position", tuple(model.position), names)

    @property
    def scored_output(self) -> str:
        """Two runs' position errors measure the same thing only if this text is the same."""
        subject = self.subject
        return repr((subject.output, sorted(subject.position), subject.output == "own" and self.scenario.model.H))

    @cached_property
    def sensors(self) -> dict[str | None, "RunDescription"]:
        """The run as each station sees it, with its own link and trigger, by its name. A single sensor has no name."""
        scenario = self.scenario
        stations: dict[str | None, RunDescription] = {
            station.name: RunDescription(station_scenario(scenario, index))
            for index, station in enumerate(scenario.stations)
        }
        return stations or {None: RunDescription(scenario)}

    @property
    def control(self) -> ControlSettings | None:
        """The `control.*` keys, if they close a loop."""
        own = self.scenario.control
        return own if any(key is not None for key in (own.W, own.U, own.K, own.law)) else None

    @property
    def needs_every_sample(self) -> bool:
        """True if the estimator's filter cannot use a silence."""
        return self.scenario.filter.name in FILTERS_WITHOUT_TRIGGER and self.scenario.filter.at == "estimator"

    @property
    def scheme(self) -> SchemeName:
        """The way of sending. A user's own trigger is taken to have a reference, which only running it could show."""
        scenario = self.scenario
        if scenario.trigger.kind in TRIGGERS_WITHOUT_REFERENCE or self.needs_every_sample:
            return "no-reference"
        if scenario.trigger.reference != "predicted":
            return "known-reference"
        return "at-sensor" if scenario.filter.at == "sensor" else scenario.feedback.mode

    @property
    def has_feedback(self) -> bool:
        return self.scheme in ("every-step", "on-change") or self.control is not None

    @property
    def sends_down(self) -> bool:
        """True if the estimator sends the sensor more than the answers to its greeting and its goodbye."""
        return self.has_feedback or self.scenario.delivery.acknowledge or bool(self.scenario.delivery.backfill)

    @property
    def lacks_reply_windows(self) -> bool:
        """True if the way of sending needs feedback after a silent step, which opens no reply window."""
        scenario, trigger = self.scenario, self.scenario.trigger
        sends_all = (
            self.needs_every_sample or trigger.kind == "always" or (trigger.kind, trigger.every) == ("periodic", 1)
        )
        is_every_step = self.has_feedback and scenario.feedback.mode == "every-step"
        return is_every_step and not sends_all and scenario.link.reply_after is not None

    @property
    def is_compact(self) -> bool:
        compact = self.scenario.delivery.compact
        return self.scenario.filter.at == "sensor" if compact is None else compact

    @property
    def is_random(self) -> bool:
        """False if every trial gives the same result. A user's own trigger may be random."""
        if not self.is_recorded or self.scenario.sensors > 1:
            return True
        scenarios = [sensor.scenario for sensor in self.sensors.values()]
        return any(
            is_random(own.link) or own.trigger.kind == "stochastic" or own.trigger.kind not in TRIGGERS
            for own in scenarios
        )

    @cached_property
    def steps_and_period(self) -> tuple[float, float]:
        """This reads a recorded track. The steps are infinite where they are not known before the run."""
        scenario = self.scenario
        if not self.is_recorded:
            return scenario.steps or PAPER_STEPS, scenario.model.period
        if self.source == "stream" or scenario.stations:
            return math.inf, 1.0
        from etvbf.tracks.recording import read_track_cached  # A simulated sensor does not load the readers.

        track = read_track_cached(scenario.track)
        return min(int(track.steps[-1]), scenario.steps or math.inf), track.period

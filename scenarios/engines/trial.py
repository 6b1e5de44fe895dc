"""Sets up one trial of a scenario: the source, the session and the link of each of its sensors."""

import dataclasses
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.stations import station_scenario
from common.wire.messages import Session
from estimator_node.controller import controller_for
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.models.model import Model
from etvbf.models.noise import TrueNoise
from scenarios.engines.link import Link
from sensor_node.session import describe, sensor_name
from sensor_node.sources import open_source
from sensor_node.sources.base import Source

SESSION_ID = 2**31  # It takes as many bytes on the wire as a live sensor's.
MAX_STEPS = 10_000_000  # over all vehicles
MOST_UNUSED_FILTERS = 64

_unused_filters: dict[bytes, RunningFilter] = {}


def new_filter(scenario: Scenario, model: Model, noise: TrueNoise | None) -> RunningFilter:
    """The models of a scenario's trials differ only in x0, so each trial gets a copy of one filter."""
    # A track's F depends on its file, and a session that resumes has another P0.
    key = msgspec.msgpack.encode(scenario) + model.F.tobytes() + model.P0.tobytes()
    if (unused := _unused_filters.get(key)) is None:
        unused = RunningFilter(dataclasses.replace(model, noise=noise), scenario.filter)
        if model.stations:
            return unused
        if len(_unused_filters) >= MOST_UNUSED_FILTERS:
            _unused_filters.clear()
        _unused_filters[key] = unused
    return unused.copy_from(model.x0)


class SensorSetup(NamedTuple):
    scenario: Scenario  # with a station's own link and trigger
    source: Source
    session: Session
    link: Link
    number: int  # selects its vehicle's random numbers


class Trial:
    """`sensors` holds one sensor for each vehicle, or all the stations of each.

    `source` and `session` belong to the first sensor.
    """

    def __init__(self, scenario: Scenario, trial: int) -> None:
        self.scenario, self.number = scenario, trial
        first = self.setup(0)
        self.source, self.session = first.source, first.session
        if control := RunDescription(scenario).control:
            controller_for(control, self.source.model)  # A law that cannot run is bad input, and not a refusal.
        is_limited = scenario.track.file is None or scenario.sensors > 1  # One track is limited when it is read.
        if is_limited and scenario.sensors * (self.source.last_step or 0) > MAX_STEPS:
            raise InputError(f"steps: a simulation takes at most {MAX_STEPS:,}, over all its sensors")
        stations = range(len(scenario.stations) or 1)
        self.sensors = [
            self.setup(station, vehicle=vehicle) if station or vehicle else first
            for vehicle in range(scenario.sensors)
            for station in stations
        ]

    def setup(self, station: int, session_id: int = SESSION_ID, vehicle: int = 0) -> SensorSetup:
        scenario = self.scenario
        number = self.number * scenario.sensors + vehicle
        own = station_scenario(scenario, station) if scenario.stations else scenario
        source = open_source(scenario, number, station=station)
        session = describe(own, source, sensor_name("sensor", vehicle, scenario.sensors), 1.0, session_id)
        return SensorSetup(own, source, session, Link(own.link, own.seed, number), number)

    @property
    def targets(self) -> list[Session]:
        """Describes each vehicle, as the estimator follows it."""
        firsts = self.sensors[:: len(self.scenario.stations) or 1]
        return [
            replace(setup.session, name=setup.session.target, H=setup.source.model.H.tolist(), station=None)
            for setup in firsts
        ]

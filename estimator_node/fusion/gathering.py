"""Finds the target that a station belongs to, and its first step. The stations of a new target wait for each other."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from common.settings.keys import Scenario
from common.settings.link import estimator_settings
from common.settings.models import target_model
from common.station_model import fit_linear_samples
from common.wire.messages import (
    PROCESSING_SECONDS,
    ROUND_TRIP_MARGIN,
    Refusal,
    Session,
    StationDescription,
    TargetDescription,
)
from estimator_node.evidence.reader import EvidenceReader
from estimator_node.fusion.stations import StationTarget
from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.models.location import locate
from etvbf.models.model import Model

_ADVICE = "give both the same scenario"
MAX_WAITING_TARGETS = 1_000
ABSENT_SECONDS = 5.0  # A waiting station says hello twice a second, so one that is quiet for this long has gone.
# A new target's first step comes after LEAD_SECONDS plus LEAD_ROUND_TRIPS of its slowest station. In that time each
# station can say hello once more, and get its first references.
LEAD_SECONDS = 1.0
LEAD_ROUND_TRIPS = 4
# A station that joins in mid-run may be ahead of its target, or behind it, by at most the sum of these.
MAX_OFFSET_SECONDS = 30.0
MAX_OFFSET_STEPS = 2


@dataclasses.dataclass
class _WaitingStations:
    since: float
    hellos: dict[str, tuple[float, Session]] = dataclasses.field(default_factory=dict)  # by station: time and session


class StationTargets:
    """Keeps the targets that stations watch, by name.

    The stations' geometry, and any code of the model, come from the estimator's own scenario, never from a hello.
    """

    def __init__(self, scenario: Scenario, make_filter: Callable[[Model], RunningFilter]) -> None:
        self._scenario, self._make_filter = scenario, make_filter
        self._station_names = [station.name for station in scenario.stations]
        self._targets: dict[str, StationTarget] = {}
        self._waiting: dict[str, _WaitingStations] = {}  # by the target's name
        # The readers of a target that a new run has replaced. The caller ends their sessions.
        self.departed_stations: list[EvidenceReader] = []

    def join(self, session: Session, now: float) -> tuple[StationTarget, EvidenceReader] | Refusal:
        """Adds a station to its target, which is made first if need be. Returns the target and the station's reader.

        A station that starts late skips to the target's next step, so the reader's session may begin at a later step
        than the hello's. Returns a Refusal if the station must try again, and raises InputError if it can never join.
        """
        index, name = self._index_of(session), session.target
        target = self._targets.get(name)
        if target is None or _is_abandoned(target, index):
            new_target = self._gather(session, now)
            if isinstance(new_target, Refusal):
                return new_target
            if target:
                self.departed_stations += target.readers.values()
            target = self._targets[name] = new_target
        description = target.description
        if (session.step_seconds, session.period) != (description.step_seconds, description.period):
            raise InputError(f"{name} takes a step every {description.step_seconds:g} s; give it the same --speed")
        if session.first_step == 1:
            first_step = _first_reachable_step(target, _station_of(session), now)
            if first_step is None:
                return Refusal(f"{name} has no step to come just now", may_retry=True)
            session = replace(session, first_step=first_step)
        elif (
            abs(session.first_step - target.last_published_step)
            > MAX_OFFSET_SECONDS / session.step_seconds + MAX_OFFSET_STEPS
        ):
            steps = f"this station is at step {session.first_step}, and {name} at {target.last_published_step}"
            raise InputError(f"{steps}; start the station again")
        return target, target.add_sensor(session, index)

    def forget_if_empty(self, name: str) -> None:
        if name in self._targets and not self._targets[name].readers:
            del self._targets[name]

    def _index_of(self, session: Session) -> int:
        """Returns the station's index in our scenario, after checking that the hello describes the same station."""
        station, names = _station_of(session), self._station_names
        if station.name not in names:
            known = f"only {', '.join(names)}" if names else "no stations"
            raise InputError(f"unknown station {station.name}: the estimator's scenario has {known:.200}; {_ADVICE}")
        index, model = names.index(station.name), target_model(self._scenario, session.period)
        ours = StationDescription.of(station.name, model.stations[index])
        has_same_sizes = np.shape(session.H) == (model.measurement_sizes[index], len(model.F))
        if not (station.describes_the_same(ours) and has_same_sizes and np.allclose(session.F, model.F)):
            raise InputError(f"the two nodes' scenarios differ on station {station.name} or on the motion; {_ADVICE}")
        if station.last_z and len(station.last_z) != len(session.H):
            raise InputError(f"the last sample of station {station.name} has the wrong number of values")
        if station.bias and len(station.bias) != len(session.H):
            raise InputError(f"the bias of station {station.name} needs one number for each value that it measures")
        return index

    def _gather(self, session: Session, now: float) -> StationTarget | Refusal:
        """Makes the target once all its stations have said hello, or the wait for them is over."""
        self._forget_absent_stations(now)
        if session.target not in self._waiting and len(self._waiting) >= MAX_WAITING_TARGETS:
            return Refusal(f"{MAX_WAITING_TARGETS:,} targets are waiting for their stations", may_retry=True)
        waiting = self._waiting.setdefault(session.target, _WaitingStations(now))
        waiting.hellos[_station_of(session).name] = now, session
        missing = [name for name in self._station_names if name not in waiting.hellos]
        if missing and now < waiting.since + self._scenario.estimator.gather:
            return Refusal(f"it waits for the stations {', '.join(missing):.200}", may_retry=True)
        del self._waiting[session.target]
        return self._make_target([hello for _, hello in waiting.hellos.values()], now)

    def _forget_absent_stations(self, now: float) -> None:
        for name, waiting in list(self._waiting.items()):
            hellos = waiting.hellos.values()
            if all(now - time > ABSENT_SECONDS + 2 * _station_of(hello).round_trip for time, hello in hellos):
                del self._waiting[name]

    def _make_target(self, hellos: list[Session], now: float) -> StationTarget:
        # Stations that are in mid-run have outlived an earlier estimator, and keep their step numbers.
        in_mid_run = [hello for hello in hellos if hello.first_step > 1]
        first = min(in_mid_run or hellos, key=lambda hello: hello.first_step)
        model = target_model(self._scenario, first.period)
        model = dataclasses.replace(model, x0=self._initial_state(model, first, in_mid_run), P0=np.array(first.P0))
        description = TargetDescription(
            name=first.target,
            id=min(hello.id for hello in hellos),
            period=first.period,
            F=first.F,
            H=model.H.tolist(),
            x0=model.x0.tolist(),
            P0=first.P0,
            speed=first.speed,
            first_step=first.first_step,
            last_step=first.last_step,
            start_time=first.start_time,
            shared_error=first.shared_error,
            varying=first.varying,
        )
        longest_round_trip = max(_station_of(hello).round_trip for hello in hellos)
        first_due = None if in_mid_run else now + LEAD_SECONDS + LEAD_ROUND_TRIPS * longest_round_trip
        return StationTarget(description, estimator_settings(self._scenario), self._make_filter(model), first_due)

    def _initial_state(self, model: Model, first: Session, in_mid_run: list[Session]) -> Vector:
        """In mid-run the prior's position is out of date, so it is found from the stations' last samples."""
        x0 = np.array(first.x0)
        last_samples = {_station_of(hello).name: _station_of(hello).last_z for hello in in_mid_run}
        samples = [np.array(last_samples.get(name) or [np.nan]) for name in self._station_names]
        if in_mid_run and (position := locate(model.stations, samples, self._scenario.filter.r)) is not None:
            x0[:2] = position
        return fit_linear_samples(model, x0, samples)


def _station_of(session: Session) -> StationDescription:
    assert session.station
    return session.station


def _is_abandoned(target: StationTarget, newcomer_index: int) -> bool:
    """True if every other station has finished or gone, so that the newcomer begins another run."""
    others = (reader for index, reader in target.readers.items() if index != newcomer_index)
    has_begun = target.last_published_step >= target.description.first_step
    has_other_active_station = any(
        reader.is_connected and reader.last_closed_step < reader.last_step for reader in others
    )
    return not target.readers or (has_begun and not has_other_active_station)


def _first_reachable_step(target: StationTarget, station: StationDescription, now: float) -> int | None:
    """The first step that a station can still take once its welcome has reached it."""
    step = target.last_published_step + 1
    due = target.expected_arrival(step)
    if due is None:
        return None
    ready_at = now + ROUND_TRIP_MARGIN * station.round_trip + PROCESSING_SECONDS
    step += max(math.ceil((ready_at - due) / target.description.step_seconds), 0)
    return step if step <= (target.description.last_step or step) else None

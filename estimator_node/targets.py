"""Finds each station its target and its first step. The stations of a new target wait for each other."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from common.settings.keys import Scenario
from common.settings.vehicle import target_model
from common.wire.messages import Refusal, Session, StationFacts
from estimator_node.target import StationTimeline, Target
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.models.location import located
from etvbf.models.model import Model

MOST_GATHERINGS = 1_000
ABSENT_SECONDS = 5.0  # A station that waits says hello twice a second.
LEAD_SECONDS = 1.0  # from the founding of a target to its first step, so that each can say hello once more
FARTHEST_OFF_SECONDS = 30.0  # that a station's own step may lie from its target's


@dataclasses.dataclass
class _Gathering:
    since: float
    hellos: dict[str, tuple[float, Session]] = dataclasses.field(default_factory=dict)


class Targets:
    """The stations, and any code of the model, come from the estimator's own scenario and never from a hello."""

    def __init__(self, scenario: Scenario, make_filter: Callable[[Model], RunningFilter]) -> None:
        self._scenario, self._make_filter = scenario, make_filter
        self._names = [station.name for station in scenario.stations]
        self._targets: dict[str, Target] = {}
        self.deserters: list[StationTimeline] = []  # of targets that have begun anew; the caller ends their sessions
        self._gatherings: dict[str, _Gathering] = {}

    def timeline_for(self, session: Session, now: float) -> StationTimeline | Refusal:
        """Its session may begin at a later step than the hello's. Raises InputError for a station that does not fit."""
        index, name = self._place_of(session), session.target
        target = self._targets.get(name)
        if target is None or self._is_deserted(target, index):
            if isinstance(founded := self._founded(session, now), Refusal):
                return founded
            self.deserters += target.stations.values() if target else ()
            target = self._targets[name] = founded
        if session.step_seconds != target.session.step_seconds or session.period != target.session.period:
            raise InputError(f"{name} takes a step every {target.session.step_seconds:g} s; give it the same --speed")
        if session.first_step == 1:
            if (first_step := _first_in_time(target, _facts(session), now)) is None:
                return Refusal(f"{name} has no step to come just now", may_retry=True)
            session = replace(session, first_step=first_step)
        elif abs(session.first_step - target.closed) > FARTHEST_OFF_SECONDS / session.step_seconds + 2:
            raise InputError(f"it is at step {session.first_step}, and {name} at {target.closed}; start it again")
        timeline = target.stations[index] = StationTimeline(session, target, index)
        return timeline

    def leave(self, station: StationTimeline) -> None:
        target = station.target
        if target.stations.get(station.index) is station:
            del target.stations[station.index]
        if not target.stations and self._targets.get(target.session.name) is target:
            del self._targets[target.session.name]

    def _place_of(self, session: Session) -> int:
        facts = _facts(session)
        if facts.name not in self._names:
            known = f"only {', '.join(self._names)}" if self._names else "none"
            raise InputError(f"its scenario has no station {facts.name}, but {known:.200}; give both the same scenario")
        index, model = self._names.index(facts.name), target_model(self._scenario, session.period)
        ours = StationFacts.of(facts.name, model.stations[index])
        same_sizes = np.shape(session.H) == (model.widths[index], len(model.F))
        if not facts.describes_the_same(ours) or not same_sizes or not np.allclose(session.F, model.F):
            raise InputError(f"its scenario describes {facts.name} or the motion otherwise; give both the same")
        return index

    def _is_deserted(self, target: Target, but_for: int) -> bool:
        """Whether every other station has finished or gone, so that a newcomer begins another run."""
        others = (station for index, station in target.stations.items() if index != but_for)
        has_begun = target.closed >= target.session.first_step
        return not target.stations or (has_begun and not any(s.is_connected and s.closed < s.last_step for s in others))

    def _founded(self, session: Session, now: float) -> Target | Refusal:
        self._forget_absent(now)
        if session.target not in self._gatherings and len(self._gatherings) >= MOST_GATHERINGS:
            return Refusal(f"{MOST_GATHERINGS:,} targets are waiting for their stations", may_retry=True)
        gathering = self._gatherings.setdefault(session.target, _Gathering(now))
        gathering.hellos[_facts(session).name] = now, session
        missing = [name for name in self._names if name not in gathering.hellos]
        if missing and now < gathering.since + self._scenario.estimator.gather:
            return Refusal(f"it waits for the stations {', '.join(missing):.200}", may_retry=True)
        del self._gatherings[session.target]
        return self._target_of([hello for _, hello in gathering.hellos.values()], now)

    def _forget_absent(self, now: float) -> None:
        for name, gathering in list(self._gatherings.items()):
            if all(
                now - heard > ABSENT_SECONDS + 2 * _facts(hello).round_trip
                for heard, hello in gathering.hellos.values()
            ):
                del self._gatherings[name]

    def _target_of(self, hellos: list[Session], now: float) -> Target:
        """Stations that are in mid-run have outlived an estimator, and keep their steps."""
        in_mid_run = [hello for hello in hellos if hello.first_step > 1]
        first = min(in_mid_run or hellos, key=lambda hello: hello.first_step)
        model = target_model(self._scenario, first.period)
        model = dataclasses.replace(model, x0=self._first_guess(model, first, in_mid_run), P0=np.array(first.P0))
        session = Session(
            first.target,
            min(hello.id for hello in hellos),
            first.period,
            first.F,
            model.H.tolist(),
            model.x0.tolist(),
            first.P0,
            speed=first.speed,
            first_step=first.first_step,
            last_step=first.last_step,
            start_time=first.start_time,
            shared_error=first.shared_error,
        )
        first_due = now + LEAD_SECONDS + 4 * max(_facts(hello).round_trip for hello in hellos)
        return Target(session, self._make_filter(model), self._scenario.estimator, None if in_mid_run else first_due)

    def _first_guess(self, model: Model, first: Session, in_mid_run: list[Session]) -> np.ndarray:
        x0, last = np.array(first.x0), {_facts(hello).name: _facts(hello).last_z for hello in in_mid_run}
        samples = [np.array(last.get(name) or [np.nan]) for name in self._names]
        if in_mid_run and (position := located(model.stations, samples, self._scenario.filter.r)) is not None:
            x0[:2] = position
        return x0


def _facts(session: Session) -> StationFacts:
    assert session.station
    return session.station


def _first_in_time(target: Target, facts: StationFacts, now: float) -> int | None:
    """The first step that a station can still take, once its welcome has reached it."""
    step = target.closed + 1
    if (due := target.due(step)) is None:
        return None
    step += max(math.ceil((now + 1.5 * facts.round_trip + 0.1 - due) / target.session.step_seconds), 0)
    return step if step <= (target.session.last_step or step) else None

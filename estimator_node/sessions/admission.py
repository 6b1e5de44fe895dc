"""The table of sessions. It decides whether a hello may open one, by its key, its name and the estimator's limits."""

import math
from typing import NamedTuple, TypeVar

from common.wire.messages import PeerError, Refusal, Session
from common.wire.totals import SessionEnd
from common.words import counted
from estimator_node.sessions.checks import may_use
from estimator_node.sessions.handler import SessionHandler

REMEMBERED_SESSIONS = 50_000

Key = TypeVar("Key")
Value = TypeVar("Value")


class Capacity(NamedTuple):
    sensors: int
    steps_per_second: float  # over all sensors


class SessionTable:
    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self.open: dict[str, SessionHandler] = {}  # by name
        self.paused: dict[str, Session] = {}  # the sensors that have said they will be back, by name
        self.ended = 0  # sessions
        self.steps_per_second = 0.0
        self.shortest_step_seconds = math.inf  # since the table was last empty
        self._ends: dict[tuple[str, int], SessionEnd] = {}  # by name and id

    def check_key(self, session: Session, owner: str | None) -> None:
        """A hello replaces any session of its name, so the key must also have the right to the replaced session."""
        holder = (
            self.open[session.name].session if session.name in self.open else self.paused.get(session.name, session)
        )
        if not (may_use(session, owner) and may_use(holder, owner)):
            raise PeerError("refused", f"this key may use only the name {owner!r}, not {session.name!r}")

    def resumable(self, session: Session) -> SessionHandler | None:
        """The open session that this hello continues, if there is one."""
        handler = self.open.get(session.name)
        is_same = handler and handler.session.id == session.id and handler.reader.can_reach(session.first_step)
        return handler if is_same else None

    def check_name(self, session: Session) -> Refusal | None:
        """Gives a refusal while another live sensor has this name. Raises PeerError for a delayed, outdated hello."""
        holder = self.open.get(session.name)
        is_same = holder is not None and holder.session.id == session.id
        published = holder.reader.last_closed_step if holder and is_same else self._end_of(session).last_step
        if session.first_step <= published:
            raise PeerError("stale hello", "a hello for steps that are already published")
        if (
            holder
            and holder.peer
            and holder.peer.is_open()
            and not (is_same or holder.reader.is_stale or holder.has_said_bye)
        ):
            return Refusal(f"the name {session.name!r} is in use; choose another with --name", may_retry=True)
        return None

    def check_capacity(self, session: Session) -> None:
        replaced = self.open.get(session.name)
        if len(self.open) - bool(replaced) >= self.capacity.sensors:
            raise PeerError("refused", f"the limit of {counted(self.capacity.sensors, 'sensor')} has been reached")
        freed = _steps_per_second(replaced.session) if replaced else 0
        if self.steps_per_second + _steps_per_second(session) - freed > (limit := self.capacity.steps_per_second):
            raise PeerError("refused", f"this sensor would take the total past the limit of {limit:g} steps a second")

    def add(self, handler: SessionHandler) -> None:
        session = handler.session
        self.shortest_step_seconds = min(self.shortest_step_seconds if self.open else math.inf, session.step_seconds)
        self.steps_per_second += _steps_per_second(session)
        self.open[session.name] = handler
        handler.skipped_steps = self._end_of(session).steps_until(session)
        self.paused.pop(session.name, None)

    def remove(self, handler: SessionHandler) -> None:
        session = handler.session
        del self.open[session.name]
        self.steps_per_second -= _steps_per_second(session)
        self.ended += 1
        _remember(self._ends, (session.name, session.id), SessionEnd.of(session, handler.totals(handler.condition)))

    def set_paused(self, session: Session, is_paused: bool) -> None:
        if is_paused:
            _remember(self.paused, session.name, session)
        else:
            self.paused.pop(session.name, None)

    def end_pause(self, session_id: int, owner: str | None) -> None:
        """A paused sensor has come back only to say that its run is over."""
        for session in list(self.paused.values()):
            if session.id == session_id and may_use(session, owner):
                del self.paused[session.name]

    def _end_of(self, session: Session) -> SessionEnd:
        return self._ends.get((session.name, session.id), SessionEnd())


def _remember(memory: dict[Key, Value], key: Key, value: Value) -> None:
    """Forgets the oldest entry when the memory is full."""
    memory[key] = value
    if len(memory) > REMEMBERED_SESSIONS:
        del memory[next(iter(memory))]


def _steps_per_second(session: Session) -> float:
    return session.speed / session.period

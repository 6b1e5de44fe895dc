"""Decides, sample by sample, whether to send.

The rule that keeps silence meaningful: a sensor that does not hold the agreed reference for a step sends.
So does one that has been silent for `max_silence` steps, or that has just had no fix. These sends are forced.
"""

import operator
from collections.abc import Sequence
from typing import Literal

import numpy as np

from common.schemes.reference import Agreed, Predictions, RolledStates, TrackerCode, references_for
from common.wire.limits import MAX_LOOKAHEAD
from common.wire.messages import Measurement, NoFix, PeerError, Reference, Session
from etvbf.triggers.rules import RULES, level_after, scale_at
from sensor_node.tracker import Tracker

Decision = Literal["sent", "forced", "silent", "no-fix"]


class Sender:
    def __init__(self, session: Session, every: int, draws: np.random.Generator, tracker: Tracker | None) -> None:
        self.sent = 0  # the last sequence number
        self._session, self._draws, self._tracker = session, draws, tracker
        self._fires = RULES.get(session.trigger)
        self._every = every if session.trigger == "periodic" else 1
        self._Y = np.array(session.Y or 0.0)
        self._code = TrackerCode(session) if tracker else None
        self._references: Predictions | RolledStates | None = None
        self._step = self._last_message = self._missed = 0
        self._last_measurement = -self._every
        self._in_gap = self._gap_announced = False
        self._level = 0.0

    def agree(self, session: Session, reads_silences: bool) -> None:
        """Starts afresh on a session that the estimator has welcomed."""
        self._fires = RULES.get(session.trigger) if reads_silences else None
        self._references = references_for(session) if self._fires else None
        self._gap_announced = False

    def disagree(self) -> None:
        """Drops all references: they came from an estimator that may be gone."""
        self._references = None

    def take(self, reference: Reference) -> None:
        references = self._references
        if references is None:
            raise PeerError("unexpected", "a reference that was not asked for")
        if isinstance(references, Predictions):
            self._check_length(reference.value, len(self._session.H))
            if reference.step <= self._step:
                raise PeerError("late reference", "a reference for a step that has passed")
            if reference.step > self._step + 4 * MAX_LOOKAHEAD:
                raise PeerError("far future", "a reference for a step far ahead")
            references.add(reference.step, reference.value, reference.level)
        elif self._session.feedback == "on-change":
            self._check_length(reference.value, len(self._session.F))
            references.answer(reference.step, reference.value)
        else:
            raise PeerError("unexpected", "a reference that was not asked for")

    @staticmethod
    def _check_length(value: Sequence[float], length: int) -> None:
        if len(value) != length:
            raise PeerError("malformed", f"a reference of {len(value)} values in place of {length}")

    def decide(self, step: int, z: list[float] | None) -> tuple[Decision, Measurement | NoFix | None, Agreed | None]:
        """The decision, the message to send, and the reference that the sample was compared with."""
        self._step = step
        zeta = self._draws.random()  # Drawn at every step, so that all settings see the same draws.
        reference = None
        if self._references:
            reference = self._references.at(step)
            self._references.forget(step)
        if self._tracker:
            self._tracker.advance(z)
        overdue = step - self._last_message > self._session.max_silence
        if z is None:
            return "no-fix", self._no_fix(step, overdue), None

        decision: Decision
        if self._fires is None:
            decision = "sent" if step - self._last_measurement >= self._every else "silent"
        elif reference is None or self._in_gap:
            decision = "forced"
        else:
            error = np.array([*map(operator.sub, z, reference.value)])
            fires = self._fires(scale_at(reference.level) * float(error.dot(self._Y).dot(error)), len(z), zeta)
            decision = "sent" if fires else "forced" if overdue else "silent"
        self._in_gap = False
        self._level = level_after(self._level, self._session.rate, samples=1, sends=decision != "silent")
        return decision, None if decision == "silent" else self._measurement(step, z), reference

    def _no_fix(self, step: int, overdue: bool) -> NoFix | None:
        """A trigger's gap is announced at once, or it would pass for a silence. Repeats keep the track alive."""
        self._in_gap = True
        if overdue or (self._fires and not self._gap_announced):
            self._gap_announced = True
            return NoFix(step, *self._number(step))
        self._missed += 1
        return None

    def _measurement(self, step: int, z: list[float]) -> Measurement:
        self._last_measurement, self._gap_announced = step, False
        level, code, state = round(self._level), None, None
        if self._tracker and self._code:
            code = self._code.encode(self._tracker.state, z)
            state = self._code.decode(code, z)
        if isinstance(self._references, RolledStates):
            self._references.add(step, state, level)
        sequence, missed = self._number(step)
        return Measurement(step, sequence, z, code, missed, level)

    def _number(self, step: int) -> tuple[int, int]:
        """The sequence number of a new message, and the steps with no sample that it must tell of."""
        missed, self._missed = self._missed, 0
        self.sent, self._last_message = self.sent + 1, step
        return self.sent, missed

"""One sensor's timeline at the estimator, with no socket and no clock.

A step closes when a message for it or a later step arrives, or at its deadline. Closing it publishes its
estimate, once, and may send a reference. A message that changes what is known of closed steps rewinds the
filter and replays them; that improves later estimates, and never takes back a published one.
"""

import math
from collections import Counter, deque

import numpy as np
from msgspec import Struct

from common.schemes.reference import Predictions, RolledStates, TrackerCode, references_for
from common.settings.keys import EstimatorSettings
from common.wire.messages import Bye, Measurement, NoFix, PeerError, Reference, Session
from estimator_node.clock import ArrivalClock
from estimator_node.ledger import Heard, Ledger
from etvbf.arrays import Matrix
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from etvbf.filters.running import RunningFilter
from etvbf.limits import MAX_SILENCE
from etvbf.triggers.rules import level_after, scale_at

FARTHEST_AHEAD = 2 * MAX_SILENCE


class Published(Struct, frozen=True, gc=False):
    step: int
    evidence: int
    estimate: list[float]  # x, P, R and the iterations
    weights: list[float]
    due: float  # when the step should have closed


class Timeline:
    def __init__(self, session: Session, running: RunningFilter, settings: EstimatorSettings) -> None:
        self.session, self.filter = session, running
        self.references_out: list[Reference] = []
        self.published_out: list[Published] = []
        self.closed = session.first_step - 1  # the newest closed step
        self.last_step = session.last_step or math.inf
        self.counts: Counter[str] = Counter()
        self.is_connected = True
        self.ledger = Ledger(
            session.first_step,
            session.sent_before,
            session.max_silence,
            loss_hides_reference=session.feedback == "none",
        )

        self._vouched = self.closed  # the newest step that a message or a trusted silence accounts for
        self._settings = settings
        self._clock = ArrivalClock(session.step_seconds, session.lookahead)
        self._history: deque[tuple[bytes, bytes]] = deque()  # each closed step's state before, and its evidence
        self._measured: dict[int, bytes] = {}
        self._level_sent = (self.closed, 0)
        self._references: Predictions | RolledStates | None = None
        if session.Y is not None and running.design.reads_silences:
            self._references = references_for(session)
            self._spread = np.linalg.inv(session.Y)
            self._code = TrackerCode(session) if session.feedback == "none" else None
            self._look_ahead = self._predictor(session.lookahead)
        self._answers = self._references is not None and session.feedback == "on-change"

    @property
    def deadline(self) -> float:
        return self._clock.deadline(self.closed + 1) if self.closed < self.last_step else math.inf

    @property
    def is_stale(self) -> bool:
        return not self.is_connected or self.ledger.is_stale(self.closed)

    @property
    def samples(self) -> int:
        """The steps known to have had a sample. Nothing is assumed of a sensor that is in a gap, or gone."""
        return max(self._vouched - self.session.first_step + 1 - self.counts["no fix"], 0)

    def start(self, first_arrival: float) -> None:
        """The sensor has said when its first step is due."""
        if self._clock.is_running or self.session.first_step != 1:
            return
        self._clock.observe(1, first_arrival)
        if isinstance(self._references, Predictions):
            for ahead in range(1, self.session.lookahead + 1):
                self._predict(self._references, ahead, self._predictor(ahead))

    def tick(self, now: float) -> None:
        """Closes the next step if it is due."""
        if (due := self.deadline) <= now:
            self._close(due)

    def receive(self, message: Measurement | NoFix, now: float) -> None:
        step, z = message.step, message.z if isinstance(message, Measurement) else None
        self._check(message)
        changed = self.ledger.add(
            Heard(step, message.sequence, message.missed, z is not None), is_late=step <= self.closed
        )
        self._clock.observe(step, now)
        self._vouched = max(self._vouched, step)
        self.counts["no fix"] += message.missed + (z is None)
        self.counts["received"] += z is not None
        if step <= self.closed:
            self.counts["late"] += z is not None
            if step <= self.closed - len(self._history) or not self._settings.replay:
                raise PeerError("too late", "a message for a step that is past replaying")
        if isinstance(message, Measurement):
            self._note_measurement(message)
        if changed <= self.closed:
            self._replay(changed, max(step, self.closed), answer=step if z else None)
        while self.closed < step:
            self._close(now, newest=step)

    def finish(self, bye: Bye, now: float) -> None:
        if not self.ledger.newest.step <= bye.last_step <= min(self.last_step, self.closed + FARTHEST_AHEAD):
            raise PeerError("inconsistent", "a bye for a step that cannot be the last")
        if bye.sent - self.ledger.newest.sequence > bye.last_step - self.ledger.newest.step:
            raise PeerError("inconsistent", "a bye that counts more messages than steps")
        self.last_step = bye.last_step
        if self.ledger.newest.has_fix:
            self._vouched = bye.last_step
        all_heard = bye.sent == self.ledger.newest.sequence
        self.ledger.sequences.sent(bye.sent)
        if not self._clock.is_running:
            self._clock.observe(bye.last_step, now)
        while all_heard and self.closed < self.last_step:
            self._close(now, newest=bye.last_step)

    def _check(self, message: Measurement | NoFix) -> None:
        if message.step > min(self.closed + FARTHEST_AHEAD, self.last_step):
            raise PeerError("far future", f"a message for step {message.step} at step {self.closed}")
        if message.missed > self.session.max_silence:
            raise PeerError("inconsistent", "more steps with no sample than a silence may last")
        if isinstance(message, Measurement):
            if len(message.z) != len(self.session.H):
                raise PeerError("malformed", f"z has {len(message.z)} values, and the model {len(self.session.H)}")
            if self._references and self._code and len(message.tracker or ()) != len(self.session.F):
                raise PeerError("malformed", "a measurement without the tracker's state")

    def _note_measurement(self, message: Measurement) -> None:
        self._measured[message.step] = self.filter.measurement(message.z)
        self._level_sent = max(self._level_sent, (message.step, message.level))
        if isinstance(self._references, RolledStates):
            state = self._code.decode(message.tracker, message.z) if self._code and message.tracker else None
            self._references.add(message.step, state, message.level)

    def _evidence(self, step: int, newest: int) -> tuple[int, bytes]:
        if step in self._measured:
            return MEASUREMENT, self._measured[step]
        if self._references and (self.is_connected or step < self.ledger.newest.step):
            loss = self.ledger.chance_of_loss(step, newest)
            if loss is not None and (agreed := self._references.at(step)):
                spread = self._spread / scale_at(agreed.level) if agreed.level else self._spread
                return SILENCE, self.filter.silence(agreed.value, spread, loss if self._settings.mixture else 0.0)
        return BLANK, self.filter.blank

    def _close(self, due: float, newest: int = 0) -> None:
        """`newest` is the step that the sensor is known to have reached."""
        step = self.closed + 1
        heard = self.ledger.newest
        is_stale = self.ledger.is_stale(step)
        if is_stale and not self.ledger.is_stale(step - 1):
            self.counts["stale"] += 1
            self._replay(heard.step + 1, step)  # Those silences cannot be trusted after all.
        kind, evidence = self._evidence(step, step)
        self._history.append((self.filter.snapshot(), evidence))
        self.filter.advance(evidence)
        self.closed = step
        if kind == SILENCE:
            self._vouched = max(self._vouched, step)
        self.published_out.append(
            Published(step, kind, self.filter.estimate.tolist(), self.filter.weights.tolist(), due)
        )
        if kind == MEASUREMENT and self._answers:
            self._answer(step)
        is_listening = heard.has_fix and self.is_connected and not is_stale
        if isinstance(self._references, Predictions) and is_listening and step + self.session.lookahead > newest:
            self._predict(self._references, self.session.lookahead, self._look_ahead)
        if len(self._history) > self._settings.replay_window:
            self._forget(step - self._settings.replay_window)

    def _replay(self, first: int, newest: int, answer: int | None = None) -> None:
        """Runs the closed steps again, from the first one at or after `first` whose evidence has changed."""
        oldest = self.closed - len(self._history) + 1
        rewound = False
        for step in range(max(first, oldest), self.closed + 1):
            before, used = self._history[step - oldest]
            _, evidence = self._evidence(step, newest)
            if not rewound and evidence != used:
                rewound = True
                self.filter.restore(before)
            if rewound:
                self._history[step - oldest] = (self.filter.snapshot(), evidence)
                self.filter.advance(evidence)
                if step == answer and self._answers:
                    self._answer(step)

    def _answer(self, step: int) -> None:
        """Under on-change, each measurement is answered with the state just after it."""
        assert isinstance(self._references, RolledStates)
        state = self.filter.x.tolist()
        self._references.answer(step, state)
        if step < self.last_step:
            self.references_out.append(Reference(step, state))

    def _predict(self, references: Predictions, ahead: int, predictor: Matrix) -> None:
        step = self.closed + ahead
        if step <= self.last_step:
            since, level = self._level_sent
            level = round(level_after(level, self.session.rate, step - since))
            value = predictor.dot(self.filter.x).tolist()
            references.add(step, value, level)
            self.references_out.append(Reference(step, value, level))

    def _predictor(self, ahead: int) -> Matrix:
        """H F^ahead."""
        predictor: Matrix = self.session.H @ np.linalg.matrix_power(np.array(self.session.F), ahead)
        return predictor

    def _forget(self, step: int) -> None:
        self._history.popleft()
        self._measured.pop(step, None)
        self.ledger.forget(step)
        if self._references:
            self._references.forget(step)

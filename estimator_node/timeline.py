"""One sensor's timeline at the estimator, with no socket and no clock.

A step closes when a message for it or a later step arrives, or at its deadline. Closing it publishes its
estimate, once, and may send a reference. A message that changes what is known of closed steps rewinds the
filter and replays them; that improves later estimates, and never takes back a published one.
"""

import math
from collections import Counter, deque

import numpy as np
from msgspec import Struct

from common.schemes import scheme_named
from common.schemes.base import NO_REFERENCE
from common.settings.keys import EstimatorSettings
from common.wire.messages import Bye, Measurement, NoFix, PeerError, Reference, Session
from estimator_node.clock import ArrivalClock
from estimator_node.ledger import Ledger
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from etvbf.filters.running import RunningFilter
from etvbf.limits import MAX_SILENCE
from etvbf.triggers.budget import scale_at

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

        self._reads_silences = session.Y is not None and running.design.reads_silences
        scheme = scheme_named(session.feedback) if self._reads_silences else NO_REFERENCE
        self._scheme = scheme.at_estimator(session, running.x, self.references_out)
        self._spread = np.linalg.inv(session.Y) if session.Y else np.empty(0)
        self.ledger = Ledger(
            session,
            sends_all=session.trigger == "always" or (session.Y is not None and not self._reads_silences),
            loss_hides_reference=self._scheme.loss_hides_reference,
        )
        self._settings = settings
        self._clock = ArrivalClock(session.step_seconds, session.lookahead)
        self._history: deque[tuple[bytes, bytes]] = deque()  # each closed step's state before, and its evidence
        self._measured: dict[int, bytes] = {}

    @property
    def deadline(self) -> float:
        return self._clock.deadline(self.closed + 1) if self.closed < self.last_step else math.inf

    @property
    def is_stale(self) -> bool:
        return not self.is_connected or self.ledger.is_stale(self.closed)

    def can_reach(self, step: int) -> bool:
        return step <= min(self.closed + FARTHEST_AHEAD, self.last_step)

    def start(self, first_arrival: float) -> None:
        """The sensor has said when its first step is due."""
        if not self._clock.is_running and self.session.first_step == 1:
            self._clock.observe(1, first_arrival)
            self._scheme.start()

    def resume(self, first_step: int) -> None:
        """The sensor lost the estimator, and has greeted again."""
        self.ledger.is_broken |= first_step > max(self.ledger.newest.step, 1)

    def tick(self, now: float) -> None:
        """Closes the next step if it is due."""
        if (due := self.deadline) <= now:
            self._close(due)

    def receive(self, message: Measurement | NoFix, now: float) -> None:
        step, z = message.step, message.z if isinstance(message, Measurement) else None
        self._check(message)
        changed = self.ledger.add(step, message.sequence, message.missed, z is not None, is_late=step <= self.closed)
        self._clock.observe(step, now)
        self.counts["received"] += z is not None
        if step <= self.closed:
            self.counts["late"] += z is not None
            if step <= self.closed - len(self._history) or not self._settings.replay:
                raise PeerError("too late", "a message for a step that is past replaying")
        if isinstance(message, Measurement):
            self._measured[step] = self.filter.measurement(message.z)
            self._scheme.heard(message)
        if changed <= self.closed:
            self._replay(changed, max(step, self.closed), measured=step if z else None)
        while self.closed < step:
            self._close(now, newest=step)

    def finish(self, bye: Bye, now: float) -> None:
        if bye.last_step < self.ledger.newest.step or not self.can_reach(bye.last_step):
            raise PeerError("inconsistent", "a bye for a step that cannot be the last")
        if bye.sent - self.ledger.newest.sequence > bye.last_step - self.ledger.newest.step:
            raise PeerError("inconsistent", "a bye that counts more messages than steps")
        self.last_step = self._scheme.last_step = bye.last_step
        all_heard = bye.sent == self.ledger.newest.sequence
        self.ledger.finish(bye.last_step, bye.sent)
        if not self._clock.is_running:
            self._clock.observe(bye.last_step, now)
        while all_heard and self.closed < self.last_step:
            self._close(now, newest=bye.last_step)

    def _check(self, message: Measurement | NoFix) -> None:
        if not self.can_reach(message.step):
            raise PeerError("far future", f"a message for step {message.step} at step {self.closed}")
        if message.missed > self.session.max_silence:
            raise PeerError("inconsistent", "more steps with no sample than a silence may last")
        if isinstance(message, Measurement):
            if len(message.z) != len(self.session.H):
                raise PeerError("malformed", f"z has {len(message.z)} values, and the model {len(self.session.H)}")
            self._scheme.check(message)

    def _evidence(self, step: int, newest: int) -> tuple[int, bytes]:
        if step in self._measured:
            return MEASUREMENT, self._measured[step]
        if self._reads_silences and (self.is_connected or step < self.ledger.newest.step):
            loss = self.ledger.chance_of_loss(step, newest)
            if loss is not None and (agreed := self._scheme.reference(step)):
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
        self.published_out.append(
            Published(step, kind, self.filter.estimate.tolist(), self.filter.weights.tolist(), due)
        )
        if kind == MEASUREMENT:
            self._scheme.measured(step)
        if heard.has_fix and self.is_connected and not is_stale:
            self._scheme.closed(step, newest)
        if len(self._history) > self._settings.replay_window:
            self._forget(step - self._settings.replay_window)

    def _replay(self, first: int, newest: int, measured: int | None = None) -> None:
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
                if step == measured:
                    self._scheme.measured(step)

    def _forget(self, step: int) -> None:
        self._history.popleft()
        self._measured.pop(step, None)
        self.ledger.forget(step)
        self._scheme.forget(step)

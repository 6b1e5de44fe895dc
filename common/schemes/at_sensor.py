"""The filter runs on the sensor and sees every sample. The sensor sends its state, and both ends roll that forward.

The trigger compares the filter's estimate with the rolled one, so an outlier costs nothing. Each message stands
alone, so a lost one spoils nothing after the next. The estimator runs no filter: it rolls, and widens P.
"""

import cmath
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from common.schemes.base import Agreed, AtEstimator, AtSensor, Scheme
from common.schemes.none import resolution_for
from common.settings.keys import Scenario
from common.settings.vehicle import build_model
from common.wire.messages import Measurement, PeerError, Session
from etvbf.accuracy import Unseen
from etvbf.arrays import Matrix, Vector
from etvbf.models.model import Model
from etvbf.models.structure import process_noise_shape
from etvbf.triggers.budget import level_after, scale_at

if TYPE_CHECKING:
    from etvbf.filters.running import RunningFilter

# On a road. Each share is what is left after a second.
SMOOTHING = 0.3  # of the acceleration that the sensor had worked out
SPEEDING_UP, BRAKING, TURNING = 0.85, 0.95, 0.75  # of the one that is rolled
STANDING = 0.6  # m/s
ACCELERATION_UNIT = 0.05  # m/s²

HORIZON = 12  # steps, over which the rounding of a rate must stay harmless
CODES_PER_OCTAVE, LARGEST_CODE = 4, 400  # of a variance
# The sensor sends when its variance has grown or shrunk by these factors from the one that the estimator holds.
OUTGROWN, SHRUNK = 2.0, 4.0
FIRST_STRAY, STRAY_GAIN = 0.7, 0.03
# In a silence P widens towards MARGIN times the stray, within these bounds. It is halfway there when free growth
# would have reached EARLY of that of a usual interval. They were set for 95% coverage on simulated vehicles.
MARGIN, LEAST, MOST, EARLY = 2.5, 0.25, 2.0, 0.2
FIRST_INTERVAL, INTERVAL_GAIN = 5.0, 0.1


class Sent(NamedTuple):
    state: list[float]  # x; and on a road, the acceleration along and across the heading
    variances: list[float]  # the diagonal of P
    unseen: float
    stray: float  # the mean square by which the rolled state has lately been off, as a share of what a silence allows


class Motion:
    """How a state is coded and rolled, for any model."""

    def __init__(self, session: Session) -> None:
        self._F = np.array(session.F)
        self._units = list(session.resolution or ())
        self._alike = 1  # states that share a variance
        self._has_unseen = session.has_position

    @property
    def length(self) -> int:
        return len(self._units) + len(self._F) // self._alike + self._has_unseen + 1

    def encode(self, sent: Sent) -> list[int]:
        alike, given = self._alike, sent.variances
        variances = [sum(given[i : i + alike]) / alike for i in range(0, len(given), alike)]
        variances += [sent.unseen] * self._has_unseen + [sent.stray]
        steps = np.nan_to_num(np.divide(sent.state, self._units)).clip(-(2.0**61), 2.0**61)
        codes = np.nan_to_num(CODES_PER_OCTAVE * np.log2(np.maximum(variances, 2.0**-15)), nan=LARGEST_CODE)
        return [*map(round, steps.tolist()), *map(round, codes.clip(max=LARGEST_CODE).tolist())]

    def decode(self, code: Sequence[int]) -> Sent:
        state = [unit * steps for unit, steps in zip(self._units, code, strict=False)]
        variances = [2 ** (min(max(c, -LARGEST_CODE), LARGEST_CODE) / CODES_PER_OCTAVE) for c in code[len(state) :]]
        stray, unseen = variances.pop(), variances.pop() if self._has_unseen else 0.0
        return Sent(state, [variance for variance in variances for _ in range(self._alike)], unseen, stray)

    def state_of(self, x: list[float]) -> list[float]:
        """Called with the filter's estimate at each step, in order."""
        return x

    def roll(self, state: list[float]) -> list[float]:
        rolled: list[float] = self._F.dot(state).tolist()
        return rolled


class RoadMotion(Motion):
    """A vehicle goes on speeding up, braking or turning for a while, and does not reverse."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._period, self._alike = session.period, 2
        self._units += [ACCELERATION_UNIT] * 2
        self._kept = [share**session.period for share in (SMOOTHING, SPEEDING_UP, BRAKING, TURNING)]
        self._velocity: complex | None = None
        self._acceleration = 0j

    def state_of(self, x: list[float]) -> list[float]:
        velocity = complex(x[2], x[3])
        change = 0j if self._velocity is None else (velocity - self._velocity) / self._period
        self._velocity, self._acceleration = velocity, change + self._kept[0] * (self._acceleration - change)
        own = self._acceleration * abs(velocity) / velocity if abs(velocity) >= STANDING else 0j
        return [*x, own.real, own.imag]

    def roll(self, state: list[float]) -> list[float]:
        east, north, east_rate, north_rate, along, across = state
        speed, period = math.hypot(east_rate, north_rate), self._period
        if speed < STANDING:
            return [east, north, 0.0, 0.0, 0.0, 0.0]
        _, speeding_up, braking, turning = self._kept
        along, across = along * (speeding_up if along > 0 else braking), across * turning
        before = complex(east_rate, north_rate)
        after = before * cmath.rect(max(1 + along * period / speed, 0.0), across * period / speed)
        way = (before + after) * (period / 2)
        return [east + way.real, north + way.imag, after.real, after.imag, along, across]


def motion_of(session: Session) -> Motion:
    return (RoadMotion if session.on_road and session.has_position else Motion)(session)


def _running_filter(model: Model, scenario: Scenario) -> "RunningFilter":
    from etvbf.filters.running import RunningFilter  # Only now, so that a sensor in any other mode loads no Numba.

    return RunningFilter(dataclasses.replace(model, noise=build_model(scenario.model).noise), scenario.filter)


class Filterer(AtSensor):
    # Nothing is learned from these silences, and telling of a gap takes two messages. Many logs skip a few steps.
    untold_gap = 3

    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        model = Model(np.array(session.F), np.array(session.H), np.array(session.x0), np.array(session.P0))
        self._filter, self._motion = _running_filter(model, scenario), motion_of(session)
        self._unseen, self._measures_position = Unseen(session.error_shared), session.measures_position
        self._H, self._n = model.H, len(model.F)
        # What each state's variance, and then the unseen one, adds to that of the sample, in the trigger's units.
        Y = self._Y = np.array(session.Y)
        self._weights = np.append(np.diag(model.H.T @ Y @ model.H), np.trace(Y)) / len(Y)
        self._now = self._held = Sent([], [], 0.0, FIRST_STRAY)
        self._stray = FIRST_STRAY
        self._off: float | None = None  # this step's part in that, unless it is sent
        self._age = self._level = 0

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        running = _running_filter(model, scenario)
        running.advance(running.blank)  # It compiles now, before any clock runs.
        resolution = resolution_for(model, Y, ages=[*range(len(model.F)), HORIZON])
        return {"resolution": resolution, "filter_at": "sensor", "on_road": model.noise is None}

    def agree(self, session: Session) -> None:
        super().agree(session)
        self._rolled: list[float] | None = None

    def observe(self, z: list[float] | None, accuracy: float | None) -> list[float] | None:
        running, unseen, n = self._filter, self._unseen, self._n
        spread = unseen.weigh(accuracy) if z and self._measures_position else None
        running.advance(running.measurement(z, spread) if z else running.blank)
        x = running.x.tolist()
        if z and self._measures_position and unseen.is_needed:
            unseen.note(z, x)
        if self._off is not None:
            self._stray, self._off = self._stray + STRAY_GAIN * (self._off - self._stray), None
        variances = running.estimate[n : n + n * n : n + 1].tolist()
        self._now = Sent(self._motion.state_of(x), variances, unseen.variance, self._stray)
        return self._H.dot(running.x).tolist() if z else None

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        if self._rolled is None:
            return None
        self._rolled, self._age = self._motion.roll(self._rolled), self._age + 1
        level = round(level_after(self._level, self.session.rate, self._age))
        now, held = (self._doubt(sent) + 1 / scale_at(level) for sent in (self._now, self._held))
        if now > OUTGROWN * held or held > SHRUNK * now:
            return None  # A silence would leave the estimator too sure, or far too unsure.
        expected = self._H.dot(self._rolled[: self._n])
        if z:
            error = z - expected
            self._off = float(error.dot(self._Y).dot(error)) * scale_at(level) / len(z)
        return Agreed(expected.tolist(), level)

    def sending(self, measurement: Measurement) -> Measurement:
        code = self._motion.encode(self._now)
        self._held, self._off = self._motion.decode(code), None
        self._rolled, self._age, self._level = self._held.state, 0, measurement.level
        return replace(measurement, z=[], tracker=code, accuracy=0)

    def _doubt(self, sent: Sent) -> float:
        return float(self._weights.dot([*sent.variances, sent.unseen]))


class Growth:
    """How far a rolled state strays with age, under white process noise of unit size."""

    def __init__(self, F: Matrix, H: Matrix, Y: Matrix) -> None:
        self.F, self.Q, self._view = F, process_noise_shape(F, H), H.T @ Y @ H / len(H)
        self._by_age = [(np.zeros_like(F), 0.0)]

    def at(self, age: int) -> tuple[Matrix, float]:
        """The covariance, and its size as the trigger sees it: a silence allows a size of 1."""
        while len(self._by_age) <= age:
            G = self.F @ self._by_age[-1][0] @ self.F.T + self.Q
            self._by_age.append((G, max(float(np.vdot(self._view, G)), 1e-30)))
        return self._by_age[age]


@functools.lru_cache(maxsize=16)  # A fleet shares one.
def _growth(*matrices: tuple[tuple[float, ...], ...]) -> Growth:
    return Growth(*map(np.array, matrices))


class _Held(NamedTuple):
    state: list[float]
    P: Matrix
    sent_P: Matrix
    unseen: float
    stray: float
    level: int
    age: int
    interval: float  # the usual steps between messages, which tells how quickly this target strays


class Roller:
    """Stands where the estimator's filter would. Its evidence is a message, a silence's chance of loss, or None."""

    blank = None
    x: Vector = np.empty(0)  # No reference is made from it.
    weights: Vector = np.empty(0)

    def __init__(self, session: Session) -> None:
        self._session, self._motion, self._n = session, motion_of(session), len(session.F)
        self._growth = _growth(*(tuple(map(tuple, rows or ())) for rows in (session.F, session.H, session.Y)))
        self._not_sent = np.full(len(session.H) ** 2 + 1, math.nan)  # R and the iterations
        P0, state = np.array(session.P0), self._motion.state_of(session.x0)
        unseen = Unseen(session.error_shared).variance
        self._held = _Held(state, P0, P0, unseen, FIRST_STRAY, 0, session.max_silence, FIRST_INTERVAL)

    @property
    def variance(self) -> float:
        """As `Unseen` gives it, on the sensor."""
        return self._held.unseen

    @property
    def estimate(self) -> Vector:
        return np.concatenate((self._held.state[: self._n], self._held.P.ravel(), self._not_sent))

    def silence(self, reference: Sequence[float], spread: Matrix, loss: float) -> float:
        return loss

    def advance(self, evidence: Measurement | float | None) -> None:
        state, P, sent_P, unseen, stray, level, age, interval = self._held
        session, growth, age = self._session, self._growth, age + 1
        if isinstance(evidence, Measurement):
            state, variances, unseen, stray = self._motion.decode(evidence.tracker or ())
            if age <= session.max_silence:  # Any later, and it was sent by the clock.
                interval *= (age / interval) ** INTERVAL_GAIN
            P = np.diag(variances)
            self._held = _Held(state, P, P, unseen, stray, evidence.level, 0, interval)
            return
        allowed = 1 / scale_at(round(level_after(level, session.rate, age))) if session.rate else 1.0
        # The process noise that makes the trigger fire after the usual interval.
        usual = max(round(interval), 1)
        noise = 2 * allowed / growth.at(usual)[1]
        if evidence is None:
            P = growth.F @ P @ growth.F.T + noise * growth.Q
        else:
            G, size = growth.at(min(age, session.max_silence))
            P = sent_P + min(max(MARGIN * stray, LEAST), MOST) * allowed / (size + EARLY * growth.at(usual)[1]) * G
            if evidence:
                P += self._after_loss(evidence, age, usual, noise)
        self._held = _Held(self._motion.roll(state), P, sent_P, unseen, stray, level, age, interval)

    def _after_loss(self, loss: float, age: int, usual: int, noise: float) -> Matrix:
        """A lost message lets the state stray freely until the next. The later a message is, the likelier that is."""
        age = min(age, usual + (self._session.lookahead if self._session.acknowledge else usual))
        odds = loss * (age / usual) ** 2
        return noise * odds / (1 + odds) * self._growth.at(age)[0]

    def snapshot(self) -> _Held:
        return self._held

    def restore(self, snapshot: _Held) -> None:
        self._held = snapshot


class Reader(AtEstimator):
    loss_hides_reference = True
    _SOME_REFERENCE = Agreed((), 0)  # The roller holds the true one.
    _first_heard = math.inf

    def check(self, measurement: Measurement) -> None:
        if measurement.z or len(measurement.tracker or ()) != self._length:
            raise PeerError("malformed", "a measurement that is not the state of the sensor's filter")

    @functools.cached_property
    def _length(self) -> int:
        return motion_of(self.session).length

    def heard(self, measurement: Measurement) -> None:
        self._first_heard = min(self._first_heard, measurement.step)

    def reference(self, step: int) -> Agreed | None:
        return self._SOME_REFERENCE if step > self._first_heard else None


SCHEME = Scheme(Filterer, Reader)

"""One sensor's link: the loss, delay, jitter and duplication that each of its messages meets, from seeded draws."""

import bisect
import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from common.settings.keys import LinkSettings
from common.settings.link import Impairment, impairments
from common.settings.seeds import Stream, generator, uniform_numbers
from common.wire.messages import Backfill, Bye, Hello, Measurement, Message, NoFix, PeerError, Ping, Start, decode
from common.wire.traffic import transport_for
from etvbf.arrays import Matrix, Vector
from scenarios.engines.medium import Transmitter
from scenarios.traces.reading import LinkTrace, read_trace
from scenarios.traces.replay import trace_start

# Seconds added to a message's time, so that rounding cannot put a step just before an outage that starts on that step.
ROUNDING_MARGIN = 1e-6


class GilbertElliott:
    """A loss model with a good and a bad state, as in netem's `loss gemodel`."""

    def __init__(self, parameters: tuple[float, float, float, float], numbers: Iterator[float]) -> None:
        self._to_bad, self._to_good, self._loss_when_bad, self._loss_when_good = parameters
        self._numbers = numbers
        self._is_bad = next(numbers) < self._to_bad / (self._to_bad + self._to_good)  # the stationary distribution

    def is_next_lost(self) -> bool:
        is_lost = next(self._numbers) < (self._loss_when_bad if self._is_bad else self._loss_when_good)
        if next(self._numbers) < (self._to_good if self._is_bad else self._to_bad):
            self._is_bad = not self._is_bad
        return is_lost


class TraceReplay:
    def __init__(self, trace: LinkTrace, trial: int) -> None:
        self._trace, self._start = trace, trace_start(trace, trial)
        answered = trace.delays[~np.isnan(trace.delays)]
        self.typical_delay = float(np.median(answered)) if len(answered) else 0.0

    def delay_at(self, model_time: float) -> float:
        """The delay of the latest probe, or NaN if that was lost."""
        time = (self._start + model_time) % self._trace.duration
        return float(self._trace.delays[bisect.bisect_right(self._trace.times, time) - 1])


class DrawBlock(NamedTuple):
    """The random numbers of some messages in turn."""

    is_lost: list[bool]  # by `loss`
    for_copy: Vector  # uniform
    for_jitter: Matrix  # Gaussian, with a column for the message and one for its copy

    def by_message(self) -> Iterator[tuple[Any, ...]]:
        return zip(self.is_lost, self.for_copy.tolist(), *self.for_jitter.T.tolist(), strict=True)


def draw_blocks(impairment: Impairment, seed: int, trial: int, is_up: bool) -> Iterator[DrawBlock]:
    """Every message takes the same draws, whatever the settings, so that the points of a sweep share them."""
    rng = generator(seed, trial, Stream.UPLINK if is_up else Stream.DOWNLINK)
    # Total loss is treated as an outage of the whole run, so that the greeting before the run gets through.
    probability = impairment.loss if impairment.loss < 1 else 0.0
    after_loss, after_delivery = loss_probabilities(probability, impairment.burst)
    while True:
        for_loss, for_copy = rng.random((64, 2)).T
        if after_loss == after_delivery:
            losses = (for_loss < probability).tolist()
        else:
            losses = []
            for number in for_loss.tolist():
                losses.append(is_lost := number < probability)
                probability = after_loss if is_lost else after_delivery
        yield DrawBlock(losses, for_copy, rng.standard_normal((64, 2)))


def gilbert_elliott_of(impairment: Impairment, seed: int, trial: int, is_up: bool) -> GilbertElliott | None:
    if not impairment.gilbert_elliott:
        return None
    stream = Stream.UPLINK_STATE if is_up else Stream.DOWNLINK_STATE
    return GilbertElliott(impairment.gilbert_elliott, uniform_numbers(seed, trial, stream))


def is_in_outage(outages: Sequence[tuple[float, float]] | Matrix, model_time: float) -> bool:
    for start, length in outages:  # noqa: SIM110 The compiled loop calls this too, and cannot take a generator.
        if start <= model_time < start + length:
            return True
    return False


def loss_probabilities(loss: float, burst: float) -> tuple[float, float]:
    """The probability of losing a message after one that was lost, and after one that was delivered.

    They make a Markov chain that loses the share `loss` (below 1) of all messages, in runs of mean length `burst`.
    """
    if burst <= 1 / (1 - loss):  # Independent losses already come in runs of this mean length.
        return loss, loss
    # A run ends with probability 1 / burst, and as many runs start as end: (1 − loss) · start = loss / burst.
    return 1 - 1 / burst, loss / (1 - loss) / burst


class Direction:
    """One direction of a link. Its `delays` methods give the delay of each copy of the next message that arrives."""

    def __init__(self, impairment: Impairment, seed: int, trial: int, is_up: bool, default_header_bytes: int) -> None:
        self.impairment = impairment
        self.is_perfect, self.has_queue = impairment.is_perfect, impairment.has_queue
        # The channel keeps its packets in these three.
        self.transmitter = Transmitter[Any](impairment.queue)  # On a shared channel, `Channel.attach` replaces this.
        self.held: deque[Any] = deque()  # those that wait for a reply window
        self.newest: Any = None  # the last to join a queue
        self._header_bytes = default_header_bytes if impairment.header_bytes is None else impairment.header_bytes
        self._depends_on_time = bool(impairment.outages or impairment.stalls or impairment.delay_changes)
        self._trace = TraceReplay(read_trace(impairment.trace), trial) if impairment.trace else None
        self._chain = gilbert_elliott_of(impairment, seed, trial, is_up)
        blocks = draw_blocks(impairment, seed, trial, is_up)
        self._draws = itertools.chain.from_iterable(map(DrawBlock.by_message, blocks))

    def airtime(self, payload: bytes) -> float:
        bitrate = self.impairment.bitrate or math.inf
        return self.impairment.packet_time + 8 * (len(payload) + self._header_bytes) / bitrate

    def delays_before_run(self) -> list[float]:
        """For the first greeting. It is spared the losses that can last for ever, or there might be no run at all."""
        delay = self.impairment.delay + (self._trace.typical_delay if self._trace else 0.0)
        return self._draw_delays(delay, self.impairment.jitter, is_lost=False)

    def delays_at(self, model_time: float) -> list[float]:
        """For a message that is sent this many seconds after the run's first step."""
        impairment = self.impairment
        delay, jitter, is_lost = impairment.delay, impairment.jitter, impairment.loss == 1
        if self._depends_on_time:
            is_lost |= is_in_outage(impairment.outages, model_time)
            delay, jitter = self._delay_and_jitter_at(model_time)
        if self._chain:
            is_lost |= self._chain.is_next_lost()
        if self._trace:
            delay += self._trace.delay_at(model_time)
            is_lost |= math.isnan(delay)
        return self._draw_delays(delay, jitter, is_lost)

    def _draw_delays(self, delay: float, jitter: float, is_lost: bool) -> list[float]:
        """Adds what is random in `loss`, `jitter` and `duplicate`."""
        is_lost_by_chance, copy_draw, jitter_draw, second_jitter_draw = next(self._draws)
        if is_lost or is_lost_by_chance:
            return []
        first = delay + jitter * jitter_draw
        if copy_draw < self.impairment.duplicate:
            return [max(first, 0.0), max(delay + jitter * second_jitter_draw, 0.0)]
        return [first if first > 0.0 else 0.0]

    def _delay_and_jitter_at(self, time: float) -> tuple[float, float]:
        impairment = self.impairment
        changes = (change for change in impairment.delay_changes or () if change[0] <= time)
        _, delay = max(changes, default=(0, impairment.delay))
        released_at = time
        for start, length in sorted(impairment.stalls or ()):
            if start <= released_at < start + length:
                released_at = start + length
        if released_at == time:
            return delay, impairment.jitter
        # A stall releases its messages in order, so they get no jitter. Shortening each wait by a millionth
        # keeps their arrival times distinct, and in the order of sending.
        return delay + (released_at - time) * (1 - 1e-6), 0.0


def _decoded(payload: bytes) -> Message | None:
    try:
        return decode(payload)
    except PeerError:
        return None


def is_backfill(payload: bytes) -> bool:
    return isinstance(_decoded(payload), Backfill)


def is_ping_after_hello(waiting: bytes, newer: bytes) -> bool:
    """A sensor whose hello gets no answer goes back to pings. If those replaced it, it might never be sent."""
    return isinstance(_decoded(newer), Ping) and isinstance(_decoded(waiting), Hello)


class Link:
    """Both directions between one sensor and the estimator.

    It reads the sensor's messages to learn when its run begins and ends, and how much faster than real time it runs.
    A link that joins a run late, as in a restarted relay, finds when that began from the number of a step.
    """

    def __init__(self, settings: LinkSettings, seed: int, trial: int, speed: float = 1.0) -> None:
        up, down = impairments(settings)
        transport = transport_for(name=settings.transport)
        self.up = Direction(up, seed, trial, True, transport.header_bytes + transport.framing)
        self.down = Direction(down, seed, trial, False, transport.header_bytes + transport.framing_down)
        self.access_draws = uniform_numbers(seed, trial, Stream.RANDOM_ACCESS)
        self.speed = speed
        self.has_started = False  # True once the first greeting is over
        self.has_ended = False  # True from the last bye on
        self.first_step_at = 0.0  # on the event loop's clock, once the run has started
        self.has_missed_start = False  # True if the sensor was in mid-run when it came to this link
        self.needs_to_observe = True
        self._step_seconds: float | None = None
        self._has_seen_a_step = False
        self._has_queue = up.has_queue or down.has_queue

    def model_time(self, now: float) -> float:
        """The seconds since the first step."""
        return (now - self.first_step_at) * self.speed + ROUNDING_MARGIN

    def observe(self, payload: bytes, now: float) -> None:
        """Looks at a message from the sensor."""
        message = _decoded(payload)
        if isinstance(message, Bye) and not message.is_pause:
            self.has_ended = True
        elif self._has_seen_a_step:
            return
        elif isinstance(message, Hello):
            session = message.session
            self.speed, self._step_seconds = session.speed, session.step_seconds
            if session.first_step > 1:  # Until that step shows its time, take it to be half a step away.
                self.has_started = self.has_missed_start = True
                self.first_step_at = now + (1.5 - session.first_step) * session.step_seconds
        elif isinstance(message, Start):
            self._begin(now + message.wait)
        elif isinstance(message, Measurement | NoFix) and self._step_seconds:  # A late station sends no Start.
            self._begin(now - (message.step - 1) * self._step_seconds)

    def _begin(self, first_step_at: float) -> None:
        self.first_step_at, self.has_started, self.has_ended = first_step_at, True, False
        self._has_seen_a_step, self.needs_to_observe = True, self._has_queue

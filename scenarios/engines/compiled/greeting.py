"""Plays the first greeting and the goodbye of a compiled trial, with the sensor's own `Handshake` and `Goodbye`.

They take few messages, so they are not compiled. But each message takes one of the link's draws, and costs bytes.
The delay is constant, so messages arrive in the order of sending, and a reply can be drawn as soon as its cause is.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from common.settings.link import Impairment
from common.wire import messages
from common.wire.messages import REVISION, Session, encode
from common.wire.traffic import MessageCount
from etvbf.arrays import Flags
from scenarios.engines.compiled.lossy_loop import LoopDirection
from scenarios.engines.link import ROUNDING_MARGIN, draw_blocks, gilbert_elliott_of, is_in_outage
from sensor_node.goodbye import Goodbye
from sensor_node.handshake import Handshake, greeting_backoff

_START_BYTES, _FAREWELL_BYTES = len(encode(messages.Start(wait=0.5))), len(encode(messages.Farewell()))


class CountedDirection:
    """One direction of a trial's link, with the counts that the node at each end would keep."""

    def __init__(self, impairment: Impairment, seed: int, trial: int, is_up: bool) -> None:
        self.sent, self.arrived = MessageCount(), MessageCount()
        self.delay, self._outages = impairment.delay, impairment.outages
        # These say whether each message in turn is lost, as `link.Direction` would have it, apart from outages.
        self._losses: Iterator[bool] = itertools.repeat(False)
        if 0 < impairment.loss < 1:
            blocks = draw_blocks(impairment, seed, trial, is_up)
            self._losses = itertools.chain.from_iterable(block.is_lost for block in blocks)
        self._losses_before_run = self._losses
        if impairment.loss == 1:
            self._losses = itertools.repeat(True)
        elif chain := gilbert_elliott_of(impairment, seed, trial, is_up):
            self._losses = (chain.is_next_lost() | is_lost for is_lost in self._losses_before_run)

    def carry_before_run(self, size: int) -> bool:
        """Sends a message of this many bytes. Returns True if it arrives."""
        return self._count(size, arrives=not next(self._losses_before_run))

    def carry(self, size: int, time: float) -> bool:
        """The same, for a message that is sent `time` seconds after the first step."""
        is_lost = next(self._losses) or is_in_outage(self._outages, time + ROUNDING_MARGIN)
        return self._count(size, arrives=not is_lost)

    def draw_ahead(self, count: int) -> Flags:
        """For the compiled loop: whether each of the next messages is lost by chance."""
        return np.fromiter(self._losses, bool, count)

    def count_loop(self, carried: LoopDirection, drawn_ahead: Flags) -> None:
        """Adds the messages of the compiled loop, and keeps the draws that it did not use."""
        self.sent.messages += carried.sent
        self.sent.payload += carried.sent_bytes
        self.arrived.messages += carried.arrived
        self.arrived.payload += carried.arrived_bytes
        self._losses = itertools.chain(drawn_ahead[int(carried.sent) :], self._losses)

    def _count(self, size: int, arrives: bool) -> bool:
        self.sent.count(size)
        if arrives:
            self.arrived.count(size)
        return arrives


class Offer(NamedTuple):
    """The session in a hello, and the sizes of that hello and of its welcome."""

    session: Session
    hello_bytes: int
    welcome_bytes: int

    @classmethod
    def of(cls, session: Session) -> "Offer":
        hello = messages.Hello(messages.VERSION, session, REVISION)
        welcome = messages.Welcome(session.id, session.lookahead, reads_silences=True, revision=REVISION)
        return cls(session, len(encode(hello)), len(encode(welcome)))


class Greeting(NamedTuple):
    """Times are in seconds from the sensor's first ping."""

    session: Session
    opened_at: float  # when the first hello arrived
    start_arrives_at: float  # infinite if the start message was lost
    first_step_at: float
    retry_seconds: float


def greet(
    up: CountedDirection, down: CountedDirection, offer_for: Callable[[int], Offer], period: float, timeout: float
) -> Greeting | None:
    """`offer_for` takes the lookahead that the sensor has measured. Returns None if the sensor gives up."""
    backoff = greeting_backoff(period, timeout)
    handshake = Handshake(lambda lookahead: offer_for(lookahead).session, period, backoff, now=0.0, give_up=timeout)
    replies: deque[tuple[float, messages.Pong | None]] = deque()  # with their arrivals; None stands for the welcome
    opened_at = math.inf
    while True:
        if replies and replies[0][0] <= handshake.deadline:
            now, pong = replies.popleft()
            if pong is None:
                break
            handshake.on_pong(pong, now)
            continue
        now = handshake.deadline
        if now >= timeout:
            return None
        message = handshake.next_message(now)
        if isinstance(message, messages.Ping):
            pong = messages.Pong(message.token)
            if up.carry_before_run(len(encode(message))) and down.carry_before_run(len(encode(pong))):
                replies.append((now + up.delay + down.delay, pong))
        elif isinstance(message, messages.Hello):
            offer = offer_for(message.session.lookahead)
            if up.carry_before_run(offer.hello_bytes):
                opened_at = min(opened_at, now + up.delay)
                if down.carry_before_run(offer.welcome_bytes):
                    replies.append((now + up.delay + down.delay, None))
    start_arrives_at = now + up.delay if up.carry_before_run(_START_BYTES) else math.inf
    return Greeting(offer.session, opened_at, start_arrives_at, now + handshake.start_wait, handshake.retry_seconds)


def say_goodbye(up: CountedDirection, down: CountedDirection, goodbye: Goodbye, first_step_at: float) -> list[float]:
    """Returns the times at which the byes that arrived were sent."""
    bye_bytes, sent_at = len(encode(goodbye.bye)), []
    while (now := goodbye.deadline) < goodbye.give_up:
        goodbye.next_message(now)
        if up.carry(bye_bytes, now - first_step_at):
            sent_at.append(now)
            if down.carry(_FAREWELL_BYTES, now + up.delay - first_step_at):
                break
    return sent_at

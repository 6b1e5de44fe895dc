"""Drives one sensor over a socket of its own, and tells the user when the connection fails."""

import logging
import math
import selectors
import time
from typing import Any, Literal

import zmq
from msgspec.structs import replace

from common.process import RateLimitedWarning
from common.settings.keys import Scenario
from common.wire.ends import ClientSocket
from common.wire.sockets import UNANSWERED_SECONDS, transport_of
from common.wire.traffic import Traffic
from common.wire.transports import SensorKeys, connect_to
from common.words import counted
from sensor_node.sensor import Sensor
from sensor_node.states import CONNECTED, DONE, PAUSED, RECONNECTING, Ending

log = logging.getLogger("etvbf")

# A DEALER stops reconnecting for good after some faults, so a socket that stays down this long is replaced.
# That also cuts short TCP's ever longer waits between attempts.
REPLACE_SECONDS = 6.0
WAITING_SECONDS = 3.0  # before the user is told that the sensor is waiting
SHORT_STEP_SECONDS = 1.0  # With steps this short, feedback is read at the next step and does not wake the loop.
MESSAGES_AT_ONCE = 256
UNANSWERED_MESSAGES = 10  # at least, before the user is warned that the link may be dead
MAX_NOTICES = 100


def scenario_for_address(scenario: Scenario, address: str) -> Scenario:
    """The scenario as it will really run, since the address decides the transport."""
    transport = transport_of(address)
    if scenario.link.transport == "udp" and transport != "udp":
        log.warning("warning: the scenario is for UDP, but %s is not a udp:// address, so it will cost more", address)
    return with_transport(scenario, transport)


def with_transport(scenario: Scenario, transport: Literal["tcp", "udp"]) -> Scenario:
    return replace(scenario, link=replace(scenario.link, transport=transport))


class LoopContext:
    """What all the drivers of one loop share.

    Their warnings are limited together, so a fleet does not flood the log.
    """

    def __init__(self, zmq_context: "zmq.Context[Any]") -> None:
        self.zmq_context, self.selector = zmq_context, selectors.DefaultSelector()
        self.warn_of_loss, self.tell_of_return = RateLimitedWarning(), RateLimitedWarning()
        self._notices: set[str] = set()

    def say_once(self, notice: str) -> None:
        if notice not in self._notices and len(self._notices) < MAX_NOTICES:
            self._notices.add(notice)
            log.warning("%s", notice)


class SensorDriver:
    """With `is_monitored`, a driver finds out why a handshake fails. A fleet that shares keys needs only one to."""

    def __init__(self, sensor: Sensor, address: str, keys: SensorKeys | None, *, is_monitored: bool) -> None:
        self.sensor, self.address = sensor, address
        self.timer = math.inf  # when the loop will next call `serve`
        self.is_rejected = False  # True if the transport's own handshake has failed for good, as with a wrong key
        self.is_modelled = False  # True if the system gave no byte counts for a socket that has closed
        self.refusal: str | None = None  # why a peer over UDP says that it will not take the key, until it does
        self._keys, self._is_monitored = keys, is_monitored
        self._socket: ClientSocket | None = None
        self._selected: int | None = None  # the descriptor in the selector, if messages wake the loop
        self._earlier_uplink = Traffic()  # over sockets that have closed
        self._down_since: float | None = None
        self._problem: str | None = None  # why the socket is not up
        self._outage_start: float | None = None
        self._unsent_before_outage = 0
        self._unanswered = 0  # messages sent since the last one arrived
        self._unanswered_since = 0.0
        self._has_warned_of_silence = False

    @property
    def uplink(self) -> Traffic:
        return self._earlier_uplink.plus(self._socket.uplink()) if self._socket else self._earlier_uplink

    @property
    def failure(self) -> str | None:
        """The sensor's failure, with what only the driver knows about it."""
        outcome = self.sensor.outcome
        if outcome and outcome.ending is Ending.NO_ANSWER:
            if self.refusal:
                return self.refusal
            return f"{outcome.failure} at {self.address}; {self._problem or 'is it running?'}"
        return self.sensor.failure

    def serve(self, context: LoopContext) -> float:
        """Does what is due, and returns when to call it next."""
        sensor, socket = self.sensor, self._socket
        has_unread = self._read(socket) if socket else False  # first, so that the step can use a waiting reference
        now = time.perf_counter()
        # The connection is checked before the step, so that a sample that cannot leave is not logged as sent.
        if not socket or socket.has_broken() or not socket.is_up:
            sensor.on_disconnect(now)
            self._check_problems(context)
        if now >= sensor.deadline:
            sensor.tick(now)
        while sensor.outbox:
            socket = self._send(context, sensor.outbox.pop(0), now)
            is_urgent = sensor.state is not CONNECTED or sensor.session.step_seconds > SHORT_STEP_SECONDS
            self._select(context, socket.fileno() if is_urgent else None)
            if is_urgent:
                has_unread = self._read(socket)  # A send can swallow ZeroMQ's signal that a message has arrived.
        self._tell_user(context, now)
        if sensor.state is PAUSED or sensor.state is DONE:
            self.close_socket(context)
            self._down_since = None
        return now if has_unread else sensor.deadline

    def close_socket(self, context: LoopContext) -> None:
        if socket := self._socket:
            self._select(context, None)
            socket.close()
            self.is_modelled |= socket.is_modelled
            self._earlier_uplink, self._socket = self.uplink, None

    def _read(self, socket: ClientSocket) -> bool:
        """Returns True if messages are left unread. It stops at a limit, so that a flood cannot block the steps."""
        for _ in range(MESSAGES_AT_ONCE):
            payload = socket.receive()
            if self._down_since is not None and socket.is_up:
                self._down_since = self.refusal = None
                self.sensor.on_connect(time.perf_counter())
            if payload is None:
                return False
            self._unanswered, self._has_warned_of_silence = 0, False
            self.sensor.receive(payload, time.perf_counter())
        return True

    def _send(self, context: LoopContext, payload: bytes, now: float) -> ClientSocket:
        sensor = self.sensor
        if self._down_since is not None and now - self._down_since > REPLACE_SECONDS:
            self.close_socket(context)
            self._down_since = now
        if self._socket is None:
            self._socket = connect_to(
                context.zmq_context, self.address, sensor.dropped, self._keys, is_monitored=self._is_monitored
            )
        if self._socket.send(payload):
            self._warn_if_unanswered(context, now)
            return self._socket
        if sensor.state is CONNECTED:
            sensor.dropped["not connected"] += 1
        sensor.on_disconnect(now)
        self._down_since = self._down_since or now
        if now - self._down_since > WAITING_SECONDS and not (sensor.step or self.refusal):
            context.say_once(f"waiting for an estimator at {self.address}")
        return self._socket

    def _select(self, context: LoopContext, descriptor: int | None) -> None:
        """Has the selector watch this descriptor in place of the last. A send can change a UDP socket's descriptor."""
        if descriptor != self._selected:
            if self._selected is not None:
                context.selector.unregister(self._selected)
            if descriptor is not None:
                context.selector.register(descriptor, selectors.EVENT_READ, self)
            self._selected = descriptor

    def _check_problems(self, context: LoopContext) -> None:
        if self._socket and self._socket.refusal:
            self.refusal = f"cannot connect to {self.address}: {self._socket.refusal}"
            context.say_once(f"{self.refusal}; trying again")
        while self._socket and (problem := self._socket.next_problem()):
            self._problem = problem.reason
            if problem.is_permanent and not self.sensor.step:
                self.sensor.abort(f"cannot connect to {self.address}: {problem.reason}")
                self.is_rejected = True

    def _warn_if_unanswered(self, context: LoopContext, now: float) -> None:
        """UDP gives no sign of a dead link. But where feedback is due at every step, its absence shows one."""
        sensor, session = self.sensor, self.sensor.session
        if not self._unanswered:
            self._unanswered_since = now
        self._unanswered += 1
        if self._unanswered < UNANSWERED_MESSAGES or self._has_warned_of_silence or sensor.state is not CONNECTED:
            return
        waited = now - self._unanswered_since
        expects_feedback = session.feedback == "every-step" and not sensor.must_send_all
        if expects_feedback and waited > UNANSWERED_SECONDS + sensor.lookahead * session.step_seconds:
            self._has_warned_of_silence = True
            silence = f"no answer from {self.address} for {waited:.0f} s"
            context.warn_of_loss(f"{session.name}: {silence}, so what is sent may be lost")

    def _tell_user(self, context: LoopContext, now: float) -> None:
        sensor, name = self.sensor, self.sensor.session.name
        if self._outage_start is None and sensor.state is RECONNECTING:
            self._outage_start, self._unsent_before_outage = now, sensor.decisions["unsent"]
            context.warn_of_loss(f"{name}: lost the estimator at {self.address}; trying again")
        elif self._outage_start is not None and sensor.state is CONNECTED:
            seconds, self._outage_start = now - self._outage_start, None
            unsent = counted(sensor.decisions["unsent"] - self._unsent_before_outage, "sample") + " could not be sent"
            context.tell_of_return(f"{name}: reached the estimator again after {seconds:.0f} s; {unsent}")
        if sensor.deferral_reason:
            context.say_once(f"{sensor.deferral_reason}; trying again")
        if sensor.unsupported_notice:
            context.say_once(sensor.unsupported_notice)
        if sensor.must_send_all:
            context.say_once("the estimator's filter has no trigger, so every sample is sent")

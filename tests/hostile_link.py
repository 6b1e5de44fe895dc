"""A link with an attacker on it, between a keyed sensor and the real estimator, on a fake clock."""

import bisect
import contextlib
import math
import random
import socket
from types import SimpleNamespace
from unittest.mock import Mock

from common.wire import datagrams, keyed_datagrams
from common.wire.psk import SharedKey
from etvbf.filters.base import MEASUREMENT
from sensor_node import driver
from sensor_node.sensor import Sensor
from sensor_node.session import describe
from sensor_node.sources import open_source
from tests.sensor_node.micro.world import World
from tests.support import scenario

SECRET = bytes(range(32))
KEY = SharedKey(SECRET)
ALLOWED = {KEY.id: (KEY, "bus-7")}
ATTACKERS_PORT = 0
SOAK_SEEDS = range(1, 30)


def forgery(rng, recorded):
    """A direction (True for up) and a datagram, made from such pairs that have already arrived."""
    messages = [(was_up, seen) for was_up, seen in recorded if (any(seen[:4]) if was_up else seen[0] != 0xC1)]
    is_up, datagram = rng.choice(rng.choice([recorded, recorded[:6], messages[-4:] or recorded]))
    at = rng.randrange(len(datagram))
    newest_token = next((seen[:4] for was_up, seen in reversed(messages) if was_up), bytes(4))
    return rng.choice(
        [
            *[(is_up, datagram)] * 3,
            (is_up, datagram[:at] + bytes([datagram[at] ^ 1 << rng.randrange(8)]) + datagram[at + 1 :]),
            (is_up, datagram[:at]),
            (is_up, datagram[:at] + rng.randbytes(1) + datagram[at:]),
            (not is_up, datagram),
            (True, newest_token + datagram[4 * is_up :]),  # reflected, or replayed into the newest connection
            (False, datagram[4 * is_up :]),
        ]
    )


class HostileWorld(World):
    def __init__(self, monkeypatch, seed):
        super().__init__(monkeypatch)
        self.seed, self.jitter, self.recorded = seed, 0.0, []
        self.closed_port_error = None
        self.last_port_reached = None  # by a message, and not by a challenge
        self._delays, self._nonces = random.Random(f"delays {seed}"), random.Random(f"nonces {seed}")
        for module in (datagrams, keyed_datagrams):
            monkeypatch.setattr(module, "secrets", SimpleNamespace(token_bytes=self._nonces.randbytes))

    def new_listener(self):
        return keyed_datagrams.KeyedListener("udp://127.0.0.1:5555", ALLOWED)

    def urandom(self, count):
        """Nonces have their own generator, so that a further knock does not change the trigger's draws."""
        return self._nonces.randbytes(count).hex() if count == 8 else super().urandom(count)

    def attack(self, rng):
        is_up, datagram = forgery(rng, self.recorded)
        port = rng.choice([self.port, ATTACKERS_PORT]) if is_up else self.port
        bisect.insort(self._up if is_up else self._down, (self.now, datagram, port), key=lambda item: item[0])

    def on_estimate(self, target, estimate, now):
        self.estimates[len(self.sessions), estimate.step] = estimate

    def _carry(self, queue, datagram, port):
        if self.estimator and not self.loses(datagram):
            if (seen := (queue is self._up, datagram)) not in self.recorded:  # Resets would crowd out the rest.
                self.recorded.append(seen)
            if queue is self._down and datagram[0] != 0xC1:
                self.last_port_reached = port
            arrival = self.now + self.delay + self.jitter * self._delays.random()
            bisect.insort(queue, (arrival, datagram, port), key=lambda item: item[0])


class LoopbackWorld(HostileWorld):
    """The ordinary sensor and the estimator each have a real socket, and the link is a relay between them."""

    def __init__(self, monkeypatch, seed, stack):
        bind = datagrams._bind
        super().__init__(monkeypatch, seed)
        monkeypatch.setattr(datagrams, "_bind", bind)
        monkeypatch.setattr(driver, "time", self)
        self._stack, self._outer = stack, {}
        self._inner = self._new_socket()
        self._context = Mock()
        self.driver, self._sensor_due = None, math.inf
        stack.callback(lambda: self.driver.close_socket(self._context))

    def new_listener(self):
        listener = keyed_datagrams.KeyedListener("udp://127.0.0.1:*", ALLOWED)
        return self._stack.enter_context(contextlib.closing(listener))

    def start_sensor(self, *overrides):
        """It comes from the same address as any earlier one, as a rebooted device may."""
        if self.driver:
            self.driver.close_socket(self._context)
        settings = scenario("steps=1000", f"seed={self.seed}", *overrides)
        session = describe(settings, source := open_source(settings), "bus-7", 1.0, self.random.getrandbits(32))
        sensor = Sensor(settings, source, session, lambda row: None, timeout=300, now=self.now)
        address = f"udp://127.0.0.1:{self._inner.getsockname()[1]}"
        self.driver, self._sensor_due = driver.SensorDriver(sensor, address, KEY, is_monitored=False), self.now
        self.port = 1

    def advance(self, seconds):
        end = self.now + seconds
        while True:
            up, down = (queue[0][0] if queue else math.inf for queue in (self._up, self._down))
            due = min(up, down, self._sensor_due, self.estimator.deadline if self.estimator else math.inf)
            if due > end:
                break
            self.now = max(self.now, due)
            if due == up:
                self._deliver_up(*self._up.popleft()[1:])
            elif due == down:
                self._deliver_down(*self._down.popleft()[1:])
            elif due == self._sensor_due:
                self._serve_sensor()
            else:
                self.estimator.tick(self.now)
                for peer, payload in self.estimator.outbox:
                    self._listener.send(peer.connection, payload)
                self.estimator.outbox.clear()
            for port, outer in self._outer.items():
                for datagram, _ in _waiting(outer):
                    self._carry(self._down, datagram, port)
        self.now = end
        self._listener.sweep()

    def _deliver_up(self, datagram, port):
        if port not in self._outer:
            self._outer[port] = self._new_socket()
        if self.estimator:
            self._outer[port].sendto(datagram, ("127.0.0.1", int(self._listener.address.rpartition(":")[2])))
            self._listener.read(math.inf)

    def _deliver_down(self, datagram, port):
        if port == self.port:
            self._inner.sendto(datagram, self._sensor_address)
            self._serve_sensor()

    def _serve_sensor(self):
        self._sensor_due = self.driver.serve(self._context)
        for datagram, address in _waiting(self._inner):
            self._sensor_address = address
            self._carry(self._up, datagram, self.port)

    def _new_socket(self):
        new = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        new.bind(("127.0.0.1", 0))
        new.setblocking(False)
        return new


def _waiting(at):
    with contextlib.suppress(BlockingIOError):
        while True:
            yield at.recvfrom(65_536)


def _history_with_restarts(world, start_sensor, attacks_a_step):
    """The sessions and estimates of a run in which the estimator restarts, and then the sensor.

    `start_sensor` returns a function to call at each step.
    """
    rng = random.Random(world.seed)

    def run(step, steps, attacks):
        for _ in range(steps):
            step()
            world.advance(0.4)
            for _ in range(attacks):
                world.attack(rng)
            world.advance(0.6)

    world.start_estimator()
    step = start_sensor()
    run(step, 30, attacks_a_step)
    # Forged resets would make the sensor notice the restart sooner, so the attacker waits until it has.
    run(step, 3, 0)
    world.start_estimator()
    for _ in range(60):
        if len(world.sessions) < 2:
            run(step, 1, 0)
    run(step, 30, attacks_a_step)
    run(start_sensor(), 40, attacks_a_step)
    return world.sessions, world.ends, world.estimates


def check_that_attacks_change_nothing(new_world, start_sensor):
    worlds, histories = [], []
    for attacks in (0, 5):
        worlds.append(world := new_world())
        histories.append(_history_with_restarts(world, lambda world=world: start_sensor(world), attacks))
    sessions, _, estimates = histories[0]
    assert histories[1] == histories[0]
    assert len(sessions) == 3 and sessions[0].id == sessions[1].id != sessions[2].id
    assert {life for (life, _), estimate in estimates.items() if estimate.evidence == MEASUREMENT} == {1, 2, 3}
    assert worlds[1].estimator.dropped.keys() >= {"failed authentication", "duplicate datagram", "unknown token"}


def check_that_a_session_survives_a_bad_link(world, step):
    """The link loses 30% each way and reorders, and the sensor's address changes twice. The lookahead must be 4."""
    losses = random.Random(world.seed)
    world.loses, world.jitter = lambda datagram: losses.random() < 0.3, 1.6
    for second in range(400):
        step()
        world.advance(1)
        world.port += second in (200, 300)
    (handler,) = world.estimator.sessions.open.values()
    assert (len(world.sessions), world.ends) == (1, [])
    assert handler.reader.counts.late
    assert world.last_port_reached == world.port
    assert any(estimate.evidence == MEASUREMENT for estimate in list(world.estimates.values())[-40:])
    assert "failed authentication" not in world.estimator.dropped

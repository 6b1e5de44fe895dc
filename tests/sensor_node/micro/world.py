"""All that surrounds a board: a clock, a link that can fail, and the real estimator behind its real UDP listener."""

import math
import random
from collections import deque

from common.logs.writing import NodeLog
from common.settings.keys import EstimatorSettings
from common.wire import datagrams
from common.wire.messages import Measurement, decode
from common.wire.traffic import UDP
from estimator_node.estimator import Estimator
from estimator_node.fusion.targets import TargetFactory
from estimator_node.output.log import EstimatorLog
from estimator_node.output.recorder import Recorder
from estimator_node.server import Server
from estimator_node.sessions.admission import Capacity
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.geo import to_degrees


class World(Recorder):
    """It also stands for the listener's socket and clock. Its tick counter first wraps after 20 s."""

    START = 2**30 / 1000 - 20

    def __init__(self, monkeypatch):
        self.now, self.random = self.START, random.Random(0)
        self.delay, self.loses = 0.001, lambda datagram: False  # each way
        self.send_error = None  # the name of an errno, while the board's network is down
        self.closed_port_error = "ECONNREFUSED"  # what the board reads after sending to a stopped estimator, if any
        self.sent, self.wire_bytes = [], 0  # the board's datagrams, and the bytes in both directions
        self.estimates, self.sessions, self.ends = {}, [], []
        self.port, self.inbox, self._up, self._down = 0, deque(), deque(), deque()
        self.estimator = None
        monkeypatch.setattr(datagrams, "_bind", lambda address: self)
        monkeypatch.setattr(datagrams, "time", self)

    def start_estimator(self, filter_name="imm", folder=None, most_sensors=10):
        self.files = folder and NodeLog(folder, "estimator")
        recorder = EstimatorLog(self.files, 0.0) if folder else self
        targets = TargetFactory(
            lambda model: RunningFilter(model, FilterSettings(name=filter_name)), EstimatorSettings(), most_sensors
        )
        self.estimator = Estimator(targets, recorder, Capacity(most_sensors, 1e4))
        self._listener = self.new_listener()
        Server(self._listener, self.estimator)

    def new_listener(self):
        return datagrams.UdpListener("udp://127.0.0.1:5555")

    def advance(self, seconds):
        end = self.now + seconds
        while True:
            arrival = self._up[0][0] if self._up else math.inf
            due = min(arrival, self.estimator.deadline if self.estimator else math.inf)
            if due > end:
                break
            self.now = max(self.now, due)
            if not self.estimator:
                self._up.popleft()
                if self.closed_port_error:
                    self.inbox.append((self.closed_port_error, ""))
            elif due == arrival:
                self._listener.read(math.inf)
            else:
                self.estimator.tick(self.now)
                for peer, payload in self.estimator.outbox:
                    self._listener.send(peer.connection, payload)
                self.estimator.outbox.clear()
        self.now = end
        if self.estimator:
            self._listener.read(math.inf)
            self._listener.sweep()

    def measurements(self):
        payloads = (datagram[4:] for datagram in self.sent if any(datagram[:4]) and datagram[4] != 0xC1)
        return [message for message in map(decode, payloads) if isinstance(message, Measurement)]

    # What the board asks.

    def ask(self, name, *arguments):
        return getattr(self, name)(*arguments)

    def milliseconds(self):
        return round(1000 * self.now)

    def urandom(self, count):
        return self.random.randbytes(count).hex()

    def open(self):
        self.port += 1
        self.inbox.clear()

    def send(self, text):
        if not self.send_error:
            self.sent.append(bytes.fromhex(text))
            self._carry(self._up, self.sent[-1], self.port)
        return self.send_error, ""

    def recv(self):
        while self._down and self._down[0][0] <= self.now:
            _, datagram, port = self._down.popleft()
            if port == self.port:
                self.inbox.append((None, datagram.hex()))
        return self.inbox.popleft() if self.inbox else ("EAGAIN", "")

    def _carry(self, queue, datagram, port):
        self.wire_bytes += len(datagram) + UDP.header_bytes
        if not self.loses(datagram):
            queue.append((self.now + self.delay, datagram, port))

    # What the listener asks.

    def perf_counter(self):
        return self.now

    def getsockname(self):
        return "127.0.0.1", 5555

    def recvfrom(self, most):
        if not self._up or self._up[0][0] > self.now:
            raise BlockingIOError
        _, datagram, port = self._up.popleft()
        return datagram, ("127.0.0.1", port)

    def sendto(self, datagram, address):
        self._carry(self._down, datagram, address[1])

    # What the estimator records.

    def on_open(self, handler):
        self.sessions.append(handler.session)

    def on_estimate(self, target, estimate, now):
        self.estimates[estimate.step] = estimate, to_degrees(target.description.origin, *estimate.x[:2])

    def on_close(self, handler, how):
        self.ends.append(how)

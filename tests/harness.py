"""The real estimator on a fake clock, fed with messages that the tests write."""

import math
from collections import defaultdict

import numpy as np

from common.settings.keys import EstimatorSettings
from common.wire.messages import VERSION, Hello, Measurement, Session, Start, decode, encode
from common.wire.traffic import Meter
from estimator_node.estimator import Estimator
from estimator_node.fusion.targets import TargetFactory
from estimator_node.output.recorder import Recorder
from estimator_node.sessions.admission import Capacity
from estimator_node.sessions.peer import Peer
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings

F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
H = np.eye(2, 4)


def session(**changes):
    usual = {"name": "car", "id": 1, "period": 1.0, "F": F.tolist(), "H": H.tolist(), "x0": [0.0, 0.0, 10.0, 0.0]}
    return Session(**usual | {"P0": (100 * np.eye(4)).tolist(), "Y": (0.01 * np.eye(2)).tolist()} | changes)


def measurement(step, sequence=None):
    return Measurement(step, sequence or step, [10.0 * step + 7 * math.sin(step), 5 * math.cos(3 * step)])


class EstimatorHarness(Recorder):
    """Step k of a sensor that joins at time 0 is due at time k."""

    def __init__(self, capacity=(100, 1e4), name="etvbf", own_model=None, control=None, **settings):
        self.now, self.news, self.backfill = 0.0, [], []
        self.rows, self.ends, self.replies = defaultdict(list), [], defaultdict(list)
        targets = TargetFactory(
            lambda model: RunningFilter(model, FilterSettings(name=name)),
            EstimatorSettings(**settings),
            capacity[0],
            own_model=own_model,
            control=control,
        )
        self.estimator = Estimator(targets, self, Capacity(*capacity))

    def handler(self, peer):
        return self.estimator.handler_of(peer)

    def join(self, owner=None, revision=0, **changes):
        peer = Peer(Meter(), owner)
        self.send(peer, Hello(VERSION, session(**changes), revision))
        if peer.session_name:
            self.send(peer, Start(1.0))
        return peer

    def send(self, peer, message, at=None):
        self.run_to(self.now if at is None else at)
        self.estimator.receive(peer, message if isinstance(message, bytes) else encode(message), self.now)
        self._collect()

    def run_to(self, time):
        while (due := self.estimator.deadline) <= time:
            self.estimator.tick(due)
        self.now = time
        self._collect()

    def _collect(self):
        for peer, payload in self.estimator.outbox:
            self.replies[peer].append(payload)
        self.estimator.outbox.clear()

    def last_reply(self, peer):
        return decode(self.replies[peer][-1])

    def on_estimate(self, target, estimate, now):
        self.rows[target.description.name].append(estimate)

    def on_backfill(self, handler, samples):
        self.backfill += samples

    def on_close(self, handler, how):
        self.ends.append((handler.session.name, how))

    def on_trouble(self, name, problem):
        self.news.append(problem)

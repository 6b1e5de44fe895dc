"""Triggers as a sensor runs them: the built-in ones, and a user's own from a file."""

import re

import numpy as np
import pytest

from etvbf.errors import InputError
from etvbf.models.model import Model
from etvbf.models.stations import Station
from etvbf.triggers import TRIGGERS
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings
from etvbf.triggers.stations import make_station_trigger

OWN = """
from dataclasses import dataclass
import math, etvbf
from beside_the_trigger import THIRD

@dataclass
class Drift(etvbf.Trigger):
    limit: float = 10.0
    total = 0.0

    def silence(self, m):
        return 1 / (THIRD * self.limit**2)

    def fires(self, sample):
        self.total += sample.error[0]
        return abs(self.total) > self.limit

    def sent(self, z):
        self.total = 0.0

class Far(etvbf.Trigger):
    def __init__(self, metres):
        self.metres = metres

    def fires(self, sample):
        is_due = sample.last_sent is None or sample.elapsed >= 8
        return is_due or math.dist(sample.z, sample.last_sent) / self.metres > 1
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN, encoding="utf-8")
    (tmp_path / "beside_the_trigger.py").write_text("THIRD = 1 / 3", encoding="utf-8")
    (tmp_path / "broken.py").write_text("\n1 / 0", encoding="utf-8")

    def running(name, rate=None, **options):
        return RunningTrigger(TriggerSettings(kind=f"{tmp_path}/{name}", rate=rate, options=options), 1, 2.0)

    return running


def sends(trigger, values, level=0):
    steps = []
    for step, value in enumerate(values, 1):
        if trigger.fires(step, [value], 0.5, [0.0], level):
            trigger.sent(step, [value])
            steps.append(step)
    return steps


def test_a_trigger_keeps_state_and_takes_options(own):
    trigger = own("own.py:Drift", limit=2.5)
    assert (trigger.name, trigger.Y.item()) == ("Drift", pytest.approx(3 / 2.5**2))
    assert sends(trigger, [1.0] * 7) == [3, 6]


def test_the_rate_budgets_level_narrows_a_trigger_that_knows_nothing_of_it(own):
    assert sends(own("own.py:Drift", limit=5), [1.0] * 7, level=32) == [3, 6]  # Y is four times as large.


def test_a_trigger_with_no_reference_sees_the_last_send_and_the_time(own):
    trigger = own("own.py:Far", metres=5)
    assert trigger.Y is None
    assert sends(trigger, [0, 3, 6, 6, 6, 6, 6, 6]) == [1, 3, 7]


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("own.py:Drift", {"limt": 1}, "has no such option; it takes limit"),
        ("own.py:Drift", {"limit": "ten"}, "trigger.options.limit: expected a value like 10.0"),
        ("own.py:Drift", {"limit": 0}, "own.py, line 12: ZeroDivisionError"),
        ("own.py:Far", {}, "trigger.options.metres: needed by"),
        ("own.py:Far", {"metres": 0}, "own.py, line 27: ZeroDivisionError"),
        ("own.py:Far", {"metres": 1, "rate": 0.5}, "trigger.rate: needs"),
        ("own.py:math", {}, "is not a subclass of etvbf.Trigger"),
        ("own.py:Absent", {}, "has no attribute 'Absent'"),
        ("absent.py:Far", {}, "No such file"),
        ("broken.py:Far", {}, "broken.py, line 2: ZeroDivisionError"),
    ],
)
def test_a_fault_is_named_in_one_line(own, name, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        sends(own(name, **keys), [0.0, 1.0])


@pytest.mark.parametrize("kind", ["stochastic", "threshold"])
def test_the_limits_for_compiled_loops_decide_as_the_trigger_does(kind):
    rng, running = np.random.default_rng(0), RunningTrigger(TriggerSettings(kind=kind), 2, 1.0)
    errors, zeta = rng.normal(0, 10, (500, 2)), rng.random(500)
    fired = [running.fires(1, error, draw, [0, 0]) for error, draw in zip(errors, zeta, strict=True)]
    assert fired == list(np.sum(errors @ running.Y * errors, axis=1) > running.trigger.thresholds(zeta, 2))


def test_a_periodic_trigger_sends_first_and_then_at_its_interval():
    assert sends(RunningTrigger(TriggerSettings(kind="periodic", every=3), 1, 1.0), [0.0] * 8) == [1, 4, 7]
    assert RunningTrigger(TriggerSettings(kind="periodic", every=70), 1, 1.0).max_silence == 70
    assert [RunningTrigger(TriggerSettings(kind=kind), 2, 1.0).name for kind in TRIGGERS] == list(TRIGGERS)


def test_a_station_fires_by_its_own_y():
    model = Model([[1]], stations=[Station(H=[[1]], y=200)])
    trigger = make_station_trigger(model, 0, TriggerSettings(), r=1)
    # An error of 0.1 is silent with the probability exp(−1), which is 0.368.
    assert [trigger.fires(1, [0.1], zeta, reference=[0.0]) for zeta in (0.36, 0.37)] == [False, True]

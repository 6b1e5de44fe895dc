"""The ordinary sensor with a key, against the real estimator and an attacker, on loopback and a fake clock."""

import contextlib

import pytest

from common.wire import datagrams
from tests import hostile_link
from tests.hostile_link import SOAK_SEEDS, LoopbackWorld

pytestmark = pytest.mark.linux  # The relay expects a datagram on loopback to arrive before `send` returns.
each_seed = pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.soak) for n in SOAK_SEEDS)])


@pytest.fixture
def new_world(monkeypatch):
    def new_world(seed):
        monkeypatch.undo()
        return LoopbackWorld(monkeypatch, seed, stack)

    with contextlib.ExitStack() as stack:
        yield new_world


def no_step():
    """This sensor takes its steps by the clock."""


@each_seed
@pytest.mark.parametrize("mode", ["every-step", "none"])
def test_no_forgery_changes_an_estimate_or_takes_a_session(new_world, seed, mode):
    def start_sensor(world):
        world.start_sensor(f"feedback.mode={mode}", "trigger.y=0.005")
        return no_step

    hostile_link.check_that_attacks_change_nothing(lambda: new_world(seed), start_sensor)


@each_seed
def test_a_session_survives_loss_reordering_and_new_addresses(new_world, seed):
    (world := new_world(seed)).start_estimator()
    world.start_sensor("feedback.lookahead=4")
    hostile_link.check_that_a_session_survives_a_bad_link(world, no_step)


@pytest.mark.parametrize(
    ("takes_keys", "words"), [(True, "does not allow this sensor's key"), (False, "takes no keys")]
)
def test_it_says_so_when_a_restarted_estimator_no_longer_takes_its_key(new_world, monkeypatch, takes_keys, words):
    (world := new_world(0)).start_estimator()
    world.start_sensor()
    world.advance(10)
    with monkeypatch.context() as changed:
        changed.setattr(hostile_link, "ALLOWED", {})
        if not takes_keys:
            changed.setattr(hostile_link.keyed_datagrams, "KeyedListener", lambda at, keys: datagrams.UdpListener(at))
        world.start_estimator()
    world.advance(20)
    assert words in world.driver.refusal
    world.start_estimator()
    world.advance(10)
    assert (world.driver.refusal, len(world.sessions)) == (None, 2)

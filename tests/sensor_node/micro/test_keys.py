"""The one-file sensor with a key, against the real estimator and an attacker, on a fake clock."""

import itertools
import random

import pytest

from common.wire import datagrams
from tests import hostile_link
from tests.hostile_link import SECRET, SOAK_SEEDS, HostileWorld
from tests.sensor_node.micro.drives import drive, winding_fix

KEY_TEXT = SECRET.hex() + "\n"


def with_each_interpreter(name, quick, long):
    """The long cases run only under CPython, so that `make soak` needs no MicroPython."""
    cases = [("cpython", quick), pytest.param("micropython", quick, marks=pytest.mark.micropython)]
    cases += [pytest.param("cpython", value, marks=pytest.mark.soak) for value in long]
    return pytest.mark.parametrize(("interpreter", name), cases)


each_seed = with_each_interpreter("seed", 0, SOAK_SEEDS)


@pytest.fixture
def seed():
    return 0


@pytest.fixture
def world(monkeypatch, seed):
    return HostileWorld(monkeypatch, seed)


def stepping(sensor):
    steps = itertools.count(1)
    return lambda: sensor.step(*winding_fix(next(steps)))


@each_seed
@pytest.mark.parametrize("scheme", [{"radius": 5, "acknowledge": True}, {"y": 0.05}], ids=["radius", "y"])
def test_no_forgery_changes_an_estimate_or_takes_a_session(world, new_sensor, monkeypatch, seed, scheme):
    def reset_world():
        world.__init__(monkeypatch, seed)
        return world

    def start_sensor(world):
        world.port = 0  # A rebooted board may come from the same port.
        return stepping(new_sensor(key=KEY_TEXT, **scheme))

    hostile_link.check_that_attacks_change_nothing(reset_world, start_sensor)


@each_seed
def test_a_session_survives_loss_reordering_and_new_addresses(world, new_sensor):
    world.start_estimator()
    sensor = new_sensor(key=KEY_TEXT, y=0.05, lookahead=4)
    hostile_link.check_that_a_session_survives_a_bad_link(world, stepping(sensor))


@with_each_interpreter("count", 300, [50_000])
def test_every_forgery_is_counted_and_memory_does_not_grow(world, new_sensor, count):
    world.start_estimator()
    sensor, rng = new_sensor(key=KEY_TEXT, y=0.05, acknowledge=True), random.Random(0)
    drive(world, sensor, range(1, 30))
    sensor.poll()
    before, dropped = sensor.memory(), sensor.dropped()
    recorded, sent = list(world.recorded), len(world.sent)
    for _ in range(count):
        start = rng.choice([b"", b"\xc1\0", b"\xc1\1", b"\xc1\2", b"\xc1\3"])
        noise = start + rng.randbytes(rng.choice([0, 4, 9, 14, 20, 600]))
        world.inbox.append((None, rng.choice([noise, hostile_link.forgery(rng, recorded)[1]]).hex()))
        sensor.poll()
    print("bytes in use:", before, sensor.memory())
    assert (sensor.dropped() - dropped, sensor.problem()) == (count, None)
    assert len(world.sent) <= sent + 1  # All the resets together cause one knock at most.
    assert sensor.memory() < before + 512


@pytest.mark.parametrize("period", [30, 3600])
def test_a_long_period_works_with_step_alone(world, new_sensor, period):
    world.start_estimator()
    sensor = new_sensor(key=KEY_TEXT, radius=5, period=period)
    assert drive(world, sensor, range(1, 4), seconds=period) == [2, 3]


@pytest.mark.parametrize(
    ("key", "takes_keys", "problem"),
    [
        ("\ufeff " + KEY_TEXT.upper() + "\r\n", True, None),
        ("ab" * 32, True, "the estimator does not allow this key"),
        (None, True, "the estimator refused: it serves only sensors that have a key; see --key"),
        (KEY_TEXT, False, "the estimator takes no keys"),
    ],
    ids=["as Windows saves it", "wrong", "missing", "unwanted"],
)
def test_it_says_what_is_wrong_with_its_key(world, new_sensor, key, takes_keys, problem):
    if not takes_keys:
        world.new_listener = lambda: datagrams.UdpListener("udp://127.0.0.1:5555")
    world.start_estimator()
    sensor = new_sensor(key=key, radius=5)
    drive(world, sensor, range(1, 6))
    assert (sensor.problem(), len(world.sessions)) == (problem, problem is None)


@pytest.mark.parametrize("key", ["", "bus-7.psk", "g" * 64, "a" * 63, 7])
def test_what_is_not_a_key_is_refused(new_sensor, key):
    with pytest.raises(ValueError, match="64 hexadecimal digits"):
        new_sensor(key=key, radius=5)

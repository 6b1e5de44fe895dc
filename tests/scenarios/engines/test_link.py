"""The loss, delay and jitter of one sensor's link, as seen through a channel with no bit rate."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from common.wire.messages import Hello, Measurement, NoFix, Session, Start, encode
from scenarios.engines.channel import Channel
from scenarios.engines.link import Link, loss_probabilities
from tests.support import ROOT, scenario

MESSAGES = 40_000


class RunningLink:
    """A link whose sensor took its first step at time 0."""

    def __init__(self, *overrides, speed=1.0, seed=0):
        settings = scenario(*overrides).link
        self.channel = Channel(settings)
        self.link = Link(settings, seed, 0, speed)
        self.link.observe(encode(Start(0.0)), 0.0)

    def arrivals(self, sent_at, is_up=False):
        """Sends one message, and returns the time at which each copy of it arrives."""
        self.channel.send(self.link, is_up, b"", SimpleNamespace(in_flight=0), sent_at)
        times = []
        while len(self.channel):
            times.append(self.channel.deadline)
            self.channel.next_event()
        return times


@pytest.mark.parametrize(("burst", "mean_run"), [(1, 1 / 0.8), (5, 5)])
def test_loss_has_its_share_and_its_runs(burst, mean_run):
    link = RunningLink("link.loss=0.2", f"link.burst={burst}")
    lost = [not link.arrivals(0.0) for _ in range(MESSAGES)]
    runs = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    assert np.mean(lost) == pytest.approx(0.2, abs=0.02)
    assert np.mean(runs) == pytest.approx(mean_run, rel=0.08)


def test_delay_is_in_model_time_and_jitter_reorders():
    link = RunningLink("link.delay=3", "link.jitter=0.5", speed=10)
    delays = np.array([link.arrivals(0.0, is_up=True)[0] for _ in range(MESSAGES)])
    assert (delays.mean(), delays.std()) == pytest.approx((0.3, 0.05), rel=0.02)
    assert (np.diff(delays + 0.1 * np.arange(MESSAGES)) < 0).any()


def test_each_direction_has_its_own_settings_and_outages():
    link = RunningLink("link.delay=1", "link.up.delay=0", "link.up.outages=[[2, 3]]")
    assert [link.arrivals(t, is_up=True) for t in (1.9, 2.0, 4.9, 5.0)] == [[1.9], [], [], [5.0]]
    assert link.arrivals(3.0) == [4.0]


def test_more_loss_only_adds_to_the_same_seeds_losses():
    def lost(loss, seed):
        link = RunningLink(f"link.loss={loss}", seed=seed)
        return {i for i in range(500) if not link.arrivals(0.0)}

    assert lost(0.1, seed=1) < lost(0.3, seed=1) != lost(0.3, seed=2)


def test_the_delay_changes_at_the_given_times():
    link = RunningLink("link.delay=1", "link.delay_changes=[[20, 0.5], [10, 5]]")
    assert [link.arrivals(t)[0] - t for t in (9, 10, 19, 20)] == [1, 5, 5, 0.5]


def test_a_stall_holds_messages_and_lets_them_go_in_order():
    link = RunningLink("link.delay=1", "link.stalls=[[10, 5], [14, 2]]")
    arrivals = [link.arrivals(t)[0] for t in range(9, 18)]
    assert arrivals == pytest.approx([10, *[17] * 7, 18], abs=1e-4)
    assert arrivals == sorted(set(arrivals))


@pytest.mark.parametrize(("loss", "burst"), [(0.0, 4), (0.2, 5), (0.9, 20)])
def test_the_chain_of_losses_has_the_share_and_the_mean_run_asked_for(loss, burst):
    after_loss, after_delivery = loss_probabilities(loss, burst)
    assert loss * after_loss + (1 - loss) * after_delivery == pytest.approx(loss)
    assert 1 / (1 - after_loss) == pytest.approx(burst)


def hello(first_step):
    """Of a sensor whose steps of 2 s take 0.2 s."""
    return Hello(1, Session("car", 1, 2.0, [[1.0]], [[1.0]], [0.0], [[1.0]], speed=10.0, first_step=first_step))


@pytest.mark.parametrize(
    "messages",
    [
        [(7.95, hello(41)), (8.2, Measurement(42, 30, [0.0]))],  # a restarted relay
        [(7.6, Measurement(39, 29, [0.0])), (7.95, hello(41)), (8.2, NoFix(42, 30))],  # and a sensor that missed that
        [(7.95, hello(1)), (8.2, Measurement(42, 1, [0.0]))],  # a late station
    ],
)
@pytest.mark.parametrize(
    "key",
    [
        "link.outages=[[10, 10], [101, 10]]",
        "link.stalls=[[10, 10], [101, 10]]",
        "link.delay_changes=[[10, 1], [101, 2]]",
        f"link.trace={ROOT / 'tests/inputs/ping_linux.txt'}",
    ],
    ids=lambda key: key.partition("=")[0],
)
def test_a_link_that_joins_late_keeps_the_runs_time(key, messages):
    from_the_start, late = RunningLink(key, speed=10), RunningLink(key)
    late.link = Link(scenario(key).link, 0, 0)
    for time, message in messages:
        late.link.observe(encode(message), time)
    times = np.arange(8.4, 12, 0.0173)
    expected = [from_the_start.arrivals(time) for time in times]
    assert (
        len(
            {round(arrivals[0] - time, 6) if arrivals else None for time, arrivals in zip(times, expected, strict=True)}
        )
        > 1
    )
    assert [late.arrivals(time) for time in times] == [pytest.approx(arrivals) for arrivals in expected]


def test_an_outage_holds_for_a_sensor_that_greets_a_restarted_relay_during_it():
    late = RunningLink()
    late.link = Link(scenario("link.outages=[[70, 20]]").link, 0, 0)
    late.link.observe(encode(hello(41)), 7.95)
    assert [late.arrivals(time) for time in (8.0, 8.9, 9.2)] == [[], [], [9.2]]

"""One sensor's timeline, on a fake clock."""

import itertools

import pytest

from common.wire.messages import Bye, Farewell, Measurement, NoFix, Reference, Unknown, decode
from estimator_node.ledger import Served
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE
from tests.bench import Bench, measurement

# With this lookahead the references are all sent at the start, so every order of arrival has the same ones.
FAR_AHEAD = {"lookahead": 20, "last_step": 10}


def after(order, **settings):
    """Delivers the (step, sequence) pairs, one a second, and returns the bench and the timeline."""
    bench = Bench(**settings)
    peer = bench.join(**FAR_AHEAD)
    for time, (step, sequence) in zip(sorted(step for step, _ in order), order, strict=True):
        bench.send(peer, measurement(step, sequence), at=time)
    return bench, peer.served.timeline


def numbered(*steps):
    return [(step, step) for step in steps]


def evidence(bench):
    return [row.evidence for row in bench.rows["car"]]


def test_a_late_packet_is_replayed():
    (_, ordered), (bench, timeline) = after(numbered(1, 2, 3, 4)), after(numbered(1, 3, 2, 4))
    assert timeline.filter.snapshot() == ordered.filter.snapshot()
    assert (timeline.counts["late"], timeline.ledger.sequences.lost) == (1, 0)
    assert [row.step for row in bench.rows["car"]] == [1, 2, 3, 4]


def test_every_order_of_arrival_ends_in_the_same_state_with_silences_and_a_loss_between():
    sent = [(1, 1), (3, 2), (4, 3), (8, 5), (10, 6)]
    assert len({after(list(order))[1].filter.snapshot() for order in itertools.permutations(sent)}) == 1


def test_without_replay_a_late_packet_is_counted_and_not_used():
    bench, timeline = after(numbered(1, 3, 2, 4), replay=False)
    assert timeline.filter.snapshot() == after(numbered(1, 3, 4))[1].filter.snapshot()
    assert (timeline.counts["late"], bench.estimator.dropped["too late"]) == (1, 1)


def test_a_packet_from_before_the_window_is_counted():
    bench, timeline = after(numbered(1, 3, 4, 5, 6, 2), replay_window=3)
    assert bench.estimator.dropped == {"too late": 1}
    assert timeline.ledger.sequences.lost == 0


def test_a_duplicate_is_used_once():
    bench, timeline = after(numbered(1, 2, 2, 3))
    assert timeline.filter.snapshot() == after(numbered(1, 2, 3))[1].filter.snapshot()
    assert bench.estimator.dropped == {"duplicate": 1}


def test_three_lost_in_a_row_count_as_three():
    _, timeline = after(numbered(1, 5))
    assert timeline.ledger.sequences.lost == 3
    assert timeline.ledger.sequences.loss_rate == pytest.approx(3 / 5)


def test_the_mixture_trusts_a_silence_less_once_packets_are_lost():
    def variance(**settings):
        bench, _ = after(numbered(1, 4), **settings)
        bench.run_to(5.5)
        assert evidence(bench)[-1] == SILENCE
        return bench.rows["car"][-1].estimate[4]

    assert variance() > 1.05 * variance(mixture=False)


def test_a_step_closes_at_half_a_period_and_sends_the_next_reference():
    bench = Bench()
    peer = bench.join()
    bench.run_to(1.49)
    assert evidence(bench) == []
    bench.run_to(1.5)
    assert evidence(bench) == [SILENCE]
    assert bench.last_reply(peer) == Reference(2, [20.0, 0.0])


def test_steps_with_no_fix_are_blanks_and_get_no_feedback():
    bench = Bench()
    peer = bench.join()
    bench.send(peer, NoFix(2, 1), at=2)
    bench.send(peer, measurement(5, 2), at=5)
    bench.run_to(6.5)
    assert evidence(bench) == [SILENCE, BLANK, BLANK, BLANK, MEASUREMENT, SILENCE]
    assert [reply.step for reply in map(decode, bench.replies[peer][1:])] == [1, 2, 6, 7]


def test_a_quiet_track_goes_stale_and_is_then_dropped():
    bench = Bench(drop_after=30)
    peer = bench.join(max_silence=5)
    bench.run_to(20)
    assert evidence(bench)[:8] == [SILENCE] * 5 + [BLANK] * 3
    blanks_only = Bench()
    blanks_only.join(trigger="always", Y=None)
    blanks_only.run_to(20)
    assert bench.rows["car"][-1].estimate == blanks_only.rows["car"][-1].estimate
    bench.send(peer, measurement(40, 1), at=40)
    assert bench.ends == [("car", "timed out")]
    assert bench.last_reply(peer) == Unknown()


def test_a_disconnected_sensor_is_not_silent():
    bench = Bench()
    bench.estimator.disconnect(bench.join())
    bench.run_to(3.5)
    assert evidence(bench) == [BLANK] * 3


def test_a_bye_ends_both_logs_on_one_step():
    bench = Bench()
    peer = bench.join()
    bench.send(peer, Bye(3, 0), at=3.1)
    assert Farewell() in map(decode, bench.replies[peer])
    bench.run_to(100)
    assert (evidence(bench), bench.ends) == ([SILENCE] * 3, [("car", "finished")])


@pytest.mark.parametrize("drift", [-0.001, 0.001])
@pytest.mark.parametrize(("every", "steps"), [(1, 5000), (50, 5000), pytest.param(7, 100_000, marks=pytest.mark.soak)])
def test_a_clock_that_runs_fast_or_slow_makes_nothing_late(drift, every, steps):
    bench = Bench()
    peer = bench.join()
    for sequence, step in enumerate(range(1, steps, every), start=1):
        bench.send(peer, Measurement(step, sequence, [10.0 * step, 0.0]), at=step * (1 + drift))
        assert peer.served.timeline.deadline - (step + 1) * (1 + drift) == pytest.approx(0.5, abs=0.12)
    assert peer.served.timeline.counts["late"] == 0


def test_a_sensor_that_has_gone_adds_nothing_to_the_baseline():
    bench = Bench()
    peer = bench.join(last_step=19)
    timeline = peer.served.timeline
    bench.send(peer, measurement(1), at=1)
    bench.run_to(4)
    bench.estimator.disconnect(peer)
    bench.run_to(20)
    assert (timeline.closed, timeline.ledger.served.samples, bench.ends) == (19, 1, [("car", "timed out")])


@pytest.mark.parametrize("trigger", [{}, {"trigger": "always", "Y": None}])
def test_a_gap_adds_nothing_to_the_baseline(trigger):
    bench = Bench()
    peer = bench.join(**trigger)
    bench.send(peer, measurement(1), at=1)
    bench.send(peer, NoFix(2, 2), at=2)
    bench.run_to(30)
    assert peer.served.timeline.ledger.served.samples == 1
    bench.send(peer, Measurement(31, 3, [310.0, 0.0], missed=28), at=31)
    assert peer.served.timeline.ledger.served.samples == 2


def test_an_outage_is_not_served_and_a_loss_is():
    bench = Bench()
    peer = bench.join(max_silence=5)
    for step, sequence in [(1, 1), (5, 3), (30, 9), (33, 10)]:
        bench.send(peer, measurement(step, sequence), at=step)
    assert peer.served.timeline.ledger.served == Served(steps=9, samples=9, lost=1)
    assert bench.news == ["nothing heard for over 5 steps"]


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("rise", [1.2, 3, 10])
def test_the_clock_follows_a_delay_that_rises_and_falls_again(rise, every):
    bench = Bench()
    peer = bench.join(feedback="none", Y=None, trigger="periodic")
    timeline = peer.served.timeline
    for sequence, step in enumerate(range(1, 280, every), start=1):
        delay = rise * (100 <= step < 200)
        bench.send(peer, measurement(step, sequence), at=max(step + delay, bench.now))
        if sequence * every % 100 > 4 * every + rise and step % 100 > 4 * every + rise:
            expected = timeline.deadline - 0.5 - (timeline.closed + 1)
            assert expected == pytest.approx(delay, abs=0.5)

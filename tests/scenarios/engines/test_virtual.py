"""Both nodes and the link in virtual time."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from estimator_node.fusion.target import Target
from estimator_node.output.recorder import Recorder
from etvbf.filters.base import SILENCE
from etvbf.triggers.budget import scale_at
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory
from tests.support import LINK_NEWS, scenario, simulated, write_track

MODES = ["every-step", "on-change", "none"]
KNOWN_REFERENCES = ["trigger.reference=last-sent", "trigger.reference=zero"]


class Witness(Recorder):
    """Notes what each end made of each step."""

    def __init__(self):
        self.rows, self.steps = {}, []

    def on_estimate(self, target, estimate, now):
        self.steps.append(estimate.step)

    def on_trouble(self, name, problem):
        assert problem.startswith(LINK_NEWS), f"the estimator blamed an honest sensor: {problem}"


@st.composite
def bad_links(draw):
    link = []
    for way in ("up", "down"):
        link += [f"link.{way}.loss={draw(st.sampled_from([0, 0.1, 0.3, 0.6]))}"]
        link += [f"link.{way}.{key}={draw(st.floats(0, most))}" for key, most in [("delay", 4), ("jitter", 2)]]
        link += [
            f"link.{way}.duplicate={draw(st.sampled_from([0, 0.3]))}",
            f"link.{way}.burst={draw(st.integers(1, 6))}",
        ]
    return [*link, f"link.outages=[[{draw(st.integers(0, 100))}, {draw(st.sampled_from([0, 5, 25]))}]]"]


@settings(max_examples=150)
@given(
    link=bad_links(),
    scheme=st.sampled_from([*(f"feedback.mode={mode}" for mode in MODES), *KNOWN_REFERENCES]),
    extra=st.sampled_from(["trigger.rate=0.3", "trigger.kind=threshold", "trigger.max_silence=3", "vehicle.kind=city"]),
    seed=st.integers(0, 2**32),
)
def test_on_any_link_each_step_is_published_once_and_silences_share_their_reference(link, scheme, extra, seed):
    read_as = {}
    set_evidence = Target.set_evidence

    def spy(target, index, step, evidence):
        read_as[step] = struct.unpack("8d", evidence.data) if evidence.kind == SILENCE else None
        set_evidence(target, index, step, evidence)

    witness = Witness()
    trial = Trial(scenario(*link, scheme, "trigger.y=0.001", extra, f"seed={seed}", "steps=80"), 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Target, "set_evidence", spy)
        (facts,) = VirtualRun(trial, [lambda row: witness.rows.update({row.step: row})], witness).finish()

    assert witness.steps == list(range(1, len(witness.steps) + 1))
    assert facts["steps"] == 80
    assert len(witness.steps) == 80 or not facts["confirmed"]
    # With no feedback, a loss that no later message has yet revealed leaves the estimator an old reference.
    heard = max(
        (step for step, row in witness.rows.items() if row.decision != "silent" and not read_as.get(step)), default=0
    )
    for step, row in witness.rows.items():
        if (
            row.decision == "silent"
            and read_as.get(step)
            and (trial.session.feedback != "none" or (step < heard and not read_as[step][1]))
        ):
            assert list(read_as[step][2:4]) == row.reference.value
            assert read_as[step][4] == pytest.approx(1 / trial.session.Y[0][0] / scale_at(row.reference.level))


@pytest.mark.parametrize("trials", [100, pytest.param(500, marks=pytest.mark.soak)])
def test_thirty_percent_uplink_loss(trials):
    lossy = simulated("link.up.loss=0.3", trials=trials)
    assert lossy["rmse"] <= 8.9
    assert lossy["nees"] <= 6.2
    assert lossy["lost"] == pytest.approx(0.3 * lossy["sent"], rel=0.05)


def test_the_mixture_buys_an_honest_covariance():
    with_it, without = (simulated("link.up.loss=0.3", f"estimator.mixture={on}", trials=40) for on in ("true", "false"))
    assert with_it["nees"] < 0.9 * without["nees"]


def test_on_a_slow_link_the_lookahead_keeps_the_trigger_working():
    slow = simulated("trigger.y=0.0005", "link.delay=1.3", "link.jitter=0.4", trials=50)
    assert slow["send_rate"] < 0.6
    assert slow["late"] > 0
    assert slow["rmse_now"] > 1.2 * slow["rmse"]


def test_a_link_that_makes_most_packets_late_does_not_unsettle_the_filter():
    late = simulated("link.up.delay=20", "link.up.jitter=5", "feedback.lookahead=1", "steps=400", trials=3)
    assert late["late"] > 300
    assert late["nees"] < 10


def test_rmse_now_is_the_last_estimate_rolled_forward_by_the_delay():
    delayed = scenario("trigger.kind=always", "link.delay=2.2")
    log = run_in_memory(delayed, 0)
    F, x = np.array(log.session.F), np.vstack([log.session.x0, log.estimates.x])
    rolled = np.vstack([F @ x[0], x[:-2] @ (F @ F).T])
    expected = np.sqrt(np.mean((rolled - log.samples.truth) ** 2))
    assert simulated("trigger.kind=always", "link.delay=2.2")["rmse_now"] == pytest.approx(expected)


def test_a_budget_that_starts_near_the_right_y_keeps_within_a_tenth_even_in_a_short_run():
    # Each trial sends about 7 ± 1 samples, so the mean of 40 has a standard error of 2%.
    assert simulated("trigger.rate=0.05", "trigger.y=7e-6", trials=40)["send_rate"] == pytest.approx(0.05, rel=0.1)


def test_a_budget_pays_for_a_wrong_first_y_once_however_long_the_run():
    right_y, sends_per_halving = 7e-6, 1.6
    for steps in (300, 1200):
        excess = simulated("trigger.rate=0.05", f"steps={steps}", trials=5)["sent"] - 0.05 * steps
        assert excess == pytest.approx(sends_per_halving * np.log2(0.015 / right_y), abs=4)


def test_with_no_downlink_it_is_vbf():
    deaf = simulated("link.down.loss=1", trials=5)
    assert deaf["send_rate"] == 1
    assert deaf["rmse"] == pytest.approx(simulated("filter.name=vbf", trials=5)["rmse"], rel=1e-9)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("length", [30, 60])
def test_ten_steps_after_an_outage_the_error_is_back_to_normal(mode, length):
    def error(*outage):
        logs = [run_in_memory(scenario(f"feedback.mode={mode}", *outage), trial) for trial in range(25)]
        return np.sqrt(np.mean([(log.estimates.x - log.samples.truth)[50 + length : 65 + length] ** 2 for log in logs]))

    assert error(f"link.outages=[[40, {length}]]") < 1.1 * error()


def test_a_track_that_was_dropped_in_a_long_outage_is_opened_again():
    log = run_in_memory(scenario("steps=400", "estimator.drop_after=110", "link.outages=[[20, 200]]"), 0)
    assert len(log.closed_sessions) == 2
    assert (np.diff(log.estimates.step) > 0).all()
    assert np.abs(log.estimates.x[-1] - log.samples.truth[-1]).max() < 60


@pytest.mark.parametrize(
    "extra", ["trigger.y=0.002", "trigger.kind=threshold", "trigger.rate=0.3", "vehicle.kind=city"]
)
def test_on_a_perfect_link_on_change_is_every_step_with_fewer_bytes(extra):
    every, changes = (run_in_memory(scenario(extra, f"feedback.mode={mode}"), 0) for mode in MODES[:2])
    assert_array_equal(every.samples.decided("silent"), changes.samples.decided("silent"))
    assert_allclose(every.estimates.x, changes.estimates.x, atol=1e-7)
    assert changes.closed_sessions[0].totals.downlink.messages < every.closed_sessions[0].totals.downlink.messages


def test_with_no_feedback_only_the_formalities_come_down():
    assert simulated("feedback.mode=none")["downlink"]["messages"] == 3


def test_the_baseline_is_what_sending_always_costs():
    always = simulated("trigger.kind=always", "link.delay=1e-9", "steps=300")
    assert always["wire_bytes"] == pytest.approx(always["baseline_wire_bytes"], abs=4)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("rate", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("kind", ["stochastic", "threshold"])
def test_a_budget_is_held(mode, rate, kind):
    held = simulated("steps=1000", f"trigger.rate={rate}", f"feedback.mode={mode}", f"trigger.kind={kind}")
    assert held["send_rate"] == pytest.approx(rate, abs=0.03)


@pytest.mark.parametrize("drive", ["nagoya_2024.csv", "mountain_view_2020.csv"])
@pytest.mark.parametrize("rate", [0.1, 0.25, 0.5])
@pytest.mark.parametrize(("name", "mode"), [("etvbf", "every-step"), ("imm", "none"), ("imm", "on-change")])
def test_a_budget_is_held_on_real_drives(real_tracks, drive, rate, name, mode):
    held = simulated(f"trigger.rate={rate}", f"filter.name={name}", f"feedback.mode={mode}", track=real_tracks / drive)
    assert held["send_rate"] == pytest.approx(rate, abs=0.03)


def test_on_a_real_drive_the_trigger_beats_every_second_fix(real_tracks):
    nagoya = real_tracks / "nagoya_2024.csv"
    periodic = simulated("filter.name=imm", "trigger.kind=periodic", track=nagoya)
    triggered = simulated("filter.name=imm", "feedback.mode=none", "trigger.y=0.05", track=nagoya, trials=5)
    assert triggered["wire_bytes"] <= 0.75 * periodic["wire_bytes"]
    assert triggered["position_rmse"] <= 1.04 * periodic["position_rmse"]


def test_far_coordinates_and_late_times_change_nothing(tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(200, 2)).cumsum(axis=0).cumsum(axis=0)
    fixes = np.column_stack([np.arange(200), truth + rng.normal(0, 5, truth.shape), truth])
    near, far = (
        run_in_memory(scenario(track=write_track(tmp_path / name, (fixes + shift).tolist())), 0)
        for name, shift in [("near.csv", 0), ("far.csv", [1.7e9, *[5.4e6] * 4])]
    )
    assert_array_equal(near.samples.decision, far.samples.decision)
    assert_allclose(near.estimates.x - near.samples.truth, far.estimates.x - far.samples.truth, atol=1e-5)

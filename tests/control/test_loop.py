"""A control loop in virtual time: what the actuator applies, what the estimator knows of it, and what is reported."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from common.actuator import REPORT_STEPS
from common.settings import rules
from common.settings.files import read_values, resolve
from common.wire.messages import VERSION, ControlDescription, Hello, Measurement, Refusal, encode
from estimator_node.fusion.target import Target
from estimator_node.output.recorder import Recorder
from etvbf.errors import InputError, RunError
from etvbf.filters.base import MEASUREMENT
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory
from tests.harness import EstimatorHarness, session
from tests.support import LINK_NEWS, ROOT, scenario, sets, simulated, summary

SCALAR = str(ROOT / "examples" / "scalar_loop.toml")
STOCHASTIC = ("trigger.kind=stochastic", "trigger.y=0.3")
STABLE = "model.F=[[0.95]]"  # No outage can make it diverge.


class Witness(Recorder):
    """Notes each step at the sensor, and each plan and applied input as the estimator has them."""

    def __init__(self, patch):
        self.rows, self.plans, self.checked = {}, {}, 0
        self._inputs, self._measured = {}, {}
        set_evidence = Target.set_evidence

        def spy(target, index, step, evidence):
            self._inputs.setdefault(target, {})[step] = evidence.input
            if plan := target.readers[0].scheme.plan(step):
                self.plans.setdefault(step, set()).add(plan.inputs)
            if evidence.kind == MEASUREMENT:
                self._measured[target] = max(step, self._measured.get(target, 0))
            set_evidence(target, index, step, evidence)

        patch.setattr(Target, "set_evidence", spy)

    def record(self, row):
        self.rows[row.step] = row

    def on_estimate(self, target, estimate, now):
        newest = self._measured.get(target, 0)
        for step in range(max(newest - REPORT_STEPS + 1, target.description.first_step), newest + 1):
            known = self._inputs[target][step]
            assert (known.mean, known.covariance) == (self.rows[step].actuation.u, None), step
            self.checked += 1

    def on_trouble(self, name, problem):
        assert problem.startswith(LINK_NEWS), f"the estimator blamed an honest sensor: {problem}"


@st.composite
def bad_links(draw):
    link = [f"link.outages=[[{draw(st.integers(0, 60))}, {draw(st.sampled_from([0, 0, 5, 70]))}]]"]
    for way in ("up", "down"):
        link += [f"link.{way}.{key}={draw(st.floats(0, most))}" for key, most in [("delay", 2), ("jitter", 1.5)]]
        choices = {"loss": [0, 0.1, 0.5], "duplicate": [0, 0.3], "burst": [1, 5]}
        link += [f"link.{way}.{key}={draw(st.sampled_from(values))}" for key, values in choices.items()]
    return link


WAYS = [STOCHASTIC, (*STOCHASTIC, "trigger.rate=0.3"), ("trigger.kind=periodic", "trigger.every=3"), ()]


def check_inputs(link, way, mode, fallback, horizon, extra, restart, seed):
    keys = [f"feedback.mode={mode}", f"control.fallback={fallback}", f"control.horizon={horizon}", f"seed={seed}"]
    trial = Trial(scenario(*link, *way, *keys, extra, STABLE, "steps=140", name=SCALAR), 0)
    with pytest.MonkeyPatch.context() as patch:
        witness = Witness(patch)
        run = VirtualRun(trial, [witness.record], witness)
        if restart:
            run.run_until(restart[0])
            # A dying estimator has sent commands for steps that it will never close.
            for handler in run.estimator.sessions.open.values():
                for step in range(handler.reader.last_closed_step, handler.reader.last_closed_step + 40):
                    if plan := handler.reader.scheme.plan(step):
                        witness.plans.setdefault(step, set()).add(plan.inputs)
            run.stop_estimator()
            run.run_until(sum(restart))
            run.start_estimator()
        run.finish()

    before = (0.0,)
    for step, row in witness.rows.items():
        u, is_fallback = row.actuation
        if is_fallback:
            assert u == (before if fallback == "hold" else (0.0,))
        elif step <= max(witness.plans, default=0):
            assert u in {plan[age] for age in range(horizon) for plan in witness.plans.get(step - age, ())}, step
        if row.decision == "silent" and "trigger.kind=stochastic" in way:
            assert not is_fallback
        before = u
    return witness.checked


LOOPS = {
    "link": bad_links(),
    "way": st.sampled_from(WAYS),
    "mode": st.sampled_from(["every-step", "on-change"]),
    "fallback": st.sampled_from(["zero", "hold"]),
    "horizon": st.sampled_from([1, 4]),
    "extra": st.sampled_from(["link.transport=udp", "delivery.compact=true", "delivery.acknowledge=true"]),
    "restart": st.none() | st.tuples(st.floats(0, 100), st.floats(0, 10)),
    "seed": st.integers(0, 2**32),
}


@settings(max_examples=40)
@given(**LOOPS)
def test_on_any_link_an_input_acts_at_its_own_step_and_the_estimator_learns_which_did(**loop):
    check_inputs(**loop)


@pytest.mark.soak
@settings(max_examples=3000)
@given(**LOOPS)
def test_that_holds_on_many_more_links(**loop):
    check_inputs(**loop)


def test_the_estimator_knows_an_input_that_was_held_for_longer_than_a_report_or_a_replay_reaches():
    link = ["link.up.outages=[[20, 70]]", "link.down.outages=[[23, 100]]"]
    assert check_inputs(link, (), "every-step", "hold", 1, "seed=1", restart=None, seed=0) > 1000


@pytest.mark.parametrize("seed", range(4))
def test_a_report_of_a_long_outage_ends_the_doubt_about_steps_that_are_past_replaying(seed):
    link = ["link.outages=[[20, 75]]", "link.down.loss=0.2"]
    assert check_inputs(link, (), "every-step", "hold", 1, "link.transport=udp", restart=None, seed=seed) > 1000


@pytest.mark.parametrize("more", [(), ("trigger.kind=periodic", "link.delay=0.06"), ("filter.name=known-noise",)])
def test_feedback_on_change_gives_the_same_inputs_as_at_every_step_and_falls_silent(more):
    every_step, on_change = (
        run_in_memory(scenario(*more, f"feedback.mode={mode}", "steps=200", name="reactor"), 0)
        for mode in ("every-step", "on-change")
    )
    assert_allclose(on_change.inputs.applied, every_step.inputs.applied, atol=1e-6)
    assert not on_change.inputs.is_fallback.any()
    totals = on_change.closed_sessions[0].totals
    assert totals.downlink.messages <= totals.uplink.messages < 130


@pytest.mark.parametrize("more", [(), ("link.transport=udp",), ("delivery.compact=true",)])
def test_the_baseline_is_every_sample_up_and_every_input_down(more):
    result = simulated(*more, "steps=300", name=SCALAR)
    assert result["baseline"]["downlink"]["messages"] == result["downlink"]["messages"] == 303
    assert result["wire_bytes"] == pytest.approx(result["baseline_wire_bytes"], abs=8)  # The bye's numbers differ.


def test_the_lookahead_grows_if_only_the_inputs_after_a_silence_come_late():
    """A silence is known half a period later than a measurement, so this delay is too long only after one."""
    result = simulated(*STOCHASTIC, "link.delay_changes=[[3, 0.3]]", "steps=300", name=SCALAR)
    assert result["inputs_missed"] < 10


def test_the_error_at_each_moment_is_predicted_through_the_inputs():
    """An estimate that is a step late has the variance Q, where one predicted by F alone would have K² x² more."""
    result = simulated("model.R=1e-9", "link.up.delay=0.8", "steps=2000", name=SCALAR)
    assert result["rmse_now"] == pytest.approx(1, abs=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("mode", ["every-step", "on-change"])
def test_the_actuator_falls_back_while_the_estimator_is_down_and_control_resumes(mode):
    rows, trial = [], Trial(scenario(*STOCHASTIC, f"feedback.mode={mode}", "steps=150", name=SCALAR), 0)
    run = VirtualRun(trial, [rows.append], Recorder())
    run.run_until(40.5)
    run.stop_estimator()
    run.run_until(60.5)
    run.start_estimator()
    (closed,) = run.finish()
    missed = [row.step for row in rows if row.actuation.is_fallback]
    assert missed == list(range(42, missed[-1] + 1)) and 60 < missed[-1] < 66
    assert (closed["inputs_missed"], closed["diverged"]) == (len(missed), False)
    states = np.abs([row.sample.truth[0] for row in rows])
    assert states[60] > 10 > states[80:].max()


def test_a_diverged_trial_is_counted_and_left_out():
    keys = ("control.limit=9", "link.down.loss=0.3", "steps=100")
    logs = [run_in_memory(scenario(*keys, name=SCALAR), trial) for trial in range(20)]
    kept = [log for log in logs if np.abs(log.samples.truth).max() <= 9]
    result = simulated(*keys, name=SCALAR, trials=20)
    assert 0 < result["diverged"] == pytest.approx(1 - len(kept) / 20)
    costs = [np.mean(log.samples.truth**2 + log.inputs.applied**2) for log in kept]
    assert (result["control_cost"], result["steps"], result["sent"]) == pytest.approx((np.mean(costs), 100, 100))
    assert f"diverged in {20 - len(kept)} of 20 trials" in result["warnings"][0]


def test_a_loop_that_diverges_in_an_outage_ends_at_the_step_at_which_it_did():
    keys = ("control.limit=30", "link.outages=[[10, 60]]", "steps=100")
    log = run_in_memory(scenario(*keys, name=SCALAR), 0)
    step = 1 + np.argmax(np.abs(log.samples.truth) > 30)
    assert log.estimates.step[-1] == step < 70
    assert f"at step {step}," in simulated(*keys, name=SCALAR)["warnings"][0]


@pytest.mark.parametrize("more", [["--trials", 1], ["--trials", 3], ["--sensors", 2]])
def test_a_loop_that_always_diverges_is_a_result_with_no_cost(more, tmp_path):
    result = summary("simulate", SCALAR, *sets("link.down.loss=1"), *more, "--out", tmp_path)
    assert (result["diverged"], result["control_cost"], result["wire_bytes"]) == (1, None, None)
    assert "The loop diverged" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_plants_on_one_channel_take_inputs_from_each_other():
    alone, crowded = (
        simulated(f"sensors={count}", "link.bitrate=9000", "link.sharing=aloha", "steps=60", STABLE, name=SCALAR)
        for count in (1, 6)
    )
    assert alone["inputs_missed"] < crowded["inputs_missed"] / 6 and crowded["collided"] > 0


def own_law(folder, body):
    (folder / "mine.py").write_text(f"def law(x, k):\n    return {body}\n", encoding="utf-8")
    return f"control.law={folder / 'mine.py'}:law"


def test_a_law_of_ones_own_gets_each_estimate_with_its_step_and_never_reaches_the_wire(tmp_path):
    log = run_in_memory(scenario(own_law(tmp_path, "-0.9 * x + k % 3"), "steps=30", name=SCALAR), 0)
    assert_allclose(log.inputs.applied[1:, 0], (-0.9 * log.estimates.x[:, 0] + log.estimates.step % 3)[:-1])
    with_gain = Trial(scenario("control.K=[[0.9]]", "steps=30", name=SCALAR), 0).session
    assert log.session == with_gain


@pytest.mark.parametrize(
    ("body", "words"), [("[1, 2]", "a number for each column"), ("1 / (k - 5)", "mine.py, line 2: ZeroDivisionError")]
)
def test_a_faulty_law_is_named(body, words, tmp_path):
    with pytest.raises((InputError, RunError), match=f"control.law.*{words}"):
        simulated(own_law(tmp_path, body), name=SCALAR)


TWO_STATES = ("model.F=[[1.1, 0], [0, 0.5]]", "model.B=[[1], [1]]", "model.H=[[1, 1]]")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ((*TWO_STATES, "model.B=[[0], [1]]"), "model.B: the plant cannot be stabilised.*1.1"),
        ((*TWO_STATES, "model.F=[[2, 0], [0, 2]]"), "model.B: the plant cannot be stabilised"),
        ((*TWO_STATES, "model.H=[[0, 1]]"), "model.H: the plant cannot be stabilised"),
        (("control.K=[[-0.8]]",), "control.K: u = −K x does not stabilise.*magnitude 2"),
        (("control.K=[[1, 1]]",), r"control.K: expected shape \(1, 1\)"),
        (("model.F=[[1]]", "control.W=0"), "control.W: gives no weight"),
        (("control.U=0",), "control.U: must be positive"),
        (("control.limit=[1, 2]",), "control.limit"),
        (("model.B=",), "model.B: needed"),
        (("control.law=mine.py:law", "feedback.mode=on-change"), "control.law, feedback.mode"),
        (("filter.at=sensor", *STOCHASTIC), "control loop cannot be combined with the filter on the sensor"),
        (("trigger.reference=last-sent",), "control loop cannot be combined"),
        (("model.B=mine.py:B",), "control loop cannot be combined with matrices that vary"),
    ],
)
def test_a_loop_that_cannot_work_is_named_before_the_run(overrides, words):
    with pytest.raises(InputError, match=words):
        scenario(*overrides, name=SCALAR)


def test_a_stable_mode_needs_no_input_and_other_studies_refuse_a_loop():
    assert simulated(*TWO_STATES, "model.B=[[1], [0]]", "steps=20", name=SCALAR)["diverged"] == 0
    for name, support in (("radars", rules.SIMULATION), ("city", rules.LIVE), ("paper", rules.COMPARE)):
        with pytest.raises(InputError, match=r"control\.W.*a control loop"):
            resolve(read_values(name, ["control.W=1"]), support)


def test_an_estimator_with_no_controller_refuses_a_plant_and_an_older_one_cannot_read_its_hello():
    harness, control = EstimatorHarness(), ControlDescription([[0.0], [0.0], [1.0], [1.0]])
    refusal = harness.last_reply(harness.join(control=control))
    assert isinstance(refusal, Refusal) and "no controller" in refusal.reason
    assert "F" not in msgpack.unpackb(encode(Hello(VERSION, session(control=control))))[2]


@pytest.mark.parametrize("report", [[-1], [1, 2, 3], [2**62, 2**62]])
def test_a_bad_report_of_missed_commands_does_no_harm(report):
    run = VirtualRun(Trial(scenario("steps=20", name=SCALAR), 0), [lambda row: None], Recorder())
    run.run_until(5.5)
    run.estimator.receive(run.nodes[0].connection, encode(Measurement(7, 7, [0.0], tracker=report)), 5.5)
    assert run.finish()[0]["confirmed"]

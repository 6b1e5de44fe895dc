"""Links that change, stall and fail, estimators that restart, and sensors that pause, on the fake clock."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.wire.baseline import saving, sum_reports
from estimator_node.evidence.reader import EvidenceReader
from etvbf.filters.base import MEASUREMENT
from scenarios.engines.memory import MemoryRecorder
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory
from scenarios.results.scoring import score
from scenarios.results.summary import summary_of
from scenarios.results.words import summary_in_words
from tests.support import LINK_NEWS, ended, estimator, etvbf, rows, scenario, sets, simulated, summary, write_track

COMMUTE = Path(__file__).parents[1] / "inputs" / "commute_8h_pause.csv"
MODES = ["every-step", "on-change", "none"]


class Honest(MemoryRecorder):
    def on_trouble(self, name, problem):
        assert problem.startswith(LINK_NEWS), f"the estimator blamed an honest sensor: {problem}"


def with_restarts(settings, restarts):
    """Each restart is the seconds for which the estimator runs, and for which it is then away."""
    trial = Trial(settings, 0)
    memory = Honest(trial.targets, [trial.session])
    run = VirtualRun(trial, [sensor.record for sensor in memory.sensors.values()], memory)
    for running, away in restarts:
        run.run_until(run.now + running)
        run.stop_estimator()
        run.run_until(run.now + away)
        run.start_estimator()
    return memory.logs(run.finish())[0]


def timed(most):
    return st.lists(st.tuples(st.integers(0, 140), st.integers(0, most)).map(list), max_size=2)


@st.composite
def troubles(draw):
    way = draw(st.sampled_from(["link", "link.up", "link.down"]))
    return [
        f"{way}.loss={draw(st.sampled_from([0, 0.1, 0.5]))}",
        f"link.burst={draw(st.sampled_from([1, 6]))}",
        f"link.jitter={draw(st.sampled_from([0, 0.5]))}",
        f"link.duplicate={draw(st.sampled_from([0, 0.2]))}",
        f"{way}.stalls={draw(timed(90))}",
        f"{way}.delay_changes={draw(timed(12))}",
        f"{way}.outages={draw(timed(80))}",
        f"vehicle.kind={draw(st.sampled_from(['model', 'city']))}",
        f"seed={draw(st.integers(0, 1000))}",
        "steps=150",
    ]


restarts = st.lists(st.tuples(st.integers(15, 70), st.integers(0, 30)), max_size=2)


@settings(max_examples=120)
@given(troubles(), restarts, st.sampled_from(MODES))
def test_each_measurement_is_counted_once(link, restarts, mode):
    arrived = {}

    def heard(reader, message, now):
        received, late = reader.counts.received, reader.counts.late
        try:
            receive(reader, message, now)
        finally:
            if reader.counts.received > received:
                assert message.step not in arrived
                arrived[message.step] = "late" if reader.counts.late > late else "used"

    receive = EvidenceReader.receive
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(EvidenceReader, "receive", heard)
        log = with_restarts(scenario(*link, f"feedback.mode={mode}", "trigger.y=0.003"), restarts)
    result, samples = summary_of(score(log)), log.samples
    left = samples.step[samples.decided("sent", "forced")]
    fates = Counter(arrived.get(step, "lost") for step in left)
    assert set(arrived) <= set(left)
    assert (result["sent"], result["unsent"]) == (len(left), samples.decided("unsent").sum())
    assert (result["late"], result["lost"] + result["rejected"]) == (fates["late"], fates["lost"])
    assert (log.estimates.evidence == MEASUREMENT).sum() == fates["used"]


@settings(max_examples=150)
@given(troubles(), restarts, st.sampled_from(["trigger.kind=always", "filter.name=vbf", "trigger.y=1e6"]))
def test_a_sensor_that_sends_every_sample_never_shows_a_saving(link, restarts, sends_all):
    log = with_restarts(scenario(*link, sends_all, "feedback.mode=none"), restarts)
    at_estimator = sum_reports(closed.baseline.report_for(closed.totals) for closed in log.closed_sessions)
    result = summary_of(score(log))
    assert not saving(at_estimator.compared, at_estimator.baseline_wire_bytes, at_estimator.served) > 0.05
    assert (result["saving"] or 0) <= 0.05
    assert result["wire_bytes"] >= 0.95 * result["baseline_wire_bytes"]


def test_an_estimator_that_was_away_leads_the_summary_and_saves_nothing():
    result = summary_of(score(with_restarts(scenario("steps=40"), [(14, 12)])))
    assert (result["unsent"], result["lost"]) == (12, 0)
    assert 12 <= result["unserved"] <= 15
    assert result["saving"] < -0.25
    assert summary_in_words(result)[0].startswith(f"Warning: There was an outage: for {result['unserved']} steps")


@pytest.mark.parametrize("mode", MODES)
def test_when_the_uplinks_delay_rises_steps_close_on_their_messages_again(mode):
    log = run_in_memory(scenario("steps=250", f"feedback.mode={mode}", "link.up.delay_changes=[[50, 10]]"), 0)
    sent = log.samples.decided("sent", "forced")
    late = log.samples.step[sent & (log.estimates.evidence != MEASUREMENT)]
    # By the time that the first late message arrives, the ten steps after it have closed.
    assert late.max() <= late.min() + 10 + 5
    assert log.sensor_totals["lookahead"] in ([1] if mode == "none" else [10, 11])
    # The lookahead is not raised for an odd late reference.
    assert log.samples.decided("forced")[100:].mean() < 0.03
    error, raw = (np.square(x[70:, :2] - log.samples.truth[70:, :2]).mean() for x in (log.estimates.x, log.samples.z))
    assert error < raw


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize("trouble", ["link.down.delay_changes=[[50, 6], [120, 0]]", "link.stalls=[[50, 20]]"])
def test_the_lookahead_comes_back_once_the_link_has(mode, trouble):
    log = run_in_memory(scenario("steps=250", f"feedback.mode={mode}", trouble), 0)
    assert log.sensor_totals["lookahead"] == 1
    assert not log.samples.decided("forced")[120:].any()
    assert log.samples.decided("forced").sum() < 25


def test_a_stall_loses_nothing():
    stalled = simulated("link.stalls=[[40, 30]]", "trigger.kind=always")
    assert (stalled["lost"], stalled["late"], stalled["unserved"]) == (0, 30, 0)


@pytest.mark.parametrize("way", ["trigger.kind=always", *(f"feedback.mode={mode}" for mode in MODES)])
def test_a_pause_costs_next_to_nothing(way, tmp_path):
    fixes = [(t, 10 * t, 0, 10 * t, 0) for t in range(600)]
    paused = [(t + 28_800 * (t >= 300), *rest) for t, *rest in fixes]
    without, result = (
        simulated(way, "filter.name=imm", track=write_track(tmp_path / name, track))
        for name, track in [("whole.csv", fixes), ("paused.csv", paused)]
    )
    assert result["wire_bytes"] - without["wire_bytes"] < 4500
    assert (result["unserved"], result["unsent"], result["lost"]) == (0, 0, 0)
    assert result["position_rmse"] < without["position_rmse"] + 1


@pytest.mark.usefixtures("no_figure_files")
def test_compare_and_simulate_give_one_saving(tmp_path):
    options = ["--quick", "--trials", 1, "--workers", 1]
    advice = summary("compare", "--track", COMMUTE, *options, "--out", tmp_path / "compare")
    again = summary("simulate", tmp_path / "compare/recommended.toml", "--out", tmp_path / "again")
    assert again["saving"] == pytest.approx(advice["recommended"]["saving"])
    assert simulated("trigger.kind=always", track=COMMUTE)["saving"] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("command", [["simulate"], ["run", "--speed", 20, *sets("link.delay=0.01")]], ids=str)
def test_a_gap_of_a_month_takes_no_time_or_disk(tmp_path, command):
    track = write_track(tmp_path / "gap.csv", [(t + 30 * 86_400 * (t >= 10), t, 0, t, 0) for t in range(20)])
    result = summary(*command, "--track", track, *sets("trigger.kind=always"), "--out", tmp_path / "out")
    assert (result["sent"], result["unserved"], result["unfinished"]) == (20, 0, 0)
    assert len(rows(tmp_path / "out/sensor.csv")) == 140
    assert len(rows(tmp_path / "out/estimates.csv")) < 200


def test_a_run_may_end_in_a_pause(tmp_path):
    track = write_track(tmp_path / "gap.csv", [(t, t, 0) for t in (0, 1, 2, 9000)])
    with estimator(tmp_path, "--once") as node:
        etvbf(
            "sensor", "--connect", node.address, "--track", track, "--speed", 50, *sets("steps=5000"), "--out", tmp_path
        )
        assert "outage" not in ended(node)[0]


@pytest.mark.parametrize(
    "keys",
    [["trigger.kind=periodic", "trigger.every=30"], ["filter.at=sensor"], ["link.loss=0.3", "trigger.kind=periodic"]],
)
def test_steps_with_no_fix_are_never_in_the_baseline(tmp_path, keys):
    times = [0, 1, 2, 3, *range(4, 130, 3)]
    (track := tmp_path / "gappy.csv").write_text(
        "t,x,y\n" + "".join(f"{t},{10 * t},0\n" for t in times), encoding="utf-8"
    )
    log = run_in_memory(scenario("track.period=1", "filter.name=imm", *keys, track=track), 0)
    assert log.closed_sessions[0].totals.samples == len(times)
    assert log.closed_sessions[0].totals.uplink.messages < len(times)

"""The accuracy, the filter on the sensor, compact messages, receipts and backfill, in virtual time."""

import contextlib
import random
import subprocess
import sys

import numpy as np
import pytest

import scenarios
from common.logs.reading import read_run
from common.logs.writing import NodeLog
from common.settings.files import resolve
from common.settings.link import backs_off
from common.wire import messages
from estimator_node.output.log import EstimatorLog
from etvbf.errors import InputError
from scenarios.engines.trial import Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory, run_to_folder
from scenarios.results.scoring import score
from scenarios.results.summary import summary_of
from tests.end_to_end.test_outages import with_restarts
from tests.harness import EstimatorHarness
from tests.nonsense import MODES, nonsense
from tests.support import ROOT, rows, scenario, write_track

AT_SENSOR = ("filter.at=sensor", "trigger.radius=6", "link.transport=udp")
PROVIDERS = ROOT / "tests/inputs/provider_network.csv"


def run(*overrides, trial=0, **keywords):
    return run_in_memory(scenario(*overrides, **keywords), trial)


def figures(log):
    return summary_of(score(log))


def errors(log):
    return np.hypot(*(log.estimates.x[:, :2] - log.samples.truth[:, :2]).T)


def coverage(logs):
    return np.mean([errors(log) <= log.estimates.accuracy for log in logs])


@pytest.mark.parametrize(
    "keys", [(), ("filter.name=imm", "link.loss=0.1"), ("filter.name=imm", "filter.at=sensor", "trigger.radius=30")]
)
def test_the_accuracy_holds_a_simulated_vehicle_95_percent_of_the_time(keys):
    assert 0.92 <= coverage(run("steps=500", *keys, trial=trial) for trial in range(12)) <= 0.98


def test_the_accuracy_allows_for_a_lasting_error(tmp_path):
    track = write_track(tmp_path / "off.csv", [(t, 10 * t + 3.5, 0, 10 * t, 0) for t in range(100)])
    keys = ("filter.name=imm", "trigger.kind=always")
    assert coverage([run(*keys, track=track)]) == 1
    assert coverage([run(*keys, "model.shared_error=0", track=track)]) < 0.1


@pytest.mark.parametrize("keys", [("trigger.kind=always",), ("filter.at=sensor",)])
def test_fixes_that_state_kilometres_hardly_count(keys):
    def farthest(*more):
        log = run("filter.name=imm", "track.provider=all", *keys, *more, track=PROVIDERS)
        return np.abs(log.estimates.x[:, 0]).max()  # The true path runs due north.

    assert farthest() < 50 < farthest("track.accuracy_column=none")


@pytest.mark.parametrize("keys", [(), ("delivery.compact=true",), ("delivery.compact=true", "link.transport=udp")])
@pytest.mark.parametrize("track", [None, PROVIDERS])
def test_sending_every_sample_costs_the_baseline(keys, track):
    summary = figures(
        run(
            "trigger.kind=always",
            *keys,
            *(("track.provider=all",) if track else ("model.x0=[1e5,0,2e3,0]",)),
            track=track,
        )
    )
    assert summary["wire_bytes"] == pytest.approx(summary["baseline_wire_bytes"], abs=3)


@pytest.mark.parametrize("mode", ["every-step", "on-change", "none"])
def test_compact_messages_save_bytes_and_change_nothing_else(mode):
    plain, compact = (
        run("filter.name=clset-kf", f"feedback.mode={mode}", f"delivery.compact={on}") for on in ("false", "true")
    )
    np.testing.assert_allclose(compact.estimates.x, plain.estimates.x, atol=0.01)
    for way in ("uplink", "downlink")[: 1 + (mode != "none")]:
        assert figures(compact)[way]["payload_bytes"] < 0.7 * figures(plain)[way]["payload_bytes"]


@pytest.mark.parametrize("name", ["paper", "city"])
def test_the_rolled_state_stays_within_the_radius_of_the_filters(name):
    keys = ("filter.name=imm", "steps=400")
    whole, rolled = run(*keys, "trigger.kind=always", name=name), run(*keys, *AT_SENSOR, name=name)
    apart = np.hypot(*(whole.estimates.x - rolled.estimates.x)[:, :2].T)
    assert 5 < apart[rolled.samples.decided("silent")].max() <= 6
    assert apart[rolled.samples.decided("sent", "forced")].max() < 0.2


def test_any_model_and_a_budget_work_on_the_sensor(tmp_path):
    model = ("model.F=[[0.9]]", "model.H=[[2]]", "model.Q=1", "model.R=1", "filter.r=1", "filter.name=known-noise")
    settings = scenario(*model, "filter.at=sensor", "trigger.radius=2", "trigger.rate=0.25", "steps=1000")
    run_to_folder(Trial(settings, 0), tmp_path)
    summary = figures(read_run([tmp_path]).sessions[0])
    assert summary["send_rate"] == pytest.approx(0.25, abs=0.03)
    assert 0.5 < summary["nees"] < 1.5
    assert "accuracy" not in rows(tmp_path / "estimates.csv")[0]


def test_the_filter_on_the_sensor_needs_a_trigger_with_a_reference():
    with pytest.raises(InputError, match=r"filter\.at, trigger\.kind: "):
        run("filter.at=sensor", "trigger.kind=periodic")


def test_a_sensor_loads_numba_only_to_filter():
    code = "import sys, sensor_node.node, common.schemes.at_sensor; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_with_an_older_estimator_the_sensor_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr(messages, "REVISION", 0)  # The sensor holds its own copy.
    log = run(*AT_SENSOR, "delivery.acknowledge=true", "delivery.backfill=100")
    assert "without filter.at = sensor, delivery.compact, delivery.acknowledge" in log.sensor_totals["notes"][0]
    assert figures(log)["position_rmse"] < 13
    assert figures(log)["downlink"]["messages"] == 3
    assert not np.isnan(log.estimates.R).any()


def test_receipts_hold_the_error_under_loss():
    def error(*keys):
        logs = (run(*AT_SENSOR, "steps=600", *keys, name="city", trial=trial) for trial in range(3))
        return np.sqrt(np.nanmean([errors(log) ** 2 for log in logs]))

    assert error("link.loss=0.1", "delivery.acknowledge=true") < 1.1 * error() < error("link.loss=0.1")


def test_backing_off_relieves_a_busy_channel_and_is_off_where_it_only_delays():
    def busy(backoff):
        keys = {"steps": 80, "link.packet_time": 0.15, "delivery.backoff": backoff}
        return scenarios.simulate("lora", keys, trials=2, workers=1)["channel_load"]

    assert busy(None) == busy(True) < 0.8 * busy(False)
    assert not backs_off(resolve({"link.loss": 0.3}))
    assert backs_off(resolve({}))  # A live sensor's scenario may say nothing of its link.


def test_a_sensor_with_no_receipts_knows_that_it_is_cut_off():
    log = run(*AT_SENSOR, "delivery.acknowledge=true", "link.outages=[[50, 200]]", "steps=300")
    unsent = log.samples.step[log.samples.decided("unsent")]
    assert 65 <= unsent[0] <= 70
    assert 250 <= unsent[-1] <= 256
    assert figures(log)["uplink"]["messages"] < figures(log)["sent"] + 65


@pytest.mark.parametrize(
    "keys", [(), ("delivery.acknowledge=true",), ("feedback.mode=none", "link.loss=0.2", "link.jitter=0.5")]
)
def test_backfill_delivers_what_outages_took_and_changes_no_estimate(keys):
    keys = (*keys, "steps=1000", "link.outages=[[100, 500], [960, 30]]")
    log = run(*keys, "delivery.backfill=1000")
    steps = log.backfill[:, 0].astype(int)
    assert {*range(102, 600), *range(962, 990)} <= set(steps)
    np.testing.assert_allclose(log.backfill[:, 1:], log.samples.z[steps - 1], atol=0.051)
    assert (log.estimates.evidence[160:600] == 0).all()
    if "link.loss=0.2" not in keys:
        assert 3 * 530 < figures(log)["wire_bytes"] - figures(run(*keys))["wire_bytes"] < 8 * 530


def test_backfill_gives_only_the_newest_samples():
    log = run("trigger.kind=always", "steps=300", "link.outages=[[100, 100]]", "delivery.backfill=20")
    assert log.backfill[:, 0].tolist() == list(range(182, 201))


def test_a_long_backfill_at_the_very_end_keeps_within_the_rate_limit():
    keys = ("trigger.kind=periodic", "trigger.every=50", "steps=50000", "delivery.backfill=50000")
    log = run(*keys, "link.outages=[[100, 49840]]")
    assert len(log.backfill) >= 49_840
    assert log.sensor_totals["confirmed"]


def test_a_restarted_estimator_gets_what_came_while_it_was_away():
    log = with_restarts(scenario(*AT_SENSOR, "delivery.acknowledge=true", "delivery.backfill=500"), [(40, 60)])
    assert set(log.samples.step) - set(log.estimates.step) <= set(log.backfill[:, 0])
    assert 59 <= len(log.backfill) <= 70


def test_backfill_is_logged_apart_and_subscribers_get_each_step_once(tmp_path):
    fixes = "".join(f"{1.7e9 + t},{48 + t / 1e4},11\n" for t in range(200))
    (track := tmp_path / "north.csv").write_text("time,lat,lon\n" + fixes, encoding="utf-8")
    keys = ("filter.name=imm", "trigger.kind=always", "link.outages=[[100, 20]]", "delivery.backfill=50")
    offered = []
    with contextlib.closing(NodeLog(tmp_path, "estimator")) as files:
        recorder = EstimatorLog(files, 0.0, lambda name, facts: offered.append(facts) if name == "sensor" else None)
        VirtualRun(Trial(scenario(*keys, track=track), 0), [lambda row: None], recorder).finish()

    backfill = rows(tmp_path / "backfill.csv")
    assert [float(row["latitude"]) for row in backfill] == pytest.approx(
        [48 + t / 1e4 for t in range(100, 120)], abs=1e-6
    )
    assert len(read_run([tmp_path]).sessions[0].backfill) == 20
    assert [facts["step"] for facts in offered] == list(range(1, 201))
    last = offered[-1]
    assert (last["fix_time"], last["speed"]) == (1.7e9 + 199, pytest.approx(11.12, abs=0.02))
    assert min(last["heading"], 360 - last["heading"]) < 0.1
    assert last["accuracy"] == float(rows(tmp_path / "estimates.csv")[-1]["accuracy"])
    assert last["totals"]["compared"] == pytest.approx(last["totals"]["baseline"], rel=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("mode", MODES[3:])
def test_nonsense_in_a_session_with_the_filter_on_the_sensor_is_counted(mode):
    rng, harness = random.Random(1), EstimatorHarness()
    for life in range(30):
        peer = harness.join(name=f"car{life}", revision=1, **mode)
        for step in range(1, 100):
            harness.send(peer, nonsense(rng, step), at=harness.now + 1)
    assert harness.estimator.dropped["malformed"] > 100
    assert any(row.evidence == 1 for published in harness.rows.values() for row in published)

"""Stations in virtual time: the real protocol objects on a fake clock."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import etvbf
from common.settings.files import read_values, resolve, to_toml
from common.wire.messages import VERSION, Hello, Refusal, encode
from etvbf.errors import InputError
from scenarios.engines.memory import MemoryRecorder
from scenarios.engines.trial import SESSION_ID, Trial
from scenarios.engines.virtual import VirtualRun, run_in_memory, run_to_folder
from scenarios.results.age import age_statistics
from scenarios.results.scoring import score
from scenarios.results.statistics import sum_statistics
from scenarios.results.summary import station_summaries, summary_of
from scenarios.studies.report import write_report
from tests.harness import EstimatorHarness
from tests.support import ROOT, simulated


def radars(*overrides):
    return resolve(read_values("radars", overrides))


def summary(scenario, trials=1):
    total = sum_statistics(score(run_in_memory(scenario, trial)) for trial in range(trials))
    facts = [sensor.session.station for sensor in Trial(scenario, 0).sensors]
    return summary_of(total) | {"stations": station_summaries(total, facts)}


class StationRun:
    """A run in which stations can be killed and started."""

    def __init__(self, scenario):
        self.trial = Trial(scenario, 0)
        self.spares = [self.trial.setup(index, SESSION_ID + 1) for index in range(len(self.trial.sensors))]
        sessions = [setup.session for setup in (*self.trial.sensors, *self.spares)]
        self.memory = MemoryRecorder(self.trial.targets, sessions)
        self.records = [station.record for station in self.memory.sensors.values()]
        self.run = VirtualRun(self.trial, self.records[: len(self.spares)], self.memory)
        self.first_lives = list(self.run.nodes)

    def kill(self, index, at):
        self.run.run_until(at)
        self.run.kill_sensor(self.first_lives[index])

    def start(self, index, at):
        self.run.run_until(at)
        self.run.start_sensor(self.spares[index], self.records[len(self.spares) + index])

    def log(self):
        return self.memory.logs(self.run.finish())[0]


def errors(log):
    _, sampled, estimated = np.intersect1d(log.samples.step, log.estimates.step, return_indices=True)
    return np.linalg.norm(log.estimates.x[estimated, :2] - log.samples.truth[sampled, :2], axis=1)


@pytest.mark.parametrize("trigger", ["always", "threshold", "periodic"])
def test_on_a_perfect_link_the_nodes_give_what_the_library_does(trigger):
    scenario = radars(f"trigger.kind={trigger}", "trigger.radius=40", "trigger.every=3", "steps=60")
    log, model = run_in_memory(scenario, 0), Trial(scenario, 0).source.model
    z = np.hstack([station.samples.z for station in log.stations])
    expected = etvbf.estimate(z, model, "etvbf", trigger={"kind": trigger, "radius": 40, "every": 3})
    np.testing.assert_allclose(log.estimates.x, expected.x, rtol=1e-9)
    assert (np.column_stack([s.samples.decided("sent") for s in log.stations]) == expected.sent).all()


def test_the_error_and_the_share_sent_are_those_of_a_separate_implementation():
    found = summary(radars(), 30)
    assert found["position_rmse"] == pytest.approx(15.6, rel=0.06)
    assert found["send_rate"] == pytest.approx(0.280, rel=0.04)
    assert sum(station["wire_bytes"] for station in found["stations"].values()) == pytest.approx(found["wire_bytes"])


def test_on_change_needs_no_message_at_every_step():
    every, changes = (summary(radars(f"feedback.mode={mode}"), 8) for mode in ("every-step", "on-change"))
    assert changes["downlink"]["messages"] < 0.5 * every["downlink"]["messages"]
    assert changes["position_rmse"] < 1.2 * every["position_rmse"] and changes["nees"] < 7


def test_a_station_that_lags_holds_no_one_up_and_is_still_used():
    keys = ("trigger.kind=always", "filter.name=clset-kf", "steps=60")
    prompt, lagging = (run_in_memory(radars(*keys, *more), 0) for more in ([], ["stations.west.link.delay=3"]))
    waits = lagging.estimates.time - lagging.stations[1].samples.time
    assert waits[:-1].max() < 0.7
    assert lagging.stations[0].closed_sessions[0].totals.late > 40
    without = run_in_memory(radars(*keys, "stations.west.enabled=false"), 0)
    assert errors(prompt).mean() < errors(lagging).mean() < errors(without).mean()


@pytest.mark.parametrize("mode", ["every-step", "on-change"])
def test_a_station_may_be_killed_and_started_again(mode):
    stations = StationRun(radars(f"feedback.mode={mode}"))
    stations.kill(0, at=40)
    stations.start(0, at=80)
    log = stations.log()
    assert log.estimates.step.tolist() == list(range(1, 151))
    again = log.stations[3].samples
    assert 78 < again.step[0] < 83 and again.step[-1] == 150
    np.testing.assert_allclose(again.time, log.stations[1].samples.time[-len(again.step) :], atol=0.3)
    assert 0.1 < again.decided("sent", "forced").mean() < 0.6
    assert np.sqrt(np.mean(errors(log)[100:] ** 2)) < 25


def test_the_others_start_without_a_station_that_is_missing_and_it_joins_later():
    stations = StationRun(radars())
    stations.kill(2, at=0)
    stations.start(2, at=60)
    log = stations.log()
    assert 10 < log.stations[0].samples.time[0] < 13
    assert len(log.estimates.step) == 150 and 45 < log.stations[5].samples.step[0] < 55


def test_stations_outlive_an_estimator():
    stations = StationRun(radars("steps=300", "filter.name=imm"))
    stations.run.run_until(200)
    stations.run.stop_estimator()
    stations.run.run_until(210)
    stations.run.start_estimator()
    log = stations.log()
    assert len(log.estimates.step) > 280 and errors(log)[-75:].max() < 150


@settings(max_examples=25)
@given(
    mode=st.sampled_from(["every-step", "on-change"]),
    links=st.lists(st.tuples(st.floats(0, 0.3), st.floats(0, 4), st.floats(0, 1)), min_size=3, max_size=3),
    outage=st.tuples(st.integers(0, 60), st.integers(0, 70)),
    seed=st.integers(0, 1000),
)
def test_on_any_links_each_step_is_published_once_and_each_message_counted(mode, links, outage, seed):
    keys = [
        f"feedback.mode={mode}",
        "steps=80",
        f"seed={seed}",
        f"stations.south.link.outages=[[{outage[0]}, {sum(outage)}]]",
    ]
    for name, link in zip(("west", "south", "north"), links, strict=True):
        keys += [f"stations.{name}.link.{key}={v}" for key, v in zip(("loss", "delay", "jitter"), link, strict=True)]
    log = run_in_memory(radars(*keys), 0)
    assert log.estimates.step.tolist() == list(range(1, len(log.estimates.step) + 1))
    assert len(log.estimates.step) >= 75 and np.isfinite(log.estimates.P).all()
    tally = score(log)
    assert tally["sent"] == tally["received"] + tally["lost"]


def test_the_logs_give_the_summary_that_memory_does(tmp_path):
    scenario = radars("link.loss=0.1", "steps=50")
    (tmp_path / "scenario.toml").write_text(to_toml(scenario), encoding="utf-8")
    assert resolve(read_values(str(tmp_path / "scenario.toml"))) == scenario
    run_to_folder(Trial(scenario, 0), tmp_path)
    logged, expected = write_report([tmp_path], tmp_path), summary(scenario)
    for key in ("position_rmse", "nees", "sent", "lost", "wire_bytes", "steps"):
        assert logged[key] == pytest.approx(expected[key])
    assert json.dumps(logged["stations"]) == json.dumps(expected["stations"])


def test_own_functions_run_at_both_ends_and_never_travel(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import math\n"
        "def drift(x, dt): return [x[0] + dt * x[2], x[1] + dt * x[3], 0.99 * x[2], 0.99 * x[3]]\n"
        "def polar(x): return [math.hypot(x[0] + 2000, x[1]), math.atan2(x[1], x[0] + 2000)]\n",
        encoding="utf-8",
    )
    (tmp_path / "own.toml").write_text(
        'filter.name = "clset-kf"\nmodel = {f = "mine.py:drift", x0 = [100, 100, 10, 10], Q = 2}\n'
        'trigger.y = 0.002\n[[stations]]\nname = "a"\nkind = "mine.py:polar"\nangles = [1]\n',
        encoding="utf-8",
    )
    scenario = resolve(read_values(str(tmp_path / "own.toml"), ["feedback.mode=on-change", "steps=60"]))
    found = summary(scenario)
    assert found["rmse"] < 25 and found["send_rate"] < 0.8
    assert b"mine" not in encode(Hello(VERSION, Trial(scenario, 0).session))


def test_an_estimator_with_no_stations_says_what_it_needs():
    harness = EstimatorHarness()
    peer = harness.join(
        revision=1, **{key: getattr(s := Trial(radars(), 0).session, key) for key in ("name", "station", "H")}
    )
    assert isinstance(reply := harness.last_reply(peer), Refusal) and "scenario" in reply.reason
    assert s.name == "sensor/west"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("feedback.mode=none", "feedback.mode: "),
        ("filter.at=sensor", "filter.at: "),
        ("stations.wets.y=1", "did you mean west"),
        ("stations.west.kind=radar", "stations.west.kind: expected one of position"),
        ("stations.west.R=[1, 2, 3]", "stations.west.R: expected shape"),
        ("stations.west.link.los=1", "stations.west.link.los: unknown key"),
        ("stations.west.at=3", "stations.west.at: expected a list"),
        ("stations=[{kind='range'}]", "each needs a name"),
    ],
)
def test_what_cannot_be_is_refused_by_name(override, message):
    with pytest.raises(InputError, match=message):
        radars(override)


def test_a_recorded_log_is_read_in_its_units_and_nothing_is_dropped_uncounted(tmp_path):
    rows = ["time;Anchor ID;Range (cm);bearing_deg;true_x;true_y"]
    for k in range(80):
        x, y = 3 + 0.05 * k, 4.0
        rows.append(f"{1.7e9 + k / 10};a;{100 * math.hypot(x, y)};{math.degrees(math.atan2(y, x))};{x};{y}")
        rows.append(f"{1.7e9 + k / 10 + 0.01};7;{100 * math.hypot(x - 10, y)};;{x};{y}")
    rows += ["1;nobody;1;1;0;0", "1700000002;a;-1;1;0;0", "1700000003.04;7;1;;0;0"]
    (tmp_path / "log.csv").write_text("\n".join(rows).replace(".", ",") + "\n", encoding="utf-8")
    stations = "stations=[{name='a', kind='range-bearing'}, {name=7, kind='range', at=[10, 0]}]"
    keys = [stations, "trigger.kind=always", "filter.name=clset-kf", "filter.r=0.01", "filter.q=0.001", "model.P0=1"]
    scenario = resolve(read_values("paper", keys, str(tmp_path / "log.csv")))
    assert Trial(scenario, 0).source.skipped() == {"other station": 1, "no value": 1, "merged into a step": 1}
    run_to_folder(Trial(scenario, 0), tmp_path)
    found = write_report([tmp_path], tmp_path)
    assert found["steps"] == 80 and found["position_rmse"] < 0.1


def test_a_recorded_station_of_a_model_with_one_state_gives_its_result():
    result = simulated(name=str(ROOT / "tests/inputs/one_state.toml"), trials=2)
    assert (result["steps"], result["trials"]) == (60, 2)
    assert 0 < result["send_rate"] < 1


def test_a_station_too_slow_to_join_is_left_out_with_a_warning():
    slow, absent = (
        simulated(f"stations.west.{key}", "steps=40", name="radars", trials=2)
        for key in ("link.delay=30", "enabled=false")
    )
    assert "joined late or never, and so missed 40 steps" in slow["warnings"][0]
    assert slow["sent"] < 2 * 40
    assert not any("joined late" in warning for warning in absent["warnings"])


def test_the_age_is_found_when_stations_take_their_steps_out_of_order():
    log = run_in_memory(radars("steps=20"), 0)
    in_order = age_statistics(log)
    log.samples.time[-1] = log.samples.time[0]  # A station that joined at the last step took it early.
    assert 0 <= age_statistics(log)["age.count"] < in_order["age.count"]

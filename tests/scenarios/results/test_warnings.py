"""A summary warns whenever a figure should not be trusted, and gives the likely cause."""

import re

import pytest

import scenarios
from common.settings.keys import Scenario
from scenarios.engines.virtual import run_in_memory
from scenarios.results.traffic import traffic_statistics
from tests.support import ROOT, output_in_process, sets, simulated, summary, write_track


@pytest.mark.parametrize("name", ["paper", "city", "radars", "cellular", "satellite"])
def test_a_sound_run_has_no_warning(name):
    assert simulated(name=name, trials=3)["warnings"] == []


@pytest.mark.parametrize(
    ("keys", "fault", "cause"),
    [
        (["model.Q=400", "model.R=5"], "worse than the raw samples", "assume the wrong noise"),
        (["filter.name=imm", "trigger.y=0.0001"], "worse than the raw samples", "the silences of the trigger"),
        (["link.loss=0.4", "feedback.mode=none", "trigger.y=0.002"], "worse than the raw", "lost)"),
        (["filter.name=clset-kf", "filter.r=5", "trigger.kind=always"], "held the truth in only", "the wrong noise"),
        (["link.outages=[[30, 80]]"], "worse than the raw samples", "an outage of 80 s"),
        (
            ["model.F=[[1]]", "model.H=[[1]]", "model.Q=1", "model.R=9", "filter.name=clset-kf", "filter.r=0.5"],
            "overconfident",
            "the wrong noise",
        ),
    ],
)
def test_a_poor_run_names_its_fault_and_the_likely_cause(keys, fault, cause):
    warning = simulated(*keys, trials=3)["warnings"][-1]
    assert fault in warning
    assert cause in warning


def test_a_lasting_error_in_a_track_is_named(tmp_path):
    track = write_track(tmp_path / "off.csv", [(t, 10 * t + 20, 0, 10 * t, 0) for t in range(100)])
    (warning,) = simulated("filter.name=imm", "trigger.kind=always", track=track)["warnings"]
    assert "have a bias" in warning


def test_a_warning_comes_first_on_the_terminal_and_on_the_page(tmp_path):
    out = output_in_process("simulate", *sets("model.Q=400", "model.R=5"), "--out", tmp_path)
    (warning,) = summary("report", tmp_path)["warnings"]
    assert " ".join(out.split()).startswith(f"Warning: {warning}")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 0 < page.index("Warning:</strong> The estimates are worse") < page.index("The sensor sent")


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_opens_with_the_warning_of_its_worst_point(tmp_path):
    out = output_in_process("sweep", "--vary", "model.Q=6,400", *sets("model.R=150"), "--trials", 3, "--out", tmp_path)
    assert out.startswith("Warning: With the true process noise Q at 400: The estimates are worse")


def test_a_budget_that_cannot_be_held_is_named():
    missed, held = (simulated("trigger.rate=0.2", "steps=600", f"trigger.y={y}") for y in (1e6, 0.002))
    (warning,) = missed["warnings"]
    assert warning.startswith(f"trigger.rate asks for 20% of the samples, but {100 * missed['send_rate']:.3g}%")
    assert not any("trigger.rate" in warning for warning in held["warnings"])


def test_a_budget_is_within_a_tenth_or_is_said_to_be_missed():
    for rate in (0.05, 0.1, 0.3, 0.6):
        result = simulated(f"trigger.rate={rate}", trials=2)
        is_said = any("trigger.rate asks" in warning for warning in result["warnings"])
        assert is_said == (abs(result["send_rate"] / rate - 1) > 0.1)


def test_an_overloaded_link_is_named_though_each_estimate_is_good_when_it_comes():
    result = simulated("trigger.kind=always", "link.transport=udp", "link.bitrate=420", "steps=600")
    assert result["position_rmse"] < result["raw_rmse"]
    (warning,) = result["warnings"]
    assert "from the overloaded link, whose messages need 110% of the time" in warning


def test_a_stall_is_named_alone():
    (warning,) = simulated("filter.name=imm", "link.stalls=[[40,30]]")["warnings"]
    assert "Most of this comes from the link, with a stall of 30 s" in warning
    assert "filter" not in warning


def test_the_filter_in_use_is_not_advised():
    (warning,) = simulated("filter.name=imm", "model.Q=1e9", "model.R=1e-4", "trigger.kind=always")["warnings"]
    assert "wrong noise" in warning
    assert "imm" not in warning


def test_the_largest_cause_comes_first():
    keys = ("sensors=3", "steps=42")
    whole, without_collisions = simulated(*keys, name="lora"), simulated(*keys, "link.sharing=none", name="lora")
    raw, error, left = whole["raw_rmse"], whole["position_rmse"], without_collisions["position_rmse"]
    assert left**2 - raw**2 > (error**2 - raw**2) / 2  # Most of the error stays when the collisions are taken away.
    assert 0 < whole["warnings"][0].index("the trigger") < whole["warnings"][0].index("the channel")


@pytest.mark.parametrize("name", ["paper", "radars"])
@pytest.mark.parametrize("delay", [8, 200])
def test_a_long_delay_is_named(name, delay):
    assert f"a delay of {delay} s" in simulated(f"link.delay={delay}", "steps=600", name=name)["warnings"][0]


def test_a_sweep_does_not_warn_of_the_error_that_is_its_subject():
    keys = {"filter.name": "imm", "trigger.y": 0.0001}
    assert scenarios.simulate("paper", keys, trials=2)["warnings"]
    assert not scenarios.sweep("paper", keys, trials=2, vary={"trigger.y": [0.0001]})[0]["warnings"]


def test_nothing_of_a_pendulum_is_called_a_position_or_given_in_metres(tmp_path):
    out = output_in_process("simulate", ROOT / "tests" / "inputs" / "pendulum_stations.toml", "--out", tmp_path)
    assert not re.search(r"position|\d m\b", re.split("Note:|Report:", out)[0])
    assert summary("report", tmp_path)["position_rmse"] is None
    assert not re.search(r"(East|error) \(m\)|Position error", (tmp_path / "report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "idle",
    ["link.outages=[[1000, 30]]", "link.stalls=[[150, 30]]", "link.delay_changes=[[500, 20]]", "link.down.delay=5"],
)
def test_a_fault_of_the_link_that_met_no_sample_is_not_blamed(idle):
    warning = simulated("trigger.kind=always", "link.up.loss=0.7", idle, trials=2)["warnings"][-1]
    assert "from the link, with a loss of 70% (" in warning


def test_the_error_that_is_quoted_is_the_one_whose_causes_are_named():
    result = simulated("trigger.y=0.00001", "link.delay=8")
    assert result["position_rmse"] > 2 * result["raw_rmse"]  # The delay is not to blame for this one.
    assert f"their error at each moment is {result['position_rmse_now']:.3g} m" in result["warnings"][0]


def test_a_run_with_no_served_step_does_not_ask_for_logs(tmp_path):
    out = output_in_process("simulate", *sets("link.delay=200", "steps=100"), "--trials", 2, "--out", tmp_path)
    assert "not known, because the estimator served no step" in out


def test_a_killed_sensor_sent_at_least_what_was_received():
    log = run_in_memory(Scenario(steps=20), 0)
    sent = traffic_statistics(log)["sent"]
    log.sensor_totals, log.samples = None, log.samples._make(column[:15] for column in log.samples)
    assert traffic_statistics(log)["sent"] == sent


@pytest.mark.parametrize("station", ["west", "north"])
def test_a_stations_budget_is_compared_with_its_own_rate(station):
    result = scenarios.simulate("radars", {f"stations.{station}.trigger.rate": 0.03, "steps": 60}, trials=2, workers=1)
    rate = result["stations"][station]["send_rate"]
    assert f"asks for 3% of the samples, but {100 * rate:.3g}% were sent" in result["warnings"][-1]


def test_the_larger_of_a_loss_and_a_delay_comes_first():
    lossy, slow = (
        simulated(f"link.loss={p}", f"link.delay={s}", trials=2)["warnings"][-1] for p, s in [(0.7, 0.6), (0.05, 9)]
    )
    assert "a loss of 70% and a delay of 0.6 s" in lossy
    assert "a delay of 9 s and a loss of 5%" in slow


def test_a_station_that_is_cut_off_is_not_put_down_to_the_filter():
    warning = simulated("stations.west.link.up.loss=1", "steps=80", name="radars", trials=2)["warnings"][-1]
    assert "Most of this comes from the link" in warning


def test_a_report_of_the_sensors_log_alone_warns_of_an_outage(tmp_path):
    keys = sets("delivery.acknowledge=true", "link.outages=[[5, 40]]", "steps=60")
    output_in_process("simulate", *keys, "--out", tmp_path)
    (tmp_path / "estimator.jsonl").unlink()
    result = summary("report", tmp_path, "--overwrite")
    assert f"outage: {result['unsent']:.0f} samples could not be sent" in result["warnings"][0]

"""A control loop in the studies, on the pages and in the guide."""

import math
import runpy

import numpy as np
import pytest

import scenarios
from scenarios.results.points import Point
from scenarios.studies.control import curves
from scenarios.watch.fleet import FleetState
from scenarios.watch.frame import FrameRequest, build_frame
from tests.support import ROOT, documented_example, rows, scenario, sets, summary
from tests.watching import message

SCALAR = str(ROOT / "examples" / "scalar_loop.toml")


@pytest.mark.usefixtures("no_figure_files")
def test_the_guide_plots_the_cost_against_loss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (script := tmp_path / "guide.py").write_text(documented_example("docs/control.md", "# A magnetic"), "utf-8")
    costs = [point["control_cost"] for point in runpy.run_path(str(script))["points"]]
    assert costs[0] == costs[3] < costs[2]
    assert "Control cost" in (tmp_path / "loss" / "report.html").read_text(encoding="utf-8")


def test_a_runs_page_and_logs_show_the_inputs_commanded_and_applied(tmp_path):
    result = summary("simulate", SCALAR, *sets("steps=60", "link.down.loss=0.3"), "--out", tmp_path)
    samples, estimates = rows(tmp_path / "sensor.csv"), rows(tmp_path / "estimates.csv")
    applied = [row["command0"] if own["fallback"] == "0" else 0 for own, row in zip(samples, estimates, strict=True)]
    assert [float(row["u0"]) for row in samples] == list(map(float, applied))
    assert result["inputs_missed"] == applied.count(0) > 0
    assert result["control_cost"] == pytest.approx(
        np.mean([float(r["true0"]) ** 2 + float(r["u0"]) ** 2 for r in samples])
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Input u0", "commanded", "input missed", "every sample and every input"))


def test_match_tunes_the_trigger_of_a_loop(monkeypatch):
    monkeypatch.setattr("scenarios.studies.sweep.matching.LEAST_STEPS", 1000)
    settings = {"trigger.kind": "stochastic", "trigger.y": 0.3, "steps": 250}
    (point,) = scenarios.sweep(SCALAR, settings, 4, match={"send_rate": [0.5]}, workers=1)
    assert point["send_rate"] == pytest.approx(0.5, abs=4 * 0.5 / math.sqrt(1000))
    assert point["intervals"]["control_cost"][0] < point["control_cost"]


DIVERGING = {"steps": 60, "control.limit": 12}


def test_a_target_at_which_the_loop_always_diverges_does_not_get_the_cost_of_another_setting(monkeypatch):
    monkeypatch.setattr("scenarios.studies.sweep.matching.LEAST_STEPS", 100)
    settings = {"trigger.kind": "periodic", "control.limit": 12, "steps": 200}
    (point,) = scenarios.sweep(SCALAR, settings, 2, match={"send_rate": [0.025]}, workers=1)
    assert (point["diverged"], point["control_cost"], point["matched"]) == (1, None, False)
    assert point["match_note"].endswith("The loop diverged with trigger.every=40.0.")


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_neither_plots_nor_compares_the_cost_of_the_trials_that_happened_to_survive(tmp_path):
    methods = {name: {"control.fallback": name} for name in ("zero", "hold")}
    options = {"vary": {"link.down.loss": [0.05, 0.6]}, "methods": methods, "by_step": True, "workers": 1}
    *_, stable, unstable = scenarios.sweep(SCALAR, DIVERGING, 12, out=tmp_path, **options)
    assert 0 < unstable["diverged"] < 1 and unstable["differences"] == {}
    assert stable["diverged"] == 0 and "control_cost" in stable["differences"]
    *_, last_row = (line for line in (tmp_path / "table.tex").read_text("utf-8").splitlines() if "hold" in line)
    assert last_row.endswith(r"{--} & {--} \\")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "which get no cost" in page and "with hold at 60%" in page


@pytest.mark.usefixtures("no_figure_files")
def test_a_sweep_in_which_every_trial_diverges_is_a_result(tmp_path):
    options = [*sets("link.down.loss=1"), "--vary", "model.Q=1,2", "--trials", 2, "--workers", 1, "--out", tmp_path]
    assert [point["diverged"] for point in summary("sweep", SCALAR, *options)] == [1, 1]
    assert "The loop diverged at 2 of 2 points" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_trajectories_have_the_inputs_that_moved_the_plant_and_end_where_it_diverged():
    settings = DIVERGING | {"link.down.loss": 0.6}
    arrays, result = scenarios.trajectories(SCALAR, settings, 12), scenarios.simulate(SCALAR, settings, 12, workers=1)
    x, u = arrays.truth[..., 0], arrays.u[..., 0]
    has_diverged = (np.abs(x) > 12).any(axis=1)
    assert 0 < has_diverged.mean() == pytest.approx(result["diverged"])
    assert np.mean((x**2 + u**2)[~has_diverged]) == pytest.approx(result["control_cost"])
    noise = x[:, 1:] - 1.2 * x[:, :-1] - u[:, 1:]
    assert np.nanstd(noise) == pytest.approx(1, abs=4 / math.sqrt(2 * np.isfinite(noise).sum()))
    assert "u" not in scenarios.trajectories("paper", {"steps": 2})


def point_with(cost, spent, diverged=0):
    point = Point({}, scenario(name=SCALAR))
    batch = {"control_cost.sum": cost, "control_cost.count": 1, "uplink.wire_bytes": spent, "downlink.wire_bytes": 0}
    point.record([batch | {"trials": 1}] * 2, summary={"control_cost": cost, "diverged": diverged})
    return point


def test_the_bytes_needed_are_interpolated_but_never_towards_a_point_that_diverged():
    assert curves.bytes_needed([point_with(1, 400), point_with(4, 100)], 2).interval.value == pytest.approx(200)
    need = curves.bytes_needed([point_with(1, 400), point_with(1.5, 100, diverged=0.5)], 2)
    assert (need.interval.value, need.is_upper_bound) == (400, True)
    assert curves.bytes_needed([point_with(3, 400)], 2) is None


@pytest.mark.usefixtures("no_figure_files")
def test_the_experiment_finds_that_feedback_on_change_needs_fewer_bytes_and_that_hold_survives_less(tmp_path):
    options = [*sets("steps=80"), "--trials", 2, "--workers", 1, "--cost", 6, "--out", tmp_path]
    result = summary("experiment", "control", SCALAR, *options)
    needed, survived = result["bytes_needed"], result["loss_survived"]
    assert needed["Stochastic, on change"][0] < needed["Stochastic, every step"][0]
    assert survived["hold"] <= survived["8 planned inputs"] < 0.9
    assert len(rows(tmp_path / "sweep.csv")) == len(result["points"])
    assert "Cost against loss" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_live_page_shows_a_plants_states_and_inputs_against_time_and_no_map():
    fleet, plant = FleetState(), {"position": [0.0], "period": 0.5, "sd": [1.0, 2.0], "state_names": ["level", "flow"]}
    for step, command in enumerate([[7.0], None, [9.0]], 1):
        evidence = "measurement" if step == 2 else "silence"
        fleet.receive(message("tank", step, x=[step, -step], command=command, evidence=evidence, **plant), now=0)
    frame = build_frame(fleet, FrameRequest(chosen="tank"), 0)
    _, flow, inputs = frame["plant"]["charts"]
    assert (flow["title"], flow["sends"]) == ("flow", {"time": [1], "value": [-2]})
    assert flow["curve"] == {"time": [0.5, 1, 1.5], "value": [-1, -2, -3], "low": [-5, -6, -7], "high": [3, 2, 1]}
    assert (inputs["curve"]["time"], inputs["curve"]["value"]) == ([0.5, 1.5], [7, 9])
    assert (frame["answer"], frame["maps"]["plane"]["vehicles"]["x"]) == ("1 plant is live.", [])
    assert "Position" not in frame["detail"]

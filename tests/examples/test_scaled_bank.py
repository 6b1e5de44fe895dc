"""The example that extends ETVBF uses only public names, and runs wherever a filter can."""

import ast
import sys

import numpy as np
import pytest

import etvbf
from estimator_node import toolkit
from etvbf.filters import load_design
from scenarios.engines.virtual import trial_statistics
from scenarios.results.summary import summary_of
from tests.support import ROOT, scenario, sets, simulated, summary

FILE = ROOT / "examples" / "scaled_bank.py"
SCALED = f"filter.name={FILE}:SCALED"


@pytest.mark.parametrize("file", [FILE, FILE.with_name("own_filter.py"), FILE.with_name("own_trigger.py")])
def test_an_extension_is_short_and_imports_only_public_names(file):
    text = file.read_text(encoding="utf-8")
    public = {module.__name__: module.__all__ for module in (etvbf, toolkit)}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            assert {alias.name for alias in node.names} <= {*sys.stdlib_module_names, "numpy", *public}
        elif isinstance(node, ast.ImportFrom) and node.module not in sys.stdlib_module_names:
            assert {alias.name for alias in node.names} <= set(public[node.module])
    assert len(text.splitlines()) < 40


def test_with_no_gain_it_is_etvbf_and_each_series_of_a_batch_starts_afresh():
    z = np.random.default_rng(0).normal(0, 12, (100, 2)).cumsum(axis=0).cumsum(axis=0)
    design, model = load_design(f"{FILE}:SCALED"), etvbf.constant_velocity(x0=[0, 0, 0, 0], P0=100)
    plain, fixed = etvbf.estimate([z, z], model, "etvbf"), etvbf.estimate([z, z], model, design, options={"gain": 0})
    np.testing.assert_allclose(fixed.x, plain.x, rtol=1e-9)
    scaled = etvbf.estimate([z, z], model, design)
    np.testing.assert_array_equal(*scaled.x)
    assert np.std(scaled.x[0, :, :2] - z) < np.std(plain.x[0, :, :2] - z) / 2


def test_it_follows_a_rough_vehicle_that_etvbf_loses_but_is_overconfident():
    plain, scaled = (simulated("model.Q=150", name, trials=100) for name in ("filter.name=etvbf", SCALED))
    assert scaled["position_rmse"] < plain["position_rmse"] / 4
    assert scaled["nees"] > 6


def test_virtual_time_gives_what_the_compiled_simulation_does():
    virtual = summary_of(trial_statistics(scenario("model.Q=150", SCALED), 0))
    assert virtual["rmse"] == pytest.approx(simulated("model.Q=150", SCALED)["rmse"], rel=1e-6)


def test_it_runs_live(tmp_path):
    keys = ["model.Q=150", SCALED, "trigger.kind=always", "steps=30"]
    live = summary("run", *sets(*keys), "--speed", 10, "--out", tmp_path)
    # On a busy machine a late measurement changes its own step's estimate.
    assert live["rmse"] == pytest.approx(simulated(*keys)["rmse"], rel=1e-6 + 0.3 * live["late"])

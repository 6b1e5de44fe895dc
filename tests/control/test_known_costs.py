"""The control costs of docs/known-results.md, against closed forms and a loop written in plain NumPy."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

import scenarios
from common.settings.models import build_model
from estimator_node.controller import controller_for
from scenarios.engines.virtual import run_in_memory, trial_statistics
from scenarios.results.metrics import metric
from tests.support import ROOT, scenario, simulated

SCALAR = str(ROOT / "examples" / "scalar_loop.toml")
S = (1.44 + np.sqrt(1.44**2 + 4)) / 2  # the root of S² − F² S − 1 = 0
K = 1.2 * S / (S + 1)
GAMMA = K**2 * (S + 1)
EXACT, KNOWN = "model.R=1e-9", "filter.name=known-noise"
EVERY_SAMPLE = "trigger.kind=always"
NO_CONTROLLER = {"control.W": None, "control.U": None, "model.B": None}


def with_zero_fallback(p):
    return (1 + (1 - p) * K**2) / (1 - (1 - p) * (1.2 - K) ** 2 - p * 1.2**2)


# Those given as numbers come from a separate NumPy loop, to three digits.
CASES = {
    "every sample": (SCALAR, [], S + GAMMA * S / (S + 1)),
    "stochastic": (SCALAR, ["trigger.kind=stochastic", "trigger.y=0.3"], 4.60),
    "one step late": (SCALAR, [EXACT, "link.delay=0.6"], S + GAMMA),
    "two steps late": (SCALAR, [EXACT, "link.delay=1.1"], S + GAMMA * (1 + 1.2**2)),
    "10% lost": (SCALAR, [EXACT, "link.down.loss=0.1"], with_zero_fallback(0.1)),
    "30% lost": (SCALAR, [EXACT, "link.down.loss=0.3"], with_zero_fallback(0.3)),
    "10% lost, hold": (SCALAR, [EXACT, "link.down.loss=0.1", "control.fallback=hold"], 2.31),
    "30% lost, horizon": (SCALAR, [EXACT, "link.down.loss=0.3", "control.horizon=8"], 2.92),
    "reactor": ("reactor", [KNOWN, EVERY_SAMPLE], 0.458),
    **{f"y = {y}": ("reactor", [KNOWN, f"trigger.y={y}"], J) for y, J in {30: 0.508, 10: 0.618, 3: 0.896}.items()},
    **{
        f"every {every}": ("reactor", [KNOWN, "trigger.kind=periodic", f"trigger.every={every}"], cost)
        for every, cost in {2: 0.534, 3: 0.621, 5: 0.824}.items()
    },
    **{
        f"40% lost, {key}": ("reactor", [KNOWN, EVERY_SAMPLE, "link.down.loss=0.4", f"control.{key}"], cost)
        for key, cost in {"fallback=zero": 0.888, "fallback=hold": 0.559, "horizon=8": 0.534}.items()
    },
}
SEND_RATES = {"stochastic": 0.325, "y = 30": 0.46, "y = 10": 0.26, "y = 3": 0.14}
SIZES = [pytest.param(10, 300, id="short"), pytest.param(30, 10_000, id="long", marks=pytest.mark.soak)]


def measured(names, name, overrides, trials, steps):
    """The mean of each metric over the trials, with five of its standard errors."""
    settings = scenario(*overrides, f"steps={steps}", name=name)
    stats = [trial_statistics(settings, trial) for trial in range(trials)]
    values = np.array([[metric(key, each) for key in names] for each in stats])
    return zip(values.mean(axis=0), 5 * values.std(axis=0, ddof=1) / np.sqrt(trials), strict=True)


def test_the_closed_forms_give_the_published_figures():
    assert pytest.approx((0.7935, 1.952, 1.859), abs=5e-4) == (K, S, GAMMA)
    costs = [cost for _, _, cost in CASES.values()]
    assert [costs[i] for i in (0, 2, 3, 4, 5)] == pytest.approx([3.18, 3.81, 6.49, 2.22, 3.19], abs=0.005)


@pytest.mark.parametrize(("trials", "steps"), SIZES)
@pytest.mark.parametrize("case", CASES)
def test_a_known_cost(case, trials, steps):
    name, overrides, expected = CASES[case]
    figures = measured(["control_cost", "send_rate", "nees"], name, overrides, trials, steps)
    (cost, margin), (rate, rate_margin), (nees, nees_margin) = figures
    assert nees == pytest.approx(1 if name == SCALAR else 4, abs=nees_margin)
    # A run starts at rest, and takes about five steps to reach its steady cost.
    assert cost == pytest.approx(expected, abs=margin + expected * (0.002 + 5 / steps))
    assert rate == pytest.approx(SEND_RATES.get(case, rate), abs=rate_margin + 0.005)


def test_the_ideal_cost():
    assert simulated("steps=2", name=SCALAR)["ideal_control_cost"] == pytest.approx(CASES["every sample"][2])
    assert simulated("steps=2", KNOWN, name="reactor")["ideal_control_cost"] == pytest.approx(0.458, abs=5e-4)
    assert simulated("steps=2", "model.Q_swing=0.5", name=SCALAR)["ideal_control_cost"] is None


@pytest.mark.parametrize("name", ["reactor", "pendulum"])
def test_the_gain_is_that_of_scipys_sampled_plant(name):
    settings = scenario(name=name)
    model, W = settings.model, np.dot(settings.control.W, np.eye(4))
    F, B, *_ = cont2discrete((np.array(model.A), np.array(model.B), np.array(model.H), 0), model.period)
    U = np.eye(B.shape[1])
    S = solve_discrete_are(F, B, W, U)
    gain = controller_for(settings.control, build_model(model)).gain
    np.testing.assert_allclose(gain, np.linalg.inv(B.T @ S @ B + U) @ B.T @ S @ F, rtol=1e-7)
    closed = F - B @ gain  # This is the Riccati equation again, with no solver.
    np.testing.assert_allclose(closed.T @ S @ closed + W + gain.T @ U @ gain, S, rtol=1e-7)


def test_the_pendulum_has_the_stated_masses_and_lengths():
    M, friction, m, inertia, length, g = 0.5, 0.1, 0.2, 0.006, 0.3, 9.8
    masses = [[M + m, -m * length], [-m * length, inertia + m * length**2]]
    accelerations = np.linalg.solve(masses, [[0, -friction, 0, 0, 1], [0, 0, m * g * length, 0, 0]])
    model = scenario(name="pendulum").model
    np.testing.assert_allclose(np.hstack([model.A, model.B])[[1, 3]], accelerations, atol=1e-6)


@pytest.mark.parametrize("fallback", ["zero", "hold"])
def test_each_step_agrees_with_a_textbook_loop_that_loses_the_same_inputs(fallback):
    settings = scenario("link.down.loss=0.3", f"control.fallback={fallback}", "steps=200", name=SCALAR)
    log = run_in_memory(settings, 0)
    x, P, u, applied = log.session.x0[0], 1.0, 0.0, []
    for (z,), is_lost in zip(log.samples.z, log.inputs.is_fallback, strict=True):
        u = -K * x if not is_lost else u * (fallback == "hold")
        x, P = 1.2 * x + u, 1.2**2 * P + 1
        x, P = x + P / (P + 1) * (z - x), P / (P + 1)
        applied.append(u)
    assert 30 < log.inputs.is_fallback.sum() < 90
    np.testing.assert_allclose(log.inputs.applied[:, 0], applied, atol=1e-9)
    cost = np.mean(log.samples.truth[:, 0] ** 2 + np.square(applied))
    assert metric("control_cost", trial_statistics(settings, 0)) == pytest.approx(cost)


def test_the_inputs_change_neither_etvbfs_errors_nor_its_sends():
    """This is the separation principle, so it also shows that the filter is given the right inputs."""
    keys = {"steps": 50, "filter.tolerance": 1e-14}
    closed, opened = (scenarios.trajectories("reactor", keys | more) for more in ({}, NO_CONTROLLER))
    np.testing.assert_allclose(closed.x - closed.truth, opened.x - opened.truth, atol=1e-4)
    assert (closed.sent == opened.sent).all() and not np.allclose(closed.truth, opened.truth)


@pytest.mark.parametrize(
    "way", ["trigger.y=10", "feedback.mode=on-change", "trigger.kind=periodic", EVERY_SAMPLE, "control.fallback=hold"]
)
def test_the_filter_stays_consistent_with_loss_in_both_directions(way):
    """The NEES of 4,000 steps has a standard error near 0.1."""
    assert simulated(KNOWN, way, "link.loss=0.2", "steps=4000", name="reactor")["nees"] == pytest.approx(4, rel=0.15)

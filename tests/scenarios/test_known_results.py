"""The results of docs/known-results.md, against their closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from tests.support import ROOT, simulated


def example(name, *overrides, trials):
    return simulated(*overrides, name=str(ROOT / "examples" / f"{name}.toml"), trials=trials)


def test_the_open_loop_trigger_has_hans_send_rate_and_an_exact_filter():
    variance_of_z = solve_discrete_lyapunov(np.diag([0.8, 0.95]), np.eye(2)).sum() + 1
    rate = 1 - (1 + variance_of_z) ** -0.5
    assert rate == pytest.approx(0.742, abs=0.001)
    result = example("open_loop", trials=100)
    assert result["send_rate"] == pytest.approx(rate, abs=4 * 0.0018)  # four standard errors of 100 trials
    assert result["nees"] == pytest.approx(2, abs=4 * 0.011)


def test_periodic_sending_has_three_times_the_mean_square_error_of_send_on_delta():
    on_delta = example("random_walk", trials=10)
    every = round(1 / on_delta["send_rate"])
    periodic = example("random_walk", "trigger.kind=periodic", f"trigger.every={every}", trials=10)
    assert (periodic["position_rmse"] / on_delta["position_rmse"]) ** 2 == pytest.approx(3, rel=0.1)
    assert "a threshold's long silences" in on_delta["warnings"][0]


def test_the_filter_of_stochastic_send_on_delta_is_exact():
    result = example("random_walk", "trigger.kind=stochastic", "trigger.y=0.001", trials=10)
    assert result["nees"] == pytest.approx(1, rel=0.05)


def riccati_mean(loss, steps=60, trials=20_000):
    """The mean variance by the Riccati recursion, with random losses."""
    P, total = np.ones(trials), 0.0
    for arrives in np.random.default_rng(0).random((steps, trials)) > loss:
        P = 1.25**2 * P + 1
        P = np.where(arrives, P / (P + 1), P)
        total += P.mean()
    return total / steps


def test_the_variance_under_loss_lies_within_sinopolis_bounds():
    lower = upper = 1.0  # on the predicted variance
    for _ in range(200):
        lower = 0.3 * 1.25**2 * lower + 1
        upper = 1.25**2 * (upper - 0.7 * upper**2 / (upper + 1)) + 1
    lower, upper = ((bound - 1) / 1.25**2 for bound in (lower, upper))
    assert (lower, upper, riccati_mean(0.3)) == pytest.approx((0.56, 1.59, 1.52), abs=0.01)
    # One trial's mean has a standard deviation near 0.47, so the upper bound is three standard errors away.
    variance = example("unstable", "link.up.loss=0.3", trials=400)["mean_variance"]
    assert lower < variance < upper
    assert variance == pytest.approx(riccati_mean(0.3), abs=0.07)


def test_the_variance_takes_off_around_the_critical_loss():
    low, below, above = (
        example("unstable", f"link.up.loss={loss}", trials=30)["mean_variance"] for loss in (0.3, 0.5, 0.8)
    )
    assert below < 5 * low
    assert above > 30 * below

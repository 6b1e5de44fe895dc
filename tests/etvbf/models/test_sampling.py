"""Continuous-time plants, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import StateSpace, TransferFunction

import etvbf
from etvbf.models.sampling import sample_plant

CART = [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]]


@pytest.mark.parametrize("seed", range(10))
def test_sampling_agrees_with_scipy(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 5
    A, B, G, period = rng.normal(size=(n, n)), rng.normal(size=(n, 2)), rng.normal(size=(n, 1)), rng.uniform(0.01, 2)
    system = StateSpace(A, B, np.eye(1, n), np.zeros((1, 2)))
    discrete = system.to_discrete(period)
    for model in (etvbf.Model.from_system(system, period), etvbf.Model.from_system(discrete)):
        np.testing.assert_allclose(np.hstack([model.F, model.B]), np.hstack([discrete.A, discrete.B]), atol=1e-11)
        assert model.period == period and np.array_equal(model.H, discrete.C)
    blocks = expm(period * np.block([[-A, G @ G.T], [0 * A, A.T]]))
    np.testing.assert_allclose(sample_plant(A, period, Q=G @ G.T).Q, blocks[n:, n:].T @ blocks[:n, n:], atol=1e-10)


def test_a_state_that_decays_within_a_period_reaches_its_steady_variance():
    F, B, Q = sample_plant([[-1e4]], 1.0, B=[[1]], Q=2)
    assert (F.item(), B.item(), Q.item()) == pytest.approx((0, 1e-4, 1e-4), rel=1e-12)


@pytest.mark.parametrize(
    ("system", "period", "message"),
    [
        (StateSpace(*CART), None, "period: needed"),
        (StateSpace(*CART), -1, "period: expected seconds above 0"),
        (StateSpace(*CART, dt=0.1), 0.2, "period: the system is already sampled every 0.1 s"),
        (StateSpace(*CART[:3], [[1]]), 1, "system.D: must be zero"),
        (StateSpace(1000, 1, 1, 0), 1, "A: the state grows"),
        (TransferFunction([1], [1, 1]), 1, "system: expected a state-space system"),
    ],
)
def test_a_system_that_cannot_be_taken_is_named(system, period, message):
    with pytest.raises(ValueError, match=message):
        etvbf.Model.from_system(system, period)

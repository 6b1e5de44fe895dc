import numpy as np
import pytest
from numpy.testing import assert_allclose

from common.settings.models import build_model
from etvbf.errors import InputError
from sensor_node.sources.simulated import Trajectories
from tests.harness import F, H
from tests.support import scenario, simulated


def test_the_noise_is_the_papers_at_both_ends_of_its_swing():
    trials = 4000
    trajectories = Trajectories(build_model(scenario().model), 0, range(trials))
    (block,) = trajectories.blocks(500, 500)
    shape = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    four_sigma = 4 * np.sqrt(2 / trials)
    for k in (2, 250, 500):
        Q = (6 + 0.5 * np.cos(np.pi * k / 500)) * shape
        R = (100 + 50 * np.cos(np.pi * k / 500)) * np.array([[1, 0.5], [0.5, 1]])
        truth, before, z = block.truth[:, k - 1], block.truth[:, k - 2], block.z[:, k - 1]
        assert_allclose(np.cov((truth - before @ F.T).T), Q, atol=four_sigma * Q.max())
        assert_allclose(np.cov((z - truth @ H.T).T), R, atol=four_sigma * R.max())
    assert_allclose(np.cov(trajectories.first_guesses.T), 100 * np.eye(4), atol=four_sigma * 100)


def test_a_trial_does_not_depend_on_its_neighbours_or_on_the_blocks():
    model = build_model(scenario().model)
    (together,) = Trajectories(model, 7, range(5)).blocks(100, 100)
    alone = np.concatenate([block.z[0] for block in Trajectories(model, 7, [3]).blocks(100, 9)])
    assert_allclose(alone, together.z[3], rtol=1e-12)


def test_an_unstable_model_is_named():
    with pytest.raises(InputError, match=r"model: .* blows up"):
        simulated("model.F=[[3]]", "model.H=[[1]]", "model.Q=1", "model.R=1", "filter.name=clset-kf")

"""A plant of the user's own, from its scenario to its summary."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal

import scenarios
from common.settings.files import read_values, resolve
from common.settings.models import build_model
from etvbf.errors import InputError
from scenarios.engines.arrays import trial_arrays
from tests.support import ROOT

PENDULUM = str(ROOT / "tests" / "inputs" / "pendulum_stations.toml")
SPRING = {
    "model.A": [[0, 1], [-4, -0.4]],
    "model.H": [[1, 0]],
    "model.Q": [[0, 0], [0, 0.5]],
    "model.R": 0.01,
    "model.P0": 1,
    "model.period": 0.1,
    "filter.name": "known-noise",
    "trigger.y": 20,
}


def resolved(settings, name="paper"):
    return resolve(read_values(name, settings=settings))


def test_a_continuous_plant_is_sampled_as_scipy_samples_it():
    A, B, Q = np.array(SPRING["model.A"]), np.array([[0.0], [2.0]]), np.array(SPRING["model.Q"])
    model = build_model(resolved(SPRING | {"model.B": B.tolist()}).model)
    F, sampled_B, *_ = scipy.signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), 0.1)
    noise, _ = scipy.integrate.quad_vec(lambda t: scipy.linalg.expm(A * t) @ Q @ scipy.linalg.expm(A.T * t), 0, 0.1)
    for ours, theirs in ((model.F, F), (model.B, sampled_B), (model.noise.Q, noise)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model.C": [[1, 0]]}, "model.C: unknown key; the measurement matrix is model.H"),
        ({"model.F": [[1, 0], [0, 1]]}, "model.A, model.F: "),
        ({"model.Q": None}, "model.Q: needed beside model.A"),
        ({"model.A": [[1, 2]]}, "model.A: "),
        ({"model.B": [[1]]}, "model.B: "),
        ({"model.position": [2]}, "model.position: expected different indices of states, from 0 to 1"),
        ({"model.position": [0, 0]}, "model.position: "),
        ({"model.state_names": ["x"]}, "model.state_names: expected 2 "),
    ],
)
def test_a_mistake_in_a_plant_is_refused_by_its_key(settings, words):
    with pytest.raises(InputError) as refusal:
        resolved(SPRING | settings)
    assert str(refusal.value).startswith(words)


@pytest.mark.parametrize(
    ("name", "settings", "position"), [(PENDULUM, {}, [0]), ("paper", SPRING, [0]), ("paper", SPRING, [1])]
)
def test_the_position_error_is_that_of_exactly_the_named_states(name, settings, position):
    settings = settings | {"model.position": position}
    summary, arrays = scenarios.simulate(name, settings, trials=2), trial_arrays(resolved(settings, name), range(2))
    errors = (arrays.x - arrays.truth)[..., position]
    assert summary["position_rmse"] == pytest.approx(np.sqrt(np.square(errors).sum(axis=-1).mean()))
    assert not summary["own_model"]
    # Only samples of that same position have an error to compare it with.
    assert (summary["raw_rmse"] is not None) == (name == "paper" and position == [0])


def test_a_plant_with_no_position_says_how_to_get_one():
    summary = scenarios.simulate(PENDULUM, trials=1)
    assert summary["position_rmse"] is None
    assert any("model.position" in note for note in summary["notes"])

"""The smoother on ill-conditioned models, against high-precision arithmetic."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import etvbf
from tests.etvbf.series.decimal_smoother import smooth_in_decimals

CASES = {path.stem: path for path in sorted((Path(__file__).parents[2] / "inputs" / "smoother").glob("*.json"))}


def load(name):
    case = json.loads(CASES[name].read_text(encoding="utf-8"))
    return case, etvbf.Model(case["F"], case["H"], case["x0"], case["P0"])


def errors(found, x, deviations):
    """The largest errors of the mean and of the deviation, in deviations. The last digits of x do not count."""
    scale = deviations + 1e-9 * np.abs(x).max(axis=1, keepdims=True) + 1e-140
    found_deviations = np.sqrt(np.abs(found.P.diagonal(axis1=1, axis2=2)))
    return max(np.abs((found.x - x) / scale).max(), np.abs((found_deviations - deviations) / scale).max())


@pytest.mark.parametrize("name", CASES)
def test_a_hard_case_has_its_right_answer(name):
    case, model = load(name)
    found = etvbf.smooth(case["z"], model, "clset-kf", q=case["q"], r=case["r"], times=case["times"])
    assert errors(found, np.array(case["right_x"]), np.array(case["right_sd"])) < 1e-4


def random_problem(seed, n, m):
    """Each has some of: a singular Q or P0, a vague prior, an unstable or singular F, long gaps and unequal units."""
    rng, steps = np.random.default_rng(seed), 100

    def covariance(exponents):  # Its factor has few digits, so that a singular one is exactly singular.
        factor = rng.integers(-4, 5, (n, rng.integers(n + 1))) if rng.random() < 0.5 else np.diag(rng.random(n) < 0.8)
        return 2.0 ** rng.integers(*exponents) * (1.0 * factor @ factor.T)

    F = rng.normal(size=(n, n))
    if (kind := rng.integers(4)) == 0:
        F = np.eye(n) + 10 ** rng.uniform(-2, 1) * np.eye(n, k=1)
    elif kind == 1:
        F = np.eye(n) + 0.1 * F
    else:
        F[:, 0] *= kind == 2
        F *= rng.uniform(0.5, 1.6) / np.abs(np.linalg.eigvals(F)).max()
    H = rng.normal(size=(m, n)) if rng.random() < 0.5 else np.eye(n)[rng.integers(2, size=m)]
    q, P0, r = covariance((-40, 4)), covariance((-4, 50)), 10 ** rng.uniform(-8, 2, m)
    z = np.sqrt(r) * (rng.normal(size=(steps, m)) + rng.choice([0, 3, 100]))
    z[rng.random(z.shape) < rng.choice([0, 0.3])] = np.nan
    start = rng.integers(20)
    z[start : start + rng.choice([0, 20, 50, 75])] = np.nan
    units = 2.0 ** rng.integers(-6, 7, n)
    scales = np.outer(units, units)
    return units[:, None] * F / units, H / units, q * scales, r, rng.normal(size=n) * units, P0 * scales, z


def smoothing_error(seed, n, m, as_stations=False):
    """Returns None if the smoother refuses."""
    F, H, q, r, x0, P0, z = problem = random_problem(seed, n, m)
    stations = [etvbf.Station(H=[row], r=variance) for row, variance in zip(H, r, strict=True)]
    model = etvbf.Model(F, x0=x0, P0=P0, **({"stations": stations} if as_stations else {"H": H}))
    try:
        found = etvbf.smooth(z, model, "clset-kf", q=q, r=np.diag(r))
    except ValueError as error:
        assert "double precision" in str(error)
        return None
    return errors(found, *smooth_in_decimals(*problem)[1])


@pytest.mark.parametrize(
    ("seeds", "n", "m", "as_stations"),
    [
        (range(2110, 2150), 2, 1, False),
        (range(280, 300), 3, 2, True),
        pytest.param(range(40, 70), 3, 2, False, marks=pytest.mark.soak),
        pytest.param(range(1000, 1500), 4, 2, False, marks=pytest.mark.soak),
        pytest.param(range(1500, 2000), 3, 2, True, marks=pytest.mark.soak),
    ],
)
def test_the_smoother_is_right_or_refuses_and_seldom_refuses(seeds, n, m, as_stations):
    found = {seed: smoothing_error(seed, n, m, as_stations) for seed in seeds}
    answered = {seed: error for seed, error in found.items() if error is not None}
    assert {seed: error for seed, error in answered.items() if not error < 0.01} == {}
    assert len(answered) > 0.8 * len(seeds)


def test_an_answer_that_depends_on_rounding_is_an_error():
    # The middle state is 0.1 a − 0.3 b, where a = 3 b. All that is left of it is the rounding of 0.1 and 0.3.
    model = etvbf.Model(
        [[1, 0, 0], [0.1, 0, -0.3], [0, 0, 1]], [[1, 0, 0], [0, 0, 1]], [0, 0, 0], np.outer([3, 0, 1], [3, 0, 1])
    )
    with pytest.raises(ValueError, match="model, in series 0: double precision cannot smooth step 1"):
        etvbf.smooth(np.ones((2, 5, 2)), model, "clset-kf", q=0)


def test_the_filter_warns_if_it_loses_precision():
    model = etvbf.Model(np.eye(3), [[1, 0, 0], [1, 0, 0]], np.zeros(3), 1e8)
    with pytest.warns(UserWarning, match="variances at step 1 differ too much for double precision"):
        etvbf.estimate([[1, 2]], model, "clset-kf", r=1e-6)
    with warnings.catch_warnings(action="error"):
        etvbf.estimate([[1, 2]], model, "clset-kf", r=1)


@pytest.mark.parametrize("name", ["etvbf", "imm", "vbakf", "vbakf-ggm"])
@pytest.mark.parametrize("case_name", ["known_state", "smooth_no_process_noise", "smooth_unstable_gap"])
def test_a_filter_that_learns_its_noise_stays_near_the_right_answer(name, case_name):
    case, model = load(case_name)
    q = np.array(case["q"]) + (name != "vbakf") * 1e-12 * np.eye(2)
    settings = {"imm": {}, "etvbf": {"q_bank": [q]}}.get(name, {"q": q})
    found = etvbf.smooth(case["z"], model, name, r=case["r"], **settings)
    deviations = np.sqrt(found.P.diagonal(axis1=1, axis2=2))
    assert (np.abs(found.x - case["right_x"]) < 5 * np.hypot(deviations, case["right_sd"])).all()
    assert deviations[:, 0].max() < 10


def test_only_the_series_that_need_it_are_smoothed_again_and_with_their_own_silences():
    case, model = load("smooth_unstable_gap")
    z = np.array([row or [np.nan] for row in case["z"]])
    batch, settings = [np.nan_to_num(z), z], {"q": case["q"], "r": case["r"], "trigger": {"radius": 0.1}}
    together = etvbf.smooth(batch, model, "clset-kf", **settings)
    for i in range(2):
        np.testing.assert_array_equal(together.x[i], etvbf.smooth(batch[i], model, "clset-kf", **settings).x)


@pytest.mark.parametrize("P0", [np.zeros((2, 2)), np.diag([0, 4]), np.ones((2, 2))])
def test_a_state_that_is_known_exactly_passes_through_a_model_s_functions(P0):
    F, z = np.array([[1, 0], [1, 0.5]]), np.arange(10.0)
    linear = etvbf.Model(F, [[0, 1]], [1, 2], P0)
    functions = etvbf.Model(f=lambda x: F @ x, h=lambda x: x[1:], x0=[1, 2], P0=P0)
    found, expected = (etvbf.smooth(z, model, "clset-kf", q=np.diag([0, 1]), r=1) for model in (functions, linear))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(found.P, expected.P, atol=1e-6)


def test_the_likelihood_survives_a_gap_that_ruins_the_filter():
    F, z = np.array([[1.2, 0.1], [0.3, 0.9]]), np.full((1004, 1), np.nan)
    z[:2] = z[-2:] = 1.0
    model = etvbf.Model(F, [[1, 0]], [0, 0], 1)
    longer, shorter = (etvbf.smooth(rows, model, "clset-kf").log_likelihood for rows in (z, np.delete(z, 500, axis=0)))
    # One more step only widens the prediction along the unstable eigenvector.
    assert shorter - longer == pytest.approx(np.log(np.linalg.eigvals(F).max()))


def test_the_likelihood_is_the_filter_s_where_both_are_precise():
    z = np.random.default_rng(0).normal(size=(30, 2))
    z[3, 0] = z[7] = np.nan
    model = etvbf.Model([[1, 0, 0], [1, 0.5, 0], [0, 1, 0.5]], np.eye(3)[1:], [1, 0, 0], np.diag([0, 1, 1]))
    settings = {"q": np.diag([0, 1, 1]), "r": [[2, 1], [1, 3]], "trigger": {"y": 0.3}}
    after, live = (call(z, model, "clset-kf", **settings) for call in (etvbf.smooth, etvbf.estimate))
    assert after.log_likelihood == pytest.approx(live.log_likelihood, rel=1e-10)
